"""The NumPy forms of the losses, against autodiff of their definitions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import close, make

import jaxpath as jp
from jaxpath._linalg.compiling import host_context
from jaxpath._problem.datafit import DataFit
from jaxpath._problem.null import fit_null_model

ROWS = 40


def survival(rng, tied):
    time = rng.integers(1, 9, ROWS) if tied else rng.exponential(size=ROWS)
    return np.c_[time, rng.random(ROWS) < 0.7].astype(float)


CASES = {
    "gaussian": (jp.Gaussian(), lambda rng: 5 + rng.normal(size=ROWS)),
    "binomial": (jp.Binomial(), lambda rng: rng.choice([0, 1, 0.3], ROWS)),
    "poisson": (jp.Poisson(), lambda rng: 1.0 * rng.poisson(2, ROWS)),
    "multinomial": (jp.Multinomial(), lambda rng: np.eye(3)[rng.integers(3, size=ROWS)]),
    "cox": (jp.Cox(), lambda rng: survival(rng, False)),
    "efron": (jp.Cox(strata=np.arange(ROWS) % 3), lambda rng: survival(rng, True)),
    "breslow": (jp.Cox("breslow", np.arange(ROWS) % 2), lambda rng: survival(rng, True)),
}


@pytest.mark.parametrize("name", CASES)
def test_every_form_matches_autodiff(name):
    rng, (loss, draw) = np.random.default_rng(0), CASES[name]
    weights = rng.integers(0, 4, ROWS) * 1.0
    loss, y = loss._for_data(draw(rng), weights)
    fit = DataFit(loss, y, weights / weights.sum())
    eta, change = 3 * rng.normal(size=(2, 4, ROWS * max(loss._responses(y), 1)))

    def numbers(fit, eta, change):
        total, residual = fit.total_and_residual(eta)
        found = [total, residual, fit.hessian_times(eta, change), fit.hessian_times(eta[0], change)]
        if fit.loss._has_conjugate:
            found.append(fit.fenchel_gap(eta, 0.7 * residual, total))
        null = fit_null_model(fit, eta[0], not fit.loss._ignores_level)
        return [*found, null.excess, 1 + null.intercept]

    with host_context():
        assert fit.form(eta)
        for got, want in zip(
            numbers(fit, eta, change), jax.jit(numbers)(fit, eta, change), strict=True
        ):
            assert not isinstance(got, jax.Array)
            close(got, want, 1e-11)


@pytest.mark.parametrize("name", ["binomial", "poisson", "multinomial"])
def test_a_dual_point_outside_the_domain_has_no_finite_gap(name):
    loss, draw = CASES[name]
    y = draw(np.random.default_rng(0))
    fit, eta = DataFit(loss, y, np.full(ROWS, 1 / ROWS)), np.zeros((2, y.size))
    with host_context():
        total, residual = fit.total_and_residual(eta)
        gaps = fit.fenchel_gap(eta, residual * np.array([[1], [50]]), total)
    assert abs(gaps[0]) < 1e-14
    assert gaps[1] == np.inf


def test_a_subclass_keeps_its_own_value():
    class Doubled(jp.Gaussian):
        def value(self, y, eta):
            return jnp.square(y - eta)

        def conjugate(self, y, slope):
            return slope * (y + slope / 4)

    X, y = make()
    close(
        jp.fit_path(X, y, loss=Doubled(), lambdas=[0.2]).coef, jp.fit_path(X, y, lambdas=[0.1]).coef
    )
