"""Users' losses that are nearly straight, that level off, or that curve down."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import close
from scipy import optimize

import jaxpath as jp

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 12))
y = X[:, :5].sum(axis=1) + RNG.standard_t(3, 60)


def log_cosh(y, eta):
    return jnp.logaddexp(y - eta, eta - y) - np.log(2)


def plain_log_cosh(y, eta):
    """It overflows where a search overshoots."""
    return jnp.log(jnp.cosh(y - eta))


def tukey(y, eta):
    return 1 - jnp.maximum(1 - ((y - eta) / 6) ** 2, 0) ** 3


def cauchy(y, eta):
    return jnp.log1p((y - eta) ** 2)


@pytest.mark.parametrize(("loss", "scale"), [(log_cosh, 300), (plain_log_cosh, 20), (tukey, 1)])
def test_a_perfect_fit_is_found_however_far_y_is_from_zero(loss, scale):
    """Each is zero at best, so the deviance ratio is the share of the loss that is gone."""
    path = jp.fit_path(X, scale * y, loss=loss, n_lambdas=6, lambda_min_ratio=0.05)
    losses = path.objective - path.lambdas * path.penalty_value
    assert len(path.lambdas) == 6
    close(path.deviance_ratio, 1 - losses / losses[0], 1e-8)


def cross_entropy(y, eta):
    """As textbooks write it, which gives NaN once the probability rounds to 0 or 1."""
    return -y * jnp.log(jax.nn.sigmoid(eta)) - (1 - y) * jnp.log(1 - jax.nn.sigmoid(eta))


@pytest.mark.parametrize("loss", [cross_entropy, jp.convex(cross_entropy)], ids=["plain", "marked"])
def test_or_where_the_formula_overflows(loss):
    options = {"n_lambdas": 6, "lambda_min_ratio": 0.05, "tol": 1e-10}
    ours, theirs = (jp.fit_path(X, 1.0 * (y > 0), loss=f, **options) for f in ("binomial", loss))
    close(theirs.deviance_ratio, ours.deviance_ratio, 1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_a_loss_that_curves_down_is_not_taken_to_fall_without_end(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(40, 3))
    y = X.sum(axis=1) + rng.standard_t(1, 40)
    path = jp.fit_path(X, y, loss=cauchy, lambdas=[0], tol=1e-10)
    found = np.r_[path.intercept, path.coef[0]]
    best = optimize.least_squares(
        lambda b: y - b[0] - X @ b[1:], found, loss="cauchy", xtol=1e-14, ftol=1e-14, gtol=1e-14
    )
    close(found, best.x, 1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_mcp_is_stationary_where_few_rows_of_the_huber_loss_curve(seed):
    rng = np.random.default_rng(seed)
    wide = np.c_[X, rng.normal(size=(60, 36))] + rng.normal(size=(60, 1))
    options = {"loss": jp.Huber(0.1), "penalty": jp.MCP(3.0), "standardize": False}
    path = jp.fit_path(wide, y, n_lambdas=5, lambda_min_ratio=0.05, **options)
    scores = np.clip(y - path.predict(wide), -0.1, 0.1) @ wide / 60
    slopes = np.maximum(path.lambdas[:, None] - abs(path.coef) / 3, 0)
    assert (abs(scores - np.sign(path.coef) * slopes) <= slopes * (path.coef == 0) + 1e-8).all()
