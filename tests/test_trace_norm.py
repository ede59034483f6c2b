"""Reduced-rank regression and matrix completion."""

import tracemalloc

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import PLAIN, TIGHT, close, make, scaled
from scipy import sparse

import jaxpath as jp
from jaxpath._linalg.singular import leading_pair

RNG = np.random.default_rng(0)
X = make()[0]
RESPONSES = X[:, :2] @ RNG.normal(size=(2, 4)) + RNG.normal(size=(60, 4))
FULL = RNG.normal(size=(30, 3)) @ RNG.normal(size=(3, 40)) + RNG.normal(size=(30, 40)) / 2
SEEN = RNG.random(FULL.shape) < 0.5
HOLED = np.where(SEEN, FULL, np.nan)


def trace(B):
    return np.linalg.norm(B, "nuc", axis=(-2, -1))


def atom(score):
    u, _, vt = np.linalg.svd(score)
    return np.outer(u[:, 0], vt[0])


def soft(B, lam):
    u, d, vt = np.linalg.svd(B, full_matrices=False)
    return u * np.maximum(d - lam, 0) @ vt


def soft_impute(lam):
    B = np.zeros_like(FULL)
    for _ in range(600):
        B = soft(np.where(SEEN, FULL, B), lam)
    return B


def loss(B):
    return ((SEEN * (FULL - B)) ** 2).sum(axis=(-2, -1)) / 2


@pytest.mark.parametrize(
    "values",
    [np.linspace(1, 0.9, 40), np.ones(40), np.eye(40)[0], np.zeros(40), 0.5 ** np.arange(40)],
)
def test_leading_pair_survives_a_misleading_hint(values):
    u, v = (np.linalg.qr(np.random.default_rng(n).normal(size=(n, 40)))[0] for n in (50, 40))
    A = u * values @ v.T
    pair = leading_pair(lambda x: A @ x, lambda x: x @ A, v[:, 1], 1e-12)
    assert pair.left @ A @ pair.right == pytest.approx(values[0], rel=1e-9)
    assert pair.value == pytest.approx(values[0], rel=1e-9)


def test_reduced_rank_regression():
    Z, centred = scaled(X), RESPONSES - RESPONSES.mean(axis=0)
    path = jp.fit_path(X, RESPONSES, penalty=jp.TraceNorm(), n_lambdas=8, tol=TIGHT)
    assert path.lambdas[0] == pytest.approx(np.linalg.norm(Z.T @ centred / 60, 2))
    B = cp.Variable((8, 4))
    objective = cp.sum_squares(centred - Z @ B) / 120 + path.lambdas[2] * cp.normNuc(B)
    best = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    assert path.objective[2] == pytest.approx(best, rel=1e-7)
    close(path.coef[2] * X.std(axis=0)[:, None], B.value, 1e-3)
    assert np.linalg.matrix_rank(path.coef[1], tol=1e-9) < 4


def test_reduced_rank_steps():
    Z, want = scaled(X), [np.zeros((8, 4))]
    for _ in range(30):
        want.append(want[-1] + 0.05 * atom(Z.T @ (RESPONSES - Z @ want[-1])))
    solver = jp.Stagewise(0.05, 30)
    path = jp.fit_path(X, RESPONSES, penalty=jp.TraceNorm(), solver=solver)
    close(path.coef * X.std(axis=0)[:, None], want, 1e-8)
    close(path.penalty_value, trace(np.array(want)), 1e-8)
    close(path.predict(X).mean(axis=1), np.tile(RESPONSES.mean(axis=0), (31, 1)), 1e-12)


def test_trace_norm_needs_a_matrix():
    with pytest.raises(ValueError, match="y with several columns"):
        jp.fit_path(X, RESPONSES[:, 0], penalty=jp.TraceNorm(), **PLAIN)


def test_with_everything_seen_completion_shrinks_singular_values():
    path = jp.complete_matrix(FULL, n_lambdas=6, tol=TIGHT)
    assert path.lambdas[0] == pytest.approx(np.linalg.norm(FULL, 2))
    close(path.coef, [soft(FULL, lam) for lam in path.lambdas])
    assert path.details["rank"][[0, -1]].tolist() == [0, np.linalg.matrix_rank(path.coef[-1])]


def test_exact_completion_in_the_order_given_with_an_honest_gap():
    lambdas = np.array([3.0, 50.0, 8.0])
    want = np.array([soft_impute(lam) for lam in lambdas])
    close(jp.complete_matrix(HOLED, lambdas=lambdas, tol=TIGHT).coef, want)
    with pytest.warns(jp.ConvergenceWarning, match="2 of 3 points"):
        rough = jp.complete_matrix(HOLED, lambdas=lambdas, solver=jp.ProximalGradient(max_iter=3))
    close(rough.objective, loss(rough.coef) + lambdas * trace(rough.coef), 1e-12)
    assert (rough.objective - loss(want) - lambdas * trace(want) <= rough.gap + 1e-9).all()


