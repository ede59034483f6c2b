"""Squared error."""

import math
from typing import ClassVar

from jaxpath._losses.base import Loss
from jaxpath._runtime.backend import Array, namespace


class Gaussian(Loss):
    """(y - eta)^2 / 2. A y of shape (n, m) holds several responses.

    Example:
        ```python
        path = jp.fit_path(X, np.c_[y, counts], loss=jp.Gaussian())
        ```
    """

    quadratic: ClassVar[bool] = True
    is_squared_error: ClassVar[bool] = True
    max_curvature: ClassVar[float] = 1.0
    takes_columns: ClassVar[bool] = True
    convex: ClassVar[bool] = True

    def value(self, y: Array, eta: Array) -> Array:
        return (y - eta) ** 2 / 2

    def conjugate(self, y: Array, slope: Array) -> Array:
        return slope * (y + slope / 2)

    def fenchel_gaps(self, y: Array, eta: Array, slope: Array) -> Array:
        return (eta - y - slope) ** 2 / 2  # the same sum, free of cancellation when y is large

    def deviance_in_criteria(self, y: Array, weights: Array, total: Array, n: Array) -> Array:
        # The variance is unknown, so it takes its best value, twice the mean loss.
        m = y.size // len(y)
        return n * m * (namespace(total).log(4 * math.pi * total / m) + 1)
