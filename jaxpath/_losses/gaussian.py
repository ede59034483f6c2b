"""Squared error."""

import math
from typing import ClassVar

from jaxpath._linalg.backend import Array, namespace
from jaxpath._losses.base import Loss


class Gaussian(Loss):
    """(y - eta)^2 / 2. A y of shape (n, m) holds several responses."""

    quadratic: ClassVar[bool] = True
    max_curvature: ClassVar[float] = 1.0
    _takes_columns: ClassVar[bool] = True

    def value(self, y: Array, eta: Array) -> Array:
        return (y - eta) ** 2 / 2

    def conjugate(self, y: Array, slope: Array) -> Array:
        return slope * (y + slope / 2)

    def _fenchel_gap(self, y: Array, eta: Array, slope: Array) -> Array:
        return (eta - y - slope) ** 2 / 2  # the same sum, free of cancellation when y is large

    def _deviance_in_criteria(self, y: Array, weights: Array, total: Array, n: Array) -> Array:
        # The variance is unknown, so it takes its best value, twice the mean loss.
        m = y.size // len(y)
        return n * m * (namespace(total).log(4 * math.pi * total / m) + 1)
