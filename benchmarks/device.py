"""Check a device's answers against the CPU route's, and time both beside glmnet.

    python -m benchmarks.device [--device gpu] [--scale 1] [--single]

`--scale` multiplies the rows of the paths and the members of the batch. A device's time includes
moving X there. glmnet needs Rscript, and runs at its default tolerance; for folds and members, its
time is that of one fit times their number.
"""

import argparse
import shutil
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxpath as jp
from benchmarks.entrants import glmnet
from benchmarks.timing import measure, print_row
from benchmarks.workloads import Workload, generated

_FOLDS = 10


class Case(NamedTuple):
    name: str
    fit: Callable[..., np.ndarray]  # of X and the device, giving numbers to compare
    X: np.ndarray
    one: Workload  # for glmnet
    fits: int
    agreement: float  # of the answers, in single precision; the square of that in double


def _options(work: Workload) -> dict[str, Any]:
    return {"loss": work.family, "lambdas": work.lambdas, "standardize": False}


def _path(name: str, work: Workload) -> Case:
    def fit(X: np.ndarray, device: Any) -> np.ndarray:
        return jp.fit_path(X, work.y, device=device, **_options(work)).objective

    return Case(f"{name} {work.X.shape}", fit, work.X, work, 1, 1e-3)


def cases(scale: float) -> Iterator[Case]:
    def scaled(count: int) -> int:
        return max(round(count * scale), 50)

    yield _path("logistic", generated(scaled(200_000), min(1_000, scaled(10_000)), "binomial"))
    yield _path("wide", generated(scaled(1_000), scaled(100_000), "gaussian", shared=0.3))
    work = generated(scaled(50_000), 200, "binomial", chain=0.5)

    def validate(X: np.ndarray, device: Any) -> np.ndarray:
        return jp.cross_validate(X, work.y, folds=_FOLDS, device=device, **_options(work)).mean

    yield Case(f"cross-validation {work.X.shape}", validate, work.X, work, _FOLDS + 1, 3e-2)
    members = [generated(200, 50, "binomial", seed=seed) for seed in range(scaled(10_000))]
    y, options = np.stack([m.y for m in members]), _options(members[0])

    def batch(X: np.ndarray, device: Any) -> np.ndarray:
        return jp.fit_batch(X, y, device=device, **options).objective

    X = np.stack([m.X for m in members])
    yield Case(f"batch {X.shape}", batch, X, members[0], len(members), 1e-3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default=jax.default_backend())
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--single", action="store_true", help="give the device float32")
    options = parser.parse_args()
    print(f"On {jax.devices(options.device)[0].device_kind}, in seconds\n")
    print_row(["workload", "device", "first call", "CPU route", "glmnet", "error"], header=True)
    wrong = []
    for case in cases(options.scale):
        X = case.X.astype("float32") if options.single else case.X
        there = measure(lambda case=case, X=X: case.fit(X, options.device))
        here = measure(lambda case=case: case.fit(case.X, None))
        peer = "not installed"
        if shutil.which("Rscript"):
            peer = case.fits * float(glmnet(case.one, 1e-7)().seconds)
        error = float(abs(there.result - here.result).max() / abs(here.result).max())
        print_row([case.name, there.warm, there.first, here.warm, peer, error])
        if not error <= case.agreement ** (1 if there.result.dtype == "float32" else 2):
            wrong.append(case.name)
    if wrong:
        raise SystemExit(f"The device disagrees with the CPU on: {', '.join(wrong)}.")


if __name__ == "__main__":
    main()
