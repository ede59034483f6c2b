"""The likelihoods in aic and bic."""

import numpy as np
import pytest
import statsmodels.api as sm
from reference import TIGHT, close, make
from scipy import integrate, optimize, stats

import jaxpath as jp

X, NOISY = make()
DESIGN, UNPENALISED = sm.add_constant(X), {"lambdas": [0.0], "tol": TIGHT}
LOG = sm.families.links.Log()


def amounts(shape):
    return np.exp(X[:, 0] / 9) * np.random.default_rng(0).gamma(shape, 1 / shape, len(X))


@pytest.mark.parametrize(
    ("loss", "family", "shape"),
    [
        (jp.Gamma(), sm.families.Gamma(LOG), 2),
        (jp.Gamma(), sm.families.Gamma(LOG), 500),
        (jp.Tweedie(3.0), sm.families.InverseGaussian(LOG), 20),
    ],
)
def test_the_dispersion_is_the_mean_deviance(loss, family, shape):
    y = amounts(shape)
    want = sm.GLM(y, DESIGN, family).fit(tol=1e-12)
    likelihood = family.loglike(y, want.mu, scale=want.deviance / len(y))
    close(jp.fit_path(X, y, loss=loss, **UNPENALISED).aic, [2 * 9 - 2 * likelihood])


@pytest.mark.parametrize("size", [2, 200])
def test_the_negative_binomial_is_complete(size):
    y, weights = np.floor(size * amounts(3)), 1 + np.arange(60) % 3
    family = sm.families.NegativeBinomial(alpha=1 / 3)
    want = sm.GLM(y, DESIGN, family, freq_weights=weights).fit(tol=1e-12)
    path = jp.fit_path(X, y, loss=jp.NegativeBinomial(3.0), weights=weights, **UNPENALISED)
    close([path.aic[0], path.bic[0]], [want.aic, want.bic_llf], 1e-9)


@pytest.mark.parametrize("delta", [0.2, 1.0, 50.0])
def test_huber_against_a_density_integrated_numerically(delta):
    def loss(r):
        return np.where(abs(r) < delta, r**2 / 2, delta * (abs(r) - delta / 2))

    path = jp.fit_path(X, NOISY, loss=jp.Huber(delta), lambdas=[0.02], tol=TIGHT)
    total = loss(NOISY - path.predict(X)[0]).sum()

    def deviance(dispersion):
        half = integrate.quad(lambda r: np.exp(-loss(r) / dispersion), 0, 40, points=[0.2, 1])[0]
        return 2 * (total / dispersion + 60 * np.log(2 * half))

    best = optimize.minimize_scalar(deviance, bounds=(0.01, 3)).fun
    close(path.aic, best + 2 * (path.df + 1))


@pytest.mark.parametrize("name", ["gamma", "tweedie", "huber"])
def test_differences_do_not_depend_on_the_unit_of_y(name):
    y = amounts(50) * (name == "gamma" or np.arange(60) % 7 > 0)

    def differences(unit):
        loss = {"gamma": jp.Gamma(), "tweedie": jp.Tweedie(1.4), "huber": jp.Huber(unit / 5)}[name]
        return np.diff(jp.fit_path(X, unit * y, loss=loss, n_lambdas=6, tol=TIGHT).bic)

    close(differences(1e3), differences(1e-2), 1e-5)


def test_tweedie_amounts_far_from_one():
    small, large = (
        jp.fit_path(X, unit * amounts(9), loss=jp.Tweedie(1.01), n_lambdas=3) for unit in (1, 1e6)
    )
    close(large.coef, small.coef, 1e-5)


@pytest.mark.parametrize(("theta", "mean"), [(3.0, 2e5), (0.5, 1e8), (1e7, 5.0)])
def test_negative_binomial_parts_of_very_different_sizes(theta, mean):
    rate = mean * np.exp(X[:, 0] / 4)
    y = stats.nbinom.rvs(theta, theta / (theta + rate), random_state=0)
    path = jp.fit_path(X, y, loss=jp.NegativeBinomial(theta), n_lambdas=20, tol=TIGHT)
    assert path.converged.all()
    likelihood = stats.nbinom.logpmf(y, theta, theta / (theta + path.predict(X))).sum(axis=1)
    close(path.aic, 2 * (path.df + 1 - likelihood))
