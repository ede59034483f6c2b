"""The pinball loss, whose best constant is a quantile."""

from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxpath._input.arrays import as_scalar
from jaxpath._losses.base import DOMAIN_ROUNDING, Loss
from jaxpath._runtime.backend import Array, epsilon, namespace


class Quantile(Loss):
    """max(level r, (level - 1) r) for the residual r = y - eta. The fit is exact, not smoothed.

    Args:
        level: the share of y that should fall below the fit, strictly between 0 and 1.

    Example:
        ```python
        path = jp.fit_path(X, y, loss=jp.Quantile(0.9), lambdas=[0.02])
        ```
    """

    level: Array = eqx.field(default=0.5, converter=as_scalar)

    def value(self, y: Array, eta: Array) -> Array:
        return jnp.where(y > eta, self.level, self.level - 1) * (y - eta)

    def prox(self, y: Array, eta: Array, strength: Array) -> Array:
        up, down = eta + strength * self.level, eta + strength * (self.level - 1)
        return jnp.where(up < y, up, jnp.where(down > y, down, y))

    def conjugate(self, y: Array, slope: Array) -> Array:
        inside = abs(slope + self.level - 0.5) <= 0.5 + DOMAIN_ROUNDING * epsilon(slope)
        return jnp.where(inside, slope * y, jnp.inf)

    def deviance_in_criteria(self, y: Array, weights: Array, total: Array, n: Array) -> Array:
        # The asymmetric Laplace density, whose best scale is the mean loss.
        return 2 * n * (namespace(total).log(total / (self.level * (1 - self.level))) + 1)

    def find_faults(self, y: Array, weights: Array, intercept: bool) -> Iterator[tuple[Array, str]]:
        inside = (self.level > 0) & (self.level < 1)
        yield np.True_ ^ inside, "level must be strictly between 0 and 1"
