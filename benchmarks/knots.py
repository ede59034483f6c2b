"""Exact lasso knots, against scikit-learn's LARS. Run as `python -m benchmarks.knots`."""

import numpy as np
from sklearn.linear_model import lars_path

import jaxpath as jp
from benchmarks.timing import measure, print_row

SHAPES = [(1000, 200), (200, 1000), (500, 2000), (100, 5000)]


def worst_violation(X: np.ndarray, y: np.ndarray, lambdas: np.ndarray, coef: np.ndarray) -> float:
    """The largest KKT residual on a path, as a share of lambda_max."""
    score, lam = (y - coef @ X.T) @ X / len(y), lambdas[:, None]
    active = abs(coef) > 1e-14  # scikit-learn leaves rounding error where a feature exits
    violation = np.where(active, abs(score - lam * np.sign(coef)), abs(score) - lam)
    return float(violation.max() / lambdas[0])


def compare(n: int, p: int) -> None:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p))
    y = X[:, :10] @ rng.normal(size=10) + rng.normal(size=n)
    solver = jp.PredictorCorrector()

    def ours() -> tuple[np.ndarray, np.ndarray]:
        path = jp.fit_path(X, y, solver=solver, intercept=False, standardize=False)
        return path.lambdas, path.coef

    def peer() -> tuple[np.ndarray, np.ndarray]:
        lambdas, _, coef = lars_path(X, y, Gram="auto", method="lasso", max_iter=10 * p)
        return lambdas, coef.T

    for name, call in (("jaxpath", ours), ("lars_path", peer)):
        (lambdas, coef), first, warm = measure(call)
        error = worst_violation(X, y, lambdas, coef)
        print_row([f"{n} x {p}", name, len(lambdas), error, first, 1e3 * warm])


def main() -> None:
    print_row(["X", "solver", "knots", "KKT residual", "first call, s", "warm, ms"], header=True)
    for shape in SHAPES:
        compare(*shape)


if __name__ == "__main__":
    main()
