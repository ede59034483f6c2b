"""Cox's model where hazards differ by more than floating point can hold."""

import jax
import numpy as np
import pytest
from scipy.special import logsumexp, softmax

import jaxpath as jp
from jaxpath._losses import risk_sets
from jaxpath._solvers.coordinate import newton


def ranked(tied, n=60):
    """Earlier deaths have hazards that are larger by up to exp(3000), and so have later strata."""
    rng = np.random.default_rng(0)
    time, strata = (
        rng.integers(1, 15, n) if tied else rng.permutation(n) / 4,
        rng.integers(2, size=n),
    )
    eta = rng.normal(size=n) - 1000 * (time // 4) + 2000 * strata
    return np.c_[time, rng.random(n) < 0.7], eta, strata


def shares_at_risk(y, strata, ties):
    """A row for each death's term."""
    (time, event), same = y.T, strata == strata[:, None]
    tie = same & (time == time[:, None]) & (event > 0)
    taken = np.tril(tie, -1).sum(axis=1) / np.maximum(tie.sum(axis=1), 1) * (ties == "efron")
    return (same & (time >= time[:, None])) - taken[:, None] * tie


@pytest.mark.parametrize("on_cpu", [True, False])
@pytest.mark.parametrize(
    ("ties", "tied", "stratified"),
    [("efron", False, False), ("efron", True, True), ("breslow", True, False)],
)
def test_the_value_and_two_derivatives(x64, monkeypatch, ties, tied, stratified, on_cpu):
    monkeypatch.setattr(risk_sets, "compiles_for_cpu", lambda: on_cpu)
    y, eta, strata = ranked(tied)
    loss, event, change = jp.Cox(ties, strata if stratified else None), y[:, 1], np.cos(y[:, 0])
    with np.errstate(divide="ignore"):
        logs = eta + np.log(shares_at_risk(y, strata * stratified, ties))
    chances, both = softmax(logs, axis=1), jax.value_and_grad(lambda eta: loss(y, eta).sum())
    (value, gradient), (_, product) = jax.jit(lambda eta: jax.jvp(both, (eta,), (change,)))(eta)
    assert float(value) == pytest.approx(event @ (logsumexp(logs, axis=1) - eta), rel=1e-11)
    np.testing.assert_allclose(gradient, event @ chances - event, atol=1e-9)
    wanted = event @ (chances * (change - (chances @ change)[:, None]))
    np.testing.assert_allclose(product, wanted, atol=1e-9)


def test_the_baseline_hazard_at_every_row(x64):
    y, eta, strata = ranked(tied=True)
    weights = 1.0 * (np.arange(len(y)) % 7 > 0)
    loss = jp.Cox("breslow", strata).for_data(y, weights)[0]
    found = jax.jit(lambda eta: loss.log_hazard(y, eta, weights))(eta)
    at_risk = shares_at_risk(y, strata, "breslow")
    risks = logsumexp(eta, b=at_risk * weights, axis=1)
    deaths = weights * y[:, 1]
    wanted = logsumexp(np.where(deaths > 0, -risks, 0), b=at_risk.T * deaths, axis=1)
    np.testing.assert_allclose(found, wanted[loss.risk_sets.order], rtol=1e-12)


def leaking(n=120):
    """One column gives the order of the deaths away."""
    rng = np.random.default_rng(1)
    time = 1.0 + rng.permutation(n)
    return np.c_[time, rng.normal(size=(n, 3))], np.c_[time, rng.random(n) < 0.8]


@pytest.mark.parametrize("single", [False, True])
def test_a_path_to_a_nearly_perfect_order(single):
    (X, y), lambdas = leaking(), np.geomspace(0.5, 2e-3 if single else 1e-5, 15)
    path = jp.fit_path(
        *((X.astype("float32"), y) if single else (X, y)),
        loss="cox",
        lambdas=lambdas,
        device="cpu" if single else None,
    )
    eta = X @ path.coef[-1]
    assert np.ptp(eta) > (100 if single else 750)
    assert path.converged.all()
    chances = softmax(np.where(y[:, 0] >= y[:, :1], eta, -np.inf), axis=1)
    score = (y[:, 1] - y[:, 1] @ chances) @ X[:, 0] / len(y) / X[:, 0].std()
    assert score == pytest.approx(-lambdas[-1], rel=0.05)


def test_with_start_times_what_is_out_of_range_is_given_up_soon(calls):
    steps = calls(newton, "take_step")
    X, y = leaking()
    with pytest.warns(jp.ConvergenceWarning):
        path = jp.fit_path(X, np.c_[0 * y[:, 0], y], loss="cox", lambdas=[0.1, 1e-5])
    assert path.converged.tolist() == [True, False]
    assert len(steps) < jp.CoordinateDescent().max_iter
