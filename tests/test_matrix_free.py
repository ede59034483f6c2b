"""Sparse problems with too many active columns for a Gram matrix, against the dense solver."""

import jax
import numpy as np
import pytest
from scipy import sparse

import jaxpath as jp
from jaxpath._design.sparse import Sparse
from jaxpath._solvers.coordinate import forms

N, P = 150, 900


def bag_of_words(loss, seed):
    """Rare words span each other, which leaves lines along which the loss is flat."""
    rng = np.random.default_rng(seed)
    X = 1.0 * (rng.random((N, P)) < 2 / (10 + np.arange(P)) + 0.005)
    eta = X[:, :40] @ rng.normal(size=40)
    noisy = eta + rng.normal(size=N)
    y = {
        "gaussian": noisy,
        "binomial": 1.0 * (noisy > np.median(noisy)),
        "poisson": 1.0 * rng.poisson(np.exp(eta.clip(-3, 2))),
        "multinomial": np.digitize(noisy, np.quantile(noisy, [0.3, 0.6])),
        "cox": np.c_[np.exp(-noisy), rng.random(N) < 0.8],
    }[loss]
    return X, y


def assert_agrees(X, y, tol=1e-7, **options):
    options = {"n_lambdas": 20, "lambda_min_ratio": 0.03} | options
    with pytest.MonkeyPatch.context() as patch:  # so that small problems count as large
        patch.setattr(forms, "_ALWAYS_GRAM", 0)
        patch.setattr(forms, "MOST_FACTORED", 0)
        path = jp.fit_path(sparse.csc_array(X), y, tol=tol, **options)
    best = jp.fit_path(X, y, tol=1e-13, **options)
    assert path.converged.all()
    slack = 1e-12 * abs(best.objective[0])
    allowed = np.where(np.isnan(path.gap), tol * abs(best.objective[0]), path.gap)
    assert (abs(path.objective - best.objective) <= allowed + slack).all()
    return path


@pytest.mark.parametrize("loss", ["gaussian", "binomial", "poisson", "multinomial"])
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.sample(3)
def test_every_row_wise_family(loss, seed):
    assert_agrees(*bag_of_words(loss, seed), loss=loss)


def test_a_loss_that_couples_its_rows():
    assert_agrees(*bag_of_words("cox", 0), loss="cox", n_lambdas=4, lambda_min_ratio=0.2)


@pytest.mark.parametrize("loss", ["gaussian", "binomial"])
def test_bounds_weights_and_free_columns(loss):
    X, y = bag_of_words(loss, 2)
    penalty = jp.Lasso(factors=np.r_[0, 0, np.linspace(0.5, 2, P - 2)])
    upper = np.where(np.arange(P) % 3, 0.4, 0)
    path = assert_agrees(
        X, y, loss=loss, penalty=penalty, weights=np.arange(N) % 4, lower=-0.5, upper=upper
    )
    assert path.coef.min() == -0.5
    assert path.coef.max() == 0.4


@pytest.mark.parametrize("l1_ratio", [0.0, 0.5, 0.999])
@pytest.mark.parametrize("loss", ["gaussian", "binomial"])
def test_elastic_nets(loss, l1_ratio):
    assert_agrees(*bag_of_words(loss, 5), loss=loss, penalty=jp.ElasticNet(l1_ratio))


@pytest.mark.parametrize("unit", [1e-50, 1e50])
def test_units_beyond_single_precision(unit):
    X, y = bag_of_words("gaussian", 3)
    assert_agrees(X * unit, y / unit, standardize=False, intercept=False)


def test_a_tight_tol_where_the_active_columns_span_the_rows():
    assert_agrees(*bag_of_words("gaussian", 4), tol=1e-12, lambda_min_ratio=1e-3)


@pytest.mark.parametrize(
    "penalty",
    [
        jp.GroupLasso(np.arange(P) // 3),
        jp.SparseGroupLasso(np.arange(P) % 200, 0.5),
        jp.SortedL1(np.linspace(2, 1, P)),
    ],
)
def test_penalties_that_tie_columns_together(penalty):
    assert_agrees(*bag_of_words("binomial", 6), loss="binomial", penalty=penalty, n_lambdas=8)


@pytest.mark.parametrize("x64", [False, True])
def test_traced(x64, monkeypatch):
    X, y = bag_of_words("binomial", 7)
    options = {"loss": "binomial", "n_lambdas": 8, "lambda_min_ratio": 0.1}
    best = jp.fit_path(X, y, tol=1e-12, **options)
    monkeypatch.setattr(forms, "_ALWAYS_GRAM", 0)
    monkeypatch.setattr(forms, "MOST_FACTORED", 0)
    with jax.enable_x64(x64):
        path = jax.jit(lambda X, y: jp.fit_path(X, y, throw=False, **options))(X, y)
    assert path.converged.all()
    np.testing.assert_allclose(path.objective, best.objective, atol=1e-7 if x64 else 1e-4)


@pytest.mark.parametrize("copies", [False, True])
def test_only_nearly_orthogonal_columns_go_without_a_gram_matrix(copies, monkeypatch):
    rng = np.random.default_rng(0)
    X = sparse.random_array((12_000, 1000), density=0.005, format="csc", rng=rng)
    if copies:
        X = sparse.hstack([X[:, :500], X[:, :500] + 0.1 * X[:, 500:]], "csc")
    y = 1.0 * (rng.random(12_000) < 0.5)
    widths, gram = [0], Sparse.gram
    monkeypatch.setattr(Sparse, "gram", lambda X, w: widths.append(X.shape[1]) or gram(X, w))
    options = {"loss": "binomial", "lambdas": [2e-4, 1e-4]}
    path = jp.fit_path(X, y, tol=1e-10, **options)
    assert (max(widths) > 512) == copies
    best = jp.fit_path(X.toarray(), y, tol=1e-12, **options)
    np.testing.assert_allclose(path.objective, best.objective, rtol=1e-9)
