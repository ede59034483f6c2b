"""A Poisson lasso on a frame of numbers and categories, beside peers that are given its encoding.

    python -m benchmarks.categories [--rows 1000000] [--peers glmnet,glum]

Each peer runs once, at its default tolerance, so the table gives its distance from the best
objective, as a share of the null model's. The peak is that of the whole process, frame included.
"""

import argparse
import resource
import sys
import time

import numpy as np
import pandas as pd
from scipy import sparse

import jaxpath as jp
from benchmarks.entrants import Fit, glmnet
from benchmarks.timing import print_row
from benchmarks.workloads import Workload

NUMBERS, LEVELS = 10, (50, 450, 1500)


def policies(n: int) -> tuple[pd.DataFrame, np.ndarray]:
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({f"number{j}": rng.normal(size=n) for j in range(NUMBERS)})
    eta = sum(frame[name].to_numpy() * rng.normal() / 8 for name in frame) - 1
    for count in LEVELS:
        chances = 1 / (np.arange(count) + 10)
        codes = rng.choice(count, n, p=chances / chances.sum())
        eta += (rng.normal(size=count) * (rng.random(count) < 0.3) * 0.3)[codes]
        frame[f"category{count}"] = pd.Categorical(codes)
    return frame, 1.0 * rng.poisson(np.exp(eta))


def encoded(frame: pd.DataFrame) -> sparse.csc_matrix:
    indicators = pd.get_dummies(frame.iloc[:, NUMBERS:], sparse=True, dtype=float).sparse.to_coo()
    return sparse.csc_matrix(sparse.hstack([frame.iloc[:, :NUMBERS].to_numpy(), indicators]))


def glum(frame: pd.DataFrame, work: Workload) -> Fit:
    from glum import GeneralizedLinearRegressor

    options = {
        "family": "poisson",
        "l1_ratio": 1,
        "alpha": work.lambdas.tolist(),
        "alpha_search": True,
    }
    start = time.perf_counter()
    model = GeneralizedLinearRegressor(**options).fit(frame, work.y)
    return Fit(model.coef_path_, model.intercept_path_, time.perf_counter() - start)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--peers", default="glmnet,glum")
    options = parser.parse_args()
    frame, y = policies(options.rows)
    start = time.perf_counter()
    path = jp.fit_path(frame, y, loss="poisson", standardize=False)
    fits = {"jaxpath": Fit(path.sparse_coef(), path.intercept, time.perf_counter() - start)}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    print(f"jaxpath: {fits['jaxpath'].seconds:.1f} s with compiling, peak {peak / 1e6:,.0f} MB\n")
    work = Workload(encoded(frame), y, "poisson")
    peers = {"glmnet": lambda: glmnet(work, 1e-7)(), "glum": lambda: glum(frame, work)}
    fits |= {name: peers[name]() for name in options.peers.split(",") if name}
    objectives = {name: work.objective(fit.coef, fit.intercept) for name, fit in fits.items()}
    best = np.min([*objectives.values()], axis=0)
    print_row(["entrant", "seconds", "distance"], header=True)
    for name, fit in fits.items():
        print_row([name, fit.seconds, float((objectives[name] - best).max() / best[0])])


if __name__ == "__main__":
    main()
