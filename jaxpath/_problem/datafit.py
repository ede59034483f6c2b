"""The loss on the data, and its derivatives in the linear predictor."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpath._linalg.backend import Array, epsilon, kernel
from jaxpath._losses.base import Loss


class DataFit(NamedTuple):
    """Methods take one linear predictor, and belong inside kernels."""

    loss: Loss
    y: Array
    weights: Array  # they sum to one

    def total(self, eta: Array) -> Array:
        return self.loss._total(self.y, eta, self.weights)

    def total_and_residual(self, eta: Array) -> tuple[Array, Array]:
        """The mean loss, and minus its gradient."""
        total, gradient = jax.value_and_grad(self.total)(eta)
        return total, -gradient

    def curvature(self, eta: Array) -> Array:
        """Second derivatives, kept positive so that flat or concave stretches give a finite step."""
        exact = self.loss._curvature(self.y, eta, self.weights)
        if self.loss.quadratic:
            return exact
        exact = jnp.where(jnp.isfinite(exact), abs(exact), 0)
        typical = exact.sum()
        return jnp.maximum(exact, self.weights * jnp.where(typical > 0, epsilon(eta) * typical, 1))

    def fenchel_gap(self, eta: Array, dual: Array) -> Array:
        """The loss's share of the duality gap, with `dual` in place of the residual."""
        if not self.loss._has_conjugate:
            return jnp.full((), jnp.nan, eta.dtype)
        counted = self.weights > 0
        gaps = self.loss._fenchel_gap(self.y, eta, -dual / jnp.where(counted, self.weights, 1))
        return self.weights @ jnp.where(counted, gaps, 0)

    def size(self, residual: Array) -> Array:
        """A norm of the residual that bounds its product with a column of unit spread."""
        return jnp.sqrt((residual**2 / jnp.where(self.weights > 0, self.weights, 1)).sum())


@kernel
def expand(fit: DataFit, eta: Array) -> tuple[Array, Array, Array]:
    """The loss, residual and curvature at one linear predictor."""
    return *fit.total_and_residual(eta), fit.curvature(eta)
