"""Every output against every input, with inputs at the edges of their ranges."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import make

import jaxpath as jp

pytestmark = pytest.mark.usefixtures("x64")

FIELDS = ("coef", "intercept", "objective", "penalty_value", "deviance_ratio", "df", "aic", "bic")
EXACT = {"tol": 1e-15, "throw": False, "solver": jp.ProximalGradient()}  # the least to compile
STEP = 1e-5


def outputs(path, X, at):
    between = path.at(at)
    found = {name: getattr(path, name) for name in FIELDS}
    return found | {"predict": path.predict(X, at=at), "bic between": between.bic}


def sweep(fit, inputs):
    """Each input moves away from zero, so differences are one-sided. They are taken on the host."""
    rng = np.random.default_rng(0)
    directions = {name: rng.uniform(0.2, 1, np.shape(value)) for name, value in inputs.items()}

    def summaries(moves):
        found = fit(**{name: inputs[name] + moves[name] * directions[name] for name in inputs})
        return {name: jnp.ravel(a) @ np.cos(np.arange(a.size)) for name, a in found.items()}

    still = dict.fromkeys(inputs, 0.0)
    slopes, here, wrong = jax.jit(jax.jacrev(summaries))(still), summaries(still), []
    for name in inputs:
        near, far = (summaries(still | {name: step}) for step in (STEP, 2 * STEP))
        for output, value in here.items():
            got = float(slopes[output][name])
            want = float(4 * near[output] - far[output] - 3 * value) / (2 * STEP)
            if got != pytest.approx(want, rel=2e-3, abs=1e-4):
                wrong.append(f"{output} in {name}: {got:.6g} for {want:.6g}")
    assert not wrong, "\n".join(wrong)


def test_wide_ridge_with_a_free_column():
    X, y = make(n=12, p=45)

    def fit(X, y, weights, factors, lambdas, at):
        options = {"penalty": jp.Ridge(factors=factors), "weights": weights, "lambdas": lambdas}
        return outputs(jp.fit_path(X, y, **options, **EXACT), X, at)

    data = {"X": X, "y": y, "weights": 1 + np.arange(12.0) % 4, "factors": np.r_[0, 0, np.ones(43)]}
    sweep(fit, data | {"lambdas": np.array([3.0, 1.0]), "at": 2.0})


def test_slopes_at_every_point_of_the_grid():
    X, y = make()
    path = jp.fit_path(X, y, lambdas=[0.1, 0.3, 0.2])
    low, high, middle = path.predict(X[:1])[:, 0]
    slope = jax.jit(jax.vmap(jax.grad(lambda at: path.predict(X[:1], at=at)[0])))
    want = np.array([middle - low, high - middle, high - middle]) / 0.1
    assert np.asarray(slope(np.array([0.1, 0.2, 0.3]))) == pytest.approx(want)


def test_a_group_factor_of_zero():
    def size(factors):
        return jp.GroupLasso([0, 0, 1], factors).value(jnp.array([3.0, 4, -2]))

    assert jax.jit(jax.grad(size))(np.array([0.0, 1])).tolist() == [5, 2]


@pytest.mark.parametrize(
    ("loss", "y", "step"), [(jp.Tweedie(), 0, 1), (jp.Binomial("cloglog"), 1, -1)]
)
def test_the_slope_of_a_residual_at_the_end_of_the_range_of_y(loss, y, step):
    residual = jax.jit(jax.value_and_grad(lambda y: jax.grad(loss.value, 1)(y, 0.7)))
    (here, slope), (there, _) = residual(1.0 * y), residual(y + step / 2)
    assert slope == pytest.approx((there - here) * 2 * step)  # it is linear in y


def test_an_elastic_net_with_bounds_of_zero():
    X, y = make(n=30)

    def fit(delta, ratio, depth, upper, at):
        options = {"lower": -depth, "upper": upper, "lambdas": [0.2, 0.05]}
        options |= {"loss": jp.Huber(delta), "penalty": jp.ElasticNet(ratio)}
        return outputs(jp.fit_path(X, y, **options, **EXACT), X, at)

    bounds = {"depth": np.zeros(8), "upper": np.r_[0.2, 9, 0, np.full(5, np.inf)]}
    sweep(fit, {"delta": 0.8, "ratio": 0.6, "at": 0.05} | bounds)


def test_second_derivatives_through_a_batch_in_a_loop():
    X, y = make(n=12, p=2)

    def total(lam):
        options = {"penalty": jp.Ridge(), "solver": jp.ProximalGradient(), "tol": 1e-15}
        lambdas = lam * np.ones(1)
        paths = jp.fit_batch(X, np.stack([y, y[::-1]]), lambdas=lambdas, chunk_size=1, **options)
        return (paths.coef**2).sum()

    down, level, up = (total(0.1 + step) for step in (-1e-4, 0.0, 1e-4))
    bend = jax.jit(jax.hessian(total))(0.1)
    assert bend == pytest.approx((up - 2 * level + down) / 1e-8, rel=1e-4)
