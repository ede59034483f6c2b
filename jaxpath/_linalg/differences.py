"""Differences along chains, grids and graphs."""

import dataclasses
import functools
import math
import numbers
from typing import Any

import jax
import numpy as np

from jaxpath._design.selection import add_copies
from jaxpath._input.arrays import Checks, as_array
from jaxpath._linalg.operators import Blocks, Operator
from jaxpath._linalg.pieces import incidence
from jaxpath._runtime.backend import Array, is_traced, namespace

_STATIC = {"static": True}


def chain(n: int, order: int = 1) -> Operator:
    """Differences along a sequence of n values: `chain(n, order) @ b` is `numpy.diff(b, order)`.

    Order 1 gives the fused lasso, order 2 a piecewise-linear trend, and so on.

    Returns:
        An operator for `GeneralizedLasso` or `denoise`.

    Example:
        ```python
        second_differences = jp.chain(8, order=2) @ X[0]
        ```
    """
    n, order = _count(n, "n"), _count(order, "order")
    if n <= order:
        raise ValueError(f"A chain of order {order} needs more than {order} values, but n is {n}.")
    return Chain(n, order)


def grid(shape: Any) -> Operator:
    """Differences between neighbours along each axis of an array, flattened in C order.

    Returns:
        An operator for `GeneralizedLasso` or `denoise`.

    Example:
        ```python
        differences = jp.grid((2, 4)) @ X[0]
        ```
    """
    sides = [_count(side, "Each side of shape") for side in (shape if np.ndim(shape) else [shape])]
    long = tuple(side for side in sides if side > 1)
    if not long:
        raise ValueError(f"A grid needs at least two cells, but shape is {shape}.")
    return Chain(long[0], 1) if len(long) == 1 else Grid(long)


def graph(edges: Any, n: int) -> Operator:
    """The differences `b[j] - b[i]` for each pair `(i, j)` in `edges`, among nodes 0 to n - 1.

    Returns:
        An operator for `GeneralizedLasso` or `denoise`.

    Example:
        ```python
        differences = jp.graph([[0, 1], [1, 7]], 8) @ X[0]
        ```
    """
    n, pairs = _count(n, "n"), as_array(edges, "edges")
    if is_traced(pairs):
        raise TypeError("edges must be known, not traced; build the graph outside jit and pass it.")
    pairs = np.asarray(pairs)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs):
        raise ValueError(f"edges must be one or more pairs of nodes, but has shape {pairs.shape}.")
    if pairs.dtype.kind not in "iu":
        raise TypeError(f"edges must hold integers, not {pairs.dtype}.")
    checks = Checks()
    checks.refuse((pairs < 0) | (pairs >= n), f"edges must hold nodes from 0 to {n - 1}", pairs)
    checks.refuse(pairs[:, 0] == pairs[:, 1], "edges must not join a node to itself", pairs[:, 0])
    tails, heads = np.array(pairs.T, np.int32, order="C")
    return Graph(tails, heads, float(np.bincount(np.append(tails, heads)).max()), n)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Chain(Operator):
    n: int = dataclasses.field(metadata=_STATIC)
    order: int = dataclasses.field(metadata=_STATIC)

    @property
    def shape(self) -> tuple[int, int]:
        return self.n - self.order, self.n

    @property
    def independent(self) -> bool:
        return True

    @property
    def is_graph(self) -> bool:
        return self.order == 1

    def ends(self) -> tuple[Array, Array]:
        return np.arange(self.n - 1), np.arange(1, self.n)

    def times(self, coef: Array) -> Array:
        return namespace(coef).diff(coef, self.order)

    def correlate(self, dual: Array) -> Array:
        return functools.reduce(_transposed_difference, [-1] * self.order, dual)

    def tosparse(self) -> Any:
        from scipy import sparse

        k = self.order
        stencil = [(-1.0) ** (k - j) * math.comb(k, j) for j in range(k + 1)]
        return sparse.diags_array(stencil, offsets=range(k + 1), shape=self.shape, format="csr")

    def sums(self) -> tuple[Array, Array]:
        return 2.0**self.order, 2.0**self.order


class _Edges(Operator):
    @property
    def is_graph(self) -> bool:
        return True

    def tosparse(self) -> Any:
        return incidence(*self.ends(), self.shape[1])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Grid(_Edges):
    sides: tuple[int, ...] = dataclasses.field(metadata=_STATIC)

    @property
    def shape(self) -> tuple[int, int]:
        return sum(map(math.prod, self._block_shapes)), math.prod(self.sides)

    @property
    def _block_shapes(self) -> list[tuple[int, ...]]:
        axes = range(len(self.sides))
        return [tuple(self.sides[a] - (a == axis) for a in axes) for axis in axes]

    def ends(self) -> tuple[Array, Array]:
        cells = np.arange(self.shape[1], dtype=np.int32).reshape(self.sides)
        tails, heads = (
            self.join(tuple(np.delete(cells, end, axis) for axis in range(cells.ndim)))
            for end in (-1, 0)
        )
        return tails, heads

    def times(self, coef: Array) -> Array:
        return self.join(self.to_blocks(self.to_cells(coef)))

    def correlate(self, dual: Array) -> Array:
        return self._flat(self.from_blocks(self.split(dual)))

    def sums(self) -> tuple[Array, Array]:
        return 2.0, 2.0 * len(self.sides)

    def to_cells(self, coef: Array) -> Array:
        return coef.reshape(*coef.shape[:-1], *self.sides)

    def to_blocks(self, cells: Array) -> Blocks:
        return tuple(namespace(cells).diff(cells, axis=a) for a in range(-len(self.sides), 0))

    def from_blocks(self, blocks: Blocks) -> Array:
        first, *rest = map(_transposed_difference, blocks, range(-len(self.sides), 0))
        return sum(rest, first)

    def split(self, dual: Array) -> Blocks:
        shapes = self._block_shapes
        parts = namespace(dual).split(dual, np.cumsum(list(map(math.prod, shapes)))[:-1], axis=-1)
        return tuple(p.reshape(*dual.shape[:-1], *s) for p, s in zip(parts, shapes, strict=True))

    def join(self, blocks: Blocks) -> Array:
        return namespace(*blocks).concatenate(list(map(self._flat, blocks)), axis=-1)

    def _flat(self, cells: Array) -> Array:
        return cells.reshape(*cells.shape[: -len(self.sides)], -1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Graph(_Edges):
    tails: Array
    heads: Array
    max_degree: Array
    n: int = dataclasses.field(metadata=_STATIC)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.tails), self.n

    def ends(self) -> tuple[Array, Array]:
        return self.tails, self.heads

    def times(self, coef: Array) -> Array:
        coef = namespace(coef, self.heads).asarray(coef)
        return coef[..., self.heads] - coef[..., self.tails]

    def correlate(self, dual: Array) -> Array:
        return add_copies(dual, self.heads, self.n) - add_copies(dual, self.tails, self.n)

    def sums(self) -> tuple[Array, Array]:
        return 2.0, self.max_degree


def _transposed_difference(values: Array, axis: int) -> Array:
    xp, widths = namespace(values), [(0, 0)] * values.ndim
    widths[axis] = (1, 0)
    return xp.pad(values, widths) - xp.pad(values, [width[::-1] for width in widths])


def _count(value: Any, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive integer, not {value!r}.")
    return int(value)
