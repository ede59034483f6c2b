"""Work that is cut into blocks or groups of rows, for speed, gives what the whole would."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import close

from jaxpath._design import dense
from jaxpath._design.standardize import standardize
from jaxpath._linalg.cholesky import inverse_root, invert_positive
from jaxpath._linalg.pivots import sweep_block
from jaxpath._runtime.compiling import device_context, host_context, row_kernel


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(dense, "_BLOCK_ENTRIES", 40)
    with device_context():
        yield


@pytest.mark.usefixtures("small_blocks", "x64")
@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize("n", [14, 28, 29, 45])
def test_a_scaled_gram_matrix_in_blocks(n, traced):
    rng = np.random.default_rng(n)
    Z, weights = rng.normal(size=(n, 7)).round(3), rng.dirichlet(np.ones(n))
    Z[:, 2] = 0

    def gram(X, weights):
        design = standardize(dense.Dense(X), weights, center=True, scale=True).design
        return design.gram(weights)

    got = (jax.jit(gram) if traced else gram)((Z + 1e4) * np.logspace(-170, 170, 7), weights)
    covariance = np.cov(Z.T, aweights=weights, ddof=0)
    spread = np.sqrt(covariance.diagonal() + (np.arange(7) == 2))
    close(got, covariance / np.outer(spread, spread), 1e-10)
    assert not np.asarray(got)[2].any()


@pytest.mark.usefixtures("small_blocks", "x64")
def test_derivatives_pass_through_blocks():
    rng = np.random.default_rng(0)
    X, weights, mix = rng.normal(size=(45, 7)), rng.random(45), rng.normal(size=(7, 7))
    weights[3] = 0
    slopes = jax.grad(lambda X, w: (dense.Dense(X).gram(w) * mix).sum(), (0, 1))(X, weights)
    close(slopes[0], weights[:, None] * X @ (mix + mix.T), 1e-12)
    close(slopes[1], ((X @ mix) * X).sum(axis=1), 1e-12)


@pytest.mark.parametrize("length", [30, 1000, 40_000])
def test_a_row_kernel_takes_any_number_of_rows(length, compilations):
    @row_kernel
    def grow(level, rows):
        return jnp.exp(rows[0]) * rows[1][:, None], (rows[0] + level).sum(axis=1)

    rng = np.random.default_rng(0)
    for count in (20, 2, 4, 7, 19, 23, 1):
        eta, factor = rng.normal(size=(count, length)), rng.normal(size=count)
        compilations.clear()
        with host_context():
            grown, totals = grow(0.5, (eta, factor))
        close(grown, np.exp(eta) * factor[:, None], 1e-14)
        close(totals, (eta + 0.5).sum(axis=1), 1e-12)
        assert count in (20, 23, 1) or compilations == []


def test_a_block_sweep_inverts_the_active_columns():
    X = np.random.default_rng(0).normal(size=(200, 90))
    gram, active = X.T @ X / 200, np.arange(90) % 3 > 0
    tableau = sweep_block(gram, active) - 2 * np.diag(active)
    inverse, across = np.linalg.inv(gram[active][:, active]), gram[active][:, ~active]
    close(tableau[active][:, active], -inverse, 1e-12)
    close(tableau[active][:, ~active], inverse @ across, 1e-12)
    close(tableau[~active][:, ~active], gram[~active][:, ~active] - across.T @ inverse @ across)


@pytest.mark.parametrize("size", [1, 49, 193, 451])
def test_inverses_by_halves(size):
    root = np.random.default_rng(size).normal(size=(size, 2 * size))
    matrix = root @ root.T
    close(invert_positive(matrix), np.linalg.inv(matrix), 1e-12)
    close(inverse_root(matrix), np.linalg.inv(np.linalg.cholesky(matrix)), 1e-12)
    matrix[-1, -1] = -1
    assert np.isnan(invert_positive(matrix)).all()
