"""How often `debias`'s 95% intervals hold the truth, by simulation.

    python -m benchmarks.coverage [--repeats 20] [LOSS ...]

Each column is correlated with the one before by 0.5, and five coefficients are not zero.
"""

import argparse
import time

import numpy as np
from scipy.special import expit

import jaxpath as jp
from benchmarks.timing import print_row

SHAPES = (100, 200), (500, 50)
SIZES = {"gaussian": 1.0, "binomial": 0.8, "poisson": 0.3, "cox": 0.5}  # of the five


def simulated(loss: str, n: int, p: int, seed: int) -> tuple:
    rng = np.random.default_rng(seed)
    X, truth = rng.normal(size=(n, p)), SIZES[loss] * (np.arange(p) % (p // 5) == 3)
    for j in range(1, p):
        X[:, j] = 0.5 * X[:, j - 1] + 0.75**0.5 * X[:, j]
    eta = X @ truth
    draws = {
        "gaussian": lambda: eta + rng.normal(size=n),
        "binomial": lambda: rng.random(n) < expit(eta),
        "poisson": lambda: rng.poisson(np.exp(eta + 0.5)),
        "cox": lambda: (rng.exponential(np.exp(-eta)), rng.random(n) < 0.8),
    }
    return X, draws[loss](), truth


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("losses", nargs="*", default=list(SIZES))
    parser.add_argument("--repeats", type=int, default=20)
    options = parser.parse_args()
    print_row(
        ["loss", "shape", "zeros covered", "non-zeros covered", "width", "seconds"], header=True
    )
    for loss in options.losses:
        for n, p in SHAPES:
            covered, widths, seconds = [], [], []
            for seed in range(options.repeats):
                X, y, truth = simulated(loss, n, p, seed)
                start = time.perf_counter()
                low, high = jp.debias(X, y, loss=loss).interval()
                seconds.append(time.perf_counter() - start)
                covered.append((low <= truth) & (truth <= high))
                widths.append(np.mean(high - low))
            shares = np.mean(covered, axis=0)
            rates = [float(shares[(truth != 0) == side].mean()) for side in (False, True)]
            print_row(
                [loss, f"{n} x {p}", *rates, *map(float, np.median([widths, seconds], axis=1))]
            )


if __name__ == "__main__":
    main()
