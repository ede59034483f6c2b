"""The loss on the data, and its derivatives in the linear predictor."""

import functools
from collections.abc import Callable
from typing import Concatenate, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpath._linalg.backend import Array, epsilon, is_traced, namespace, on_host
from jaxpath._linalg.compiling import kernel
from jaxpath._linalg.hessian import level_rows
from jaxpath._losses.base import Loss
from jaxpath._losses.closed_forms.base import ClosedForm
from jaxpath._losses.closed_forms.catalogue import closed_form

T = TypeVar("T")
P = ParamSpec("P")


class DataFit(NamedTuple):
    """Predictors are flat, response by response. Methods belong inside kernels.

    Those that a `loss_kernel` may call take any leading axes, and NumPy's arrays.
    """

    loss: Loss
    y: Array
    weights: Array  # (n,) they sum to one

    def form(self, *arrays: Array) -> ClosedForm | None:
        """The loss in NumPy, if it has such a form and the arrays are all NumPy's."""
        return closed_form(*self) if on_host(self.y, self.weights, *arrays) else None

    def total(self, eta: Array) -> Array:
        """At one predictor."""
        eta = eta if self.loss.quadratic else _off_ties(eta)
        return self.loss._total(self.y, self.by_row(eta), self.weights)

    def total_and_residual(self, eta: Array) -> tuple[Array, Array]:
        """The mean loss, and minus its gradient."""
        if form := self.form(eta):
            return form.total_and_residual(eta)
        total, gradient = _over_rows(jax.value_and_grad(self.total), eta)
        return total, -gradient

    def at_start(self, eta: Array) -> tuple[Array, Array]:
        """`total_and_residual` at one predictor, where leaving a tie must not hide a pole."""
        total, residual = self.total_and_residual(eta)
        if self.loss.quadratic or self.form(eta):
            return total, residual
        exact, gradient = jax.value_and_grad(
            lambda eta: self.loss._total(self.y, self.by_row(eta), self.weights)
        )(jax.lax.stop_gradient(eta))
        exact, gradient = jax.lax.stop_gradient((exact, gradient))
        pole = ~jnp.isfinite(exact) | jnp.isinf(gradient).any()
        return jnp.where(pole, exact, total), jnp.where(pole, -gradient, residual)

    def hessian_times(self, eta: Array, change: Array) -> Array:
        """`eta` is one predictor, or one for each change."""
        if form := self.form(eta, change):
            return form.hessian_times(eta, change)
        if eta.ndim < change.ndim:
            return jax.vmap(lambda change: self.hessian_times(eta, change))(change)
        return _over_rows(lambda a, b: jax.jvp(jax.grad(self.total), (a,), (b,))[1], eta, change)

    def curvature(self, eta: Array) -> Array:
        """The diagonal of the Hessian, for a loss that couples nothing."""
        if form := self.form(eta):
            return form.hessian_times(eta, 1.0)
        return self.hessian_times(eta, jnp.ones_like(eta))

    def level_products(self, eta: Array) -> tuple[Array, Array]:
        """At one predictor: what each intercept adds to it, and the Hessian times that."""
        units = level_rows(eta, len(eta) // len(self.weights))
        return units, self.hessian_times(eta, units)

    def saturated(self) -> Array:
        """The mean loss of a perfect fit."""
        form = self.form()
        return form.saturated() if form else self.loss._saturated(self.y, self.weights)

    def fenchel_gap(self, eta: Array, dual: Array, total: Array) -> Array:
        """The share of the duality gap of a loss that is `total`, with `dual` for the residual."""
        if not self.loss._has_conjugate:
            return namespace(eta).full(eta.shape[:-1], np.nan, eta.dtype)
        form = self.form(eta, dual)
        return form.fenchel_gap(eta, dual, total) if form else _over_rows(self._gap, eta, dual)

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

    def _gap(self, eta: Array, dual: Array) -> Array:
        slope = self.by_row(dual * -self._inverse_weights(dual))
        gaps = self.loss._fenchel_gap(self.y, self.by_row(eta), slope)
        gaps = gaps.reshape(len(gaps), -1).sum(axis=1)
        return self.weights @ jnp.where(self.weights > 0, gaps, 0)

    def _inverse_weights(self, like: Array) -> Array:
        weights = self.weights_like(like)
        return 1 / namespace(weights).where(weights > np.finfo(weights.dtype).tiny, weights, 1)


def _off_ties(eta: Array) -> Array:
    """Moved up by its own rounding error.

    At a tie, autodiff takes `abs` from the right and `maximum` from both sides. So a smooth loss
    that is written with both gets a wrong slope at exactly 0, where fits start.
    """
    kind = jnp.finfo(eta.dtype)
    return eta + jax.lax.stop_gradient(jnp.maximum(kind.eps * abs(eta), kind.tiny**0.25))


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
        direct = fit.form() and not is_traced((args, kwargs))
        return (function if direct else compiled)(fit, *args, **kwargs)

    return call


@loss_kernel
def evaluate(fit: DataFit, eta: Array) -> tuple[Array, Array]:
    """The loss and the residual at each linear predictor along the last axis."""
    return fit.total_and_residual(eta)
