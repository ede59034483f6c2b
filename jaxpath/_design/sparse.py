"""Products with a sparse matrix: by SciPy on the host, and by gathers and scatters in JAX."""

import functools
import math
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpath._design.dense import Dense
from jaxpath._design.scatter import MOST_DENSE, Entries
from jaxpath._design.selection import Selection
from jaxpath._design.strips import SparseStrips, strip_places
from jaxpath._runtime.backend import Array, on_host, put
from jaxpath._runtime.chunks import map_rows
from jaxpath._runtime.threads import map_shares

_BLAS_ADVANTAGE = 100  # dense multiplications that take as long as one sparse one
_DENSE_BLOCK_ENTRIES = 1 << 22
_SCATTER_COST = 64  # of an entry in a traced product, over that of a dense one
_COPIED_ENTRIES = 1 << 19  # for one sparse Gram product, which needs three copies of them


@jax.tree_util.register_pytree_node_class
class Sparse:
    """Entries sorted by column, without duplicates. It passes into kernels as its triplets."""

    def __init__(self, data: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> None:
        self.data, self.rows, self.columns, self.shape = data, rows, columns, shape
        self._scipy: Any = None
        self._cuts: dict[int, SparseStrips] = {}  # by the length of a strip

    @staticmethod
    def from_scipy(matrix: Any) -> "Sparse":
        """From a canonical CSC array."""
        counts = np.diff(matrix.indptr)
        columns = np.repeat(np.arange(len(counts), dtype=matrix.indices.dtype), counts)
        result = Sparse(matrix.data, matrix.indices, columns, matrix.shape)
        result._scipy = matrix
        return result

    @staticmethod
    def identity(ones: Array) -> "Sparse":
        index = np.arange(len(ones)) if on_host(ones) else jnp.arange(len(ones))
        return Sparse(ones, index, index, (len(ones), len(ones)))

    def tree_flatten(self) -> tuple[tuple[Array, Array, Array], tuple[int, int]]:
        return (self.data, self.rows, self.columns), self.shape

    @classmethod
    def tree_unflatten(cls, shape: tuple[int, int], leaves: tuple[Array, Array, Array]) -> "Sparse":
        return cls(*leaves, shape)

    @property
    def scipy(self) -> Any:
        if self._scipy is None:
            from scipy import sparse

            starts = np.searchsorted(
                self.columns, np.arange(self.shape[1] + 1, dtype=self.columns.dtype)
            )
            parts = self.data, self.rows, starts.astype(self.rows.dtype)
            self._scipy = sparse.csc_array(parts, self.shape)
        return self._scipy

    @property
    def native(self) -> Any:
        """As other libraries take it."""
        return self.scipy

    @property
    def _entries(self) -> Entries:
        return Entries(self.data, self.rows, self.columns, self.shape)

    @property
    def _is_tall(self) -> bool:
        return self.shape[0] >= self.shape[1]

    @functools.cached_property
    def _strips(self) -> SparseStrips:
        """Along the longer side."""
        if self._is_tall:
            return self._cut(strip_places(*self.shape, self.size))
        return SparseStrips.balanced(self.scipy.T)

    def _cut(self, places: list[slice]) -> SparseStrips:
        if places[0].stop not in self._cuts:
            self._cuts[places[0].stop] = SparseStrips(self.scipy.tocsr(), places)
        return self._cuts[places[0].stop]

    @property
    def is_sparse(self) -> bool:
        return True

    @property
    def size(self) -> int:
        return self.data.size

    def with_data(self, data: Array) -> "Sparse":
        return Sparse(data, self.rows, self.columns, self.shape)

    def times(self, coef: Array) -> Array:
        if on_host(self.data, coef):
            return (self._strips.times if self._is_tall else self._strips.correlate)(coef)
        return self._entries.times(coef)

    def correlate(self, rows: Array) -> Array:
        if on_host(self.data, rows):
            return (self._strips.correlate if self._is_tall else self._strips.times)(rows)
        return self._entries.transposed.times(rows)

    def weighted_product(self, weights: Array, dense: Array) -> Array:
        """dense' diag(weights) X, without a weighted copy of all of the dense matrix."""
        if on_host(self.data, weights) and self._is_tall:
            return self._strips.correlate(dense.T, weights)
        return map_rows(lambda column: self.correlate(column * weights), dense.T)

    def take(self, columns: Array) -> Any:
        if on_host(self.data, columns):
            return Sparse.from_scipy(self.scipy[:, columns])
        # There is no room for more entries, so the copies of a column share one place.
        places = jnp.full(self.shape[1], -1).at[columns].max(jnp.arange(len(columns)))
        place, shape = places[self.columns], (self.shape[0], len(columns))
        data = jnp.where(place >= 0, self.data, 0)
        part = Sparse(data, self.rows, jnp.maximum(place, 0), shape)
        if part._is_quicker_dense:
            return Dense(part.toarray()).take(places[columns])
        return Selection(part, places[columns])

    @property
    def _is_quicker_dense(self) -> bool:
        """In traced code, where products read the entries of left-out columns too."""
        return math.prod(self.shape) <= min(_SCATTER_COST * self.size, MOST_DENSE)

    def take_rows(self, rows: Array) -> "Sparse":
        return Sparse.from_scipy(self.scipy[rows])

    def strips(self, places: list[slice]) -> list[Any]:
        """On the host, for several `strip_places`."""
        return [strip for _, strip in self._cut(places).parts]

    def row_gram(self, weights: Array) -> Array:
        if on_host(self.data):
            return Sparse.from_scipy(self.scipy.T.tocsc()).gram(weights)
        return Sparse(self.data, self.columns, self.rows, self.shape[::-1]).gram(weights)

    def toarray(self) -> Array:
        if on_host(self.data):
            return self.scipy.toarray()
        return jnp.zeros(self.shape, self.data.dtype).at[self.rows, self.columns].add(self.data)

    def squares(self, weights: Array) -> Array:
        if on_host(self.data, weights):
            return weights @ self.scipy.power(2)
        return self.with_data(self.data**2).correlate(weights)

    def gram(self, weights: Array) -> Array:
        n, p = self.shape
        if not on_host(self.data, weights):
            form = Dense(self.toarray()) if self._is_quicker_dense else self._entries
            return form.gram(weights)
        pairs = (np.bincount(self.rows).astype(float) ** 2).sum()
        if _BLAS_ADVANTAGE * pairs < n * p**2:
            strips = self._cut(strip_places(n, p, self.size)).parts
            grams = map_shares(functools.partial(_sparse_gram, weights), strips, True)
            return functools.reduce(operator.add, grams).toarray()
        by_row, step = self.scipy.tocsr(), max(_DENSE_BLOCK_ENTRIES // p, 1)
        blocks = (slice(start, start + step) for start in range(0, n, step))
        return sum(Dense(by_row[block].toarray()).gram(weights[block]) for block in blocks)


class ColumnStatistics(NamedTuple):
    """Sums and extremes, column by column, of a number for each stored entry."""

    matrix: Sparse

    def sum(self, values: Array) -> Array:
        columns, width = self.matrix.columns, self.matrix.shape[1]
        if on_host(values):
            return np.bincount(columns, values, width).astype(float, copy=False)
        return jax.ops.segment_sum(values, columns, width)

    def max(self, values: Array) -> Array:
        """At least zero."""
        columns, width = self.matrix.columns, self.matrix.shape[1]
        if on_host(values):
            starts = self.matrix.scipy.indptr
            filled = np.flatnonzero(np.diff(starts))
            return put(np.zeros(width), filled, np.maximum.reduceat(values, starts[filled]).clip(0))
        return jnp.zeros(width, values.dtype).at[columns].max(values)


def _sparse_gram(weights: np.ndarray, strips: list) -> Any:
    from scipy import sparse

    def gram_of(some: list) -> Any:
        rows = sparse.vstack([strip.by_row for _, strip in some], "csr")
        own = np.concatenate([weights[place] for place, _ in some])
        weighted = rows.data * own.repeat(np.diff(rows.indptr))
        weighted = sparse.csr_array((weighted, rows.indices, rows.indptr), rows.shape)
        return rows.T.tocsr() @ weighted

    step = max(_COPIED_ENTRIES // max(strips[0][1].by_row.nnz, 1), 1)
    groups = (strips[start : start + step] for start in range(0, len(strips), step))
    return functools.reduce(operator.add, map(gram_of, groups))
