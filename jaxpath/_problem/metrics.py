"""The Hessian of the loss in the linear predictors, in the form that suits the loss."""

from typing import NamedTuple

import numpy as np

from jaxpath._linalg.backend import Array, in_chunks, namespace, on_host
from jaxpath._linalg.compiling import Held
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
        by_response = change.reshape(-1, *self.blocks.shape[1:])
        if on_host(change, self.blocks):
            return np.einsum("cdn,bdn->bcn", self.blocks, by_response).reshape(change.shape)
        return (self.blocks * by_response[:, None]).sum(axis=2).reshape(change.shape)

    def gram(self, design: AnyDesign) -> Array:
        return design.gram(self.blocks)


class Coupled(NamedTuple):
    """For a loss that couples its rows, as Cox's does: products by autodiff at one predictor."""

    fit: Held  # a DataFit
    eta: Array
    damping: Array
    diagonal: Array

    def times(self, change: Array) -> Array:
        return _coupled_product(self.fit.tree, self.eta, self.damping, change)

    def gram(self, design: AnyDesign) -> Array:
        def columns(units: Array) -> Array:
            return design.correlate(self.times(design.times(units)))

        units = namespace(self.eta).eye(design.shape[1], dtype=self.eta.dtype)
        size = _CHUNK
        if self.fit.tree.form(self.eta):  # nothing compiles, so the chunks can fit exactly
            size = -(-len(units) // -(-2 * len(units) // _CHUNK))
        gram = in_chunks(columns, units, size)
        return (gram + gram.T) / 2


@loss_kernel
def _coupled_product(fit: DataFit, eta: Array, damping: Array, change: Array) -> Array:
    return fit.hessian_times(eta, change) + damping * fit.weights_like(change) * change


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
    middle, ones = share @ eta, namespace(eta).ones_like(share)
    if fit.loss._coupling == "rows":
        bound = fit.loss._curvature_bound(fit.y, fit.total_and_residual(middle)[1], fit.weights)
        return Coupled(Held.of(fit), middle, damping, bound + extra), ones
    units, blocks = fit.level_products(middle)
    return RowBlocks((blocks + units * extra).reshape(len(units), len(units), -1)), ones


def _cautious_mean(curvature: Array, share: Array) -> Array:
    """A harmonic mean is never far above any one row, which keeps dual points in the domain.

    Where the loss is flat for some, as Huber's can be, it would be zero, so the plain mean serves.
    """
    xp, totals = namespace(curvature), curvature.sum(axis=-1)
    least = xp.finfo(curvature.dtype).tiny ** 0.5
    reciprocal = (share * totals) @ (1 / xp.maximum(curvature, least))
    flat = share @ (curvature == 0) > 0
    return xp.where(flat, share @ curvature, (share @ totals) / reciprocal)
