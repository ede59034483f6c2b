"""Logistic regression."""

from collections.abc import Iterator
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp

from jaxpath._linalg.backend import Array, namespace
from jaxpath._linalg.logarithm import log1p_unit
from jaxpath._losses.base import Loss, x_log_x
from jaxpath._losses.labels import encode_two_classes, two_class_faults


class Binomial(Loss):
    """The negative log-likelihood of two labels, or of proportions between 0 and 1.

    The model gives the probability of the label that sorts last.
    """

    link: str = eqx.field(default="logit", static=True)

    max_curvature: ClassVar[float] = 0.25
    _takes_labels: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if self.link != "logit":
            raise ValueError(f"Binomial's link must be 'logit', not {self.link!r}.")

    def value(self, y: Array, eta: Array) -> Array:
        # Each branch is the whole function, so every derivative is right at 0 and in the tails.
        sign = jnp.where(eta > 0, 1, -1).astype(jnp.result_type(eta))
        return log1p_unit(jnp.exp(-sign * eta)) + ((1 + sign) / 2 - y) * eta

    def conjugate(self, y: Array, slope: Array) -> Array:
        return x_log_x(y + slope, 1) + x_log_x((1 - y) - slope, 1)

    def mean(self, eta: Array) -> Array:
        xp = namespace(eta)
        return xp.exp(-xp.logaddexp(0, -eta))

    def _encode(self, y: Array) -> tuple[Array, Array | None]:
        return encode_two_classes(y)

    def _faults(self, y: Array, weights: Array, intercept: bool) -> Iterator[tuple[Array, str]]:
        return two_class_faults(y, weights)
