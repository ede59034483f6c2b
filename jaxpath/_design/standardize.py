"""Column means and spreads, exact for shifted, constant and badly scaled columns."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxpath._design.blocks import Blocks
from jaxpath._design.dense import Dense
from jaxpath._design.design import Design, Matrix
from jaxpath._design.sparse import ColumnStatistics, Sparse
from jaxpath._runtime.backend import Array, constant, namespace, on_host, surely

# Centring after a product loses about log10(1 + (mean / spread)^2) digits.
_LAZY_MEAN_TO_SPREAD = 3.0
SAFE_SPREADS = (1e-100, 1e100)


class Standardized(NamedTuple):
    """A design whose columns are (X - origin) / unit."""

    design: Design
    origin: Array
    unit: Array
    constant: Array  # which columns of X do not vary over the rows that have weight


def standardize(X: Matrix, weights: Array, *, center: bool, scale: bool) -> Standardized:
    """Centre and scale X by `weights` that sum to one. A constant column is not scaled."""
    if isinstance(X, Blocks):
        parts = (standardize(x, weights, center=center, scale=scale) for x in (X.dense, X.sparse))
        return _joined(X, *parts)
    xp, pivot = namespace(weights), None
    if isinstance(X, Sparse):
        level, mean, spread = _sparse_moments(X, weights)
    elif on_host(weights) and (moments := _one_pass_moments(X.array, weights)):
        mean, spread = moments
    else:
        pivot, shift, spread = _two_pass_moments(X, weights)
        mean = pivot + shift
    zero, one = xp.zeros_like(mean), xp.ones_like(mean)
    origin = mean if center else zero
    unit = xp.where(spread > 0, spread, 1) if scale else one
    sizes = constant((xp.hypot(spread, mean - origin) / unit, spread / unit))
    if isinstance(X, Sparse):
        level *= center
        matrix = X if surely((level == 0) & (unit == 1)) else _scaled_entries(X, level, unit)
        design = Design(matrix, matrix.correlate(weights) * center, one, *sizes, weights * center)
    elif pivot is None:
        design = Design(X, origin, unit, *sizes, weights * center)
    elif center:
        copy = X.array - pivot
        copy -= shift
        copy /= unit
        design = Design(Dense(copy), zero, one, *sizes, 0 * weights)
    else:
        design = Design(Dense(X.array / unit) if scale else X, zero, one, *sizes, 0 * weights)
    return Standardized(design, origin, unit, spread == 0)


def _scaled_entries(X: Sparse, level: Array, unit: Array) -> Sparse:
    kept = (X.data != 0) | (level == 0)[X.columns]
    return X.with_data((X.data - level[X.columns]) / unit[X.columns] * kept)


def _joined(X: Blocks, dense: Standardized, sparse: Standardized) -> Standardized:
    blocks: Any = {"dense": dense.design.matrix, "sparse": sparse.design.matrix}
    matrix = dataclasses.replace(X, **blocks)
    per_column = map(X.join, dense.design[1:-1], sparse.design[1:-1])
    design = Design._make([matrix, *per_column, sparse.design.averaging])
    return Standardized._make([design, *map(X.join, dense[1:], sparse[1:])])


def _sparse_moments(X: Sparse, weights: Array) -> tuple[Array, Array, Array]:
    """A level that can be taken from each column's entries without filling it, mean and spread."""
    xp, columns = namespace(weights), ColumnStatistics(X)
    entry_weights = weights[X.rows]
    counted = (entry_weights > 0) & (X.data != 0)
    full = columns.sum(counted.astype(weights.dtype)) == (weights > 0).sum()
    level = xp.where(full, columns.sum(X.data * (X.rows == xp.argmax(weights))), 0)
    entries = (X.data - level[X.columns]) * counted
    peak = constant(columns.max(abs(entries)))
    peak = xp.where(peak > 0, peak, 1)
    entries, entry_weights = entries / peak[X.columns], entry_weights * counted
    mean = columns.sum(entry_weights * entries)
    absent = xp.where(full, 0, xp.maximum(1 - columns.sum(entry_weights), 0))
    variance = columns.sum(entry_weights * (entries - mean[X.columns]) ** 2) + absent * mean**2
    return level, level + peak * mean, peak * _root(variance)


def _one_pass_moments(X: np.ndarray, weights: np.ndarray) -> tuple[Array, Array] | None:
    """Mean and spread without a copy of X, or None if rounding could spoil them."""
    mean = weights @ X
    if weights.min() == weights.max():
        squares = np.einsum("ij,ij->j", X, X) * weights[0]
    else:
        squares = np.einsum("ij,ij,i->j", X, X, weights)
    spread = np.sqrt(squares - mean**2)
    low, high = SAFE_SPREADS
    safe = (abs(mean) <= _LAZY_MEAN_TO_SPREAD * spread) & (spread > low) & (spread < high)
    return (mean, spread) if safe.all() else None


def _two_pass_moments(X: Dense, weights: Array) -> tuple[Array, Array, Array]:
    """One of X's rows, the mean's distance from it, and the spread.

    Taking that row away first turns a constant column into exact zeros.
    """
    xp = namespace(X.array, weights)
    pivot = (xp.arange(len(weights)) == xp.argmax(weights)).astype(weights.dtype) @ X.array

    def sizes(block: Array, some: Array) -> tuple[Array, Array]:
        moved, counted = block - pivot, ((some > 0) / len(weights)).astype(some.dtype)
        return some @ moved, constant(counted @ abs(moved))

    shift, size = X.sum_over_blocks(sizes, weights)
    size = xp.where(size > 0, size, 1)  # a unit in which squares neither overflow nor vanish
    variance = X.sum_over_blocks(lambda b, some: some @ ((b - pivot - shift) / size) ** 2, weights)
    return pivot, shift, size * _root(variance)


def _root(variance: Array) -> Array:
    """With a derivative of zero, not NaN, for a constant column."""
    xp = namespace(variance)
    return xp.where(variance == 0, 0, xp.sqrt(xp.where(variance == 0, 1, variance)))
