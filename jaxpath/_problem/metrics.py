"""The Hessian of the loss in the linear predictors, in the form that suits the loss."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpath._linalg.backend import Array, Held, in_chunks, kernel, namespace, on_host
from jaxpath._linalg.hessian import Metric
from jaxpath._linalg.stacked import AnyDesign
from jaxpath._problem.datafit import DataFit, loss_kernel

_CHUNK = 64  # columns for each call of a loss that couples its rows


class Diagonal(NamedTuple):
    """For a loss that is a sum over single predictors."""

    diagonal: Array

    def times(self, change: Array) -> Array:
        return self.diagonal * change

    def gram(self, design: AnyDesign) -> Array:
        return design.gram(self.diagonal)


class RowBlocks(NamedTuple):
    """For a loss that couples the predictors within a row, as a softmax does."""

    blocks: Array  # (m, m, n)

    @property
    def diagonal(self) -> Array:
        return self.blocks.diagonal().T.ravel()

    def times(self, change: Array) -> Array:
        return _block_product(self.blocks, change)

    def gram(self, design: AnyDesign) -> Array:
        return design.gram(self.blocks)


class Coupled(NamedTuple):
    """For a loss that couples its rows, as Cox's does: products by autodiff at one predictor."""

    fit: Held  # a DataFit
    eta: Array
    damping: Array
    diagonal: Array

    def times(self, change: Array) -> Array:
        return _coupled_product(self, change)

    def gram(self, design: AnyDesign) -> Array:
        def columns(units: Array) -> Array:
            return design.correlate(self.times(design.times(units)))

        units = namespace(self.eta).eye(design.shape[1], dtype=self.eta.dtype)
        gram = in_chunks(columns, units, _CHUNK)
        return (gram + gram.T) / 2


@kernel
def _block_product(blocks: Array, change: Array) -> Array:
    by_response = change.reshape(-1, *blocks.shape[1:])
    return (blocks * by_response[:, None]).sum(axis=2).reshape(change.shape)


@kernel
def _coupled_product(metric: Coupled, change: Array) -> Array:
    product = jnp.vectorize(
        lambda row: metric.fit.tree.hessian_times(metric.eta, row), signature="(n)->(n)"
    )
    return product(change) + metric.damping * metric.fit.tree.weights_like(change) * change


@loss_kernel
def metric_at(fit: DataFit, eta: Array) -> Metric:
    """The Hessian at one linear predictor."""
    xp = namespace(eta)
    return shared_metric(fit, eta[None], xp.ones(1, bool), xp.zeros((), eta.dtype))[0]


@loss_kernel
def shared_metric(fit: DataFit, eta: Array, chosen: Array, damping: Array) -> tuple[Metric, Array]:
    """One Hessian to stand for the `chosen` rows of eta, and each row's size relative to it.

    `damping` times the weights is added, for stretches where the loss is flat.
    """
    share, extra = chosen / chosen.sum().astype(eta.dtype), damping * fit.weights_like(eta)
    if fit.loss._coupling == "none":
        xp, curvature = namespace(eta), fit.curvature(eta)
        if not (on_host(curvature) and xp.isfinite(curvature.sum())):
            curvature = xp.where(xp.isfinite(curvature), abs(curvature), 0)
        curvature += extra
        weights, totals = fit.positive(_cautious_mean(curvature, share)), curvature.sum(axis=-1)
        return Diagonal(weights), xp.where(totals > 0, totals / weights.sum(), 1)
    middle, ones = share @ eta, jnp.ones_like(share)
    if fit.loss._coupling == "rows":
        bound = fit.loss._curvature_bound(fit.y, middle, fit.weights)
        return Coupled(Held.of(fit), middle, damping, bound + extra), ones
    n = len(fit.weights)
    m = len(middle) // n
    units = jnp.repeat(jnp.eye(m, dtype=eta.dtype), n, axis=1)
    blocks = jax.vmap(lambda unit: fit.hessian_times(middle, unit) + unit * extra)(units)
    return RowBlocks(blocks.reshape(m, m, n)), ones


def _cautious_mean(curvature: Array, share: Array) -> Array:
    """A harmonic mean is never far above any one row, which keeps dual points in the domain.

    Where the loss is flat for some, as Huber's can be, it would be zero, so the plain mean serves.
    """
    xp, totals = namespace(curvature), curvature.sum(axis=-1)
    least = xp.finfo(curvature.dtype).tiny ** 0.5
    reciprocal = (share * totals) @ (1 / xp.maximum(curvature, least))
    flat = share @ (curvature == 0) > 0
    return xp.where(flat, share @ curvature, (share @ totals) / reciprocal)
