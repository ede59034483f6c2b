"""The host's lasso solves: the tableau, and the exchanges of columns on it."""

import jax
import numpy as np
import pytest
from reference import make

import jaxpath as jp
from jaxpath._linalg.tableau import Tableau


@pytest.mark.parametrize("k", [7, 200])
def test_a_tableau_solves_on_any_active_set(k):
    rng = np.random.default_rng(k)
    X = rng.normal(size=(2 * k, k)) * 10 ** rng.uniform(-2, 2, k)
    gram, root = X.T @ X, np.linalg.norm(X, axis=0)
    tableau = Tableau.of(gram, gram.diagonal())
    for share in (0.7, 0.5, 0.1):
        base = rng.random(k) < share
        tableau = tableau.toward(base)
        assert (tableau.active == base).all()
        active = base ^ (rng.random((6, k)) < np.linspace(0, 0.4, 6)[:, None])
        want = rng.normal(size=(6, k)) / root
        x, product = tableau.solve(active, np.where(active, want @ gram, want))
        np.testing.assert_allclose(x * root, want * root, atol=1e-9)
        np.testing.assert_allclose(product / root, want @ gram / root, atol=1e-9)


def test_dependent_columns_are_not_solved_for():
    X = np.random.default_rng(0).normal(size=(20, 3))
    X = np.c_[X, X[:, 0] / 3 + X[:, 1]]
    tableau = Tableau.of(X.T @ X, (X**2).sum(axis=0))
    assert not tableau.toward(np.ones(4, bool)).active.all()
    x, _ = tableau.solve(np.array([[1, 1, 0, 1], [1, 1, 1, 0]], bool), np.ones((2, 4)))
    assert np.isnan(x[0]).all()
    assert np.isfinite(x[1]).all()


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("shape", [(300, 40), (50, 700)])
def test_a_first_lasso_fit_compiles_nothing(family, shape, compilations):
    jax.clear_caches()
    X, y = make(family, *shape)
    assert jp.fit_path(X, y, loss=family).converged.all()
    assert jp.cross_validate(X, y, loss=family, folds=3, n_lambdas=20).path.converged.all()
    assert compilations == []


def test_a_small_elastic_net_compiles_nothing(compilations):
    jax.clear_caches()
    for penalty in (jp.ElasticNet(0.3), jp.Ridge()):
        assert jp.fit_path(
            *make("binomial", 60, 100), loss="binomial", penalty=penalty
        ).converged.all()
    assert compilations == []
