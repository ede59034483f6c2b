"""The model without features, against which losses and tolerances are measured."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxpath._linalg.backend import Array, kernel
from jaxpath._linalg.scalar_search import minimize_each
from jaxpath._problem.datafit import DataFit


class NullModel(NamedTuple):
    intercept: Array
    loss: Array
    saturated: Array  # the loss of a perfect fit
    residual: Array
    spread: Array  # the size of the residual
    blur: Array  # how much of it the rounding of eta can cause, in machine epsilons
    magnitude: Array  # the size of the terms that the loss adds up

    @property
    def excess(self) -> Array:
        """Half the mean null deviance."""
        return self.loss - self.saturated


@kernel
def fit_null_model(fit: DataFit, offset: Array, intercept: bool) -> NullModel:
    level = jnp.zeros((), offset.dtype)
    if intercept:
        level = minimize_each(lambda level: fit.total(offset + level), level)
    eta = offset + level
    loss, residual = fit.total_and_residual(eta)
    saturated = jnp.minimum(fit.loss._saturated(fit.y, fit.weights), loss)
    blur = fit.size(fit.curvature(eta) * eta)
    magnitude = (
        abs(loss) + abs(saturated) + (0 if fit.loss.quadratic else abs(residual * eta).sum())
    )
    return NullModel(level, loss, saturated, residual, fit.size(residual), blur, magnitude)
