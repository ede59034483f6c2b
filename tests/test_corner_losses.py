"""Quantile and hinge losses, and a user's loss with a prox, against CVXPY."""

import io

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import close, make, solve, spread
from scipy import sparse

import jaxpath as jp
from jaxpath._solvers.coordinate import newton

X, y = make(n=40, p=5)
LABELS, WEIGHTS, FACTORS = make("binomial", 40, 5)[1], np.arange(40) % 3, np.array([0, 1, 1, 2, 1])


class Insensitive(jp.Loss):
    """No loss within 0.3 of y. It has two corners, and no conjugate."""

    def value(self, y, eta):
        return jnp.maximum(abs(y - eta) - 0.3, 0)

    def prox(self, y, eta, strength):
        return eta + jnp.sign(y - eta) * jnp.clip(abs(y - eta) - 0.3, 0, strength)


def pinball(level):
    return lambda y, eta: cp.maximum(level * (y - eta), (level - 1) * (y - eta))


def hinge(y, eta):
    return cp.pos(1 - cp.multiply(2 * y - 1, eta))


def optimum(y, loss, size, lam, weights=None):
    weights = np.ones(len(y)) if weights is None else weights
    b, b0 = cp.Variable(5), cp.Variable()
    value = weights @ loss(y, X / spread(X, weights) @ b + b0) / weights.sum()
    return solve(value + lam * size(b))


def weighted_l1(b):
    return FACTORS @ cp.abs(b)


@pytest.mark.parametrize(
    ("loss", "target", "theirs", "penalty", "size"),
    [
        (jp.Quantile(0.8), y, pinball(0.8), jp.Lasso(factors=FACTORS), weighted_l1),
        (jp.Quantile(0.3), y.round(), pinball(0.3), jp.Lasso(), cp.norm1),
        ("hinge", LABELS, hinge, jp.Ridge(), lambda b: cp.sum_squares(b) / 2),
        (Insensitive(), y, lambda y, eta: cp.pos(cp.abs(y - eta) - 0.3), jp.Lasso(), cp.norm1),
    ],
)
def test_the_fit_is_exact_and_its_gap_is_true(loss, target, theirs, penalty, size):
    options = {"loss": loss, "penalty": penalty, "weights": WEIGHTS, "n_lambdas": 4}
    for tol in (1e-2, 1e-7):
        path = jp.fit_path(sparse.csc_array(X), target, tol=tol, lambda_min_ratio=1e-2, **options)
        best = np.array([optimum(target, theirs, size, lam, WEIGHTS) for lam in path.lambdas])
        assert (path.objective - best <= path.gap + 1e-9).all()
        assert (path.gap <= tol * 2 * best[0]).all()
    assert penalty.smooth or not path.coef[0, 1:].any()
    assert path.coef[-1, 1:].any()


def test_the_null_fit_is_the_quantile():
    path = jp.fit_path(X, y, loss=jp.Quantile(0.31), n_lambdas=1)
    assert path.intercept[0] == pytest.approx(np.sort(y)[12])


def test_under_vmap_where_it_has_no_derivative():
    def fit(level):
        return jp.fit_path(X, y, loss=jp.Quantile(level), lambdas=[0.05], throw=False).objective[0]

    best = [optimum(y, pinball(level), cp.norm1, 0.05) for level in (0.25, 0.5)]
    close(jax.jit(jax.vmap(fit))(jnp.array([0.25, 0.5])), best, 1e-3)


def test_cross_validation_and_saving():
    found, file = jp.cross_validate(X, LABELS, loss="hinge", folds=2, lambdas=[0.1]), io.BytesIO()
    found.save(file)
    file.seek(0)
    assert (jp.load(file).predict(X, kind="class") == LABELS).mean() > 0.6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": jp.Quantile(1)}, "level must be strictly between 0 and 1"),
        ({"penalty": jp.MCP()}, "only with a convex penalty"),
        ({"solver": jp.Stagewise()}, "Stagewise cannot take a loss with corners"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        jp.fit_path(X, y, **{"loss": "quantile"} | options)


def narrow_huber(y, eta):
    size = abs(y - eta)
    return jnp.where(size < 0.05, size**2 / 2, 0.05 * (size - 0.025))


@pytest.mark.parametrize(
    ("loss", "theirs"),
    [(jp.Quantile(0.8), pinball(0.8)), (narrow_huber, lambda y, eta: cp.huber(y - eta, 0.05) / 2)],
)
@pytest.mark.parametrize("free", [1, 2, 4])
def test_free_columns_are_fitted_where_too_few_rows_curve(loss, theirs, free, calls):
    """Without damping, the Hessian then offers no step at all."""
    steps, factors = calls(newton, "_advance"), 1.0 * (np.arange(5) >= free)
    options = {"loss": loss, "penalty": jp.Lasso(factors=factors), "weights": WEIGHTS}
    path = jp.fit_path(X, y, n_lambdas=2, lambda_min_ratio=0.9, **options)
    best = [optimum(y, theirs, lambda b: factors @ cp.abs(b), at, WEIGHTS) for at in path.lambdas]
    close(path.objective, best, 1e-7)
    assert not path.coef[0, free:].any()
    assert path.coef[1, free:].any()
    assert len(steps) < 200
