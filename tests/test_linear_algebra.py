"""Inverses and Gram matrices that are built from pieces, against NumPy on the whole."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

from jaxpath._design import scatter, stacked
from jaxpath._design.dense import Dense
from jaxpath._design.sparse import Sparse
from jaxpath._design.standardize import standardize
from jaxpath._linalg.cholesky import inverse_root, invert_positive, invert_similar
from jaxpath._linalg.scalar_search import find_roots
from jaxpath._runtime.backend import spaced_among
from jaxpath._runtime.compiling import device_context


@pytest.fixture(autouse=True)
def as_in_a_fit(x64):
    with device_context():
        yield


def definite(k):
    rng = np.random.default_rng(k)
    half = rng.normal(size=(k, k))
    return half @ half.T / k + 1e-3 * np.eye(k), 10 ** rng.uniform(-4, 4, k)


@pytest.mark.parametrize(("k", "kind"), [(7, "float64"), (61, "float64"), (389, "float32")])
def test_inverses_by_panels_of_a_badly_scaled_matrix(k, kind):
    matrix, unit = definite(k)
    given, error = jnp.asarray(matrix * unit * unit[:, None], kind), 2e4 * np.finfo(kind).eps
    inverse, root = jax.jit(
        lambda a: (invert_positive(a, by_panels=True), inverse_root(a, by_panels=True))
    )(given)
    assert inverse.dtype == root.dtype == kind
    np.testing.assert_allclose(inverse * unit * unit[:, None] @ matrix, np.eye(k), atol=error)
    np.testing.assert_allclose(root * unit @ np.linalg.cholesky(matrix), np.eye(k), atol=error)


@pytest.mark.parametrize("run", [lambda function: function, jax.jit], ids=["host", "traced"])
@pytest.mark.parametrize("sign", [1, -1], ids=["definite", "indefinite"])
def test_a_weighted_inverse_with_weights_of_zero(run, sign):
    matrix, weights = definite(70)
    weights[::9] = 0
    want = np.linalg.inv(np.eye(70) + sign * weights[:, None] * matrix)
    np.testing.assert_allclose(run(invert_similar)(sign * matrix, weights), want, atol=1e-8)


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize("kind", ["dense", "too large to copy", "sparse"])
@pytest.mark.parametrize("count", [5, 14, 36])
def test_the_gram_matrix_of_some_coefficients_of_several_responses(
    monkeypatch, count, kind, coupled
):
    n, p, m, rng = 20, 12, 3, np.random.default_rng(0)
    X, half = rng.normal(size=(n, p)) * (rng.random((n, p)) < 0.5), rng.normal(size=(m, m, n))
    blocks = np.einsum("cen,den->cdn", half, half) * (1 if coupled else np.eye(m)[:, :, None])
    chosen, Z = np.sort(rng.permutation(p * m)[:count]), X - X.mean(axis=0)
    want = np.einsum("nj,cdn,nl->jcld", Z, blocks, Z).reshape(p * m, -1)[chosen][:, chosen]
    if kind == "too large to copy":
        monkeypatch.setattr(stacked, "_MOST_COPIED", 2 * m * n)

    def gram(matrix, averaging, chosen, weights):
        single = standardize(matrix, averaging, center=True, scale=False).design
        return stacked.stack(single, m).take(chosen).gram(weights)

    matrix = Sparse.from_scipy(sparse.csc_array(X)) if kind == "sparse" else Dense(X)
    given = matrix, np.full(n, 1 / n), chosen, blocks if coupled else blocks.diagonal().T.ravel()
    for run in (gram, jax.jit(gram)):
        np.testing.assert_allclose(run(*given), want, atol=1e-11)


def test_traced_sparse_products_and_their_derivatives(monkeypatch):
    monkeypatch.setattr(scatter, "_CACHED", 40)  # so that the entries take several runs
    rng = np.random.default_rng(0)
    X = sparse.coo_array(rng.normal(size=(30, 11)) * (rng.random((30, 11)) < rng.random((30, 1))))
    data, weights, vectors = X.data * (X.col != 4), rng.random(30), rng.normal(size=(2, 3, 11))

    def by_entries(data, weights):
        entries = scatter.Entries(data, X.row, X.col, X.shape)
        return entries.times(vectors), entries.transposed.times(weights), entries.gram(weights)

    def densely(data, weights):
        A = jnp.zeros(X.shape).at[X.row, X.col].set(data)
        return vectors @ A.T, weights @ A, A.T * weights @ A

    def with_slopes(products):
        slopes = jax.grad(lambda *given: sum(jnp.sin(a).sum() for a in products(*given)), (0, 1))
        return jax.jit(lambda *given: (*products(*given), *slopes(*given)))(data, weights)

    for got, want in zip(with_slopes(by_entries), with_slopes(densely), strict=True):
        np.testing.assert_allclose(got, want, atol=1e-12)


def test_evenly_spaced_positions():
    mask = np.arange(20) % 2 == 1
    for run in (spaced_among, jax.jit(spaced_among, static_argnums=1)):
        assert run(mask, 4).tolist() == [1, 7, 13, 19]
        assert run(mask, 1).tolist() == [1]
        assert run(np.arange(20) == 5, 3).tolist() == [5, 5, 5]


@pytest.mark.parametrize("p", [3, 5])
def test_a_sum_over_a_long_thin_product(p):
    """XLA in JAX 0.10.2 gets every row after the 16,384th wrong if it fuses the two."""
    rng = np.random.default_rng(0)
    X, coef = rng.normal(size=(20_000, p)), rng.normal(size=(3, p))
    got = jax.jit(lambda X, coef: (Dense(X).times(coef) ** 2).sum(axis=0))(X, coef)
    np.testing.assert_allclose(got, ((coef @ X.T) ** 2).sum(axis=0))


@pytest.mark.parametrize("kind", ["float32", "float64"])
def test_a_search_gallops_down_an_exponential_tail(kind):
    counts, points = np.array([0, 3], kind), []

    def derivatives(point):
        points.append(point)
        return np.exp(point) - counts, np.exp(point)

    with np.errstate(all="ignore"):
        found = find_roots(derivatives, 0 * counts)
    assert np.exp(found) == pytest.approx(counts, rel=1e-6, abs=1e-30)
    assert len(points) < 15
