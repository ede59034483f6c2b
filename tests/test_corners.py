"""Functions with corners are fitted or explained, and smooth ones may be written with corners."""

from typing import ClassVar

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import PLAIN, TIGHT, close, make

import jaxpath as jp

X, y = make(n=30, p=4)
# The defaults take seconds to give up at a corner.
BRIEF = jp.CoordinateDescent(max_iter=5)
BRIEF_STEPS = jp.ProximalGradient(max_iter=50)


class Pinball(jp.Loss):
    def value(self, y, eta):
        return jnp.maximum(0.3 * (y - eta), 0.7 * (eta - y))


class Variation(jp.Penalty):
    smooth: ClassVar[bool] = True

    def value(self, beta):
        return abs(jnp.diff(beta)).sum()


def tube(y, eta):
    return jnp.maximum(abs(y - eta) - 0.2, 0)


def norm(beta):
    return jnp.linalg.norm(beta)


@pytest.mark.parametrize(
    ("loss", "jump"),
    [(Pinball(), "-0.3 to 0.7"), (lambda y, eta: abs(y - eta) + (y - eta) ** 2, "-1 to 1")],
)
def test_a_corner_in_every_row_is_refused(loss, jump):
    with pytest.raises(ValueError, match=f"must be smooth.*jumps from {jump} at eta.*Huber"):
        jp.fit_path(X, y, loss=loss, solver=BRIEF)


def test_cross_validation_refuses_it_too():
    with pytest.raises(ValueError, match="must be smooth"):
        jp.cross_validate(X, y, loss=tube, solver=BRIEF)


def test_a_corner_elsewhere_is_located_once_it_stops_a_fit():
    def capped(y, eta):
        return (y - eta) ** 2 + 5 * jnp.maximum(eta - 0.75, 0)

    with pytest.warns(jp.ConvergenceWarning, match=r"must be smooth.*at eta = 0\.75\."):
        jp.fit_path(X, y, loss=capped, lambdas=[0.01], solver=BRIEF)


def test_a_corner_that_is_never_touched_does_no_harm():
    path = jp.fit_path(
        X, y, loss=lambda y, eta: (y - eta) ** 2 / 2 + abs(y - eta) / 20, lambdas=[50], **PLAIN
    )
    assert path.converged.all()
    assert not path.coef.any()


def test_a_jump_in_curvature_is_no_corner():
    def huber(y, eta):
        return jp.Huber(0.01)(y, eta)

    with pytest.warns(jp.ConvergenceWarning, match="usual causes"):
        jp.fit_path(X, y, loss=huber, lambdas=[1e-6], solver=jp.CoordinateDescent(max_iter=1))


@pytest.mark.parametrize("penalty", [norm, Variation()])
def test_a_penalty_that_holds_the_fit_at_its_corner_is_refused(penalty):
    with pytest.raises(ValueError, match=r"must be smooth.*GroupLasso"):
        jp.fit_path(X, y, penalty=penalty, solver=BRIEF_STEPS)


def test_a_norm_is_fitted_away_from_zero():
    options = {"lambdas": [0.1], "tol": TIGHT}
    want = jp.fit_path(X, y, penalty=jp.GroupLasso([0] * 4, factors=[1]), **options)
    close(jp.fit_path(X, y, penalty=norm, **options).coef, want.coef)


def test_an_objective_with_a_corner_is_explained():
    with pytest.warns(jp.ConvergenceWarning, match="must be smooth"):
        jp.follow_path(lambda b: abs(b - 1).sum(), np.zeros(3), lambdas=[0.1], solver=BRIEF_STEPS)


def test_a_smooth_penalty_written_with_abs_and_maximum():
    def stable(beta):
        both = jnp.concat([beta, jnp.diff(beta)])
        return (2 * jnp.maximum(both, 0) - both + jnp.log1p(jnp.exp(-2 * abs(both)))).sum()

    lambdas = np.array([30, 1, 0.03])
    path = jp.fit_path(X, y, penalty=stable, lambdas=lambdas, **PLAIN)
    D = np.vstack([np.eye(4), np.diff(np.eye(4), axis=0)])
    score = (y - path.coef @ X.T) @ X / len(y)
    close(score, lambdas[:, None] * np.tanh(path.coef @ D.T) @ D, 1e-6)


def huber_fit(X, y, delta, lam):
    beta, level = cp.Variable(X.shape[1]), cp.Variable()
    loss = cp.sum(cp.huber(y - X @ beta - level, delta)) / (2 * len(y))
    tolerances = {"tol_gap_abs": TIGHT, "tol_gap_rel": TIGHT, "tol_feas": TIGHT}
    cp.Problem(cp.Minimize(loss + lam * cp.norm1(beta))).solve("CLARABEL", **tolerances)
    return beta.value


def heavy_tails(seed, n, p):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    return X, 2 * X[:, 0] - X[:, 1] + rng.standard_t(2, n)


@pytest.mark.parametrize(("n", "p", "delta"), [(50, 8, 0.1), (10, 14, 0.1)])
def test_knots_of_a_path_that_jumps(n, p, delta):
    X, y = heavy_tails(0, n, p)
    options = {"loss": jp.Huber(delta), "standardize": False}
    path = jp.fit_path(X, y, solver=jp.PredictorCorrector(), n_lambdas=5, **options)
    assert path.converged.all()
    residual = np.clip(y - path.predict(X), -delta, delta)
    score, lam = residual @ X / n, path.lambdas[:, None]
    assert abs(residual.mean(axis=1)).max() < 1e-11
    assert (abs(score) <= lam + 1e-11).all()
    assert abs(score - lam * np.sign(path.coef))[path.coef != 0].max() < 1e-11
    for lam, feature, kind in path.events[:4]:
        moved = [abs(huber_fit(X, y, delta, lam * s)[feature]) > 1e-6 for s in (1.002, 0.998)]
        assert moved == [kind == "leave", kind == "enter"]


def test_a_path_that_jumps_is_followed_under_jit():
    X, y = heavy_tails(0, 50, 8)
    options = {"loss": jp.Huber(0.1), "solver": jp.PredictorCorrector(), "n_lambdas": 5}
    path = jax.jit(lambda y: jp.fit_path(jnp.asarray(X), y, throw=False, **options))(y)
    reached = np.isfinite(path.lambdas)
    assert path.converged[reached].all()
    want = jp.fit_path(X, y, loss=jp.Huber(0.1), lambdas=np.asarray(path.lambdas[reached]))
    close(path.objective[reached], want.objective, 1e-5)
    assert want.lambdas[-1] < 2e-4 * want.lambdas[0]
