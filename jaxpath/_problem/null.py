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
    noise: Array  # the size of the residual, and of what rounding adds to it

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
    noise = fit.noise(residual) + fit.noise(fit.curvature(eta) * eta)
    return NullModel(level, loss, saturated, residual, noise)
