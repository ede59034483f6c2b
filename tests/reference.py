"""Data for tests, and answers that share no code with the library."""

import warnings

import cvxpy as cp
import numpy as np
from scipy.special import expit, xlogy

TIGHT = 1e-12
FAMILIES = ["gaussian", "binomial", "poisson"]
PLAIN = {"intercept": False, "standardize": False}


def make(family="gaussian", n=60, p=8, seed=0, shared=0.3):
    """Correlated columns with their own units and origins, three of which matter."""
    rng = np.random.default_rng(seed)
    Z = np.sqrt(1 - shared) * rng.normal(size=(n, p)) + np.sqrt(shared) * rng.normal(size=(n, 1))
    eta = Z[:, :3] @ np.array([1.0, -0.8, 0.5])[:p]
    y = {
        "gaussian": lambda: 2 + eta + rng.normal(size=n),
        "binomial": lambda: 1.0 * (rng.random(n) < expit(eta)),
        "poisson": lambda: 1.0 * rng.poisson(np.exp(0.5 + eta / 2)),
    }[family]()
    return (Z + rng.normal(size=p) / 2) * rng.uniform(0.5, 3, p), y


def scaled(X):
    return (X - X.mean(axis=0)) / X.std(axis=0)


def spread(X, weights=None):
    mean = np.average(X, axis=0, weights=weights)
    return np.sqrt(np.average((X - mean) ** 2, axis=0, weights=weights))


def close(got, want, share=1e-6):
    """No entry is further off than `share` of the largest wanted one."""
    want = np.asarray(want)
    assert np.shape(got) == want.shape
    np.testing.assert_allclose(got, want, rtol=0, atol=share * np.abs(want).max())


def row_losses(family, y, eta):
    if family == "gaussian":
        return (y - eta) ** 2 / 2
    return (np.logaddexp(0, eta) if family == "binomial" else np.exp(eta)) - y * eta


def mean_of(family, eta):
    return {"gaussian": lambda eta: eta, "binomial": expit, "poisson": np.exp}[family](eta)


def null_excess(family, y):
    """Half the mean null deviance, without weights or an offset."""
    mean = y.mean()
    if family == "gaussian":
        return y.var() / 2
    if family == "binomial":
        return -xlogy(mean, mean) - xlogy(1 - mean, 1 - mean)
    return xlogy(y, y / mean).mean()


def convex_losses(family, y, eta):
    if family == "gaussian":
        return cp.square(y - eta) / 2
    return (cp.logistic(eta) if family == "binomial" else cp.exp(eta)) - cp.multiply(y, eta)


def solve(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    with warnings.catch_warnings(action="ignore"):  # that it stopped a little short of these
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    assert problem.status.startswith("optimal")
    return problem.value


def convex_fit(X, y, family, lam, penalty, *, weights=None, offset=0, lower=None, upper=None,
               intercept=True, standardize=True):  # fmt: skip
    """(coef, intercept, objective) by CVXPY. `penalty` is a function of scaled coefficients."""
    weights = np.ones(len(y)) if weights is None else weights
    b, b0 = cp.Variable(X.shape[1]), cp.Variable()
    loss = weights @ convex_losses(family, y, X @ b + b0 + offset) / weights.sum()
    constraints = [] if intercept else [b0 == 0]
    constraints += [] if lower is None else [b >= lower]
    constraints += [] if upper is None else [b <= upper]
    unit = spread(X, weights) if standardize else np.ones(X.shape[1])
    value = solve(loss + lam * penalty(cp.multiply(unit, b)), constraints)
    return b.value, b0.value, value


def elastic_net(l1_ratio, factors=1.0):
    return lambda b: cp.sum(
        cp.multiply(factors, l1_ratio * cp.abs(b) + (1 - l1_ratio) / 2 * cp.square(b))
    )


def kkt_residual(path, X, y, family, l1_ratio=1.0):
    """For a standardised elastic net with an intercept."""
    residual = (y - mean_of(family, path.coef @ X.T + path.intercept[:, None])) / len(y)
    b, lam = path.coef * X.std(axis=0), path.lambdas[:, None]
    pull = residual @ scaled(X) - lam * (1 - l1_ratio) * b
    kink = lam * l1_ratio
    violation = np.where(b != 0, abs(pull - kink * np.sign(b)), np.maximum(abs(pull) - kink, 0))
    return np.maximum(violation.max(axis=1), abs(residual.sum(axis=1)))
