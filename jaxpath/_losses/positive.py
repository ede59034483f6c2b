"""More losses with a log link: Gamma, Tweedie and negative binomial."""

import math
from collections.abc import Iterator
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxpath._input.arrays import as_scalar
from jaxpath._linalg.special import log_factorial_excess
from jaxpath._losses.base import x_log_x
from jaxpath._losses.binomial import logistic_loss, split_entropy
from jaxpath._losses.poisson import LogLink
from jaxpath._runtime.backend import Array, epsilon, namespace


class Gamma(LogLink):
    """y exp(-eta) + eta, for positive y.

    Example:
        ```python
        path = jp.fit_path(X, times, loss=jp.Gamma(), n_lambdas=4)
        ```
    """

    convex: ClassVar[bool] = True

    def value(self, y: Array, eta: Array) -> Array:
        return y * jnp.exp(-eta) + eta

    def conjugate(self, y: Array, slope: Array) -> Array:
        return x_log_x(1 - slope, 1) - (1 - slope) * (1 + jnp.log(y))

    def deviance_in_criteria(self, y: Array, weights: Array, total: Array, n: Array) -> Array:
        # The dispersion, which is one over the shape, is taken to be the mean deviance.
        xp = namespace(y, total)
        level = weights @ xp.log(y)
        shape = 1 / xp.maximum(2 * (total - 1 - level), epsilon(total))
        return n * (1 + 2 * (level + log_factorial_excess(shape) - xp.log(shape)))

    def find_faults(self, y: Array, weights: Array, intercept: bool) -> Iterator[tuple[Array, str]]:
        yield y <= 0, "y must be positive for the Gamma loss"


class Tweedie(LogLink):
    """Half the deviance of a y whose variance grows as its mean to the `power`, at least 1.

    From 2 up, y must be positive. Above 2 the loss is not convex, and fits are stationary points.

    Args:
        power: 1 is the Poisson loss, 2 the Gamma, and those between allow exact zeros.

    Example:
        ```python
        path = jp.fit_path(X, counts, loss=jp.Tweedie(1.5), n_lambdas=4)
        ```
    """

    power: Array = eqx.field(default=1.5, converter=as_scalar)

    convex: ClassVar[bool] = True

    def value(self, y: Array, eta: Array) -> Array:
        rest, safe = 2 - self.power, jnp.where(y > 0, y, 1)
        # Each branch sees only its own rows, so that its overflow cannot spoil the other's slope.
        excess, level = jnp.where(y > 0, eta - jnp.log(safe), 0), jnp.where(y > 0, 0, eta)
        positive = safe**rest * (_growth(rest, excess) - _growth(rest - 1, excess))
        zero = jnp.exp(rest * level) / jnp.where(rest > 0, rest, 1)
        return jnp.where(y > 0, positive, zero - y * _growth(rest - 1, level))  # for its slope in y

    def saturated_total(self, y: Array, weights: Array) -> Array:
        return jnp.zeros((), weights.dtype)

    def deviance_in_criteria(self, y: Array, weights: Array, total: Array, n: Array) -> Array:
        # The saddlepoint density at its best dispersion. The chance of a zero needs no factor.
        xp = namespace(y, total)
        positive, level = xp.where(y > 0, weights, 0).sum(), weights @ xp.log(xp.where(y > 0, y, 1))
        dispersion = 2 * xp.maximum(total, 0) / xp.where(positive > 0, positive, 1)
        return n * (positive * (xp.log(2 * math.pi * dispersion) + 1) + self.power * level)

    def find_faults(self, y: Array, weights: Array, intercept: bool) -> Iterator[tuple[Array, str]]:
        yield np.True_ ^ ((self.power >= 1) & (self.power < np.inf)), "power must be at least 1"
        yield (y <= 0) & (self.power >= 2), "y must be positive for a Tweedie power of 2 or more"
        yield from super().find_faults(y, weights, intercept)


def _growth(rate: Array, x: Array) -> Array:
    """(exp(rate x) - 1) / rate, and its limit at a rate of zero."""
    series = x * (1 + rate * x / 2 * (1 + rate * x / 3 * (1 + rate * x / 4)))  # for derivatives
    return jnp.where(rate == 0, series, jnp.expm1(rate * x) / jnp.where(rate == 0, 1, rate))


class NegativeBinomial(LogLink):
    """Half the deviance of counts with variance mean + mean^2 / theta.

    Args:
        theta: positive; a smaller one means more spread.

    Example:
        ```python
        path = jp.fit_path(X, counts, loss=jp.NegativeBinomial(2), n_lambdas=4)
        ```
    """

    theta: Array = eqx.field(default=1.0, converter=as_scalar)

    convex: ClassVar[bool] = True
    is_likelihood: ClassVar[bool] = True

    def value(self, y: Array, eta: Array) -> Array:
        odds = eta - jnp.log(self.theta)
        return logistic_loss(y, self.theta, odds) - split_entropy(y, self.theta)

    def conjugate(self, y: Array, slope: Array) -> Array:
        change = split_entropy(y, self.theta) - split_entropy(y + slope, self.theta - slope)
        return change + slope * jnp.log(self.theta)

    def deviance_in_criteria(self, y: Array, weights: Array, total: Array, n: Array) -> Array:
        theta, excess = self.theta, log_factorial_excess
        perfect = excess(y) + excess(theta) - excess(y + theta) + namespace(y).log1p(y / theta)
        return 2 * n * (total + weights @ perfect)

    def find_faults(self, y: Array, weights: Array, intercept: bool) -> Iterator[tuple[Array, str]]:
        yield (
            np.True_ ^ ((self.theta > 0) & (self.theta < np.inf)),
            "theta must be positive and finite",
        )
        yield from super().find_faults(y, weights, intercept)
