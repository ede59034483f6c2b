"""Cox's model on (start, stop] intervals, against risk sets that are written out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import softmax
from statsmodels.duration.hazard_regression import PHReg

import jaxpath as jp
from jaxpath._losses import risk_sets
from jaxpath._problem.datafit import DataFit
from jaxpath._selection.ranking import comparable_pairs, concordant_pairs


def intervals(n=80, p=4, seed=0):
    """Whole times, so that deaths tie with each other and with starts."""
    rng = np.random.default_rng(seed)
    X, start = rng.normal(size=(n, p)), rng.integers(-2, 6, n)
    stop = start + 1 + rng.poisson(3 * np.exp(-X[:, 0] / 2))
    return X, np.c_[start, stop, rng.random(n) < 0.7].astype(float), rng.integers(3, size=n)


def partial_likelihood(y, eta, strata, ties):
    (start, stop, event), total = y.T, 0.0
    for stratum, time in {(s, t) for s, t, e in zip(strata, stop, event, strict=True) if e}:
        risk = (strata == stratum) & (start < time) & (time <= stop)
        dead = risk & (stop == time) & (event > 0)
        for k in range(dead.sum()):
            taken = (ties == "efron") * k / dead.sum() * dead
            total += np.log((risk - taken) @ np.exp(eta))
        total -= eta[dead].sum()
    return total


@pytest.mark.parametrize("on_cpu", [True, False])
@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_the_value_even_where_later_rows_dwarf_a_risk_set(x64, monkeypatch, ties, on_cpu):
    monkeypatch.setattr(risk_sets, "compiles_for_cpu", lambda: on_cpu)
    X, y, strata = intervals()
    eta, loss = X[:, 0] + 5 * y[:, 0], jp.Cox(ties, strata)
    found = jax.jit(lambda eta: loss(y, eta).sum())(eta)
    assert float(found) == pytest.approx(partial_likelihood(y, eta, strata, ties), rel=1e-11)


@pytest.mark.parametrize("trend", [-15, 15])
def test_two_derivatives_where_hazards_differ_by_fifty_digits(x64, trend):
    X, y, strata = intervals()
    (start, stop, event), eta, change = y.T, X[:, 0] + trend * y[:, 0], X[:, 1]
    at_risk = (strata == strata[:, None]) & (start < stop[:, None]) & (stop[:, None] <= stop)
    chances = softmax(np.where(at_risk, eta, -np.inf), axis=1)
    slope = jax.grad(lambda eta: jp.Cox("breslow", strata)(y, eta).sum())
    gradient, product = jax.jit(lambda eta: jax.jvp(slope, (eta,), (change,)))(eta)
    np.testing.assert_allclose(gradient, event @ chances - event, atol=1e-9)
    wanted = event @ (chances * (change - (chances @ change)[:, None]))
    np.testing.assert_allclose(product, wanted, atol=1e-9)


@pytest.mark.parametrize("seed", [1, 4, 11])
def test_a_row_at_risk_of_no_death_may_have_any_hazard(x64, seed):
    rng = np.random.default_rng(seed)
    stop, event = rng.exponential(size=60), rng.random(60) < 0.3
    y, strata = np.c_[stop * rng.uniform(0.5, 1, 60), stop, event], rng.integers(2, size=60)
    at_risk = (strata == strata[:, None]) & (y[:, 0] < stop[:, None]) & (stop[:, None] <= stop)
    eta = 3 * rng.normal(size=60) + 80 * ~at_risk[event].any(axis=0)
    chances = softmax(np.where(at_risk, eta, -np.inf), axis=1)
    gradient = jax.jit(jax.grad(lambda eta: jp.Cox("breslow", strata)(y, eta).sum()))(eta)
    np.testing.assert_allclose(gradient, event @ chances - event, atol=1e-9)


def test_the_fit_and_its_survival_curve():
    X, y, strata = intervals()
    y[:, :2] += 2
    path = jp.fit_path(X, tuple(y.T), loss=jp.Cox("breslow", strata), lambdas=[0.0], tol=1e-13)
    # statsmodels counts a row as at risk at its very entry.
    model = PHReg(y[:, 1], X, y[:, 2], entry=y[:, 0] + 0.5, strata=strata, ties="breslow")
    np.testing.assert_allclose(path.coef[0], model.fit().params, atol=1e-5)
    risk, own = np.exp(X @ path.coef[0]), strata == 1
    deaths = y[own & (y[:, 2] > 0) & (y[:, 1] <= 7), 1]
    hazard = sum(1 / risk[own & (y[:, 0] < t) & (t <= y[:, 1])].sum() for t in deaths)
    curve = path.survival(X[:1], [7], strata=1)
    assert curve[0, 0, 0] == pytest.approx(np.exp(-hazard * risk[0]))


def test_folds_keep_a_subject_whole_and_score_by_rows_at_risk():
    X, y, _ = intervals()
    options = {"loss": "cox", "n_lambdas": 4, "lambda_min_ratio": 0.1, "measure": "concordance"}
    cv = jp.cross_validate(X, y, folds=3, groups=np.arange(80) // 2, **options)
    assert cv.mean[-1] > 0.6
    (start, stop, event), risk, w = y.T, X[:, 0].round(), 1.0 + np.arange(80) % 3
    outlives = (stop > stop[:, None]) | ((stop == stop[:, None]) & (event == 0))
    pairs = event[:, None] * outlives * (start < stop[:, None]) * w * w[:, None]
    assert comparable_pairs(y, w) == pytest.approx(pairs.sum())
    right = (pairs * (1 + np.sign(risk[:, None] - risk)) / 2).sum()
    assert concordant_pairs(risk[None], y, w) == pytest.approx([right])


def test_a_fused_fit_is_certified_after_steps_that_were_cut():
    X, y, _ = intervals(p=6)
    X = np.exp(2 * X)
    path = jp.fit_path(X, y, loss="cox", penalty=jp.GeneralizedLasso(jp.chain(6)), lambdas=[1e-3])
    assert path.converged.all()
    assert path.gap[0] < 1e-6


@pytest.mark.parametrize("n", [5000, 33333])
def test_the_null_fit_of_many_untied_rows_is_certified(n):
    rng = np.random.default_rng(0)
    y = rng.permutation(n) + 1.0, rng.random(n) < 0.7
    path = jp.fit_path(rng.normal(size=(n, 2)), y, loss="cox", n_lambdas=1)
    assert path.converged.all()
    assert path.gap[0] < 1e-9


def test_traced():
    X, y, _ = intervals()
    fit = lambda X, y: jp.fit_path(X, y, loss="cox", lambdas=[0.05], throw=False).objective  # noqa: E731
    np.testing.assert_allclose(jax.jit(fit)(X, tuple(y.T)), fit(X, y), rtol=1e-4)


def test_an_empty_interval_is_named():
    X, y, _ = intervals()
    y[5, 1] = y[5, 0]
    with pytest.raises(ValueError, match=r"stop must be later than start.*position 5"):
        jp.fit_path(X, y, loss="cox")


@pytest.mark.parametrize(
    ("rule", "tied"),
    [("breslow", "none"), ("breslow", "many"), *(("efron", t) for t in ("few", "many", "all"))],
)
def test_the_conjugate_of_nested_risk_sets(x64, rule, tied):
    """At the slope of any predictor, Fenchel's inequality is an equality."""
    X, y, strata = intervals()
    y, w = y[:, 1:] + [2, 0], np.arange(80) % 3 / 7
    if tied in ("none", "few"):
        y[:, 0] += X[:, 3] / 10
    if tied != "none":  # those deaths leave nobody at risk
        y[{"few": np.flatnonzero(strata == strata[0])[:5], "many": [], "all": ...}[tied]] = 99, 1
    fit = DataFit(jp.Cox(rule, strata).for_data(y, w)[0], y, w / w.sum())

    @jax.jit
    def gaps(eta, other):
        (loss, residual), far = fit.total_and_residual(eta), fit.total(other)
        wanted = far - loss + residual @ (other - eta)
        return fit.fenchel_gap(other, residual), wanted, fit.fenchel_gap(eta, residual + w / 1e3)

    for size in (0, 1, 4):
        found, wanted, unbalanced = gaps(jnp.asarray(size * X[:, 0]), jnp.asarray(X[:, 1]))
        assert float(found) == pytest.approx(float(wanted), rel=1e-10)
        assert unbalanced == np.inf


