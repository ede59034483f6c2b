"""The loss on the data, and its derivatives in the linear predictor."""

import functools
from collections.abc import Callable
from typing import Concatenate, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpath._linalg.backend import Array, epsilon, is_traced, kernel, namespace, on_host
from jaxpath._losses.base import Loss
from jaxpath._losses.closed_forms import ClosedForm, closed_form

T = TypeVar("T")
P = ParamSpec("P")


class DataFit(NamedTuple):
    """Predictors are flat, response by response. Methods belong inside kernels.

    Those that a `loss_kernel` may call take any leading axes, and NumPy's arrays.
    """

    loss: Loss
    y: Array
    weights: Array  # (n,) they sum to one

    def form(self, eta: Array) -> ClosedForm | None:
        """The loss in NumPy, if there is such a form and NumPy can serve."""
        usable = self.y.ndim == 1 and on_host(self.y, self.weights, eta)
        return closed_form(self.loss) if usable else None

    def total(self, eta: Array) -> Array:
        """At one predictor."""
        return self.loss._total(self.y, self.by_row(eta), self.weights)

    def hessian_times(self, eta: Array, change: Array) -> Array:
        """At one predictor."""
        if self.form(eta) and on_host(change):
            return self.curvature(eta) * change
        return jax.jvp(jax.grad(self.total), (eta,), (change,))[1]

    def total_and_residual(self, eta: Array) -> tuple[Array, Array]:
        """The mean loss, and minus its gradient."""
        if form := self.form(eta):
            value, residual = form.value_and_residual(self.y, self._counted(eta))
            residual *= self.weights
            return value @ self.weights, residual
        total, gradient = _over_rows(jax.value_and_grad(self.total), eta)
        return total, -gradient

    def curvature(self, eta: Array) -> Array:
        """The row sums of the Hessian: its diagonal, if the loss couples nothing."""
        if form := self.form(eta):
            return form.curvature(self._counted(eta)) * self.weights
        return _over_rows(lambda eta: self.hessian_times(eta, jnp.ones_like(eta)), eta)

    def saturated(self) -> Array:
        """The mean loss of a perfect fit."""
        if form := self.form(self.y):
            return -form.conjugate(self.y, 0 * self.y) @ self.weights
        return self.loss._saturated(self.y, self.weights)

    def fenchel_gap(self, eta: Array, dual: Array, total: Array | None = None) -> Array:
        """The loss's share of the duality gap, with `dual` in place of the residual.

        `total` is the mean loss at eta, if that is known.
        """
        if not self.loss._has_conjugate:
            return jnp.full(eta.shape[:-1], jnp.nan, eta.dtype)
        if not (form := self.form(eta)):
            return _over_rows(self._fenchel_gap, eta, dual)
        slope = self._counted(dual * -self._inverse_weights(dual))
        if self.loss.quadratic:
            return self.loss._fenchel_gap(self.y, self._counted(eta), slope) @ self.weights
        total = self.total_and_residual(eta)[0] if total is None else total
        return total + form.conjugate(self.y, slope) @ self.weights + np.vecdot(dual, eta)

    def positive(self, curvature: Array) -> Array:
        """Second derivatives, raised just enough that a step is finite where the loss is flat."""
        xp, eps = namespace(curvature, self.weights), epsilon(curvature)
        typical = curvature.sum(axis=-1, keepdims=True)
        least = xp.where(typical > 0, eps * typical, eps**0.5)
        return xp.maximum(curvature, least * self.weights_like(curvature))

    def size(self, residual: Array) -> Array:
        """A norm of the residual that bounds its product with a column of unit spread."""
        xp = namespace(residual, self.weights)
        return xp.sqrt((residual * residual) @ self._inverse_weights(residual))

    def by_row(self, eta: Array) -> Array:
        """(n,) or (n, m), as the loss takes it."""
        return eta.reshape(-1, len(self.weights)).T if self.loss._responses(self.y) else eta

    def weights_like(self, eta: Array) -> Array:
        responses = eta.shape[-1] // len(self.weights)
        xp = namespace(eta, self.weights)
        return self.weights if responses == 1 else xp.tile(self.weights, responses)

    def _fenchel_gap(self, eta: Array, dual: Array) -> Array:
        slope = self.by_row(dual * -self._inverse_weights(dual))
        gaps = self.loss._fenchel_gap(self.y, self.by_row(eta), slope)
        gaps = gaps.reshape(len(gaps), -1).sum(axis=1)
        return self.weights @ jnp.where(self.weights > 0, gaps, 0)

    def _inverse_weights(self, like: Array) -> Array:
        weights = self.weights_like(like)
        return 1 / namespace(weights).where(weights > np.finfo(weights.dtype).tiny, weights, 1)

    def _counted(self, values: np.ndarray) -> np.ndarray:
        """Rows without weight count for nothing, even if they would overflow."""
        return values if self.weights.all() else np.where(self.weights > 0, values, 0)


def _over_rows(function: Callable[..., T], *arrays: Array) -> T:
    for _ in range(arrays[0].ndim - 1):
        function = jax.vmap(function)
    return function(*arrays)


def loss_kernel(
    function: Callable[Concatenate[DataFit, P], T],
) -> Callable[Concatenate[DataFit, P], T]:
    """A `kernel`, but for a loss with a closed form, where NumPy runs it as it stands."""
    compiled = kernel(function)

    @functools.wraps(function)
    def call(fit: DataFit, /, *args: P.args, **kwargs: P.kwargs) -> T:
        direct = fit.form(fit.y) and not is_traced((args, kwargs))
        return (function if direct else compiled)(fit, *args, **kwargs)

    return call


@loss_kernel
def evaluate(fit: DataFit, eta: Array) -> tuple[Array, Array]:
    """The loss and the residual at each linear predictor along the last axis."""
    return fit.total_and_residual(eta)
