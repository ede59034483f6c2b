"""The loss on the data, and its derivatives in the linear predictor."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpath._linalg.logarithm import with_fast_logs
from jaxpath._losses.base import Loss
from jaxpath._problem.loss_gap import bracketed_gaps
from jaxpath._runtime.backend import Array, constant, epsilon, namespace, row_dot
from jaxpath._runtime.compiling import kernel, row_kernel

T = TypeVar("T")


class Rows(NamedTuple):
    """The loss at some linear predictors, one for each lambda."""

    eta: Array
    loss: Array
    residual: Array


class DataFit(NamedTuple):
    """Predictors are flat, response by response, after any leading axes.

    Methods that evaluate the loss belong inside kernels.
    """

    loss: Loss
    y: Array
    weights: Array  # (n,) they sum to one

    @property
    def is_separable(self) -> bool:
        """Whether the Hessian in the predictors is diagonal."""
        return self.loss.hessian_coupling == "none"

    @property
    def has_any_gap(self) -> bool:
        """Whether `fenchel_gap` is known at any dual point."""
        conjugate = self.loss.has_conjugate or self.loss.has_total_conjugate
        return conjugate or (self.loss.is_convex and self.is_separable)

    def total(self, eta: Array) -> Array:
        """At one predictor."""
        return self.total_exactly_at(self.off_ties(eta))

    def total_exactly_at(self, eta: Array) -> Array:
        return self.loss.weighted_total(self.y, self.by_row(eta), self.weights)

    def off_ties(self, eta: Array) -> Array:
        """Moved up by its own rounding error.

        At a tie, autodiff takes `abs` from the right and `maximum` from both sides. So a smooth
        loss that is written with both gets a wrong slope at exactly 0, where fits start.
        """
        if self.loss.quadratic:
            return eta
        kind = jnp.finfo(eta.dtype)
        return eta + constant(jnp.maximum(kind.eps * abs(eta), kind.tiny**0.25))

    def total_and_residual(self, eta: Array) -> tuple[Array, Array]:
        """The mean loss, and minus its gradient."""
        total, gradient = self.over_points(jax.value_and_grad(self.total), eta)
        return total, -gradient

    def hessian_times(self, eta: Array, change: Array) -> Array:
        """`eta` is one predictor, or one for each change."""
        if eta.ndim < change.ndim:
            return self.over_points(lambda change: self.hessian_times(eta, change), change)
        return self.over_points(
            lambda a, b: jax.jvp(jax.grad(self.total), (a,), (b,))[1], eta, change
        )

    def curvature(self, eta: Array) -> Array:
        """The diagonal of the Hessian, for a loss that couples nothing."""
        return self.hessian_times(eta, jnp.ones_like(eta))

    def saturated(self) -> Array:
        """The mean loss of a perfect fit."""
        return self.loss.saturated_total(self.y, self.weights)

    def fenchel_gap(self, eta: Array, dual: Array, total: Array | None = None) -> Array:
        """The loss's share of the duality gap, with `dual` for the residual; or NaN.

        `total` is the mean loss at eta, if that is known.
        """
        if not self.has_any_gap:
            return jnp.full(eta.shape[:-1], np.nan, eta.dtype)
        if self.loss.has_conjugate:
            return self.over_points(self._gap, eta, dual)
        if self.loss.has_total_conjugate:
            total = self.over_points(self.total, eta) if total is None else total
            return total + self.over_points(self._conjugate, dual) + jnp.vecdot(dual, eta)
        return bracketed_gaps(lambda eta: self.total_and_residual(eta)[1], eta, dual).sum(axis=-1)

    def positive(self, curvature: Array) -> Array:
        """Second derivatives, raised just enough that a step is finite where the loss is flat."""
        xp, eps = namespace(curvature, self.weights), epsilon(curvature)
        typical = curvature.sum(axis=-1, keepdims=True)
        least = xp.where(typical > 0, eps * typical, eps**0.5)
        return xp.maximum(curvature, least * self.weights_like(curvature))

    def size(self, residual: Array) -> Array:
        """A norm of the residual that bounds its product with a column of unit spread."""
        xp = namespace(residual, self.weights)
        return xp.sqrt(
            xp.einsum("...i,...i,i", residual, residual, self._inverse_weights(residual))
        )

    def over_points(self, function: Callable[..., T], *arrays: Array) -> T:
        """`vmap` over every axis but the last."""
        if arrays[0].ndim == 2 and self.loss.hessian_coupling == "rows":
            # Its gathers and running sums then move the values of all points at once.
            results = jax.vmap(function, in_axes=-1, out_axes=-1)(*(a.T for a in arrays))
            return jax.tree.map(jnp.transpose, results)
        for _ in range(arrays[0].ndim - 1):
            function = jax.vmap(function)
        return function(*arrays)

    def by_row(self, eta: Array) -> Array:
        """(n,) or (n, m), as the loss takes it."""
        return eta.reshape(-1, len(self.weights)).T if self.loss.count_responses(self.y) else eta

    def weights_like(self, eta: Array) -> Array:
        responses = eta.shape[-1] // len(self.weights)
        xp = namespace(eta, self.weights)
        return self.weights if responses == 1 else xp.tile(self.weights, responses)

    def _gap(self, eta: Array, dual: Array) -> Array:
        slope = self.by_row(dual * -self._inverse_weights(dual))
        gaps = self.loss.fenchel_gaps(self.y, self.by_row(eta), slope)
        gaps = gaps.reshape(len(gaps), -1).sum(axis=1)
        return self.weights @ jnp.where(self.weights > 0, gaps, 0)

    def _conjugate(self, dual: Array) -> Array:
        return self.loss.total_conjugate(self.y, -dual, self.weights)

    def _inverse_weights(self, like: Array) -> Array:
        weights = self.weights_like(like)
        return 1 / namespace(weights).where(weights > np.finfo(weights.dtype).tiny, weights, 1)


@kernel
def evaluate(fit: DataFit, eta: Array) -> tuple[Array, Array]:
    """The loss and the residual at each linear predictor along the last axis."""
    return fit.total_and_residual(eta)


@row_kernel
def read_rows(shared: tuple[DataFit, Array], product: Array) -> tuple[Array, Array]:
    """`evaluate`, given the fit and the offset, for predictors that lack that offset."""
    fit, offset = shared
    return with_fast_logs(fit.total_and_residual)(product + offset)


@kernel
def scaled_gap(fit: DataFit, eta: Array, dual: Array, scale: Array) -> Array:
    return fit.fenchel_gap(eta, scale[..., None] * dual)


def dual_after_step(
    fit: DataFit, before: Rows, after: Rows, metric: Any, change: Array, push: Array
) -> tuple[Array, Array]:
    """The residual that a model predicts for `change`, and a bound on its Fenchel gap `after`.

    `push` is the metric times `change`. The bound is infinite unless the metric has one, for a loss
    without `has_any_gap`.
    """
    dual = before.residual - push
    if fit.has_any_gap or not fit.loss.sums_log_sum_exps:
        return dual, namespace(dual).full_like(after.loss, np.inf)
    share = metric.step_gap(before.eta, change, push)
    return dual, share + after.loss - before.loss + row_dot(dual, after.eta - before.eta)
