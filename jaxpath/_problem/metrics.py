"""The Hessian of the loss in the linear predictors, in the form that suits the loss."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from jaxpath._design.hessian import Metric
from jaxpath._design.stacked import AnyDesign, is_plain
from jaxpath._linalg.logarithm import with_fast_logs
from jaxpath._problem.datafit import DataFit
from jaxpath._problem.loss_gap import log_sum_exp_gap
from jaxpath._problem.taylor import Taylor, level_changes, taylor
from jaxpath._runtime.backend import (
    WINDOW,
    Array,
    cond,
    namespace,
    on_host,
    rows_with,
    spaced_among,
)
from jaxpath._runtime.chunks import in_chunks
from jaxpath._runtime.compiling import Held, kernel, row_kernel

_SAMPLED = 4  # of the lambdas that share a Hessian, whose curvature is computed
# Columns for each call of a loss that couples its rows. With more, XLA no longer compiles a loop
# over the rows as one piece, and it takes five times as long.
_CHUNK = 20
# A dense copy of a sparse X beats its products up to this many entries for each stored one.
_DENSE_SPEEDUP, _MOST_COPIED = 30, (1 << 20, 1 << 23)  # and the range of the limit on its entries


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
        rows = change.reshape(-1, len(self.eta))
        product = functools.partial(_coupled_product, (self.fit.tree, self.eta, self.damping))
        return in_chunks(product, rows, min(len(rows), _CHUNK)).reshape(change.shape)

    def gram(self, design: AnyDesign) -> Array:
        most = np.clip(_DENSE_SPEEDUP * design.stored, *_MOST_COPIED)
        if is_plain(design, or_within=most):
            columns = design.toarray().T
            gram = self.times(columns) @ columns.T
            return (gram + gram.T) / 2

        def products(units: Array) -> Array:
            return design.correlate(self.times(design.times(units)))

        units = namespace(self.eta).eye(design.shape[1], dtype=self.eta.dtype)
        gram = in_chunks(products, units, _CHUNK)  # so that X is never dense as a whole
        return (gram + gram.T) / 2

    def step_gap(self, eta: Array, change: Array, push: Array) -> Array:
        """A bound on the Fenchel gap at eta of the residual minus `push`, which is H `change`."""
        gap = log_sum_exp_gap(self.fit.tree.weights > 0, self.eta - eta, change, push)
        return namespace(gap).where(self.damping == 0, gap, np.inf)


@row_kernel
def _coupled_product(shared: tuple[DataFit, Array, Array], rows: Array) -> Array:
    fit, eta, damping = shared
    product, extra = jax.linearize(jax.grad(fit.total), eta)[1], damping * fit.weights_like(eta)
    return fit.over_points(product, rows) + extra * rows


def metric_at(fit: DataFit, eta: Array, damping: Array = 0.0) -> Metric:
    """The Hessian at one linear predictor, plus `damping` times the weights."""
    return metric_from(fit, eta, taylor(fit, eta), damping)


def metric_from(fit: DataFit, eta: Array, known: Taylor, damping: Array = 0.0) -> Metric:
    """`metric_at`, given `taylor` there."""
    damping = namespace(eta, damping).asarray(damping, eta.dtype)
    extra, m = damping * fit.weights_like(eta), len(known.products)
    if fit.is_separable:
        return Diagonal(fit.positive(_finite(known.products[0]) + extra))
    if fit.loss.hessian_coupling == "rows":
        bound = fit.loss.curvature_bound(fit.y, known.residual, fit.weights)
        return Coupled(Held.of(fit), eta, damping, bound + extra)
    return RowBlocks((known.products + level_changes(fit, eta) * extra).reshape(m, m, -1))


def block_metric(metric: Metric, block: AnyDesign) -> Metric:
    """For the design of a `Problem.block`: one response's share, or all if that is the whole."""
    n = block.shape[0]
    return metric if n == len(metric.diagonal) else Diagonal(metric.diagonal[:n])


def shared_metric(
    fit: DataFit,
    offset: Array,
    eta: Array,
    chosen: Array,
    damping: Array,
    met: Array = 1.0,
    least: Array = False,
) -> tuple[Metric, Array]:
    """One Hessian to stand for the `chosen` rows of eta, and each row's size relative to it.

    `met` is the rows' sizes as steps have shown them, for losses whose own are dear to compute.
    `damping` times the weights is added, for stretches where the loss is flat. A separable loss
    gets the mean of the rows' curvatures, or if asked, the `least`.
    """
    xp = namespace(eta, chosen)
    if not fit.is_separable:
        share = chosen / chosen.sum().astype(eta.dtype)
        sizes = met / xp.exp(share @ xp.where(chosen, xp.log(met), 0))
        return metric_at(fit, share @ eta + offset, damping), sizes
    rows = spaced_among(chosen, min(_SAMPLED, len(eta)))
    curvature = _curvatures(fit, eta[rows] + offset, len(rows))
    extra = damping * fit.weights_like(eta)

    def lowest() -> Array:
        some = rows_with(chosen)
        each = _curvatures(fit, eta[some] + offset, len(rows))
        return xp.where(chosen[some, None], each, xp.inf).min(axis=0)

    # XLA is several times slower to reduce along the short axis.
    weights = fit.positive(cond(least, lowest, lambda: sum(curvature) / len(rows)) + extra)
    totals = curvature.sum(axis=-1) + extra.sum()
    sizes = xp.where(totals > 0, totals / weights.sum(), 1)
    nearness = 1 / ((xp.arange(len(eta))[:, None] - rows).astype(eta.dtype) ** 2 + 1e-3)
    return Diagonal(weights), nearness @ sizes / nearness.sum(axis=1)


def diagonals_at(fit: DataFit, eta: Array) -> Array:
    """For a separable loss: the diagonal of `metric_at` for each row of eta."""
    return fit.positive(_curvatures(fit, eta, WINDOW))


def _curvatures(fit: DataFit, eta: Array, at_a_time: int) -> Array:
    return in_chunks(functools.partial(_chunk_of_curvatures, fit), eta, at_a_time)


@kernel
def _chunk_of_curvatures(fit: DataFit, eta: Array) -> Array:
    return _finite(with_fast_logs(fit.curvature)(eta))


def _finite(curvature: Array) -> Array:
    xp = namespace(curvature)
    return xp.where(xp.isfinite(curvature), abs(curvature), 0)
