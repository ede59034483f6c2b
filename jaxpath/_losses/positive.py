"""More losses with a log link: Gamma, Tweedie and negative binomial."""

from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxpath._linalg.arrays import as_scalar
from jaxpath._linalg.backend import Array, epsilon
from jaxpath._losses.base import x_log_x
from jaxpath._losses.binomial import logistic_loss
from jaxpath._losses.poisson import LogLink


class Gamma(LogLink):
    """y exp(-eta) + eta, for positive y."""

    def value(self, y: Array, eta: Array) -> Array:
        return y * jnp.exp(-eta) + eta

    def conjugate(self, y: Array, slope: Array) -> Array:
        return x_log_x(1 - slope, 1) - (1 - slope) * (1 + jnp.log(y))

    def _faults(self, y: Array, weights: Array, intercept: bool) -> Iterator[tuple[Array, str]]:
        yield y <= 0, "y must be positive for the Gamma loss"


class Tweedie(LogLink):
    """Half the deviance of a y whose variance grows as its mean to the `power`, at least 1.

    From 2 up, y must be positive. Above 2 the loss is not convex, and fits are stationary points.
    """

    power: Array = eqx.field(default=1.5, converter=as_scalar)

    def value(self, y: Array, eta: Array) -> Array:
        rest, safe = 2 - self.power, jnp.where(y > 0, y, 1)
        excess = eta - jnp.log(safe)
        positive = safe**rest * (_growth(rest, excess) - _growth(rest - 1, excess))
        return jnp.where(y > 0, positive, jnp.exp(rest * eta) / jnp.where(rest > 0, rest, 1))

    def _saturated(self, y: Array, weights: Array) -> Array:
        return jnp.zeros((), weights.dtype)

    def _faults(self, y: Array, weights: Array, intercept: bool) -> Iterator[tuple[Array, str]]:
        yield np.True_ ^ ((self.power >= 1) & (self.power < np.inf)), "power must be at least 1"
        yield (y <= 0) & (self.power >= 2), "y must be positive for a Tweedie power of 2 or more"
        yield from super()._faults(y, weights, intercept)


def _growth(rate: Array, x: Array) -> Array:
    """(exp(rate x) - 1) / rate, and its limit at a rate of zero."""
    return jnp.where(
        rate == 0, x + rate * x**2 / 2, jnp.expm1(rate * x) / jnp.where(rate == 0, 1, rate)
    )


class NegativeBinomial(LogLink):
    """Half the deviance of counts with variance mean + mean^2 / theta."""

    theta: Array = eqx.field(default=1.0, converter=as_scalar)

    def value(self, y: Array, eta: Array) -> Array:
        return logistic_loss(y, self.theta, eta - jnp.log(self.theta)) + self._entropy(y, y)

    def conjugate(self, y: Array, slope: Array) -> Array:
        return self._entropy(y, y + slope) - self._entropy(y, y) + slope * jnp.log(self.theta)

    def _entropy(self, y: Array, part: Array) -> Array:
        """Minus the entropy of splitting y + theta into `part` and the rest."""
        total = y + self.theta
        share = part / total
        rest = jnp.where(share < 1, (1 - share) * jnp.log1p(-jnp.where(share < 1, share, 0)), 0)
        return total * (
            x_log_x(share, 1) + jnp.where(share <= 1 + 64 * epsilon(share), rest, jnp.inf)
        )

    def _faults(self, y: Array, weights: Array, intercept: bool) -> Iterator[tuple[Array, str]]:
        yield (
            np.True_ ^ ((self.theta > 0) & (self.theta < np.inf)),
            "theta must be positive and finite",
        )
        yield from super()._faults(y, weights, intercept)
