"""The loss on the data, and its derivatives in the linear predictor."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpath._linalg.backend import Array, epsilon, kernel
from jaxpath._losses.base import Loss


class DataFit(NamedTuple):
    """Methods take one flat linear predictor, response by response, and belong inside kernels."""

    loss: Loss
    y: Array
    weights: Array  # (n,) they sum to one

    def total(self, eta: Array) -> Array:
        return self.loss._total(self.y, self.by_row(eta), self.weights)

    def total_and_residual(self, eta: Array) -> tuple[Array, Array]:
        """The mean loss, and minus its gradient."""
        total, gradient = jax.value_and_grad(self.total)(eta)
        return total, -gradient

    def hessian_times(self, eta: Array, change: Array) -> Array:
        return jax.jvp(jax.grad(self.total), (eta,), (change,))[1]

    def fenchel_gap(self, eta: Array, dual: Array) -> Array:
        """The loss's share of the duality gap, with `dual` in place of the residual."""
        if not self.loss._has_conjugate:
            return jnp.full((), jnp.nan, eta.dtype)
        gaps = self.loss._fenchel_gap(
            self.y, self.by_row(eta), self.by_row(-self._unweighted(dual))
        )
        return self.weights @ jnp.where(
            self.weights > 0, gaps.reshape(len(gaps), -1).sum(axis=1), 0
        )

    def positive(self, curvature: Array) -> Array:
        """Second derivatives, raised just enough that a step is finite where the loss is flat."""
        typical, eps = curvature.sum(), epsilon(curvature)
        least = jnp.where(typical > 0, eps * typical, eps**0.5)
        return jnp.maximum(curvature, least * self.weights_like(curvature))

    def size(self, residual: Array) -> Array:
        """A norm of the residual that bounds its product with a column of unit spread."""
        return jnp.sqrt(residual @ self._unweighted(residual))

    def by_row(self, eta: Array) -> Array:
        """(n,) or (n, m), as the loss takes it."""
        return eta.reshape(-1, len(self.weights)).T if self.loss._responses(self.y) else eta

    def weights_like(self, eta: Array) -> Array:
        return jnp.tile(self.weights, eta.shape[-1] // len(self.weights))

    def _unweighted(self, residual: Array) -> Array:
        return residual / jnp.where(self.weights_like(residual) > 0, self.weights_like(residual), 1)


@kernel
def evaluate(fit: DataFit, eta: Array) -> tuple[Array, Array]:
    """The loss and the residual at each linear predictor along the last axis."""
    return jnp.vectorize(fit.total_and_residual, signature="(n)->(),(n)")(eta)
