"""Squared error that turns linear for large residuals."""

import math
from collections.abc import Iterator
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxpath._input.arrays import as_scalar
from jaxpath._linalg.special import special
from jaxpath._losses.base import Loss
from jaxpath._runtime.backend import Array, epsilon, namespace

_DISPERSION_STEPS = 8  # each gains about a digit, and the likelihood is flat at its peak


class Huber(Loss):
    """r^2 / 2 for residuals up to `delta`, in the units of y, and linear beyond.

    Args:
        delta: the size of residual at which the loss turns linear.

    Example:
        ```python
        path = jp.fit_path(X, y, loss=jp.Huber(1.0), n_lambdas=4)
        ```
    """

    delta: Array = eqx.field(default=1.0, converter=as_scalar)

    max_curvature: ClassVar[float] = 1.0
    convex: ClassVar[bool] = True

    def value(self, y: Array, eta: Array) -> Array:
        r = y - eta
        return jnp.where(abs(r) <= self.delta, r**2 / 2, self.delta * (abs(r) - self.delta / 2))

    def conjugate(self, y: Array, slope: Array) -> Array:
        inside = abs(slope) <= self.delta * (1 + 256 * epsilon(slope))
        return jnp.where(inside, slope * (y + slope / 2), jnp.inf)

    def fenchel_gaps(self, y: Array, eta: Array, slope: Array) -> Array:
        return super().fenchel_gaps(y - eta, 0 * eta, slope)  # no cancellation when y is large

    def deviance_in_criteria(self, y: Array, weights: Array, total: Array, n: Array) -> Array:
        # The density is exp(-loss / dispersion) over its area: normal, with exponential tails.
        xp = namespace(total)
        total = xp.maximum(total, np.finfo(total.dtype).tiny)

        def areas(dispersion: Array) -> tuple[Array, Array]:
            corner = self.delta / xp.sqrt(2 * dispersion)
            middle = xp.sqrt(2 * math.pi * dispersion) * special(corner).erf(corner)
            return middle, 2 * dispersion / self.delta * xp.exp(-(corner**2))

        dispersion = total
        for _ in range(_DISPERSION_STEPS):  # to the one under which the expected loss is `total`
            middle, tails = areas(dispersion)
            dispersion = total * (middle + tails) / (middle / 2 + tails)
        return 2 * n * (total / dispersion + xp.log(sum(areas(dispersion))))

    def find_faults(self, y: Array, weights: Array, intercept: bool) -> Iterator[tuple[Array, str]]:
        yield (
            np.True_ ^ ((self.delta > 0) & (self.delta < np.inf)),
            "delta must be positive and finite",
        )
