"""Counts with a log link."""

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp

from jaxpath._linalg.special import special
from jaxpath._losses.base import Loss, x_log_x
from jaxpath._runtime.backend import Array, namespace


class LogLink(Loss):
    """A loss whose mean is exp(eta)."""

    ratio: ClassVar[str | None] = "rate_ratio"

    def mean(self, eta: Array) -> Array:
        return namespace(eta).exp(eta)

    def find_faults(self, y: Array, weights: Array, intercept: bool) -> Iterator[tuple[Array, str]]:
        yield y < 0, f"y must not be negative for the {type(self).__name__} loss"
        if intercept:
            yield weights @ y == 0, "y is all zero, so the intercept has no finite value"


class Poisson(LogLink):
    """exp(eta) - y eta, for counts or rates that are not negative.

    Example:
        ```python
        path = jp.fit_path(X, counts, loss=jp.Poisson(), n_lambdas=4)
        ```
    """

    convex: ClassVar[bool] = True
    is_likelihood: ClassVar[bool] = True

    def value(self, y: Array, eta: Array) -> Array:
        return jnp.exp(eta) - y * eta

    def conjugate(self, y: Array, slope: Array) -> Array:
        rate = y + slope
        return x_log_x(rate, jnp.mean(y)) - rate

    def deviance_in_criteria(self, y: Array, weights: Array, total: Array, n: Array) -> Array:
        return 2 * n * (total + weights @ special(y).gammaln(y + 1))
