"""Products with a dense matrix."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpath._runtime.backend import Array, cross, namespace, on_host, unfused
from jaxpath._runtime.chunks import sum_of_chunks
from jaxpath._runtime.compiling import compiles_for_cpu

T = TypeVar("T")

_BLOCK_ENTRIES = 1 << 18  # of some rows and their weighted copy, which stay in cache
_GATHERING = 64  # products with a column, that take as long as gathering it


class Dense(NamedTuple):
    array: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape

    @property
    def is_sparse(self) -> bool:
        return False

    @property
    def size(self) -> int:
        return self.array.size

    def times(self, coef: Array) -> Array:
        if not on_host(self.array, coef):
            # XLA would copy a transpose. And fused into a sum, this is wrong in JAX 0.10.2.
            return unfused(jnp.tensordot(coef, self.array, (-1, 1)))
        rows = coef.reshape(-1, self.shape[1]) if coef.size else coef
        used = np.flatnonzero(rows.any(axis=0))
        if len(used) * (len(rows) + _GATHERING) < self.shape[1] * len(rows):
            return coef[..., used] @ self.take(used).array.T
        return coef @ self.array.T

    def correlate(self, rows: Array) -> Array:
        return rows @ self.array

    def take(self, columns: Array) -> "Dense":
        if on_host(self.array, columns) and self.array.flags.c_contiguous:
            return Dense(self.array.take(columns, axis=1))  # beats indexing, in this order only
        return Dense(namespace(self.array, columns).asarray(self.array)[:, columns])

    def take_rows(self, rows: Array) -> "Dense":
        return Dense(self.array[rows])

    def strips(self, places: list[slice]) -> list["Dense"]:
        return [self.take_rows(place) for place in places]

    @property
    def native(self) -> Array:
        """As other libraries take it."""
        return self.array

    def row_gram(self, weights: Array) -> Array:
        """X diag(weights) X', for weights that are not negative."""
        if on_host(self.array, weights):
            return Dense(self.array.T).gram(weights)
        return (self.array * weights) @ self.array.T

    def toarray(self) -> Array:
        return self.array

    def squares(self, weights: Array) -> Array:
        """The weighted sum of squares of each column."""
        if on_host(self.array, weights):
            return np.einsum("ij,ij,i->j", self.array, self.array, weights)
        return self.sum_over_blocks(lambda block, weights: weights @ (block * block), weights)

    def gram(self, weights: Array) -> Array:
        """X' diag(weights) X, for weights that are not negative."""
        if on_host(self.array, weights) and weights.min() == weights.max():
            gram = self.array.T @ self.array
            gram *= weights[0]
            return gram
        return self.sum_over_blocks(_gram, weights, least=2 * self.shape[1])

    def sum_over_blocks(
        self, function: Callable[[Array, Array], T], weights: Array, least: int = 1
    ) -> T:
        """`function(array, weights)`, for a sum over rows, in blocks that stay in a CPU's cache."""
        (n, p), rows = self.shape, (self.array, weights)
        size = max(_BLOCK_ENTRIES // max(p, 1), least)
        # Among several devices the rows may be sharded, and a loop would gather them.
        if n <= size or not (on_host(*rows) or (compiles_for_cpu() and jax.device_count() == 1)):
            return function(*rows)
        return sum_of_chunks(lambda rows: function(*rows), rows, size)


def _gram(matrix: Array, weights: Array) -> Array:
    if not on_host(matrix, weights):
        return cross(matrix * weights[:, None], matrix)
    if weights.all():
        scaled = matrix * weights[:, None] ** 0.5
    else:  # as in a fold or a resample
        scaled = matrix[weights > 0]
        scaled *= weights[weights > 0, None] ** 0.5
    return scaled.T @ scaled  # NumPy sees that the factors are the same, and does half the work
