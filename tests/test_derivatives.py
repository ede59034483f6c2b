"""Derivatives of paths, against differences of fits on the host."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import PLAIN, close, make

import jaxpath as jp
from jaxpath._problem import implicit

pytestmark = pytest.mark.usefixtures("x64")


def summary(path):
    return (
        jnp.sin(path.coef).sum()
        + path.intercept.sum()
        + path.objective.sum()
        + path.lambdas.sum()
        + path.deviance_ratio.sum()
    )


def check_gradient(fit, inputs):
    """Each input in a random direction of its own. Differences use NumPy input, so no tracing."""
    gradient, rng = jax.jit(jax.grad(lambda v: summary(fit(**v))))(inputs), np.random.default_rng(0)
    for name, value in inputs.items():
        direction = np.where(np.isfinite(value), value, 0) * rng.normal(size=np.shape(value))
        up, down = (summary(fit(**inputs | {name: value + h * direction})) for h in (1e-5, -1e-5))
        assert np.isfinite(gradient[name]).all()
        want = pytest.approx(float(up - down) / 2e-5, rel=2e-3)
        assert np.sum(gradient[name] * direction) == want, name


def test_every_input_of_a_wide_curved_fit_on_the_default_grid():
    X, y = make("poisson", 20, 60)
    X[:, 4] = 0
    factors = np.r_[0, np.inf, np.linspace(0.5, 2, 58)]

    def fit(X, y, weights, offset, factors, ratio, theta):
        options = {"weights": weights, "offset": offset, "n_lambdas": 3, "lambda_min_ratio": 0.2}
        loss, penalty = jp.NegativeBinomial(theta), jp.ElasticNet(ratio, factors=factors)
        return jp.fit_path(X, y, loss=loss, penalty=penalty, tol=1e-15, throw=False, **options)

    data = {"X": X, "y": y, "weights": 1.0 + np.arange(20) % 3, "offset": X[:, 9] / 9}
    check_gradient(fit, data | {"factors": factors, "ratio": 0.7, "theta": 3.0})


def test_groups():
    X, y = make()

    def fit(X, lambdas, factors):
        penalty = jp.SparseGroupLasso([0, 1, 0, 2, 2, 3, 3, 3], 0.3, factors)
        return jp.fit_path(X, y, penalty=penalty, lambdas=lambdas, tol=1e-15, throw=False)

    check_gradient(fit, {"X": X, "lambdas": np.array([0.1, 0.3]), "factors": np.arange(1.0, 5)})


def test_sorted_l1_whose_ties_hold_more_coefficients_than_there_are_rows():
    X, y = make("gaussian", 12, 40)
    X = X + 2 * y[:, None]
    inputs = {"X": X, "y": y, "lambdas": np.array([0.03, 0.1]), "weights": np.linspace(3, 1, 40)}

    def fit(X, y, lambdas, weights):
        return jp.fit_path(
            X, y, penalty=jp.SortedL1(weights), lambdas=lambdas, tol=1e-15, throw=False
        )

    found = fit(**inputs)
    assert (found.coef != 0).sum(axis=1).max() > len(X) > found.df.max()
    check_gradient(fit, inputs)


@pytest.mark.sample(1)
@pytest.mark.parametrize("penalty", [jp.ElasticNet(0.5), jp.Lasso()])
def test_norms_that_bind_and_one_that_does_not(penalty):
    X, y = make("binomial", 60, 5)

    def fit(X, norms):
        options = {"loss": "binomial", "penalty": penalty, "tol": 1e-15, "throw": False}
        return jp.fit_path(X, y, norms=norms, **options)

    inputs = {"X": X, "norms": np.array([0.9, 0, 0.3, 100])}
    assert (fit(**inputs).lambdas > 0).tolist() == [True, True, True, False]
    check_gradient(fit, inputs)


def test_second_derivatives_with_a_bound():
    X, y = make()

    def total(t):
        path = jp.fit_path(
            X + t * X**2, y, lambdas=[0.05 + t], upper=0.1 + t, tol=1e-15, throw=False
        )
        return summary(path)

    slope, bend = jax.jit(lambda t: jax.jvp(jax.grad(total), (t,), (1.0,)))(0.0)
    down, level, up = (float(total(t)) for t in (-1e-4, 0.0, 1e-4))
    assert slope == pytest.approx((up - down) / 2e-4, rel=1e-5)
    assert bend == pytest.approx((up - 2 * level + down) / 1e-8, rel=1e-4)


def test_an_objective_that_closes_over_the_variable():
    def end(target):
        path = jp.follow_path(lambda b: ((b - target) ** 2).sum() / 2, np.zeros(2), lambdas=[3.0])
        return path.coef.sum()  # 2 target / (1 + 3)

    assert jax.jit(jax.grad(end))(1.5) == pytest.approx(0.5)


@pytest.mark.parametrize(
    "options", [{"solver": jp.Stagewise(0.1, 3)}, {"penalty": jp.GroupLasso(norm=np.inf)}]
)
def test_what_is_not_differentiable_raises(options):
    X, y = make()
    with pytest.raises(NotImplementedError, match="cannot be differentiated"):
        jax.eval_shape(jax.grad(lambda y: jp.fit_path(X, y, **options).coef.sum()), y)


@pytest.mark.parametrize("ridge", [0, 0.5])
def test_on_orthogonal_columns_the_preconditioner_alone_gives_the_derivative(ridge, monkeypatch):
    monkeypatch.setattr(implicit, "_solve", lambda _, right, approximate, tol: approximate(right))
    rng, lambdas = np.random.default_rng(0), np.geomspace(0.4, 0.01, 30)
    X, y = np.linalg.qr(rng.normal(size=(40, 12)))[0] * 40**0.5, rng.normal(size=40)
    penalty = jp.GroupLasso(np.arange(12) // 3, factors=1.0) + ridge * jp.Ridge()
    options = {"penalty": penalty, "lambdas": lambdas, "tol": 1e-13, **PLAIN}

    def shrunk(y):
        scores, lam = (y @ X / 40).reshape(4, 3), lambdas[:, None, None]
        kept = jnp.maximum(1 - lam / jnp.linalg.norm(scores, axis=1, keepdims=True)[None], 0)
        return jnp.sin(scores[None] * kept / (1 + ridge * lam)).sum()

    got = jax.jit(jax.grad(lambda y: jnp.sin(jp.fit_path(X, y, **options).coef).sum()))(y)
    close(got, jax.grad(shrunk)(y))


@pytest.mark.parametrize("shape", [(80, 30), (20, 90)])
def test_at_the_default_tol_a_gradient_is_about_as_exact_as_the_coefficients(shape):
    (X, y), groups = make("gaussian", *shape), jp.GroupLasso(np.arange(shape[1]) // 3)
    options = {"penalty": groups, "lambdas": np.geomspace(0.5, 0.02, 30)}

    def size(y, tol):
        return jnp.sin(jp.fit_path(X, y, tol=tol, **options).coef).sum()

    gradient = jax.jit(jax.grad(size))
    close(gradient(y, 1e-7), gradient(y, 1e-14), 3e-4)
