"""Gaps for convex losses that have no conjugate, against optima that SciPy finds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import make, scaled
from scipy import optimize, special

import jaxpath as jp


@jp.convex
def log_cosh(y, eta):
    return jnp.logaddexp(y - eta, eta - y)


def cauchy(y, eta):
    return jnp.log1p((y - eta) ** 2)


class Expectile(jp.Loss):
    level: float
    convex = True

    def value(self, y, eta):
        return jnp.where(y > eta, self.level, 1 - self.level) * (y - eta) ** 2


def cox(y, eta):
    at_risk = y[:, 0] >= y[:, :1]
    return y[:, 1] * (special.logsumexp(eta, b=at_risk, axis=1) - eta)


# The loss, the kind of y, and the same loss in NumPy.
CASES = {
    "probit": (
        jp.Binomial("probit"),
        "binomial",
        lambda y, eta: -special.log_ndtr((2 * y - 1) * eta),
    ),
    "cloglog": (
        jp.Binomial("cloglog"),
        "binomial",
        lambda y, eta: np.where(y, -np.log(-np.expm1(-np.exp(eta))), np.exp(eta)),
    ),
    "function": (log_cosh, "gaussian", lambda y, eta: np.logaddexp(y - eta, eta - y)),
    "class": (
        Expectile(0.9),
        "gaussian",
        lambda y, eta: np.where(y > eta, 0.9, 0.1) * (y - eta) ** 2,
    ),
    "cox": (jp.Cox(), "gaussian", cox),
}


def least_objective(row_loss, Z, y, lam):
    """Of the lasso, with each coefficient split into two that are not negative."""
    p = Z.shape[1]

    def objective(parts):
        eta = parts[-1] + Z @ (parts[:p] - parts[p:-1])
        return row_loss(y, eta).mean() + lam * parts[:-1].sum()

    bounds, options = [(0, 5)] * (2 * p) + [(-5, 5)], {"ftol": 1e-15, "gtol": 1e-10}
    start = np.zeros(2 * p + 1)
    return optimize.minimize(objective, start, jac="3-point", bounds=bounds, options=options).fun


@pytest.mark.parametrize("case", CASES)
def test_the_gap_bounds_the_error_and_meets_tol(case):
    loss, family, row_loss = CASES[case]
    X, y = make(family, 60, 5)
    y = np.c_[np.exp(-y), np.arange(60) % 4 > 0] if case == "cox" else y
    lambdas = [0.1, 0.03, 0.003]
    least = np.array([least_objective(row_loss, scaled(X), y, lam) for lam in lambdas])
    for tol in (1e-1, 1e-3, 1e-7):
        path = jp.fit_path(X, y, loss=loss, lambdas=lambdas, tol=tol)
        losses = [row_loss(y, eta).mean() for eta in path.predict(X, kind="link")]
        error = losses + path.lambdas * (abs(path.coef) @ X.std(axis=0)) - least
        assert np.all(error <= path.gap + 1e-13)
        assert np.all(path.gap <= tol * row_loss(y, np.zeros(60)).mean())
    assert error.min() > -1e-8  # so SciPy did find the optimum


def test_a_false_mark_is_an_error_and_no_mark_gives_no_gap():
    X, y = make()
    assert np.isnan(jp.fit_path(X, 10 * y, loss=cauchy, lambdas=0.02).gap).all()
    with pytest.raises(ValueError, match="marked as convex"):
        jp.fit_path(X, 10 * y, loss=jp.convex(cauchy), lambdas=0.02)


def test_a_subclass_with_its_own_value_does_not_inherit_the_mark():
    class Bent(Expectile):
        def value(self, y, eta):
            return cauchy(y, eta)

    assert Expectile.convex
    assert not Bent.convex


def test_marking_twice_compiles_once(compilations):
    def quartic(y, eta):
        return (y - eta) ** 4

    for _ in range(2):
        compilations.clear()
        jp.fit_path(*make(), loss=jp.convex(quartic), n_lambdas=3)
    assert compilations == []


@pytest.mark.parametrize("thing", [3, jp.Poisson])
def test_only_a_function_can_be_marked(thing):
    with pytest.raises(TypeError, match="function of y and eta"):
        jp.convex(thing)


def test_a_marked_function_can_still_be_called_and_differentiated():
    assert jax.grad(log_cosh, 1)(1.0, 0.0) == pytest.approx(-np.tanh(1))
