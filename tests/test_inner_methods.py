"""The inner methods of the exact solver, each on its own, and what they cost to compile."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
from reference import close, convex_fit, kkt_residual, make, scaled

import jaxpath as jp
from jaxpath._solvers.coordinate import driver, forms, model
from jaxpath._solvers.coordinate.anderson import Anderson


@pytest.fixture(params=["splitting", "pivoting", "gradient steps"])
def method(request, monkeypatch):
    if request.param == "gradient steps":
        monkeypatch.setattr(forms, "_ALWAYS_GRAM", 0)
        monkeypatch.setattr(forms, "MOST_FACTORED", 0)
    splits = request.param == "splitting"
    monkeypatch.setattr(model, "_BURSTS_BEFORE_PIVOTING", 1000 * splits)
    monkeypatch.setattr(forms, "_PIVOTED_COLUMNS", 0 if splits else 512)


@pytest.mark.parametrize("seed", range(16))
def test_awkward_columns_reach_the_optimum(seed, method):
    """With dependent, repeated, empty and free columns, and bounds."""
    rng = np.random.default_rng(seed)
    n, k, ratio = rng.choice([6, 40]), 14, [1.0, 0.9][seed % 4 // 2]
    X = rng.normal(size=(n, k))
    X[:, 1], X[:, 2], X[:, 3] = X[:, 0], X[:, 4] - 2 * X[:, 5], 0
    X *= 10 ** rng.uniform(-1, 1, k)
    lower, upper = (rng.choice([0, 0.3, np.inf, np.inf], k) for _ in range(2))
    if seed % 2:
        lower = upper = np.full(k, np.inf)
    y, factors = rng.normal(size=n), rng.choice([0, 1, 1, 1, 2.0], k)
    penalty = jp.ElasticNet(ratio, factors=factors) if ratio < 1 else jp.Lasso(factors=factors)
    options = {"lower": -lower, "upper": upper, "intercept": False, "standardize": False}
    path = jp.fit_path(X, y, penalty=penalty, lambdas=10 ** rng.uniform(-4, -0.5, 4), **options)
    assert ((path.coef >= -lower) & (path.coef <= upper)).all()
    for lam, coef in zip(path.lambdas, path.coef, strict=True):
        b = cp.Variable(k)
        size = factors @ (ratio * cp.abs(b) + (1 - ratio) / 2 * cp.square(b))
        objective = cp.sum_squares(y - X @ b) / (2 * n) + lam * size
        box = [b >= -np.minimum(lower, 1e4), b <= np.minimum(upper, 1e4)]
        best = cp.Problem(cp.Minimize(objective), box).solve(solver="CLARABEL")
        b.value = coef
        assert objective.value <= best + 1e-7


@pytest.mark.parametrize("loss", ["gaussian", "binomial", lambda y, eta: (y - eta) ** 4])
@pytest.mark.parametrize("shapes", [[(300, 41), (310, 44)], [(50, 700), (55, 800)]])
def test_a_similar_shape_compiles_nothing(loss, shapes, compilations):
    for shape in shapes:
        compilations.clear()
        jp.fit_path(
            *make("binomial", *shape), loss=loss, n_lambdas=shape[0] // 5, lambda_min_ratio=0.2
        )
    assert compilations == []


@pytest.mark.parametrize("seed", range(4))
def test_hundreds_of_swaps_in_an_active_set_that_spans_the_rows(seed):
    X, y = make(n=80, p=1200, seed=seed)
    path = jp.fit_path(X, y, lambdas=1e-5, tol=1e-12)
    assert path.df[0] == len(y) - 1
    assert kkt_residual(path, X, y, "gaussian")[0] < 1e-12


class Largest(jp.Penalty):
    """The largest size of a coefficient: a norm that does not split."""

    def value(self, beta):
        return abs(beta).max()

    def dual_norm(self, gradient):
        return abs(gradient).sum()

    def prox(self, beta, strength):
        sums = jnp.cumsum(jnp.sort(abs(beta))[::-1])
        level = jnp.maximum(((sums - strength) / jnp.arange(1, len(beta) + 1)).max(), 0)
        return jnp.clip(beta, -level, level)


@pytest.mark.parametrize(
    ("family", "shape"), [("gaussian", (60, 8)), ("binomial", (60, 8)), ("gaussian", (20, 300))]
)
def test_splitting_takes_any_prox(family, shape):
    X, y = make(family, *shape, shared=0.8)
    options = {"penalty": Largest(), "solver": jp.CoordinateDescent(), "lambda_min_ratio": 0.01}
    path = jp.fit_path(X, y, loss=family, n_lambdas=25, **options)
    assert not path.coef[0].any()
    for k in (5, 15):
        best = convex_fit(X, y, family, path.lambdas[k], cp.norm_inf)[2]
        assert -1e-9 <= path.objective[k] - best <= path.gap[k] + 1e-9 < 2e-7


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("penalty", [jp.Lasso(), jp.ElasticNet(0.5), jp.GroupLasso([0, 0, 1, 1])])
def test_rounding_lets_no_column_in_at_the_top(family, penalty):
    for seed in range(10):
        X, y = make(family, 60, 4, seed)
        options = {"n_lambdas": 3, "lambda_min_ratio": 0.3, "tol": 1e-14}
        assert not jp.fit_path(X, y, loss=family, penalty=penalty, **options).coef[0].any()


def test_a_kkt_test_lets_splitting_finish_on_badly_scaled_groups():
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(600, 60))
    X = (Z + 5 * rng.normal(size=60)) * 10 ** rng.uniform(-2, 2, 60)
    y = rng.gamma(2, np.exp(Z[:, :8] @ rng.normal(size=8) / 3))
    options = {
        "penalty": jp.SparseGroupLasso(np.arange(60) // 3, 0.5),
        "standardize": False,
        "n_lambdas": 12,
        "lambda_min_ratio": 1e-6,
        "solver": jp.CoordinateDescent(max_iter=20),
    }
    path = jp.fit_path(X, y, loss=lambda y, eta: y * jnp.exp(-eta) + eta, **options)
    best = jp.fit_path(X, y, loss="gamma", **options)
    assert path.converged.all()
    assert np.ptp(path.objective - best.objective) < 1e-6


@pytest.mark.parametrize("noise", [0, 1e-9, 1e-4, 1])
def test_pivoting_from_a_large_support_of_nearly_repeated_columns(noise):
    """A ridge spreads a warm start over all copies, which no block sweep can invert."""
    X, y = make("binomial", 400, 60)
    X = np.c_[X, X[:, :10] + noise * np.random.default_rng(1).normal(size=(400, 10))]
    start = jp.fit_path(X, y, loss="binomial", penalty=jp.ElasticNet(0.1), lambdas=[2e-3])
    path = jp.fit_path(X, y, loss="binomial", lambdas=[2e-3, 1e-3], warm_start=start, tol=1e-12)
    assert path.converged.all()
    assert kkt_residual(path, X, y, "binomial").max() < 1e-8


def test_a_tiny_tol_makes_every_lambda_of_a_slow_window_exact():
    """The gap of an elastic net is of second order, so it alone would allow errors of 1e-7."""
    for seed in range(6):
        X, y = make("poisson", 12, 60, seed)
        options = {"penalty": jp.ElasticNet(0.1), "lambdas": [0.2, 0.03], "tol": 1e-15}
        path = jp.fit_path(X, y, loss="poisson", **options)
        assert kkt_residual(path, X, y, "poisson", 0.1).max() < 1e-9


@pytest.mark.sample(4)
@pytest.mark.parametrize("family", ["cox", "multinomial"])
@pytest.mark.parametrize(
    ("l1_ratio", "kind"), [(0.0, np.float64), (0.02, np.float64), (0.02, jnp.float32)]
)
def test_coupled_losses_with_far_more_active_columns_than_rows(family, l1_ratio, kind):
    X, y = make(n=24, p=400)
    X, labels, order = scaled(X), np.arange(24) % 3, np.argsort(-y)
    response = (y - y.min(), labels > 0) if family == "cox" else labels
    lambdas, single = np.array([3, 1, 0.2]), kind is jnp.float32
    options = {"loss": family, "penalty": jp.ElasticNet(l1_ratio), "lambdas": lambdas}
    path = jp.fit_path(jnp.asarray(X, kind) if single else X, response, **options)
    assert np.all(path.converged)
    for lam, coef, level in zip(
        lambdas, *map(np.asarray, (path.coef, path.intercept)), strict=True
    ):
        chances = np.exp(X @ coef + level)
        if family == "cox":
            hazard = np.cumsum(((labels > 0)[order] / chances[order].cumsum())[::-1])[::-1]
            residual = (labels > 0) - chances * hazard[np.argsort(order)]
        else:
            residual = np.eye(3)[labels] - chances / chances.sum(axis=1, keepdims=True)
        pull = X.T @ residual / 24
        best = np.sign(pull) * np.maximum(abs(pull) - lam * l1_ratio, 0) / (lam * (1 - l1_ratio))
        close(coef, best, 2e-2 if single else 5e-3)
    assert np.count_nonzero(path.coef[-1]) > 2 * residual.size


def test_a_wide_softmax_whose_rows_are_fitted_to_rounding():
    X, _ = make(n=24, p=400)
    penalty, lambdas = jp.GroupLasso(np.arange(400) // 20), np.geomspace(1e-2, 1e-8, 7)
    path = jp.fit_path(X, np.arange(24) % 3, loss="multinomial", penalty=penalty, lambdas=lambdas)
    assert path.converged.all()
    assert np.count_nonzero(path.coef[-1]) > 2 * 24 * 3


def test_regressions_of_columns_that_finish_at_different_times(monkeypatch):
    X, y = make(n=40, p=25, shared=0.7)
    factored = jp.debias(X, y, lam=0.2)
    monkeypatch.setattr(forms, "_ALWAYS_GRAM", 0)
    monkeypatch.setattr(forms, "MOST_FACTORED", 0)
    close(jp.debias(X, y, lam=0.2).estimate, factored.estimate, 0.02)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("shape", [(150, 40), (30, 120)])
@pytest.mark.parametrize("steps", [2, 400])
def test_an_inverse_takes_over_only_if_gradient_steps_overrun(
    monkeypatch, calls, family, shape, steps
):
    made = calls(model, "prepare")
    monkeypatch.setattr(driver, "trial_steps", lambda problem: steps)
    monkeypatch.setattr(forms, "_ALWAYS_GRAM", 0)
    X, y = make(family, *shape, seed=3)
    options = {"penalty": jp.ElasticNet(0.3), "lambda_min_ratio": 0.02, "n_lambdas": 30}
    path = jp.fit_path(X, y, loss=family, tol=1e-12, **options)
    assert bool(made) == (steps == 2)
    assert path.converged.all()
    assert kkt_residual(path, X, y, family, 0.3).max() < 1e-6


def test_springs_start_soft_where_collinear_columns_must_move_far(calls):
    rng = np.random.default_rng(0)
    X = (rng.random((500, 10, 1)) ** np.arange(1, 11)).reshape(500, -1)
    y = np.sin(6 * X[:, :30:10]).sum(axis=1) + rng.logistic(size=500) / 2 > 0
    steps = calls(Anderson, "advance")
    assert jp.fit_path(X, y, loss="binomial", penalty=jp.ElasticNet(0.9)).converged.all()
    assert len(steps) < 800


def test_a_few_huge_coefficients_do_not_soften_the_springs(calls):
    X, y = make(n=100, p=1000, shared=0)
    penalty = jp.GroupLasso(np.arange(1000) // 5, factors=1.0 * (np.arange(200) > 0))
    options = {"penalty": penalty, "lambdas": np.geomspace(0.3, 1e-3, 40)}
    steps = calls(Anderson, "advance")
    assert jp.fit_path(X, y + 1000 * X[:, 0], tol=1e-12, **options).converged.all()
    assert len(steps) < 800
