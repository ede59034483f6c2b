"""The least loss within a ball, and steps that go on from an earlier path."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from reference import TIGHT, close, convex_losses, make, scaled, solve

import jaxpath as jp

X, y = make(n=40, p=6)
PAIRS = np.arange(6) // 2


@pytest.mark.parametrize(
    ("family", "penalty", "size"),
    [
        ("gaussian", jp.Lasso(), cp.norm1),
        ("binomial", jp.Ridge(), lambda b: cp.sum_squares(b) / 2),
        ("gaussian", jp.GeneralizedLasso(jp.chain(6)), lambda b: cp.norm1(cp.diff(b))),
    ],
)
def test_against_cvxpy(family, penalty, size):
    (X, y), norms = make(family, 40, 6), [0.6, 50, 0.05]
    b, b0 = cp.Variable(6), cp.Variable()
    loss = cp.sum(convex_losses(family, y, scaled(X) @ b + b0)) / 40
    best = np.array([solve(loss, [size(b) <= t]) for t in norms])
    for tol in (1e-2, 1e-9):
        path = jp.fit_path(X, y, loss=family, penalty=penalty, norms=norms, tol=tol)
        assert (path.penalty_value <= np.multiply(norms, 1 + 1e-12)).all()
        assert (path.objective - path.lambdas * path.penalty_value - best <= path.gap + 1e-9).all()
    assert path.gap.max() < 1e-8
    assert path.lambdas[1] == 0  # that ball holds the unpenalised fit
    again = jp.fit_path(X, y, loss=family, penalty=penalty, lambdas=path.lambdas, tol=TIGHT)
    close(path.coef, again.coef, 1e-3)


def test_traced_and_cross_validated():
    def fit(norms):
        return jp.fit_path(X, y, norms=norms, throw=False).coef

    close(jax.jit(fit)(np.array([0, 1.0])), fit([0, 1.0]), 1e-2)
    folds = np.arange(40) % 2
    found, rest = jp.cross_validate(X, y, norms=[0.5], folds=folds), folds > 0
    errors = jp.fit_path(X[rest], y[rest], norms=[0.5]).predict(X[~rest]) - y[~rest]
    close(found.scores[0], [(errors**2).mean()], 1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"norms": [-1]}, "norms must be finite and not negative"),
        ({"lambdas": [1]}, "not both"),
        ({"penalty": jp.MCP()}, "only with a convex penalty"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        jp.fit_path(X, y, **{"norms": [1]} | options)


@pytest.mark.parametrize("solver", [jp.Stagewise(0.01, 3), jp.PathSeeker(0.01, 3)])
def test_steps_go_on_from_the_end_of_a_path(solver):
    start = jp.fit_path(X, y, lambdas=[0.1, 0.3])
    path = jp.fit_path(X, y, solver=solver, warm_start=start)
    close(path.coef[0], start.coef[0])
    assert path.deviance_ratio[-1] > start.deviance_ratio[0]


def test_frank_wolfe_stays_in_its_ball_from_a_start_outside():
    start = jp.fit_path(X, y, lambdas=[0.01])
    path = jp.fit_path(X, y, solver=jp.FrankWolfe([0.3], max_iter=2), warm_start=start)
    assert path.penalty_value[0] <= 0.3 + 1e-12


def test_the_knots_of_the_elastic_net():
    penalty = jp.ElasticNet(0.4)
    path = jp.fit_path(X, y, penalty=penalty, solver=jp.PredictorCorrector())
    for lam, feature, kind in path.events:
        near = jp.fit_path(X, y, penalty=penalty, lambdas=lam * np.array([1.001, 0.999]), tol=1e-15)
        assert (near.coef[:, feature] != 0).tolist() == [kind == "leave", kind == "enter"]
    assert len(path.events) >= 6
    assert path.gap.max() < 1e-12


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_dual_steps_for_another_loss(family):
    rng, level = np.random.default_rng(0), np.repeat([0.2, 0.8], 10)
    y = rng.poisson(4 * level) if family == "poisson" else rng.binomial(8, level) / 8
    path = jp.denoise(y, loss=family, solver=jp.DualStagewise(1e-3, 1000, keep_every=500))
    b = cp.Variable(20)
    loss = cp.sum(convex_losses(family, y, b))
    for lam, objective, gap in zip(path.lambdas[1:], path.objective[1:], path.gap[1:], strict=True):
        assert -1e-7 <= objective - solve(loss + lam * cp.norm1(cp.diff(b))) <= gap + 1e-7
        assert gap < 0.2
    with pytest.raises(ValueError, match="use DualStagewise"):
        jp.denoise(y, loss=family)
