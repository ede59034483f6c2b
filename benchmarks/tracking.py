"""Rosset's two runs, on generated data of their shape, beside a NumPy loop of the same steps."""

import argparse
from functools import partial

import numpy as np
from scipy.special import expit

import jaxpath as jp
from benchmarks.timing import measure, print_row

PLAIN = {"loss": "binomial", "intercept": False, "standardize": False, "tol": 1e-12}


def make_data(n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = 0.9 * rng.normal(size=(n, p)) + 0.4 * rng.normal(size=(n, 1))
    beta = rng.normal(size=p) * rng.random(p) ** 2
    return X, 1.0 * (rng.random(n) < expit(X @ beta))


def numpy_loop(X: np.ndarray, y: np.ndarray, lambdas: np.ndarray, l1: bool) -> np.ndarray:
    """The paper's algorithms as they stand: no certificate, and exits cut off at zero."""
    n, p = X.shape
    beta, path = np.zeros(p), []
    for lam in np.r_[np.zeros(20), lambdas]:  # the first steps find the unpenalised fit
        mean = expit(X @ beta)
        gradient, root = (mean - y) @ X / n, X * np.sqrt(mean * (1 - mean) / n)[:, None]
        hessian = root.T @ root
        if l1 and lam > 0:
            active = (beta != 0) | (abs(gradient) > lam)
            sign = np.where(beta != 0, np.sign(beta), -np.sign(gradient))
            block = hessian[np.ix_(active, active)]
            beta[active] -= np.linalg.solve(block, (gradient + lam * sign)[active])
            beta[beta * sign < 0] = 0
        else:
            beta -= np.linalg.solve(hessian + lam * np.eye(p), gradient + lam * beta)
        path.append(beta.copy())
    return np.array(path[20:])


def largest_residual(
    X: np.ndarray, y: np.ndarray, lambdas: np.ndarray, coef: np.ndarray, l1: bool
) -> float:
    """Of the optimality conditions, for the summed loss as in the paper."""
    gradient, total = (expit(coef @ X.T) - y) @ X, len(y) * lambdas[:, None]
    if not l1:
        return abs(gradient + total * coef).max()
    return np.where(coef != 0, abs(gradient + total * np.sign(coef)), abs(gradient) - total).max()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("rows", 4601), ("columns", 57), ("steps", 2500)):
        parser.add_argument(f"--{name}", type=int, default=default)
    size = parser.parse_args()
    X, y = make_data(size.rows, size.columns)
    totals = 0.02 * np.arange(size.steps + 1)
    print_row(["penalty", "method", "first (s)", "warm (s)", "residual", "error"], header=True)
    for l1, penalty, factor in ((True, jp.Lasso(), 1), (False, jp.Ridge(), 2)):
        lambdas, some = factor * totals / size.rows, slice(None, None, 10)
        fit = partial(jp.fit_path, X, y, penalty=penalty, **PLAIN)
        exact = fit(lambdas=lambdas[some]).coef
        for method, call in (
            ("NewtonTracking", partial(fit, lambdas=lambdas, solver=jp.NewtonTracking())),
            ("NumPy loop", partial(numpy_loop, X, y, lambdas, l1)),
        ):
            timing = measure(call, runs=3, patience=10)
            coef = getattr(timing.result, "coef", timing.result)
            accuracy = largest_residual(X, y, lambdas, coef, l1), abs(coef[some] - exact).max()
            print_row([type(penalty).__name__, method, timing.first, timing.warm, *accuracy])


if __name__ == "__main__":
    main()
