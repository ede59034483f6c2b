"""Unpenalised columns, whose scores a dual point must bring to exactly zero."""

import jax
import numpy as np
import pytest
from reference import close, convex_fit, elastic_net, make, null_excess
from scipy import sparse

import jaxpath as jp
from jaxpath._linalg.conjugate_gradients import conjugate_gradients
from jaxpath._solvers.coordinate import forms, model

FREE = 5
GRID = {"n_lambdas": 12, "lambda_min_ratio": 0.05}


@pytest.fixture(params=["splitting", "gradient steps"])
def bursts(request, monkeypatch):
    """For each burst of that inner method, whether it was on the path, and not for its top."""
    if request.param == "gradient steps":
        monkeypatch.setattr(forms, "_ALWAYS_GRAM", 0)
        monkeypatch.setattr(forms, "MOST_FACTORED", 0)
    made, refresh = [], model._refresh

    def counted(task, *others):
        made.append(task.goal.by_gap)
        return refresh(task, *others)

    monkeypatch.setattr(model, "_refresh", counted)
    return made


def problem(family, repeated=False):
    X, y = make(family, 150, 60, seed=3)
    if repeated:
        X[:, -1] = X[:, -2]
    return X, y, 1.0 * (np.arange(60) < 60 - FREE)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("case", ["plain", "sparse", "bounded", "repeated"])
def test_the_gap_is_true(family, case, bursts):
    X, y, factors = problem(family, case == "repeated")
    lower = np.where(np.arange(60) % 2, 0, -1e3) if case == "bounded" else None
    given, penalty = sparse.csc_array(X) if case == "sparse" else X, elastic_net(0.5, factors)
    options = {"loss": family, "penalty": jp.ElasticNet(0.5, factors=factors), "lower": lower}
    path = jp.fit_path(given, y, tol=1e-5, **options, **GRID)
    assert any(bursts)
    assert path.converged.all()
    for k in (1, 6, 11):
        best = convex_fit(X, y, family, path.lambdas[k], penalty, lower=lower)[2]
        assert -1e-9 < path.objective[k] - best <= path.gap[k] + 1e-9
        assert path.gap[k] < 1.01e-5 * null_excess(family, y)


def test_they_need_no_deeper_solves(bursts):
    X, y, factors = problem("gaussian")
    counts = []
    for own in (factors, factors + 1e-3):
        grid = np.geomspace(0.5, 0.1, 12)
        bursts.clear()
        jp.fit_path(X, y, penalty=jp.ElasticNet(0.5, factors=own), lambdas=grid, tol=1e-5)
        counts.append(sum(bursts))
    assert counts[0] <= counts[1]


def test_a_traced_fit_agrees():
    X, y, factors = problem("gaussian")

    def fit(factors):
        return jp.fit_path(X, y, penalty=jp.GroupLasso(np.arange(60) // FREE, factors), **GRID)

    with jax.enable_x64():
        traced = jax.jit(fit)(factors[::FREE])
    assert np.all(traced.converged)
    close(traced.objective, fit(factors[::FREE]).objective)


def test_conjugate_gradients_solve_each_row_on_its_own_entries():
    rng = np.random.default_rng(0)
    root, pull = rng.normal(size=(20, 7)), rng.normal(size=(4, 7))
    matrix, moving = root.T @ root, rng.random((4, 7)) < np.array([[0], [0.4], [0.7], [1]])
    with np.errstate(all="ignore"):
        step, reached = conjugate_gradients(
            lambda d: d @ matrix, matrix.diagonal(), pull, moving, 1e-13
        )
    assert reached.all()
    for found, right, own in zip(step, pull, moving, strict=True):
        assert not found[~own].any()
        np.testing.assert_allclose(found[own], np.linalg.solve(matrix[own][:, own], right[own]))