@pytest.mark.parametrize("solver", [jp.CoordinateDescent(), jp.ProximalGradient()])
def test_the_gap_under_efrons_rule_is_true_and_useful(solver):
    X, y, strata = intervals()
    options = {"loss": jp.Cox(strata=strata), "lambdas": [0.1, 0.03, 0.003]}
    best = jp.fit_path(X, y[:, 1:] + [2, 0], tol=1e-14, **options)
    rough = jp.fit_path(X, y[:, 1:] + [2, 0], tol=1e-3, solver=solver, **options)
    assert best.converged.all()
    assert rough.converged.all()
    assert (rough.objective - best.objective <= rough.gap).all()
    assert rough.gap.max() < 1e-3


def test_rounding_in_long_ties_does_not_shrink_the_gap():
    rng, options = np.random.default_rng(3), {"loss": jp.Cox("breslow"), "penalty": jp.Ridge()}
    for _ in range(4):
        X = rng.normal(size=(3000, 4))
        y = np.ceil(rng.exponential(np.exp(-0.3 * X[:, 0])).clip(0, 3) / 2), np.ones(3000)
        rough = jp.fit_path(X, y, n_lambdas=20, **options)
        best = jp.fit_path(X, y, lambdas=rough.lambdas, tol=1e-11, **options)
        assert (rough.objective - best.objective <= rough.gap + 2e-14).all()
