"""Many small paths beside a loop of glmnet, and cross-validation beside cv.glmnet.

Both sides fit the same data at the same lambdas. Without R and glmnet, ours is timed alone.
"""

import argparse
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import jaxpath as jp
from benchmarks.timing import Timing, measure, print_row
from benchmarks.workloads import words

_PRELUDE = """
suppressMessages(library(glmnet))
arguments <- commandArgs(TRUE)
family <- arguments[2]
sizes <- as.integer(arguments[-(1:2)])
take <- function(name, ...) {
  shape <- c(...)
  array(readBin(file.path(arguments[1], name), "double", prod(shape)), shape)
}
give <- function(...) writeBin(as.double(c(...)), file.path(arguments[1], "answer"))
"""

_LOOP = """
B <- sizes[1]; n <- sizes[2]; p <- sizes[3]; K <- sizes[4]
X <- take("X", n, p, B); y <- take("y", n, B); lambdas <- take("lambdas", K, B)
X <- lapply(1:B, function(b) X[, , b])
fit <- function(b) glmnet(X[[b]], y[, b], family = family, lambda = lambdas[, b])
invisible(fit(1))
seconds <- system.time(fits <- lapply(1:B, fit))[["elapsed"]]
explained <- function(path) c(path$dev.ratio, rep(NA, K))[1:K]
give(seconds, sapply(fits, explained))
"""

_FOLDS = """
n <- sizes[1]; p <- sizes[2]; K <- sizes[3]; stored <- sizes[4]
X <- if (is.na(stored)) take("X", n, p) else Matrix::sparseMatrix(
  i = c(take("rows", stored)), p = c(take("starts", p + 1)), x = c(take("X", stored)),
  dims = c(n, p), index1 = FALSE
)
y <- c(take("y", n)); folds <- c(take("folds", n)); lambdas <- c(take("lambdas", K))
invisible(glmnet(X[, 1:9], y, family = family, nlambda = 3))
seconds <- system.time(
  cv <- cv.glmnet(X, y, family = family, foldid = folds, lambda = lambdas)
)[["elapsed"]]
give(seconds, c(cv$cvm, rep(NA, K))[1:K])
"""


def has_glmnet() -> bool:
    command = ["Rscript", "-e", "library(glmnet)"]
    found = shutil.which("Rscript") is not None
    return found and subprocess.run(command, capture_output=True).returncode == 0


def run_glmnet(
    script: str, family: str, sizes: tuple[int, ...], **arrays: np.ndarray
) -> tuple[float, np.ndarray]:
    """Seconds, and what the script found. R reads each array with its axes reversed."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "script.R").write_text(_PRELUDE + script)
        for key, array in arrays.items():
            np.asarray(array, float).tofile(folder / key)
        command = ["Rscript", str(folder / "script.R"), name, family, *map(str, sizes)]
        subprocess.run(command, check=True)
        answer = np.fromfile(folder / "answer")
    return float(answer[0]), answer[1:]


def respond(eta: np.ndarray, loss: str, rng: np.random.Generator) -> np.ndarray:
    if loss == "gaussian":
        return eta + 2 * rng.normal(size=eta.shape)
    return 1.0 * (eta + rng.logistic(size=eta.shape) > 0)


def report(
    task: str, timing: Timing, converged: bool, peer: tuple | None, ours: np.ndarray
) -> None:
    cells = ["-", "-", "-"]
    if peer is not None:
        cells = [peer[0], peer[0] / timing.warm, float(np.nanmax(abs(peer[1] - ours.ravel())))]
    print_row([task, timing.first, timing.warm, bool(converged), *cells])


def many_paths(loss: str, members: int, with_peer: bool) -> None:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(members, 200, 50))
    y = respond(X[:, :, :5] @ np.array([1, -1, 0.5, -0.5, 0.25]), loss, rng)
    # A given grid is fitted whole by both sides, so that they do the same work.
    scores = np.einsum("bij,bi->bj", X, y - y.mean(axis=1, keepdims=True)) / X.std(axis=1)
    lambdas = abs(scores).max(axis=1, keepdims=True) / 200 * np.geomspace(1, 1e-3, 100)
    timing = measure(lambda: jp.fit_batch(X, y, loss=loss, lambdas=lambdas, progress=False))
    path, peer = timing.result, None
    if with_peer:
        peer = run_glmnet(_LOOP, loss, (*X.shape, 100), X=X.swapaxes(1, 2), y=y, lambdas=lambdas)
    task = f"{members} data sets of 200 x 50, {loss}"
    report(task, timing, path.converged.all(), peer, path.deviance_ratio)


def folds(loss: str, rows: int, columns: int, with_peer: bool) -> None:
    """Skewed, correlated columns that are mostly zero, like the frequencies of words."""
    rng = np.random.default_rng(0)
    shared = rng.normal(size=(rows, 5)) @ rng.normal(size=(5, columns)) / 3
    X = np.maximum(np.exp(shared + rng.normal(size=shared.shape)) - 2, 0)
    coef = rng.normal(size=columns) * (rng.random(columns) < 0.6)
    y = respond((X - X.mean(axis=0)) / X.std(axis=0) @ coef, loss, rng)
    labels = 1 + rng.permutation(rows) % 10
    timing = measure(lambda: jp.cross_validate(X, y, loss=loss, folds=labels, progress=False))
    single = measure(lambda: jp.fit_path(X, y, loss=loss))
    cv, peer = timing.result, None
    if with_peer:
        sizes = (*X.shape, len(cv.lambdas))
        peer = run_glmnet(_FOLDS, loss, sizes, X=X.T, y=y, folds=labels, lambdas=cv.lambdas)
    task = f"10 folds of {rows} x {columns}, {loss}, in {timing.warm / single.warm:.1f} fits"
    report(task, timing, cv.path.converged.all(), peer, cv.mean)


def sparse_folds(with_peer: bool) -> None:
    """It takes minutes, so it runs once."""
    work = words()
    X, y, labels = work.X, work.y, 1 + np.random.default_rng(0).permutation(len(work.y)) % 10
    start = time.perf_counter()
    cv = jp.cross_validate(X, y, loss="binomial", folds=labels, progress=False)
    seconds, peer = time.perf_counter() - start, None
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )
    if with_peer:
        parts = {"X": X.data, "rows": X.indices, "starts": X.indptr, "y": y, "folds": labels}
        sizes = (*X.shape, len(cv.lambdas), X.nnz)
        peer = run_glmnet(_FOLDS, "binomial", sizes, lambdas=cv.lambdas, **parts)
    task = f"10 folds of {X.shape[0]} x {X.shape[1]}, binomial, in {peak:.1f} GB"
    report(task, Timing(cv, seconds, seconds), cv.path.converged.all(), peer, cv.mean)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=1000)
    parser.add_argument("--rows", type=int, default=4601)
    parser.add_argument("--sparse", action="store_true", help="only the folds of a bag of words")
    options, with_peer = parser.parse_args(), has_glmnet()
    if not with_peer:
        print("Rscript with glmnet was not found, so there is no peer.\n")
    ours = ["task", "first call (s)", "warm (s)", "converged"]
    print_row([*ours, "glmnet (s)", "times faster", "largest difference"], header=True)
    if options.sparse:
        sparse_folds(with_peer)
    else:
        for loss in ("gaussian", "binomial"):
            many_paths(loss, options.members, with_peer)
        folds("binomial", options.rows, 57, with_peer)
        folds("gaussian", 20 * options.rows, 300, with_peer)
    print("\nDifferences are in the deviance ratio, or in the cross-validated deviance.")


if __name__ == "__main__":
    main()
