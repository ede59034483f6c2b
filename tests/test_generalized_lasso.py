"""Operators, exact and stagewise denoising, and the generalized lasso with a design."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import TIGHT, close, convex_fit, make, solve, spread
from scipy import linalg, optimize, sparse

import jaxpath as jp
from jaxpath._solvers.generalized.solver import PrimalDual

N = 30
RNG = np.random.default_rng(0)
SIGNAL = np.repeat([0.0, 2.0, -1.0], 10) + np.linspace(3, 5, N) + RNG.normal(size=N) / 2
LAMBDAS = np.array([0.7, 4.0, 0.05])


def differences(n, order=1):
    return np.diff(np.eye(n), order, axis=0)


def grid_matrix(rows, columns):
    down, across = differences(rows), differences(columns)
    return np.vstack([np.kron(down, np.eye(columns)), np.kron(np.eye(rows), across)])


def edge_matrix(edges):
    return np.eye(N)[edges[:, 1]] - np.eye(N)[edges[:, 0]]


# Two clusters with cycles and a repeated edge, and a node on its own.
PAIRS = np.array([RNG.choice(14, 2, replace=False) + 15 * (k % 2) for k in range(60)])
EDGES = np.vstack([PAIRS, PAIRS[:1]])
TREE = np.array([(RNG.integers(node), node) for node in range(1, N)])
FUSED_AND_SPARSE = np.vstack([differences(N), 0.5 * np.eye(N)])
WIDE, TALL = RNG.normal(size=(12, N)), RNG.normal(size=(70, N))
OPERATORS = {
    "fused": (jp.chain(N), differences(N)),
    "linear": (jp.chain(N, 2), differences(N, 2)),
    "cubic": (jp.chain(N, 4), differences(N, 4)),
    "grid": (jp.grid((6, 5)), grid_matrix(6, 5)),
    "graph": (jp.graph(EDGES, N), edge_matrix(EDGES)),
    "tree": (jp.graph(TREE, N), edge_matrix(TREE)),
    "sparse": (sparse.coo_array(FUSED_AND_SPARSE), FUSED_AND_SPARSE),
    "wide": (WIDE, WIDE),
    "tall": (TALL, TALL),
}


def optimum(y, matrix, lam):
    b = cp.Variable(len(y))
    value = solve(cp.sum_squares(y - b) / 2 + lam * cp.norm1(matrix @ b))
    return b.value, value


def nullity(matrix, coef):
    fused = matrix[abs(matrix @ coef) < 1e-7]
    return len(coef) - (np.linalg.matrix_rank(fused) if len(fused) else 0)


@pytest.mark.parametrize("name", OPERATORS)
def test_operators_are_their_matrices(name):
    D, matrix = OPERATORS[name]
    D, dual = jp.GeneralizedLasso(D).operator(), np.cos(np.arange(len(matrix)))
    close(D.toarray(), matrix, 0)
    close(D @ np.eye(N), matrix, 0)
    close(D.correlate(dual), dual @ matrix, 1e-14)
    assert jp.GeneralizedLasso(D)(SIGNAL) == pytest.approx(abs(matrix @ SIGNAL).sum())


def test_a_grid_has_any_number_of_axes():
    volume = RNG.normal(size=(3, 1, 4, 2))
    want = np.concatenate([np.diff(volume, axis=axis).ravel() for axis in range(4)])
    close(jp.grid(volume.shape) @ volume.ravel(), want, 0)
    path = jp.denoise(volume, lambdas=0.2, tol=TIGHT)
    assert path.coef.shape == (1, *volume.shape)
    close(path.coef.ravel(), optimum(volume.ravel(), jp.grid(volume.shape).toarray(), 0.2)[0])


@pytest.mark.parametrize("name", OPERATORS)
def test_denoising_matches_cvxpy(name):
    D, matrix = OPERATORS[name]
    path = jp.denoise(SIGNAL, D, lambdas=[*LAMBDAS, 0], tol=TIGHT)
    close(path.coef[-1], SIGNAL, 1e-14)
    assert (path.gap <= 1e-10).all()
    for k, lam in enumerate(LAMBDAS):
        coef, value = optimum(SIGNAL, matrix, lam)
        np.testing.assert_allclose(path.coef[k], coef, atol=1e-5)
        assert path.objective[k] == pytest.approx(value, rel=1e-9)
        assert path.df[k] == nullity(matrix, path.coef[k])


@pytest.mark.parametrize("name", OPERATORS)
def test_the_default_grid_starts_at_lambda_max(name):
    D, matrix = OPERATORS[name]
    basis, rows = linalg.null_space(matrix), len(matrix)
    flat = basis @ (basis.T @ SIGNAL)
    box = np.hstack([np.vstack([np.eye(rows), -np.eye(rows)]), -np.ones((2 * rows, 1))])
    balance = np.hstack([matrix.T, np.zeros((N, 1))])
    least = optimize.linprog(
        np.eye(rows + 1)[-1], box, np.zeros(2 * rows), balance, SIGNAL - flat, (None, None)
    )
    path = jp.denoise(SIGNAL, D, n_lambdas=8, tol=TIGHT)
    assert path.lambdas[0] == pytest.approx(least.fun, rel=1e-6)
    np.testing.assert_allclose(path.at(10 * least.fun).coef[0], flat, atol=1e-6)
    assert path.df[0] == basis.shape[1] < path.df[-1]


@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_long_trend_with_a_planted_solution(order):
    n, rng = 5000, np.random.default_rng(order)
    knots = np.linspace(0, n - order - 1, 7).astype(int)
    signs = np.array([0, 1, -1, 1, -1, 1, 0])
    jumps = np.zeros(n - order)
    jumps[knots] = signs * (7 / n) ** (order - 1)
    coef, lam = jumps, (n / 20) ** (order - 1)
    # Any u that touches +-lambda just at the knots proves that `coef` is the fit to coef + D'u.
    dual = lam * np.interp(np.arange(n - order), knots, signs)
    dual *= np.where(jumps == 0, 1 - rng.random(n - order) / lam / 2, 1)
    for _ in range(order):
        coef, dual = np.append(0, np.cumsum(coef)), -np.diff(np.pad(dual, 1))
    path = jp.denoise(coef + dual, jp.chain(n, order), lambdas=lam, tol=TIGHT)
    close(path.coef[0], coef, 1e-8)
    assert path.df[0] == order + 5


@pytest.mark.parametrize("name", ["linear", "grid", "sparse"])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_denoising_does_not_depend_on_units(name, unit):
    D = OPERATORS[name][0]
    want = jp.denoise(SIGNAL, D, lambdas=LAMBDAS, tol=TIGHT)
    got = jp.denoise(SIGNAL * unit, D, lambdas=LAMBDAS * unit, tol=TIGHT)
    close(got.coef / unit, want.coef, 1e-9)
    close(got.df, want.df, 0)


@pytest.mark.parametrize("solver", [None, jp.DualStagewise()])
@pytest.mark.parametrize("level", [0.0, 0.1])
def test_a_flat_signal_stays(solver, level):
    for shape in [(N,), (6, 5)]:
        path = jp.denoise(np.full(shape, level), solver=solver)
        close(path.coef[-1], np.full(shape, level), 1e-14)
        assert path.converged.all()


def test_an_unfinished_fit_warns_and_its_gap_is_true():
    solver = PrimalDual(max_iter=1, max_steps=1)
    D, matrix = OPERATORS["cubic"]
    with pytest.warns(jp.ConvergenceWarning):
        path = jp.denoise(SIGNAL, D, solver=solver, lambdas=40.0)
    assert 1e-6 < path.objective[0] - optimum(SIGNAL, matrix, 40.0)[1] <= path.gap[0]


def test_slow_descent_gives_way_to_the_interior_point_method():
    path = jp.denoise(SIGNAL.reshape(6, 5), solver=PrimalDual(max_steps=1), lambdas=0.7)
    close(path.coef.ravel(), optimum(SIGNAL, grid_matrix(6, 5), 0.7)[0])


@pytest.mark.parametrize("name", ["fused", "linear", "grid", "graph", "sparse", "wide"])
def test_dual_steps_are_the_plain_loop_with_a_true_gap(name):
    D, matrix = OPERATORS[name]
    path = jp.denoise(SIGNAL, D, solver=jp.DualStagewise(0.002, 50, keep_every=20))
    duals = [np.zeros(len(matrix))]
    for _ in range(50):
        duals.append(duals[-1] + 0.002 * np.sign(matrix @ (SIGNAL - duals[-1] @ matrix)))
    kept = np.array(duals)[[0, 20, 40, 50]]
    close(path.details["step"], [0, 20, 40, 50], 0)
    close(path.coef, SIGNAL - kept @ matrix, 1e-12)
    close(path.lambdas, abs(kept).max(axis=1), 1e-12)
    dual_value = (SIGNAL @ SIGNAL - ((SIGNAL - kept @ matrix) ** 2).sum(axis=1)) / 2
    np.testing.assert_allclose(path.objective - path.gap, dual_value, atol=1e-10)


def test_small_dual_steps_follow_the_exact_fused_path():
    steps = jp.denoise(SIGNAL, solver=jp.DualStagewise(1e-4, 20_000, keep_every=5000))
    close(steps.coef, jp.denoise(SIGNAL, lambdas=steps.lambdas).coef, 1e-3)


def test_large_dual_steps_halt_by_themselves():
    clean = np.kron([[0.0, 1.0], [1.0, 0.0]], np.ones((20, 20)))
    noisy = clean + np.random.default_rng(1).normal(size=clean.shape) / 2
    path = jp.denoise(noisy, solver=jp.DualStagewise(0.05, 2000, keep_every=1000))
    close(path.coef[2], path.coef[1], 0)
    assert path.lambdas[2] < 0.05 * 2000 / 20
    assert ((path.coef[2] - clean) ** 2).mean() < ((noisy - clean) ** 2).mean() / 2


def test_default_dual_steps_suit_the_data_and_are_thinned_when_large():
    small, scaled = (jp.denoise(unit * SIGNAL, solver=jp.DualStagewise()) for unit in (1, 2**20))
    assert len(small.lambdas) == 501
    close(scaled.coef / 2**20, small.coef, 1e-12)
    assert small.penalty_value[-1] < small.penalty_value[0] / 2
    large = jp.denoise(RNG.normal(size=(300, 300)), solver=jp.DualStagewise(n_steps=101))
    assert len(large.lambdas) < 15
    assert large.details["step"][-1] == 101


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("name", ["fused", "linear", "grid", "sparse"])
def test_regression_matches_cvxpy_with_more_columns_than_rows(family, name):
    (D, matrix), (X, y) = OPERATORS[name], make(family, n=24, p=N)
    rng = np.random.default_rng(2)
    data = {"weights": rng.integers(0, 4, 24) * 1.0, "offset": rng.normal(size=24) / 4}
    penalty = jp.GeneralizedLasso(D)
    options = {"n_lambdas": 4, "lambda_min_ratio": 0.02, "tol": TIGHT}
    path = jp.fit_path(X, y, loss=family, penalty=penalty, **options, **data)
    assert path.penalty_value[0] < 1e-9
    assert (path.gap < 1e-9).all()
    for k in (0, -1):
        value = convex_fit(X, y, family, path.lambdas[k], lambda b: cp.norm1(matrix @ b), **data)[2]
        assert path.objective[k] == pytest.approx(value, abs=1e-7)
        assert path.df[k] == nullity(matrix, path.coef[k] * spread(X, data["weights"]))
    below = jp.fit_path(
        X, y, loss=family, penalty=penalty, lambdas=0.999 * path.lambdas[0], tol=TIGHT, **data
    )
    assert below.penalty_value[0] > 1e-7


def test_the_identity_gives_the_lasso():
    X, y = make(n=24, p=N)
    want = jp.fit_path(X, y, n_lambdas=6, tol=TIGHT)
    got = jp.fit_path(sparse.csr_array(X), y, penalty=jp.GeneralizedLasso(np.eye(N)), n_lambdas=6)
    close(got.lambdas, want.lambdas, 1e-10)
    close(got.coef, want.coef)
    close(got.df, want.df, 0)


def test_an_unfinished_regression_warns_and_its_gap_is_true():
    X, y = make("poisson", n=24, p=N)
    options = {"loss": "poisson", "penalty": jp.GeneralizedLasso(jp.chain(N)), "lambdas": 0.01}
    with pytest.warns(jp.ConvergenceWarning):
        early = jp.fit_path(X, y, solver=PrimalDual(max_iter=2), **options)
    assert 1e-6 < early.objective[0] - jp.fit_path(X, y, **options).objective[0] <= early.gap[0]


def test_a_function_loss_without_an_intercept():
    def huber(y, eta):
        return jnp.where(abs(y - eta) < 0.3, (y - eta) ** 2 / 2, 0.3 * abs(y - eta) - 0.045)

    (X, y), b = make(n=24, p=N), cp.Variable(N)
    plain = {"intercept": False, "standardize": False, "lambdas": 0.05}
    path = jp.fit_path(X, y, loss=huber, penalty=jp.GeneralizedLasso(jp.chain(N)), **plain)
    value = solve(cp.sum(cp.huber(y - X @ b, 0.3)) / 48 + 0.05 * cp.norm1(cp.diff(b)))
    assert path.objective[0] == pytest.approx(value, rel=1e-7)
    assert np.isnan(path.gap[0])


def test_regression_under_jit_in_single_precision():
    X, y = make(n=24, p=N)
    options = {"penalty": jp.GeneralizedLasso(jp.chain(N)), "n_lambdas": 4, "throw": False}
    got = jax.jit(lambda X: jp.fit_path(X, y, **options))(jnp.asarray(X))
    assert got.coef.dtype == jnp.float32
    assert got.converged.all()
    want = jp.fit_path(X, y, **options)
    close(got.lambdas, want.lambdas, 1e-4)
    close(got.objective, want.objective, 1e-4)
    close(got.df, want.df, 0)


@pytest.mark.parametrize("solver", [None, jp.DualStagewise(2**-7, 20)])
def test_a_batch_of_images_spares_the_good_ones(solver):
    image = SIGNAL.reshape(6, 5)
    options = {"tol": 1e-6, "lambdas": LAMBDAS if solver is None else None}
    fit = jax.jit(jax.vmap(lambda y: jp.denoise(y, solver=solver, throw=False, **options)))
    batch = jnp.stack([image, np.nan * image])
    with jax.enable_x64():
        paths = fit(batch)
    want = jp.denoise(image, solver=solver, **options)
    assert paths.coef.dtype == paths.gap.dtype == paths.df.dtype == jnp.float32
    close(paths.coef[0], want.coef, 1e-3)
    close(paths.converged[0], want.converged, 0)
    assert np.isnan(paths.coef[1]).all()
    assert not paths.converged[1].any()
    exported = jax.export.export(jax.jit(lambda y: fit(y).coef), platforms=["cuda", "tpu"])(batch)
    assert "callback" not in exported.mlir_module()


@pytest.mark.parametrize("name", ["linear", "grid"])
def test_derivatives_match_finite_differences(name, x64):
    point = np.append(SIGNAL, np.log(LAMBDAS))
    u, v = np.random.default_rng(3).normal(size=(2, len(point)))

    def score(point):
        lambdas = (jnp if isinstance(point, jax.Array) else np).exp(point[N:])
        path = jp.denoise(point[:N], OPERATORS[name][0], lambdas=lambdas, tol=TIGHT, throw=False)
        return (path.coef**3).mean() + path.objective.sum()

    both = jax.jit(lambda point: jax.jvp(jax.value_and_grad(score), (point,), (v,)))
    (value, gradient), (slope, bend) = both(point)
    h = 1e-4
    corners = [score(point + h * (a * u + b * v)) * a * b for a in (1, -1) for b in (1, -1)]
    assert value == pytest.approx(score(point), rel=1e-10)
    assert gradient @ u == pytest.approx((score(point + h * u) - score(point - h * u)) / (2 * h))
    assert slope == pytest.approx((score(point + h * v) - score(point - h * v)) / (2 * h))
    assert bend @ u == pytest.approx(sum(corners) / (4 * h**2), rel=1e-4)


@pytest.mark.parametrize(
    ("fit", "words"),
    [
        (lambda t: jp.denoise(t * SIGNAL, solver=jp.DualStagewise()), "DualStagewise"),
        (lambda t: jp.denoise(SIGNAL, solver=jp.DualStagewise(t)), "DualStagewise"),
        (lambda t: jp.denoise(SIGNAL, t * WIDE, lambdas=1.0), "through D"),
        (lambda t: jp.denoise(t * SIGNAL), "give lambdas"),
        (lambda t: _regress(jp.chain(N), lambdas=t), "differentiate"),
    ],
)
def test_what_has_no_derivative_raises(fit, words):
    with pytest.raises(NotImplementedError, match=words):
        jax.grad(lambda t: fit(t).coef.sum())(1.0)


def _regress(D, **options):
    return jp.fit_path(*make(n=24, p=N), penalty=jp.GeneralizedLasso(D), **options)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jp.chain(2, order=2), "more than 2 values"),
        (lambda: jp.chain(5, order=0), "order must be"),
        (lambda: jp.grid((3, 2.5)), "side of shape"),
        (lambda: jp.graph([(0, 1), (2, 3)], 3), r"0 to 2 \(found 3 at row 1, column 1"),
        (lambda: jp.graph([(0, -1)], 3), "0 to 2"),
        (lambda: jp.graph([(1, 1)], 3), "to itself"),
        (lambda: jp.graph([(0.0, 1.5)], 3), "integers"),
        (lambda: jp.graph([0, 1], 3), "pairs"),
        (lambda: jp.GeneralizedLasso(np.ones(3)), "D must be a matrix"),
        (lambda: jp.GeneralizedLasso([[1, np.nan]]), "D has.*row 0, column 1"),
        (lambda: jp.GeneralizedLasso(sparse.csr_array([[1, np.inf]])), "D has.*row 0, column 1"),
        (lambda: jp.denoise(SIGNAL, jp.chain(N + 1)), "each of the 30.*has 31"),
        (lambda: jp.denoise([1.0, np.nan]), "y has.*position 1"),
        (lambda: jp.denoise(1.0), "y must be an array"),
        (lambda: jp.denoise(SIGNAL, lambdas=-1), "lambdas must"),
        (lambda: jp.denoise(SIGNAL, solver=jp.CoordinateDescent()), "solver must"),
        (lambda: jp.denoise(SIGNAL, solver=jp.DualStagewise(), lambdas=1), "its own lambdas"),
        (lambda: jp.DualStagewise(-1), "step must"),
        (lambda: jp.DualStagewise(keep_every=0), "keep_every"),
        (lambda: _regress(jp.chain(N - 1)), "each of the 30.*has 29"),
        (lambda: _regress(jp.chain(N), lower=0), "no bounds"),
        (lambda: _regress(jp.chain(N), solver=jp.DualStagewise()), "only in jaxpath.denoise"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
