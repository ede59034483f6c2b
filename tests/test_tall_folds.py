"""Folds of tall least squares are fitted from moments. Each must equal a fit to its own rows."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.linear_model import ElasticNet
from sklearn.model_selection import KFold, ShuffleSplit, TimeSeriesSplit

import jaxpath as jp
from jaxpath._design.moments import stand_in_rows
from jaxpath._selection import cross_validation

N, P = 12_000, 24
LAMBDAS = [0.3, 0.03, 1e-4]
FOLDS = list(KFold(4, shuffle=True, random_state=0).split(np.zeros(N)))


def draw():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N, P)) + rng.normal(size=(N, 1))
    return X, X[:, :6] @ rng.normal(size=6) + rng.normal(size=N), rng


@pytest.fixture
def rows_fitted(monkeypatch):
    seen, fit = [], cross_validation.fit
    monkeypatch.setattr(
        cross_validation, "fit", lambda job, at: seen.append(job.data.X.shape[0]) or fit(job, at)
    )
    return seen


def assert_folds_match(X, y, folds=FOLDS, weights=None, offset=None, **options):
    options = {"lambdas": LAMBDAS, "tol": 1e-13} | options
    cv = jp.cross_validate(X, y, folds=folds, weights=weights, offset=offset, **options)
    weights = np.ones(N) if weights is None else weights
    offset = np.zeros_like(y) if offset is None else offset
    rows = X.iloc if isinstance(X, pd.DataFrame) else X
    for (train, test), scores in zip(folds, cv.scores, strict=True):
        own = {"weights": weights[train], "offset": offset[train]}
        path = jp.fit_path(rows[train], y[train], **own, **options)
        errors = (path.predict(rows[test], offset=offset[test]) - y[test]) ** 2
        errors = errors.reshape(len(scores), len(test), -1).sum(axis=2)
        np.testing.assert_allclose(scores, errors @ weights[test] / weights[test].sum(), rtol=1e-6)


def test_against_scikit_learn(rows_fitted):
    X, y, _ = draw()
    options = {"penalty": jp.ElasticNet(0.5), "standardize": False, "tol": 1e-13}
    cv = jp.cross_validate(X + 40, y, folds=FOLDS, lambdas=LAMBDAS, **options)
    assert rows_fitted == [P + 2] * 4
    for (train, test), scores in zip(FOLDS, cv.scores, strict=True):
        models = (ElasticNet(lam, tol=1e-12).fit(X[train], y[train]) for lam in LAMBDAS)
        want = [np.mean((model.predict(X[test]) - y[test]) ** 2) for model in models]
        np.testing.assert_allclose(scores, want, rtol=1e-7)


@pytest.mark.parametrize(
    "options",
    [
        {"intercept": False},
        {"lower": -0.1, "standardize": False},
        {"penalty": jp.GroupLasso(np.arange(P) // 3)},
        {"penalty": jp.MCP()},
    ],
    ids=["no intercept", "bounds", "groups", "mcp"],
)
def test_with_weights_and_an_offset(options, rows_fitted):
    X, y, rng = draw()
    weights = rng.integers(3, size=N) * rng.exponential(size=N)
    assert_folds_match(X + 1, y, weights=weights, offset=rng.normal(size=N), **options)
    assert rows_fitted == [P + 2] * 4


def test_with_several_responses(rows_fitted):
    X, y, rng = draw()
    assert_folds_match(X, np.c_[y, X[:, 7] + rng.normal(size=N)], offset=rng.normal(size=(N, 2)))
    assert rows_fitted == [P + 3] * 4


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_with_dependent_and_constant_columns(form, rows_fitted):
    X, y, rng = draw()
    X[:, 0], X[:, 1], X[:, 2] = 0.1, X[:, 3], X[:, 4] + X[:, 5]
    X[:, 6:9] = rng.integers(3, size=(N, 1)) == np.arange(3)
    X[:, 9:12] = [0, 0.7, 0]  # these vary only among the rows that the first fold holds out
    X[FOLDS[0][1][:5], 9:11], X[FOLDS[0][1], 11] = rng.normal(size=(5, 2)) * 1e9, 1
    assert_folds_match(form(X), y)
    assert rows_fitted == [P + 2] * 4


def test_with_categories(rows_fitted):
    X, y, rng = draw()
    levels = rng.integers(5, size=N)
    assert_folds_match(pd.DataFrame(X).add_prefix("x").assign(c=pd.Categorical(levels)), y + levels)
    assert max(rows_fitted) <= P + 7


@pytest.mark.parametrize(("scale", "shift"), [(1e-200, 0), (1e200, 0), (1, 1e9)])
def test_columns_that_new_rows_could_not_hold_are_read_as_they_are(scale, shift, rows_fitted):
    X, y, _ = draw()
    X[:, 0] = X[:, 0] * scale + shift
    assert_folds_match(X, y)
    assert rows_fitted == [N] * 4


def test_with_nested_folds_and_rows_that_count_twice(rows_fitted):
    X, y, _ = draw()
    folds = [(np.r_[train, train[:500]], test) for train, test in TimeSeriesSplit(3).split(X)]
    assert_folds_match(X, y, folds)
    assert rows_fitted == [P + 2] * 3


def test_folds_that_overlap_at_random_read_the_rows(rows_fitted):
    X, y, _ = draw()
    assert_folds_match(X, y, list(ShuffleSplit(5, random_state=0).split(X)))
    assert rows_fitted == [N] * 5


@pytest.mark.parametrize(
    "options", [{"relax": True}, {"solver": jp.PredictorCorrector()}, {"solver": jp.Stagewise()}]
)
def test_other_routes_score_as_they_do_on_all_rows(options, rows_fitted):
    X, y, _ = draw()

    class Unknown(jp.Gaussian):
        """A subclass might see more than the moments."""

    losses = jp.Gaussian(), Unknown()
    got, want = (jp.cross_validate(X, y, loss=loss, folds=FOLDS, **options) for loss in losses)
    np.testing.assert_allclose(got.scores, want.scores, rtol=1e-5)
    assert rows_fitted == [P + 2] * 4 + [N] * 4


@pytest.mark.parametrize("height", [1, 2, 7])
def test_rows_have_the_moments_that_they_are_given(height):
    rng = np.random.default_rng(height)
    mean, root = rng.normal(size=4), rng.normal(size=(height, 4))
    rows = stand_in_rows(mean, root)
    np.testing.assert_allclose(rows.mean(axis=0), mean)
    np.testing.assert_allclose(np.cov(rows.T, bias=True), root.T @ root)
