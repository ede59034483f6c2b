"""The predictor-corrector method, against scikit-learn, CVXPY and the optimality conditions."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import PLAIN, TIGHT, close, convex_fit, elastic_net, kkt_residual, make, scaled
from scipy import sparse
from scipy.special import expit
from sklearn.linear_model import lars_path

import jaxpath as jp
from jaxpath._solvers.predictor_corrector.corrector import Face

KNOTS = jp.PredictorCorrector()


def integer_problem(seed, family):
    """Tiny designs are full of ties and dependent columns."""
    rng = np.random.default_rng(seed)
    X = rng.integers(-1, 2, (6, (4, 9)[seed % 2])).astype(float)
    y = rng.integers(-2, 3, 6) if family == "gaussian" else rng.permutation([0, 0, 0, 1, 1, 1])
    return X, y.astype(float)


@pytest.mark.parametrize("shape", [(60, 8), (60, 90), (120, 70)])
def test_squared_loss_gives_the_knots_of_lars(shape):
    X, y = make(n=shape[0], p=shape[1], shared=0.8)
    path = jp.fit_path(X, y, solver=KNOTS, tol=TIGHT)
    lambdas, _, coef = lars_path(scaled(X), y - y.mean(), method="lasso", max_iter=2000)
    assert path.lambdas[-1] == 0
    assert len(path.lambdas) == len(lambdas) == len(path.events) + 1
    close(path.lambdas, lambdas, 1e-7)
    close(path.coef * X.std(axis=0), coef.T, 1e-6)
    assert kkt_residual(path, X, y, "gaussian").max() < 1e-12
    assert shape[1] < 10 or "leave" in {kind for _, _, kind in path.events}


def test_ties_and_dependent_columns_match_coordinate_descent():
    together = 0
    for seed in range(120):
        X, y = integer_problem(seed, "gaussian")
        factors = np.random.default_rng(seed).choice([0, 1, 1, 2, np.inf], X.shape[1])
        penalty = jp.Lasso(factors=None if seed % 3 else factors)
        options = {"penalty": penalty, "intercept": seed % 4 < 2, "standardize": False}
        path = jp.fit_path(X, y, solver=KNOTS, tol=TIGHT, **options)
        assert path.lambdas[-1] == 0
        assert (np.diff(path.lambdas) < -1e-9).all()
        if len(path.lambdas) > 1:
            middle = (path.lambdas[1:] + path.lambdas[:-1]) / 2
            want = jp.fit_path(X, y, lambdas=middle, tol=TIGHT, **options)
            close(path.at(middle).predict(X), want.predict(X), 1e-5)
            close(path.at(middle).penalty_value, want.penalty_value, 1e-5)
        together += len({event[0] for event in path.events}) < len(path.events)
    assert together > 10


def test_curved_paths_pass_ties_and_dependent_columns():
    for seed in range(20):
        X, y = integer_problem(seed, "binomial")
        path = jp.fit_path(X, y, loss="binomial", solver=KNOTS, n_lambdas=4, **PLAIN)
        score = (y - expit(path.coef @ X.T)) @ X / len(y)
        assert (abs(score) <= path.lambdas[:, None] + 1e-10).all()
        assert (
            abs(score - path.lambdas[:, None] * np.sign(path.coef))[path.coef != 0] < 1e-10
        ).all()


@pytest.mark.parametrize(
    ("family", "step"), list(itertools.product(["gaussian", "binomial"], ["knots", "fixed", "arc"]))
)
def test_every_rule_puts_events_where_they_happen(family, step):
    X, y = make(family, shared=0.9, seed=3)
    solver = jp.PredictorCorrector(step, {"knots": None, "fixed": 0.05, "arc": 2.0}[step])
    path = jp.fit_path(X, y, loss=family, solver=solver, n_lambdas=2, tol=TIGHT)
    assert kkt_residual(path, X, y, family).max() < 1e-11
    assert len(path.events) >= 8
    for lam, feature, kind in path.events:
        around = jp.fit_path(X, y, loss=family, lambdas=[lam * 1.001, lam * 0.999], tol=1e-14)
        assert list(around.coef[:, feature] != 0) == [kind == "leave", kind == "enter"]


def test_step_sizes():
    X, y = make()
    fixed = jp.fit_path(X, y, solver=jp.PredictorCorrector("fixed", 0.01))
    lattice = np.arange(fixed.lambdas[0], 0, -0.01)
    assert abs(lattice[:, None] - fixed.lambdas).min(axis=1).max() < 1e-14
    arc = jp.fit_path(X, y, solver=jp.PredictorCorrector("arc", 0.05))
    moves = abs(np.diff(arc.coef * X.std(axis=0), axis=0)).sum(axis=1)
    assert moves.max() == pytest.approx(0.05) == np.median(moves)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_weights_offset_factors_and_sparse_input(family):
    X, y = make(family)
    rng, factors = np.random.default_rng(1), np.array([1, 0, 2, 1, 0.5, 0, 1, np.inf])
    extras = {"weights": rng.integers(0, 4, len(y)), "offset": rng.normal(size=len(y)) / 4}
    penalty, lambdas = jp.Lasso(factors=factors), [0.02, 50, 0.1]
    path = jp.fit_path(
        sparse.csr_array(X),
        y,
        loss=family,
        penalty=penalty,
        solver=KNOTS,
        lambdas=lambdas,
        **extras,
    )
    assert set(lambdas) < set(path.lambdas)
    assert (path.lambdas[0], path.lambdas[-1]) == (50, 0.02)
    assert not path.coef[:, -1].any()
    want = convex_fit(X[:, :-1], y, family, 0.02, elastic_net(1, factors[:-1]), **extras)
    close(path.coef[-1, :-1], want[0], 1e-4)
    assert path.objective[-1] == pytest.approx(want[2], abs=1e-8)


def test_a_function_as_loss():
    X, y = make("binomial")
    own = jp.fit_path(X, y, loss=lambda y, eta: jnp.logaddexp(0, eta) - y * eta, solver=KNOTS)
    assert kkt_residual(own, X, y, "binomial").max() < 1e-11


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_ridge_shares_between_copies_and_the_gap_is_of_the_plain_problem(family):
    X, y = make(family)
    X[:, 1] = X[:, 0]
    solver = jp.PredictorCorrector(ridge=0.01)
    path = jp.fit_path(X, y, loss=family, solver=solver, lambdas=[0.02])
    want = convex_fit(X, y, family, 0.03, elastic_net(2 / 3))[0]
    close(path.coef[-1], want, 1e-4)
    close(path.coef[:, 0], path.coef[:, 1], 1e-10)
    assert (
        1e-7 < path.objective[-1] - convex_fit(X, y, family, 0.02, elastic_net(1))[2] < path.gap[-1]
    )


def test_the_predictor_and_the_interpolation_are_of_second_order(monkeypatch):
    X, y = make("binomial")
    guesses, correct = {}, Face.correct

    def watched(face, lam, coef, intercept):
        guesses.setdefault(float(lam), coef)
        return correct(face, lam, coef, intercept)

    knots = [event[0] for event in jp.fit_path(X, y, loss="binomial", solver=KNOTS).events]
    high, width = 0.9 * knots[2] + 0.1 * knots[3], (knots[2] - knots[3]) / 32
    monkeypatch.setattr(Face, "correct", watched)
    errors = []
    for h in (width, width / 4):
        path = jp.fit_path(X, y, loss="binomial", solver=KNOTS, lambdas=[high, high - h])
        exact = jp.fit_path(X, y, loss="binomial", solver=KNOTS, lambdas=[high - h / 2])
        predicted = guesses[high - h] - path.coef[-1] * X.std(axis=0)
        between = path.at(high - h / 2).coef[0] - exact.coef[-1]
        errors.append([np.linalg.norm(predicted), np.linalg.norm(between)])
    np.testing.assert_allclose(np.log(np.divide(*errors)) / np.log(4), 2, atol=0.1)


def test_where_the_path_ends():
    X, y = make()
    whole = jp.fit_path(X, y, solver=KNOTS)
    path = jp.fit_path(X, y, solver=KNOTS, lambda_min_ratio=0.2)
    assert path.lambdas[-1] == pytest.approx(0.2 * whole.lambdas[0])
    assert jp.fit_path(X, y, solver=KNOTS, max_active=3).df.tolist() == [0, 1, 2, 3]
    assert jp.fit_path(X, 0 * y, solver=KNOTS).lambdas.tolist() == [0]
    with pytest.warns(jp.ConvergenceWarning, match="max_points"):
        short = jp.fit_path(X, y, solver=jp.PredictorCorrector(max_points=3))
    assert short.converged.tolist() == [True, True, False]


def test_separable_classes_are_marked_at_zero():
    X = make()[0]
    with pytest.warns(jp.ConvergenceWarning, match="separable"):
        path = jp.fit_path(X, X[:, 0] > 0, loss="binomial", solver=KNOTS, lambdas=[0.01, 0])
    assert (path.lambdas[-1], path.converged[-1]) == (0, False)
    assert path.converged[path.lambdas >= 0.01].all()
    assert np.isfinite(path.coef).all()


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.sample(1)
def test_traced_in_single_precision(family):
    X, y = make(family)

    def fit(y):
        return jp.fit_path(jnp.asarray(X), y, loss=family, solver=KNOTS, n_lambdas=5, throw=False)

    traced = jax.jit(fit)
    path = traced(jnp.asarray(y))
    want = jp.fit_path(X, y, loss=family, solver=KNOTS, n_lambdas=5)
    count = len(want.lambdas)
    assert path.lambdas.dtype == jnp.float32
    close(path.coef[:count], want.coef, 1e-3)
    assert path.converged[:count].all()
    assert np.isnan(path.lambdas[count:]).all()
    assert not traced(jnp.asarray(y * np.nan)).converged.any()


def test_bad_arguments():
    for arguments in ({"step": "lars"}, {"size": 1}, {"ridge": -1}, {"max_points": 0}):
        with pytest.raises(ValueError, match=next(iter(arguments))):
            jp.PredictorCorrector(**arguments)
    with pytest.raises(ValueError, match="lasso or the elastic net"):
        jp.fit_path(*make(), penalty=jp.Ridge(), solver=KNOTS)
    with pytest.raises(ValueError, match="no bounds"):
        jp.fit_path(*make(), lower=0, solver=KNOTS)
