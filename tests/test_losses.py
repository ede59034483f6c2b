"""Losses, their derivatives and conjugates, and users' own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import FAMILIES, TIGHT, close, make, row_losses
from scipy.optimize import minimize, minimize_scalar
from scipy.special import expit
from scipy.stats import norm

import jaxpath as jp
from jaxpath._linalg.logarithm import log1p_unit, log_positive, with_fast_logs

LOSSES = dict(zip(FAMILIES, [jp.Gaussian(), jp.Binomial(), jp.Poisson()], strict=True))


@pytest.mark.usefixtures("x64")
def test_logarithms_match_numpy():
    x = np.r_[np.geomspace(1e-300, 1e300, 5001), 1 + np.linspace(-0.5, 0.5, 5001)]
    np.testing.assert_allclose(log_positive(x), np.log(x), rtol=1e-15)
    unit = np.r_[np.geomspace(1e-300, 1, 5001), np.linspace(0, 1, 5001)]
    np.testing.assert_allclose(log1p_unit(unit), np.log1p(unit), rtol=2e-15)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("eta", [-700.0, -40.0, -1.0, 0.0, 2.0, 40.0, 700.0])
def test_logistic_derivatives_keep_their_digits(eta):
    function = lambda eta: jp.Binomial().value(1.0, eta)  # noqa: E731
    p, q = expit(eta), expit(-eta)
    for want in (np.logaddexp(0, -eta), -q, p * q, p * q * (q - p)):
        assert function(eta) == pytest.approx(want, rel=1e-12, abs=1e-320 if want else 1e-16)
        function = jax.grad(function)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("y", "slope"), [(1.0, -0.3), (0.0, 0.6), (0.5, 0.0)])
def test_conjugates_against_a_search(family, y, slope):
    best = minimize_scalar(lambda eta: row_losses(family, y, eta) - slope * eta, tol=1e-12).fun
    assert LOSSES[family].conjugate(jnp.asarray(y), jnp.asarray(slope)) == pytest.approx(-best)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_function_gives_the_named_losses_path(family):
    X, y = make(family)
    function = {
        "gaussian": lambda y, eta: (y - eta) ** 2 / 2,
        "binomial": lambda y, eta: jnp.logaddexp(0, eta) - y * eta,
        "poisson": lambda y, eta: jnp.exp(eta) - y * eta,
    }[family]
    path, want = jp.fit_path(X, y, loss=function), jp.fit_path(X, y, loss=family, tol=TIGHT)
    close(path.coef, want.coef, 1e-5)
    close(path.deviance_ratio, want.deviance_ratio, 1e-5)
    assert np.isnan(path.gap).all()
    assert path.kkt.max() <= 1e-7 * path.lambdas[0]


@pytest.mark.parametrize("shape", [(60, 8), (30, 100)])
@pytest.mark.parametrize("unit", [1, 50])
@pytest.mark.sample(2)
def test_a_function_with_flat_stretches(shape, unit):
    X, y = make("gaussian", *shape)
    y = y * unit

    def huber(y, eta):
        size = jnp.abs(y - eta)
        return jnp.where(size < 1, size**2 / 2, size - 0.5)

    path = jp.fit_path(X, y, loss=huber, n_lambdas=20)
    residual = np.clip(y - path.predict(X), -1, 1) / len(y)
    close(abs(residual @ (X / X.std(axis=0))).max(axis=1), path.lambdas)


class Expectile(jp.Loss):
    level: float

    def value(self, y, eta):
        return jnp.where(y > eta, self.level, 1 - self.level) * (y - eta) ** 2

    def conjugate(self, y, slope):
        return slope * y + slope**2 / (4 * jnp.where(slope < 0, self.level, 1 - self.level))


def test_a_subclass_with_a_conjugate_gets_a_gap():
    X, y = make()
    path = jp.fit_path(X, y, loss=Expectile(0.8), penalty=jp.Ridge(), lambdas=[0.1], tol=1e-3)

    def objective(b):
        r = y - b[0] - X @ b[1:]
        return np.mean(np.where(r > 0, 0.8, 0.2) * r**2) + 0.05 * np.sum((b[1:] * X.std(0)) ** 2)

    excess = path.objective[0] - minimize(objective, np.zeros(9), tol=1e-12).fun
    assert -1e-10 <= excess <= path.gap[0] < 1e-3


@pytest.mark.parametrize(
    "labels", [("no", "yes"), (False, True), (0, 1), (1, 2), (-1, 1), (-0.5, 7.0)], ids=str
)
@pytest.mark.parametrize("dtype", [None, object])
def test_labels_come_back_as_given(labels, dtype):
    X, y = make("binomial")
    want = jp.fit_path(X, y, loss="binomial")
    path = jp.fit_path(X, np.array(labels, dtype)[y.astype(int)], loss="binomial")
    close(path.coef, want.coef, 1e-12)
    predicted = path.predict(X, kind="class")
    assert predicted.dtype == np.array(labels).dtype
    assert np.array_equal(predicted, np.array(labels)[1 * (want.predict(X) > 0.5)])


def test_proportions_with_weights_are_grouped_trials():
    X, _ = make()
    successes = np.random.default_rng(0).binomial(4, expit(X[:, 0]))
    trials = 1.0 * (np.arange(4) < successes[:, None]).ravel()
    path = jp.fit_path(X, successes / 4, loss="binomial", weights=4, tol=TIGHT)
    close(
        path.coef, jp.fit_path(X.repeat(4, axis=0), trials, loss="binomial", tol=TIGHT).coef, 1e-5
    )


def test_fast_logs_replace_the_slow_ones_in_any_function(x64):
    x = np.r_[-np.inf, -2, -1, -0.3, 0, np.geomspace(1e-300, 1e300, 99), np.inf, np.nan]
    found = with_fast_logs(lambda x: (jnp.log(x), jnp.log1p(x), jnp.logaddexp(0, x)))(x)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found, [np.log(x), np.log1p(x), np.logaddexp(0, x)], rtol=2e-15)


@pytest.mark.parametrize("y", [0.0, 0.3, 1.0])
def test_probit_and_its_slope_far_into_both_tails(x64, y):
    eta, loss = np.array([-30, -9, -1, 0, 1e-9, 2, 9, 30.0]), jp.Binomial("probit")
    low, high, density = norm.logcdf(eta), norm.logsf(eta), norm.logpdf(eta)
    slope = jax.grad(lambda eta: loss(np.full(8, y), eta).sum())(eta)
    np.testing.assert_allclose(loss(np.full(8, y), eta), -y * low - (1 - y) * high, rtol=1e-9)
    wanted = (1 - y) * np.exp(density - high) - y * np.exp(density - low)
    np.testing.assert_allclose(slope, wanted, rtol=1e-9)
