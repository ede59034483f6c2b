"""The Hessian of the loss in the linear predictors, in the form that suits the loss."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpath._design.hessian import Metric
from jaxpath._design.stacked import AnyDesign, is_plain
from jaxpath._problem.datafit import DataFit
from jaxpath._problem.loss_gap import log_sum_exp_gap
from jaxpath._runtime.backend import Array, in_chunks, namespace, on_host
from jaxpath._runtime.compiling import Held, kernel

_SAMPLED = 4  # of the lambdas that share a Hessian, whose curvature is computed
# Columns for each call of a loss that couples its rows. With more, XLA no longer compiles a loop
# over the rows as one piece, and it takes five times as long.
_CHUNK = 20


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
        if is_plain(design):
            columns = design.toarray().T
            gram = in_chunks(self.times, columns, _CHUNK) @ columns.T
            return (gram + gram.T) / 2

        def products(units: Array) -> Array:
            return design.correlate(self.times(design.times(units)))

        units = namespace(self.eta).eye(design.shape[1], dtype=self.eta.dtype)
        gram = in_chunks(products, units, _CHUNK)
        return (gram + gram.T) / 2

    def step_gap(self, eta: Array, change: Array, push: Array) -> Array:
        """A bound on the Fenchel gap at eta of the residual minus `push`, which is H `change`."""
        gap = log_sum_exp_gap(self.fit.tree.weights > 0, self.eta - eta, change, push)
        return namespace(gap).where(self.damping == 0, gap, np.inf)


@kernel
def _coupled_product(fit: DataFit, eta: Array, damping: Array, change: Array) -> Array:
    product, extra = jax.linearize(jax.grad(fit.total), eta)[1], damping * fit.weights_like(eta)
    rows = jax.vmap(lambda row: product(row) + extra * row)(change.reshape(-1, len(eta)))
    return rows.reshape(change.shape)


@kernel
def metric_at(fit: DataFit, eta: Array) -> Metric:
    """The Hessian at one linear predictor."""
    return shared_metric(fit, 0.0, eta[None], jnp.ones(1, bool), jnp.zeros((), eta.dtype))[0]


@kernel
def shared_metric(
    fit: DataFit, offset: Array, eta: Array, chosen: Array, damping: Array, met: Array = 1.0
) -> tuple[Metric, Array]:
    """One Hessian to stand for the `chosen` rows of eta, and each row's size relative to it.

    `met` is the rows' sizes as steps have shown them, for losses whose own are dear to compute.
    `damping` times the weights is added, for stretches where the loss is flat.
    """
    share, extra = chosen / chosen.sum().astype(eta.dtype), damping * fit.weights_like(eta)
    if fit.is_separable:
        places = jnp.linspace(0, 1, min(_SAMPLED, len(eta)), dtype=eta.dtype) * (chosen.sum() - 1)
        rows = (chosen.cumsum() > places.round()[:, None]).argmax(axis=1)
        curvature = fit.curvature(eta[rows] + offset)
        curvature = jnp.where(jnp.isfinite(curvature), abs(curvature), 0) + extra
        weights, totals = fit.positive(curvature.mean(axis=0)), curvature.sum(axis=-1)
        sizes = jnp.where(totals > 0, totals / weights.sum(), 1)
        nearness = 1 / ((jnp.arange(len(eta))[:, None] - rows).astype(eta.dtype) ** 2 + 1e-3)
        return Diagonal(weights), nearness @ sizes / nearness.sum(axis=1)
    middle, sizes = share @ eta + offset, met / jnp.exp(share @ jnp.where(chosen, jnp.log(met), 0))
    if fit.loss.hessian_coupling == "rows":
        bound = fit.loss.curvature_bound(fit.y, fit.total_and_residual(middle)[1], fit.weights)
        return Coupled(Held.of(fit), middle, damping, bound + extra), sizes
    units, blocks = fit.level_products(middle)
    return RowBlocks((blocks + units * extra).reshape(len(units), len(units), -1)), sizes
