"""Stagewise paths beside exact ones and a plain NumPy loop: time, and error on held-out data.

Run with `python -m benchmarks.stagewise`. `--tiny` only checks that it works.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import svds

import jaxpath as jp
from benchmarks.timing import measure, print_row

PLAIN = {"intercept": False, "standardize": False}


def report(
    workload: str, method: str, call: Callable[[], Any], errors: Callable[[Any], np.ndarray]
) -> np.ndarray:
    timing = measure(call)
    found = errors(timing.result)
    print_row([workload, method, len(found), timing.first, timing.warm, f"{found.min():.4f}"])
    return found


def group_data(
    rows: int, groups: int, size: int, correlation: float
) -> tuple[np.ndarray, np.ndarray]:
    """Four groups matter. Each column is correlated with its like in every other group."""
    rng = np.random.default_rng(0)
    own, shared = rng.normal(size=(rows, groups, size)), rng.normal(size=(rows, 1, size))
    X = (np.sqrt(1 - correlation) * own + np.sqrt(correlation) * shared).reshape(rows, -1)
    signal = X[:, : 4 * size] @ rng.normal(size=4 * size)
    return X, signal + signal.std() / 2 * rng.normal(size=rows)


def plain_group_steps(X: np.ndarray, y: np.ndarray, size: int, step: float, steps: int) -> Any:
    path, residual = np.zeros((steps + 1, X.shape[1])), y.copy()
    for k in range(steps):
        scores = (residual @ X).reshape(-1, size)
        norms = np.linalg.norm(scores, axis=1)
        best = norms.argmax()
        block = slice(best * size, (best + 1) * size)
        change = step / np.sqrt(size) * scores[best] / norms[best]
        path[k + 1] = path[k]
        path[k + 1, block] += change
        residual -= X[:, block] @ change
    return path


def compare_groups(rows: int, groups: int, size: int, correlation: float, steps: int) -> None:
    X, y = group_data(6 * rows, groups, size, correlation)
    X, y, new_X, new_y = X[:rows].copy(), y[:rows], X[rows:], y[rows:]
    penalty, step = jp.GroupLasso(np.arange(groups * size) // size), 4 * size / steps
    name = f"groups {rows} x {groups * size}, correlation {correlation}"

    def errors(coef: np.ndarray) -> np.ndarray:
        return ((coef @ new_X.T - new_y) ** 2).mean(axis=1) / new_y.var()

    def fit(solver: Any) -> Callable[[], Any]:
        return lambda: jp.fit_path(X, y, penalty=penalty, solver=solver, **PLAIN).coef

    ours = report(name, "Stagewise", fit(jp.Stagewise(step, steps)), errors)
    peer = report(name, "NumPy loop", lambda: plain_group_steps(X, y, size, step, steps), errors)
    np.testing.assert_allclose(ours, peer, rtol=1e-6)
    report(name, "exact", fit(None), errors)


def ratings(users: int, items: int, share: float) -> tuple[Any, Any]:
    """Centred whole ratings from five tastes, with uneven popularity: seen cells, and held out."""
    rng = np.random.default_rng(0)
    taste = rng.normal(size=(users, 5)) * 0.7 ** np.arange(5) @ rng.normal(size=(5, items))
    stars = np.clip(np.round(3 + 0.7 * taste + 0.6 * rng.normal(size=taste.shape)), 1, 5)
    chance = np.outer(rng.gamma(2, size=users), rng.gamma(2, size=items)).ravel()
    count = int(share * taste.size)
    cells = rng.choice(taste.size, count + count // 5, replace=False, p=chance / chance.sum())
    cells = rng.permutation(cells)
    centred = stars.ravel() - stars.ravel()[cells[:count]].mean()
    seen, held = (
        sparse.coo_array((centred[part], divmod(part, items)), taste.shape)
        for part in (cells[:count], cells[count:])
    )
    return seen, held


def plain_completion_steps(Y: Any, step: float, steps: int) -> tuple[np.ndarray, np.ndarray]:
    residual, pairs = Y.tocsr(), []
    rows, columns = residual.tocoo().coords
    for _ in range(steps):
        u, _, vt = svds(residual, k=1, tol=1e-2, random_state=0)  # it squares tol
        residual.data -= step * u[rows, 0] * vt[0, columns]
        pairs.append((step * u[:, 0], vt[0]))
    left, right = map(np.array, zip(*pairs, strict=True))
    return left, right


def compare_completion(users: int, items: int, share: float, step: float, steps: int) -> None:
    Y, held = ratings(users, items, share)
    name = f"ratings {users} x {items}, {share:.0%} seen"

    def errors(predicted: np.ndarray) -> np.ndarray:
        return ((predicted - held.data) ** 2).mean(axis=1) / held.data.var()

    def of_path(path: Any) -> np.ndarray:
        return errors(path.predict(held.row, held.col))

    def of_pairs(pairs: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        return errors(np.cumsum(pairs[0][:, held.row] * pairs[1][:, held.col], axis=0))

    solver = jp.Stagewise(step, steps)
    ours = report(name, "Stagewise", lambda: jp.complete_matrix(Y, solver=solver), of_path)
    peer = report(name, "SciPy loop", lambda: plain_completion_steps(Y, step, steps), of_pairs)
    np.testing.assert_allclose(ours.min(), peer.min(), rtol=0.02)
    exact = {"n_lambdas": 10, "lambda_min_ratio": 0.1, "tol": 1e-4}
    report(name, "exact, tol 1e-4", lambda: jp.complete_matrix(Y, **exact), of_path)


def main(tiny: bool) -> None:
    columns = ["workload", "method", "points", "first, s", "warm, s", "least held-out error / var"]
    print_row(columns, header=True)
    for correlation in (0.0, 0.85):
        if tiny:
            compare_groups(40, 8, 3, correlation, 30)
        else:
            compare_groups(200, 100, 40, correlation, 250)
    if tiny:
        compare_completion(30, 40, 0.4, 2.0, 20)
    else:
        compare_completion(943, 1682, 0.06, 6.0, 500)


if __name__ == "__main__":
    main("--tiny" in sys.argv)
