"""Many rows without curvature: classes that separate, and losses with straight parts."""

import cvxpy as cp
import numpy as np
import pytest
from reference import solve
from scipy.special import softmax

import jaxpath as jp
from jaxpath._solvers.coordinate import newton

pytestmark = pytest.mark.filterwarnings("error::jaxpath.ConvergenceWarning")


def levels(rng, n, columns):
    chances = [0.5, 0.25, 0.15, 0.06, 0.03, 0.01]
    return np.hstack([np.eye(6)[rng.choice(6, n, p=chances)] for _ in range(columns)])


@pytest.mark.parametrize(("seed", "l1_ratio"), [(0, 0.99), (0, None), (3, None)])
def test_separable_classes_with_rare_indicators(seed, l1_ratio):
    rng = np.random.default_rng(seed)
    X = np.c_[rng.normal(size=(200, 4)), rng.random((200, 8)) < 0.02]
    y, lambdas = X[:, :3].argmax(axis=1), np.geomspace(0.1, 1e-7, 40)
    penalty = jp.GroupLasso() if l1_ratio is None else jp.ElasticNet(l1_ratio)
    path = jp.fit_path(X, y, loss="multinomial", penalty=penalty, lambdas=lambdas)
    chances = softmax(np.einsum("ij,kjc->kic", X, path.coef) + path.intercept[:, None], axis=2)
    score = X.T @ (np.eye(3)[y] - chances) / len(y)
    # At the optimum, scaling all coefficients changes the loss and the penalty alike.
    coef = path.coef * X.std(axis=0)[:, None]
    ridge = 0 if l1_ratio is None else (1 - l1_ratio) / 2 * (coef**2).sum(axis=(1, 2))
    slope = (score * path.coef).sum(axis=(1, 2)) - lambdas * (path.penalty_value + ridge)
    assert path.converged.all()
    assert abs(slope).max() < 1e-4


@pytest.mark.parametrize("seed", [0, 5])
@pytest.mark.parametrize("grouped", [True, False])
def test_huber_on_levels_with_most_residuals_beyond_delta(seed, grouped):
    rng = np.random.default_rng(seed)
    X = levels(rng, 60, 4 if grouped else 30)
    y = 30 * X[:, :8] @ rng.normal(size=8) + rng.standard_t(2, 60)
    lambdas, groups = np.geomspace(0.1, 1e-5 if grouped else 3e-3, 12), np.arange(X.shape[1]) // 3
    options = {"penalty": jp.GroupLasso(groups)} if grouped else {"lower": 0}
    path = jp.fit_path(X, y, loss=jp.Huber(), lambdas=lambdas, standardize=False, **options)
    coef, level = cp.Variable(X.shape[1], nonneg=not grouped), cp.Variable()
    size = cp.sum(cp.norm(coef.reshape((-1, 3), "C"), axis=1)) * 3**0.5 if grouped else coef.sum()
    best = solve(cp.mean(cp.huber(y - X @ coef - level)) / 2 + lambdas[-1] * size)
    assert path.converged.all()
    assert path.objective[-1] == pytest.approx(best, abs=1e-6 * path.objective[0])


@pytest.mark.parametrize("loss", [jp.Huber(0.3), jp.SquaredHinge()])
@pytest.mark.parametrize("l1_ratio", [1, 0.5])
def test_lambdas_with_different_flat_rows_are_certified_together(calls, loss, l1_ratio):
    steps = calls(newton, "take_step")
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1500, 30))
    y = X[:, :10].sum(axis=1) + rng.standard_t(2, 1500)
    y = y if isinstance(loss, jp.Huber) else np.sign(y)
    path = jp.fit_path(X, y, loss=loss, penalty=jp.ElasticNet(l1_ratio), standardize=False)
    assert len(steps) < len(path.lambdas) / 2
    coef, level = cp.Variable(30), cp.Variable()
    eta = X @ coef + level
    hinge = cp.square(cp.pos(1 - cp.multiply(y, eta)))
    rows = cp.huber(y - eta, 0.3) / 2 if isinstance(loss, jp.Huber) else hinge
    size = l1_ratio * cp.norm1(coef) + (1 - l1_ratio) / 2 * cp.sum_squares(coef)
    best = solve(cp.mean(rows) + path.lambdas[50] * size)
    assert path.objective[50] - path.gap[50] - 1e-8 <= best <= path.objective[50] + 1e-8


@pytest.mark.parametrize("seed", [26, 94])
def test_lambda_max_beside_a_free_column_whose_rows_are_all_flat(seed):
    rng = np.random.default_rng(seed)
    X = 1.0 * (rng.random((200, 6)) < 0.07)
    y, factors = X.sum(axis=1) + rng.standard_t(2, 200), 1.0 * (np.arange(6) > 0)
    weights = rng.exponential(size=200)
    options = {"penalty": jp.Lasso(factors=factors), "standardize": False, "weights": weights}
    path = jp.fit_path(X, y, loss=jp.Huber(0.05), n_lambdas=2, lambda_min_ratio=0.5, **options)
    slopes = np.clip(y - path.predict(X)[0], -0.05, 0.05)
    scores = abs(weights * slopes @ X) / weights.sum()
    assert scores[0] < 1e-3 * path.lambdas[0]
    assert scores.max() == pytest.approx(path.lambdas[0], rel=1e-3)
