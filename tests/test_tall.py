"""Tall logistic and Poisson lassos, whose windows of lambdas share a Hessian."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from reference import convex_fit, elastic_net, kkt_residual, make, null_excess, row_losses, spread

import jaxpath as jp

pytestmark = pytest.mark.parametrize("family", ["binomial", "poisson"])


def objective(path, X, y, family, weights=None, offset=0, **_):
    losses = row_losses(family, y, path.coef @ X.T + path.intercept[:, None] + offset)
    size = abs(path.coef) @ spread(X, weights)
    return np.average(losses, axis=1, weights=weights) + path.lambdas * size


def variants(n, p):
    rng = np.random.default_rng(1)
    return {
        "plain": {},
        "weights": {"weights": rng.exponential(size=n) * (rng.random(n) < 0.8)},
        "offset": {"offset": rng.normal(size=n)},
        "bounds": {"lower": np.full(p, -0.05), "upper": np.where(np.arange(p) % 2, 0, 0.2)},
        "no intercept": {"intercept": False},
    }


@pytest.mark.parametrize("variant", variants(1, 1))
@pytest.mark.parametrize("tol", [1e-3, 1e-7])
def test_gaps_are_bounds(family, variant, tol):
    X, y = make(family, 300, 12, seed=3)
    options = variants(*X.shape)[variant]
    path = jp.fit_path(X, y, loss=family, tol=tol, n_lambdas=60, **options)
    assert path.converged.all()
    best = jp.fit_path(X, y, loss=family, tol=1e-13, lambdas=path.lambdas, **options)
    found, least = (objective(p, X, y, family, **options) for p in (path, best))
    np.testing.assert_allclose(path.objective, found, atol=1e-13)
    assert (found - least <= path.gap + 1e-13).all()
    value = convex_fit(X, y, family, path.lambdas[20], elastic_net(1), **options)[2]
    assert found[20] - value <= path.gap[20] + 1e-9


def test_a_tol_beyond_single_precision_is_met(family):
    X, y = make(family, 400, 15)
    path = jp.fit_path(X, y, loss=family, tol=1e-14)
    best = jp.fit_path(X, y, loss=family, tol=1e-16)
    assert kkt_residual(best, X, y, family).max() < 1e-6
    np.testing.assert_allclose(
        path.objective, best.objective, rtol=0, atol=1e-13
    )  # the rounding of the loss
    assert not path.coef[0].any()


@pytest.mark.parametrize("standardize", [False, True])
def test_units_beyond_single_precision(family, standardize):
    X, y = make(family, 200, 6)
    X = X * [1e-60, 1e-3, 1, 1e3, 1e45, 1]
    path = jp.fit_path(X, y, loss=family, standardize=standardize)
    plain = jp.fit_path(X, y, loss=family, tol=1e-12, standardize=standardize)
    assert path.converged.all()
    np.testing.assert_allclose(path.objective, plain.objective, atol=2e-7 * null_excess(family, y))


def test_odd_grids_and_warm_starts(family):
    X, y = make(family, 200, 8)
    top = jp.fit_path(X, y, loss=family, n_lambdas=2).lambdas[0]
    lambdas = top * np.r_[9, 3, 1, 1, np.repeat(np.geomspace(0.5, 0.2, 6), 3), 1e-3, 1e-9]
    plain = jp.fit_path(X, y, loss=family, tol=1e-12, lambdas=lambdas)
    for first, start in [(0, None), (6, plain), (0, plain[-2:])]:
        path = jp.fit_path(X, y, loss=family, lambdas=lambdas[first:], warm_start=start)
        assert path.converged.all()
        assert not path.coef[path.lambdas >= top].any()
        np.testing.assert_allclose(
            path.objective, plain.objective[first:], atol=2e-7 * null_excess(family, y)
        )


def test_a_nearly_perfect_fit_ends_the_path_at_the_same_place(family):
    X = make(n=200, p=5)[0]
    y = 1.0 * (X[:, 0] > 0) if family == "binomial" else np.exp(X[:, 0])
    path = jp.fit_path(X, y, loss=family)
    plain = jp.fit_path(X, y, loss=family, tol=1e-12)
    assert path.converged.all()
    assert len(path.lambdas) == len(plain.lambdas)
    np.testing.assert_allclose(path.objective, plain.objective, atol=2e-7 * null_excess(family, y))


@pytest.mark.parametrize("lambdas", [[0.01], [0.1, 0.01, 0.001], np.geomspace(0.2, 0.002, 15)])
def test_short_windows_on_many_rows(family, lambdas):
    X, y = make(family, 5000, 6)
    path = jp.fit_path(X, y, loss=family, lambdas=lambdas, tol=1e-12)
    assert kkt_residual(path, X, y, family).max() < 1e-6


def test_long_rows_whose_lambdas_leave_their_window_at_different_times(family):
    X, y = make(family, 7000, 20)
    X[:, 3:] = np.exp(X[:, 3:] / 2)  # heavy tails, so that a shared Hessian suits few lambdas
    path = jp.fit_path(X, y, loss=family)
    best = jp.fit_path(X, y, loss=family, tol=1e-15, lambdas=path.lambdas)
    found, least = (objective(p, X, y, family) for p in (path, best))
    assert path.converged.all()
    assert kkt_residual(best, X, y, family).max() < 1e-8
    np.testing.assert_allclose(path.objective, found, atol=1e-12)
    assert (found - least <= path.gap + 1e-12).all()


def test_the_loss_of_many_equal_rows_does_not_drift(family):
    """A drift would hide the gain of the last steps from the line search."""
    rng = np.random.default_rng(0)
    X = np.eye(4)[rng.integers(4, size=100_000)]
    y = 1.0 * (rng.random(len(X)) < X @ [0.3, 0.32, 0.34, 0.3])
    path = jp.fit_path(X, y, loss=family, n_lambdas=4, lambda_min_ratio=0.3)
    terms = row_losses(family, y, X @ path.coef[2] + path.intercept[2])
    exact = math.fsum(terms) / len(y) + path.lambdas[2] * abs(path.coef[2]) @ spread(X)
    assert abs(path.objective[2] - exact) < 2e-15


@pytest.mark.parametrize("own", [False, True])
def test_rows_cut_into_strips_give_the_same_path(family, own):
    """Repeating every row changes nothing but the length."""
    X, y = make(family, 500, 3, seed=1)
    options = variants(*X.shape)["weights"] | variants(*X.shape)["offset"]
    losses = {"binomial": lambda y, eta: jnp.logaddexp(0, eta) - y * eta}
    loss = jp.convex(losses.get(family, lambda y, eta: jnp.exp(eta) - y * eta)) if own else family
    best = jp.fit_path(X, y, loss=loss, n_lambdas=3, lambda_min_ratio=0.2, tol=1e-13, **options)
    rows = np.arange(500).repeat(500)
    options = {name: values[rows] for name, values in options.items()}
    path = jp.fit_path(X[rows], y[rows], loss=loss, lambdas=best.lambdas, tol=1e-4, **options)
    assert path.converged.all()
    assert (abs(path.objective - best.objective) <= path.gap + 1e-13).all()
