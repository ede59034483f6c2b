"""Any smooth function of some parameters, as the loss of an identity design."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp

from jaxpath._linalg.backend import Array
from jaxpath._linalg.layout import Layout
from jaxpath._losses.base import Loss


class Objective(Loss):
    function: Any
    fixed: Any  # the leaves of the user's pytree that are not parameters
    layout: Layout = eqx.field(static=True)

    _coupling: ClassVar[str] = "rows"
    _convex: ClassVar[bool] = False  # for all that is known

    def value(self, y: Array, eta: Array) -> Array:
        return self.function(eqx.combine(self.layout.unflatten(eta), self.fixed))

    def _total(self, y: Array, eta: Array, weights: Array) -> Array:
        return self.value(y, eta)

    def _saturated(self, y: Array, weights: Array) -> Array:
        return jnp.full((), jnp.nan, weights.dtype)
