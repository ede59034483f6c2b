"""Sparse X gives the dense answer, and is never made dense."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse as jax_sparse
from reference import TIGHT, close, make
from scipy import sparse

import jaxpath as jp
from jaxpath._design.hessian import build_hessian
from jaxpath._design.standardize import standardize
from jaxpath._input.matrices import as_matrix
from jaxpath._problem.metrics import Diagonal


def holed(family="gaussian", n=60, p=300):
    X, y = make(family, n, p)
    X = X * (np.random.default_rng(0).random(X.shape) < np.geomspace(0.9, 0.02, p))
    X[5], X[:, 7] = 0, 0
    return X, y


def untidy(X):
    """Unsorted, with every entry split in two, and with stored zeros."""
    rows, columns = np.nonzero(X)
    order = np.random.default_rng(0).permutation(2 * len(rows) + 1)
    data = np.r_[X[rows, columns] / 4, X[rows, columns] * 3 / 4, 0][order]
    rows, columns = np.r_[rows, rows, 5][order], np.r_[columns, columns, 7][order]
    by_column = np.argsort(columns, kind="stable")
    starts = np.searchsorted(columns[by_column], np.arange(X.shape[1] + 1))
    return sparse.csc_array((data[by_column], rows[by_column], starts), X.shape)


FORMS = [
    sparse.csr_matrix,
    sparse.coo_array,
    sparse.lil_matrix,
    sparse.dok_array,
    sparse.bsr_array,
    untidy,
]


@pytest.mark.parametrize("form", FORMS)
def test_every_format(form):
    X, y = holed()
    given = form(X)
    before = given.nnz
    close(jp.fit_path(given, y).predict(given), jp.fit_path(X, y).predict(X))
    assert given.nnz == before


@pytest.mark.parametrize("dtype", [bool, np.int8])
def test_integer_and_boolean_values(dtype):
    X, y = holed()
    X = (30 * X).astype(dtype)
    close(jp.fit_path(sparse.csr_array(X), y).predict(X), jp.fit_path(X, y).predict(X))


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize(
    ("loss", "penalty"),
    [
        ("binomial", jp.Lasso()),
        ("gaussian", jp.Ridge()),
        ("poisson", jp.GroupLasso(np.arange(300) // 5)),
        ("gaussian", jp.MCP()),
    ],
)
def test_options_give_the_dense_answer(loss, penalty, standardize, intercept):
    X, y = holed(loss)
    X[:, 8], X[:, 9] = 0.3, X[:, 0] + 1e6 * intercept
    options = {"loss": loss, "penalty": penalty, "weights": np.arange(60) % 3, "tol": TIGHT}
    options |= {
        "intercept": intercept,
        "standardize": standardize,
        "n_lambdas": 8,
        "lambda_min_ratio": 0.3,
    }
    path, want = jp.fit_path(sparse.csc_array(X), y, **options), jp.fit_path(X, y, **options)
    counted = X[options["weights"] > 0]
    close(path.predict(counted), want.predict(counted), 1e-5)
    close(path.lambdas, want.lambdas, 1e-8)


def test_jax_formats_and_tracing():
    X, y = holed()
    want = jp.fit_path(X, y, n_lambdas=10).predict(X)
    for form in (jax_sparse.BCOO, jax_sparse.BCSR, jax_sparse.COO, jax_sparse.CSC):
        given = form.fromdense(jnp.asarray(X))
        close(jp.fit_path(given, y, n_lambdas=10).predict(given), want, 1e-4)
    given = jax_sparse.BCOO.from_scipy_sparse(untidy(X).tocoo())
    close(jax.jit(lambda X: jp.fit_path(X, y, n_lambdas=10).predict(X))(given), want, 1e-2)


def test_a_bad_entry_is_named():
    X, y = holed()
    X[3, 2] = np.nan
    with pytest.raises(ValueError, match="row 3, column 2"):
        jp.fit_path(sparse.csr_array(X), y)


def test_memory_follows_the_entries():
    X = sparse.random_array((400, 200_000), density=2e-3, rng=0, format="csr")
    y = X[:, :2000] @ np.ones(2000)
    tracemalloc.start()
    path = jp.fit_path(X, y, lambda_min_ratio=0.3, n_lambdas=200)
    close(path.predict(X), (path.sparse_coef() @ X.T).toarray() + path.intercept[:, None])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200 * 200_000 * 8 / 2  # the K x p array, which is half of a dense X


def test_products_with_the_hessian_are_the_dense_ones():
    rng = np.random.default_rng(0)
    X = rng.normal(1, 1, (80, 60)) * (rng.random((80, 60)) < np.geomspace(0.9, 0.01, 60))
    curvature, steps = rng.random(80), rng.normal(size=(5, 30))
    with np.errstate(all="ignore"):
        design = standardize(
            as_matrix(sparse.csc_array(X)), np.full(80, 1 / 80), center=True, scale=True
        ).design
    columns = np.arange(0, 60, 2)
    part = design.take(columns)
    hessian = build_hessian(part, Diagonal(curvature), intercept=True, as_gram=False)
    Z = X[:, columns] / np.where(X.any(axis=0), X.std(axis=0), 1)[columns]
    Z -= np.average(Z, axis=0, weights=curvature)
    close(hessian.times(part, steps), steps @ (Z.T * curvature) @ Z, 1e-12)


def test_wide_products_when_the_first_columns_hold_most_entries():
    rng, n, p = np.random.default_rng(0), 9000, 40_000
    rows, columns = rng.integers(n, size=600_000), (p ** rng.random(600_000)).astype(int)
    X = sparse.csc_array((rng.normal(size=len(rows)), (rows, columns)), (n, p))
    matrix = as_matrix(X)
    for count in (1, 5):
        coef, residual = rng.normal(size=(count, p)), rng.normal(size=(count, n))
        close(matrix.times(coef), coef @ X.T, 1e-10)
        close(matrix.correlate(residual), residual @ X, 1e-10)


def test_a_bag_of_words_whose_rare_words_nearly_tie():
    """Hundreds enter at once, so working sets fall short, and many gradient steps overshoot."""
    rng, n, p = np.random.default_rng(0), 1500, 30_000
    rows, columns = rng.integers(n, size=40 * n), 20 * ((p / 20) ** rng.random(40 * n) - 1)
    X = sparse.csc_array((np.ones(len(rows)), (rows, columns.astype(int))), (n, p))
    X, y = X / np.sqrt(np.maximum((X**2).mean(axis=0), 1 / n)), rng.integers(2, size=n)
    options = {"loss": "binomial", "standardize": False, "n_lambdas": 12, "lambda_min_ratio": 0.1}
    path = jp.fit_path(X, y, tol=1e-10, **options)
    scores = (y - path.predict(X)) @ X / (n * path.lambdas[:, None])
    assert path.converged.all()
    assert np.where(path.coef, abs(scores - np.sign(path.coef)), abs(scores) - 1).max() < 1e-4


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("model", ["responses", "overlapping groups"])
def test_a_traced_working_set_may_hold_a_column_twice(model):
    X, y = holed(n=12, p=120)
    if model == "responses":
        y, options = np.c_[y, y + X[:, 3]], {}
    else:
        groups = [range(start, start + 4) for start in range(0, 117, 2)]
        solver = jp.CoordinateDescent(capacity=80)
        options = {"penalty": jp.OverlappingGroupLasso(groups), "solver": solver}
    want = jp.fit_path(X, y, n_lambdas=5, lambda_min_ratio=0.1, tol=TIGHT, **options)
    fit = jax.jit(lambda X: jp.fit_path(X, y, lambdas=want.lambdas, tol=TIGHT, **options))
    got = fit(jax_sparse.BCOO.fromdense(X))
    assert got.converged.all()
    close(got.objective, want.objective, 1e-10)
