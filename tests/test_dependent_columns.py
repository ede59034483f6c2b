"""Columns that are dependent but for rounding, at lambdas too small for double precision."""

import jax
import numpy as np
import pytest

import jaxpath as jp

pytestmark = pytest.mark.filterwarnings("ignore::jaxpath.ConvergenceWarning")
FINE, COARSE = np.geomspace(0.3, 1e-12, 100), np.array([1e-3, 1e-6, 1e-9, 1e-12, 0])


def powers(n, p, start=0):
    rng = np.random.default_rng(n + p)
    t = rng.random(n)
    return np.vander(start + t, p + 1)[:, :-1], np.sin(9 * t) + 0.01 * rng.normal(size=n)


def assert_sound(path, X, y):
    """Each point's coefficients bound the optimum at every other lambda from above."""
    losses = np.mean((np.asarray(path.predict(X)) - y) ** 2, axis=1) / 2
    objectives = losses + np.asarray(path.lambdas)[:, None] * np.asarray(path.penalty_value)
    own, null = objectives.diagonal(), y.var() / 2
    assert (own - objectives.min(axis=1) <= path.gap + 1e-9 * null).all()
    assert (own[1:] <= objectives.diagonal(-1) + 1e-6 * null).all()


@pytest.mark.parametrize("lambdas", [FINE, COARSE], ids=["fine", "coarse"])
@pytest.mark.parametrize("shape", [(300, 12), (300, 24), (2000, 60)])
def test_a_lasso_on_powers_has_true_gaps_and_never_gets_worse(shape, lambdas):
    X, y = powers(*shape)
    path = jp.fit_path(X, y, lambdas=lambdas)
    assert_sound(path, X, y)
    assert path.converged[lambdas > 1e-8].all()


def test_nor_does_one_on_powers_of_very_different_sizes():
    X, y = powers(100, 60, start=1)
    assert_sound(jp.fit_path(X, y, lambdas=FINE, standardize=False), X, y)


@pytest.mark.usefixtures("x64")
def test_nor_a_traced_one():
    X, y = powers(300, 12)
    assert_sound(jax.jit(lambda y: jp.fit_path(X, y, lambdas=FINE))(y), X, y)


@pytest.mark.parametrize("penalty", [jp.GroupLasso(np.arange(300) // 3), jp.ElasticNet(0.5)])
@pytest.mark.parametrize(("seed", "max_iter"), [(0, 20), (8, 3), (12, 3), (13, 3), (25, 1)])
def test_nor_does_one_whose_splitting_stops_astray(penalty, seed, max_iter):
    t = np.random.default_rng(seed).random(100)
    X, y = np.cos(t[:, None] * np.linspace(1, 12, 300)), np.sin(40 * t)
    options = {"penalty": penalty, "solver": jp.CoordinateDescent(max_iter=max_iter)}
    assert_sound(jp.fit_path(X, y, lambdas=COARSE, **options), X, y)
