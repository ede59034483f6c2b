"""Losses of the margin s eta, where s is +1 for the label that sorts last and -1 for the other."""

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp

from jaxpath._losses.base import DOMAIN_ROUNDING, Loss, logistic, x_log_x
from jaxpath._losses.labels import encode_two_classes, two_class_faults
from jaxpath._runtime.backend import Array, epsilon


class _Margin(Loss):
    """`value` takes y as 0 or 1, or as -1 or +1."""

    takes_labels: ClassVar[bool] = True

    def encode_y(self, y: Array) -> tuple[Array, Array | None]:
        return encode_two_classes(y, allow_shares=False)

    def find_faults(self, y: Array, weights: Array, intercept: bool) -> Iterator[tuple[Array, str]]:
        return two_class_faults(y, weights)


def _sign(y: Array) -> Array:
    return jnp.where(y > 0, 1, -1).astype(jnp.result_type(y, float))


class Exponential(_Margin):
    """exp(-s eta), the loss of AdaBoost. Its response is the probability of s = +1.

    Example:
        ```python
        path = jp.fit_path(X, labels, loss=jp.Exponential(), n_lambdas=4)
        ```
    """

    convex: ClassVar[bool] = True

    def value(self, y: Array, eta: Array) -> Array:
        return jnp.exp(-_sign(y) * eta)

    def conjugate(self, y: Array, slope: Array) -> Array:
        rate = -_sign(y) * slope
        return x_log_x(rate, 1) - rate

    def mean(self, eta: Array) -> Array:
        return logistic(2 * eta)


class SquaredHinge(_Margin):
    """max(0, 1 - s eta)^2, a smooth support vector machine. Its response is eta.

    Example:
        ```python
        path = jp.fit_path(X, labels, loss=jp.SquaredHinge(), n_lambdas=4)
        ```
    """

    max_curvature: ClassVar[float] = 2.0
    class_boundary: ClassVar[float] = 0.0
    convex: ClassVar[bool] = True

    def value(self, y: Array, eta: Array) -> Array:
        shortfall = 1 - _sign(y) * eta
        return jnp.where(shortfall > 0, shortfall, 0) ** 2

    def conjugate(self, y: Array, slope: Array) -> Array:
        along = _sign(y) * slope
        return jnp.where(along <= 256 * epsilon(along), along + along**2 / 4, jnp.inf)


class Hinge(_Margin):
    """max(0, 1 - s eta), the support vector machine, fitted exactly. Its response is eta.

    Example:
        ```python
        path = jp.fit_path(X, labels, loss=jp.Hinge(), lambdas=[0.02])
        ```
    """

    class_boundary: ClassVar[float] = 0.0

    def value(self, y: Array, eta: Array) -> Array:
        shortfall = 1 - _sign(y) * eta
        return jnp.where(shortfall > 0, shortfall, 0)

    def prox(self, y: Array, eta: Array, strength: Array) -> Array:
        sign = _sign(y)
        short = sign * eta + strength < 1
        return jnp.where(sign * eta > 1, eta, jnp.where(short, eta + sign * strength, sign))

    def conjugate(self, y: Array, slope: Array) -> Array:
        along = _sign(y) * slope
        return jnp.where(abs(along + 0.5) <= 0.5 + DOMAIN_ROUNDING * epsilon(along), along, jnp.inf)
