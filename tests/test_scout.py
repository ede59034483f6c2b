"""Tall logistic and Poisson lassos, which are guessed in single precision and then judged."""

import numpy as np
import pytest
from reference import convex_fit, elastic_net, kkt_residual, make, null_excess, row_losses, spread

import jaxpath as jp
from jaxpath._solvers.coordinate import newton_rounds, solver

pytestmark = pytest.mark.parametrize("family", ["binomial", "poisson"])


@pytest.fixture
def vouched(monkeypatch):
    """A list that gains, for each scouted stretch, which of its points needed no step."""
    seen, skip = [], newton_rounds._skip_vouched

    def watch(*arguments):
        state = skip(*arguments)
        seen.extend(~state.pending)
        return state

    monkeypatch.setattr(newton_rounds, "_skip_vouched", watch)
    return seen


def unscouted(monkeypatch, *data, **options):
    with monkeypatch.context() as patch:
        patch.setattr(solver, "send_scout", lambda *_: None)
        return jp.fit_path(*data, **options)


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
def test_vouched_gaps_are_bounds(family, variant, tol, vouched, monkeypatch):
    X, y = make(family, 300, 12, seed=3)
    options = variants(*X.shape)[variant]
    path = jp.fit_path(X, y, loss=family, tol=tol, n_lambdas=60, **options)
    assert path.converged.all()
    assert sum(vouched) > len(path.lambdas) / 2
    best = unscouted(monkeypatch, X, y, loss=family, tol=1e-13, lambdas=path.lambdas, **options)
    found, least = (objective(p, X, y, family, **options) for p in (path, best))
    np.testing.assert_allclose(path.objective, found, atol=1e-13)
    assert (found - least <= path.gap + 1e-13).all()
    value = convex_fit(X, y, family, path.lambdas[20], elastic_net(1), **options)[2]
    assert found[20] - value <= path.gap[20] + 1e-9


@pytest.mark.parametrize("seed", range(4))
def test_a_misled_scout_costs_no_accuracy(family, seed, monkeypatch):
    rng, advance = np.random.default_rng(seed), solver.Scout.advance

    def astray(scout, most):
        guesses = advance(scout, most)
        error = rng.normal(size=guesses.coef.shape) * 10 ** rng.uniform(
            -5, -1, (len(guesses.coef), 1)
        )
        return guesses._replace(coef=guesses.coef * (1 + error))

    monkeypatch.setattr(solver.Scout, "advance", astray)
    X, y = make(family, 200, 10, seed)
    path = jp.fit_path(X, y, loss=family, tol=1e-5)
    best = unscouted(monkeypatch, X, y, loss=family, tol=1e-13, lambdas=path.lambdas)
    assert (path.objective - best.objective <= path.gap + 1e-13).all()
    assert (path.gap <= 1.001e-5 * null_excess(family, y)).all()


def test_a_tol_beyond_single_precision_is_met(family, monkeypatch):
    X, y = make(family, 400, 15)
    path = jp.fit_path(X, y, loss=family, tol=1e-14)
    best = unscouted(monkeypatch, X, y, loss=family, tol=1e-16)
    assert kkt_residual(best, X, y, family).max() < 1e-6
    np.testing.assert_allclose(
        path.objective, best.objective, rtol=0, atol=1e-13
    )  # the rounding of the loss
    assert not path.coef[0].any()


@pytest.mark.parametrize("standardize", [False, True])
def test_units_beyond_single_precision(family, standardize, monkeypatch):
    X, y = make(family, 200, 6)
    X = X * [1e-60, 1e-3, 1, 1e3, 1e45, 1]
    path = jp.fit_path(X, y, loss=family, standardize=standardize)
    plain = unscouted(monkeypatch, X, y, loss=family, standardize=standardize)
    assert path.converged.all()
    np.testing.assert_allclose(path.objective, plain.objective, atol=2e-7 * null_excess(family, y))


def test_odd_grids_and_warm_starts(family, monkeypatch):
    X, y = make(family, 200, 8)
    top = jp.fit_path(X, y, loss=family, n_lambdas=2).lambdas[0]
    lambdas = top * np.r_[9, 3, 1, 1, np.repeat(np.geomspace(0.5, 0.2, 6), 3), 1e-3, 1e-9]
    plain = unscouted(monkeypatch, X, y, loss=family, lambdas=lambdas)
    for first, start in [(0, None), (6, plain), (0, plain[-2:])]:
        path = jp.fit_path(X, y, loss=family, lambdas=lambdas[first:], warm_start=start)
        assert path.converged.all()
        assert not path.coef[path.lambdas >= top].any()
        np.testing.assert_allclose(
            path.objective, plain.objective[first:], atol=2e-7 * null_excess(family, y)
        )


def test_a_nearly_perfect_fit_ends_the_path_at_the_same_place(family, monkeypatch):
    X = make(n=200, p=5)[0]
    y = 1.0 * (X[:, 0] > 0) if family == "binomial" else np.exp(X[:, 0])
    path = jp.fit_path(X, y, loss=family)
    plain = unscouted(monkeypatch, X, y, loss=family)
    assert path.converged.all()
    assert len(path.lambdas) == len(plain.lambdas)
    np.testing.assert_allclose(path.objective, plain.objective, atol=2e-7 * null_excess(family, y))
