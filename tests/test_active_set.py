"""The host's lasso solves: the tableau, and the active-set method on it."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from reference import kkt_residual, make

import jaxpath as jp
from jaxpath._linalg.tableau import Tableau
from jaxpath._problem.coordinate_terms import CoordinateTerms
from jaxpath._solvers.coordinate.active_set import ActiveSet
from jaxpath._solvers.coordinate.quadratic import Quadratics


def assert_solves(tableau, X, rng):
    gram, root = X.T @ X, np.linalg.norm(X, axis=0)
    x, active = rng.normal(size=len(gram)) / root, tableau.active
    found = tableau.times(np.where(active, gram @ x, x))
    unit = np.where(active, root, 1 / root)
    np.testing.assert_allclose(found * unit, np.where(active, -x, gram @ x) * unit, atol=1e-9)


@pytest.mark.parametrize("k", [7, 300])
def test_a_tableau_follows_its_active_set_and_its_columns(k):
    rng = np.random.default_rng(k)
    X = rng.normal(size=(3 * k, k)) * 10 ** rng.uniform(-4, 4, k)
    likely = rng.random(k) < 0.6
    tableau = Tableau.of(X.T @ X, likely)
    assert (tableau.active == likely).all()
    for _ in range(3):
        for index in rng.integers(k, size=50):
            tableau.pivot(index, tableau.column(index))
        assert_solves(tableau, X, rng)
        together = np.flatnonzero(~tableau.active)[:20]
        columns = tableau.column(together)
        tableau.enter(together, columns, np.linalg.cholesky(columns[:, together]))
        assert_solves(tableau, X, rng)
        slots = np.append(np.flatnonzero(~tableau.active)[::2], X.shape[1] + np.arange(2))
        X = np.c_[X, np.zeros((len(X), 2))]
        X[:, slots] = rng.normal(size=(len(X), len(slots)))
        tableau = tableau.replaced(slots, X[:, slots].T @ X)
        assert_solves(tableau, X, rng)


def test_dependent_columns_do_not_start_active():
    X = np.random.default_rng(0).normal(size=(20, 3))
    X = np.c_[X, X[:, 0] / 3 + X[:, 1]]
    assert not Tableau.of(X.T @ X, np.ones(4, bool)).active.all()


@pytest.mark.parametrize("seed", range(24))
def test_any_start_reaches_the_optimum_of_unrelated_problems(seed):
    """With dependent, repeated, empty and free columns, and bounds."""
    rng = np.random.default_rng(seed)
    n, k, rows = rng.choice([6, 40]), 14, 4
    X = rng.normal(size=(n, k))
    X[:, 1], X[:, 2], X[:, 3] = X[:, 0], X[:, 4] - 2 * X[:, 5], 0
    X *= 10 ** rng.uniform(-1, 1, k)
    lower, upper = (rng.choice([0, 0.3, np.inf, np.inf], k) for _ in range(2))
    if seed % 2:
        lower = upper = np.full(k, np.inf)
    terms = CoordinateTerms(rng.choice([0, 1, 1, 1, 2.0], k), None, -lower, upper)
    y, lam = rng.normal(size=(rows, n)), 10 ** rng.uniform(-3, 0.5, (rows, 1))
    start = terms.within_bounds(rng.normal(size=(rows, k)) * (rng.random((rows, k)) < 0.7))
    allowance, root = np.full((rows, k), 1e-11), np.linalg.norm(X, axis=0)
    pull, pending = (y - start @ X.T) @ X, np.ones(rows, bool)
    given = Quadratics(terms, lam, start, pull, allowance, pending, np.ones((rows, 1)), root)
    solved = ActiveSet(X.T @ X, terms, start[0], None).minimize(given)
    assert ((solved >= -lower) & (solved <= upper)).all()
    for row in range(rows):
        b = cp.Variable(k)
        objective = cp.sum_squares(y[row] - X @ b) / 2 + lam[row, 0] * terms.l1 @ cp.abs(b)
        box = [b >= -np.minimum(lower, 1e4), b <= np.minimum(upper, 1e4)]
        best = cp.Problem(cp.Minimize(objective), box).solve(solver="CLARABEL")
        b.value = solved[row]
        assert objective.value <= best + 1e-7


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


@pytest.mark.parametrize("seed", range(4))
def test_hundreds_of_swaps_in_an_active_set_that_spans_the_rows(seed):
    X, y = make(n=80, p=1200, seed=seed)
    path = jp.fit_path(X, y, lambdas=1e-5, tol=1e-12)
    assert path.df[0] == len(y) - 1
    assert kkt_residual(path, X, y, "gaussian")[0] < 1e-12
