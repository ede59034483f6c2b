"""Time and memory at ten times the rows or columns: python -m benchmarks.growth"""

import tracemalloc

import jaxpath as jp
from benchmarks.timing import measure, print_row
from benchmarks.workloads import generated

SHAPES = [(20_000, 500), (200_000, 500), (200, 20_000), (200, 200_000)]


def row(n: int, p: int, family: str) -> list:
    work = generated(n, p, family, shared=0.3)

    def fit() -> jp.Path:
        return jp.fit_path(work.X, work.y, loss=family, lambdas=work.lambdas)

    warm = measure(fit, runs=2).warm
    tracemalloc.start()  # it follows NumPy's memory, and misses the kernels' results
    fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    sizes = (f"{size / 1e6:,.0f}" for size in (work.X.nbytes, peak))
    return [f"{n:,} x {p:,}", family, warm, measure(work.floor, runs=2).warm, *sizes]


if __name__ == "__main__":
    print_row(["X", "loss", "warm, s", "floor, s", "X, MB", "peak beyond X, MB"], header=True)
    for family in ("gaussian", "binomial"):
        for shape in SHAPES:
            print_row(row(*shape, family))