@pytest.mark.parametrize("shrinkage", [1.0, 0.98])
def test_completion_steps(shrinkage):
    want = [np.zeros_like(FULL)]
    for _ in range(40):
        want.append(shrinkage * want[-1] + 2 * atom(SEEN * (FULL - want[-1])))
    solver = jp.Stagewise(2, 40, shrinkage, keep_every=4)
    path, want = jp.complete_matrix(HOLED, solver=solver, tol=0), np.array(want[::4])
    close(path.coef, want, 1e-5)
    close(path.lambdas, np.linalg.norm(SEEN * (FULL - want), 2, axis=(1, 2)))
    close(path.penalty_value, trace(path.coef), 1e-12)
    best = soft_impute(path.lambdas[-1])
    assert 0 < path.objective[-1] - loss(best) - path.lambdas[-1] * trace(best) <= path.gap[-1]


def test_frank_wolfe_completion():
    best = soft_impute(8.0)
    path = jp.complete_matrix(HOLED, solver=jp.FrankWolfe([10, trace(best)]))
    assert path.penalty_value[1] <= trace(best)
    assert 0 < loss(path.coef[1]) - loss(best) <= path.gap[1] < 0.02 * loss(0)


def test_oscillating_completion_is_noticed():
    with pytest.warns(jp.ConvergenceWarning, match="only oscillate"):
        jp.complete_matrix(HOLED, solver=jp.Stagewise(100, 40))


def test_every_form_of_holes_agrees_and_a_stored_zero_is_seen():
    Y = np.where(abs(HOLED) < 1, 0, HOLED)
    stored = sparse.coo_array((Y[SEEN], np.nonzero(SEEN)), Y.shape)
    want = jp.complete_matrix(Y, lambdas=[5], tol=TIGHT).coef
    for form in (stored, stored.tocsr(), np.ma.array(np.nan_to_num(Y), mask=~SEEN)):
        close(jp.complete_matrix(form, lambdas=[5], tol=TIGHT).coef, want, 1e-9)
    close(jp.complete_matrix(Y.T, lambdas=[5], tol=TIGHT).coef, want.swapaxes(1, 2), 1e-9)


@pytest.mark.parametrize("solver", [None, jp.Stagewise()])
def test_reading_a_path_of_matrices(solver):
    path = jp.complete_matrix(HOLED, solver=solver, n_lambdas=8)
    coef, (rows, columns) = path.coef, np.nonzero(~SEEN)
    close(path.predict(rows, columns), coef[:, rows, columns], 1e-12)
    held_out = ((path.predict(rows, columns) - FULL[~SEEN]) ** 2).mean(axis=1)
    assert held_out.min() < held_out[0] / 2
    middle = path.lambdas[2:4].mean()
    close(path.at(middle).coef[0], coef[2:4].mean(axis=0), 1e-12)
    block = path.predict(np.arange(3)[:, None], [4, 1], at=middle)
    close(block, coef[2:4].mean(axis=0)[:3, [4, 1]], 1e-12)
    u, d, vt = path.factors(3)
    close(u * d @ vt, coef[3], 1e-12)
    assert d.sum() == pytest.approx(path.penalty_value[3])
    with pytest.raises(ValueError, match=r"columns must be from 0 to 39 .* position 1"):
        path.predict([0, 0], [1, 40])


def test_memory_of_steps_follows_the_seen_cells():
    side, rng = 20_000, np.random.default_rng(0)
    Y = sparse.coo_array((rng.normal(size=side), rng.integers(side, size=(2, side))), (side, side))
    tracemalloc.start()
    path = jp.complete_matrix(Y, solver=jp.Stagewise(0.5, 5))
    predicted = path.predict(Y.row, Y.col)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * side**2 / 30
    assert (np.diff(((predicted - Y.data) ** 2).sum(axis=1)) < 0).all()


@pytest.mark.parametrize("Y", [np.zeros((3, 4)), np.array([[2.0]]), np.array([[1, np.nan, 3]])])
@pytest.mark.parametrize("solver", [None, jp.Stagewise(), jp.FrankWolfe()])
def test_degenerate_matrices(Y, solver):
    path = jp.complete_matrix(Y, solver=solver)
    assert np.isfinite(path.gap).all()
    np.testing.assert_allclose(path.coef[-1], np.nan_to_num(Y), atol=0.05)


def test_traced_completion_in_single_precision(x64):
    def complete(Y):
        return jp.complete_matrix(Y, solver=jp.Stagewise(2, 40), lambdas=[6.0], throw=False)

    Y = HOLED[:12, :15]
    paths, want = jax.jit(jax.vmap(complete))(jnp.float32(np.stack([Y, Y * np.nan]))), complete(Y)
    count = len(want.lambdas)
    assert 1 < count < 41
    assert paths.coef.dtype == paths.gap.dtype == jnp.float32
    close(paths.coef[0, :count], want.coef, 2e-3)
    assert np.isnan(paths.coef[0, count:]).all()
    assert np.isnan(paths.coef[1]).all()
    assert not paths.converged[1].any()


@pytest.mark.parametrize(
    ("Y", "options", "message"),
    [
        (np.full((3, 3), np.nan), {}, "no seen cell"),
        (sparse.csr_array((3, 3)), {}, "no seen cell"),
        (np.array([[1, 2], [np.inf, 3]]), {}, "infinite .* row 1, column 0"),
        (np.ones(3), {}, "Y must have rows and columns"),
        (HOLED, {"lambdas": [-1]}, "lambdas must be finite and not negative"),
        (HOLED, {"solver": jp.CoordinateDescent()}, "solver must be None, or"),
    ],
)
def test_bad_input(Y, options, message):
    with pytest.raises(ValueError, match=message):
        jp.complete_matrix(Y, **options)
