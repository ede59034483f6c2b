"""Any smooth function of some parameters, as the loss of an identity design."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp

from jaxpath._losses.base import Loss
from jaxpath._runtime.backend import Array
from jaxpath._runtime.layout import Layout


class Objective(Loss):
    function: Any
    fixed: Any  # the leaves of the user's pytree that are not parameters
    layout: Layout = eqx.field(static=True)

    hessian_coupling: ClassVar[str] = "rows"
    may_have_many_minima: ClassVar[bool] = True  # for all that is known

    def value(self, y: Array, eta: Array) -> Array:
        return self.function(eqx.combine(self.layout.unflatten(eta), self.fixed))

    def weighted_total(self, y: Array, eta: Array, weights: Array) -> Array:
        return self.value(y, eta)

    def saturated_total(self, y: Array, weights: Array) -> Array:
        return jnp.full((), jnp.nan, weights.dtype)
