"""Squared loss with several responses, which share one Hessian."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import close, make, scaled, solve
from scipy import sparse
from sklearn.linear_model import lasso_path

import jaxpath as jp
from jaxpath._solvers.coordinate import forms, model, resolvents

RESPONSES = 3


def tasks(n, p, responses=RESPONSES, seed=0):
    X, rng = scaled(make(n=n, p=p, seed=seed)[0]), np.random.default_rng(seed)
    return X, X[:, :4] @ rng.normal(size=(4, responses)) + rng.normal(size=(n, responses)) + 2


def penalties(p):
    """Each with its value in CVXPY. The first feature is free, where that can be said."""
    factors = 1.0 * (np.arange(p) > 0)

    def rows(B):
        return factors @ cp.norm(B, axis=1)

    def entries(B):
        return cp.sum(factors @ cp.abs(B))

    def pairs(B):
        return cp.sum(cp.norm(cp.reshape(B, (p // 2, -1), order="C"), axis=1)) * 2**0.5

    return {
        "rows": (jp.GroupLasso(factors=factors), rows),
        "pairs": (jp.GroupLasso(np.arange(p) // 2), pairs),
        "lasso": (jp.Lasso(factors=factors), entries),
        "net": (jp.ElasticNet(0.5), lambda B: cp.sum(cp.abs(B)) / 2 + cp.sum_squares(B) / 4),
        "trace": (jp.TraceNorm(), cp.normNuc),
    }


@pytest.mark.parametrize("name", list(penalties(2)))
@pytest.mark.parametrize("shape", [(40, 12), (8, 30)])
@pytest.mark.parametrize("kind", [np.asarray, sparse.csc_array])
def test_the_gap_holds_against_cvxpy(name, shape, kind, monkeypatch):
    monkeypatch.setattr(forms, "_ALWAYS_GRAM", 0)  # so that the wide X is solved by its rows
    (X, Y), rng = tasks(*shape), np.random.default_rng(1)
    weights, offset = rng.integers(1, 4, len(X)), rng.normal(size=Y.shape)
    (penalty, value), lambdas = penalties(shape[1])[name], [0.3, 0.02]
    options = {"weights": weights, "offset": offset, "standardize": False}
    path = jp.fit_path(kind(X), Y, penalty=penalty, lambdas=lambdas, **options)
    assert path.converged.all()
    B, level = cp.Variable((shape[1], RESPONSES)), cp.Variable((1, RESPONSES))
    errors = Y - offset - X @ B - np.ones((len(X), 1)) @ level
    loss = cp.sum(weights @ cp.square(errors)) / (2 * weights.sum())
    for point, lam in enumerate(lambdas):
        objective = loss + lam * value(B)
        best = solve(objective)
        B.value, level.value = path.coef[point], path.intercept[point][None]
        assert objective.value == pytest.approx(path.objective[point], rel=1e-9)
        assert objective.value - best <= path.gap[point] + 1e-7


def test_with_bounds_each_response_gets_its_own_fit(monkeypatch):
    monkeypatch.setattr(forms, "_PIVOTED_COLUMNS", 0)
    (X, Y), lower = tasks(50, 10), np.resize([0, -0.1, -np.inf], 10)
    options = {"penalty": jp.ElasticNet(0.7), "lambdas": [0.2, 0.01], "tol": 1e-12}
    path = jp.fit_path(X, Y, lower=lower, **options)
    for c in range(RESPONSES):
        close(path.coef[..., c], jp.fit_path(X, Y[:, c], lower=lower, **options).coef, 1e-5)


def test_pivoting_takes_over_from_a_shared_inverse(monkeypatch, calls):
    monkeypatch.setattr(forms, "_PIVOTED_COLUMNS", 0)
    monkeypatch.setattr(model, "_BURSTS_BEFORE_PIVOTING", 0)
    (X, Y), pivots = tasks(30, 20), calls(model, "pivot")
    path = jp.fit_path(X, Y, lambdas=[0.1, 0.001])
    assert pivots
    for c, y in enumerate((Y - Y.mean(axis=0)).T):
        want = lasso_path(X, y, alphas=path.lambdas, tol=1e-12, max_iter=10**6)[1]
        close(path.coef[..., c], want.T)


@pytest.mark.parametrize("shape", [(200, 90), (40, 700)])
@pytest.mark.parametrize("traced", [False, True])
def test_no_inverse_has_a_column_for_each_response(shape, traced, monkeypatch, x64):
    sizes, identity = [], resolvents._plus_identity
    monkeypatch.setattr(resolvents, "_plus_identity", lambda a: sizes.append(len(a)) or identity(a))
    (X, Y), lambdas = tasks(*shape, responses=8), np.geomspace(2, 0.1, 30)

    def fit(X, Y):
        return jp.fit_path(X, Y, penalty=jp.GroupLasso(), lambdas=lambdas, tol=1e-10)

    path = jax.jit(fit)(jnp.asarray(X), jnp.asarray(Y)) if traced else fit(X, Y)
    assert 0 < max(sizes) <= min(shape[1], 256)
    want = lasso_path(X, Y - Y.mean(axis=0), alphas=lambdas, tol=1e-10, max_iter=10**5)[1]
    close(path.coef, want.T, 1e-4)


@pytest.mark.parametrize("shape", [(60, 9), (9, 12), (20, 1500)])
def test_a_ridge_has_the_freedom_of_one_response_for_each(shape):
    (X, Y), lambdas = tasks(*shape), np.array([5, 0.1])
    path = jp.fit_path(X, Y, penalty=jp.Ridge(), lambdas=lambdas)
    spectrum = np.linalg.svd(X, compute_uv=False) ** 2 / len(X)
    close(path.df, RESPONSES * (spectrum / (spectrum + lambdas[:, None])).sum(axis=1))


@pytest.mark.parametrize("penalty", [jp.Ridge(), jp.Lasso()])
def test_a_subclass_may_weigh_the_responses_differently(penalty):
    sizes = np.array([1, 4, 0.25])

    class Weighted(jp.Gaussian):
        def value(self, y, eta):
            return sizes[None] * (y - eta) ** 2 / 2

    (X, Y), options = tasks(50, 10), {"penalty": penalty, "tol": 1e-12}
    path = jp.fit_path(X, Y, loss=Weighted(), lambdas=[0.2], **options)
    each = [
        jp.fit_path(X, y, lambdas=[0.2 / s], **options) for y, s in zip(Y.T, sizes, strict=True)
    ]
    close(path.coef, np.stack([one.coef for one in each], axis=-1), 1e-5)
    close(path.df, sum(one.df for one in each))
