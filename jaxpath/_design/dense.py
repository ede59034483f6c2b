"""Products with a dense matrix."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpath._runtime.backend import Array, namespace, on_host

_CHUNK_ENTRIES = 1 << 19  # a weighted block of rows that stays in cache
_GATHERING = 64  # products with a column, that take as long as gathering it
_BAND_COLUMNS, _MOST_BANDS = 120, 4  # narrower or more bands lose more in overhead than they skip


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
            return jnp.tensordot(coef, self.array, (-1, 1))  # XLA would copy a transpose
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

    @property
    def native(self) -> Array:
        """As other libraries take it."""
        return self.array

    def transposed(self) -> "Dense":
        return Dense(self.array.T)

    def toarray(self) -> Array:
        return self.array

    def squares(self, weights: Array) -> Array:
        """The weighted sum of squares of each column."""
        if on_host(self.array, weights):
            return np.einsum("ij,ij,i->j", self.array, self.array, weights)
        return weights @ (self.array * self.array)  # XLA's einsum stores a copy of each operand

    def gram(self, weights: Array) -> Array:
        """X' diag(weights) X, for weights that are not negative."""
        matrix = self.array
        if not on_host(matrix, weights):
            return _symmetric_product(matrix.T * weights, matrix)
        if weights.min() == weights.max():
            gram = matrix.T @ matrix
            gram *= weights[0]
            return gram
        n, p = matrix.shape
        step, gram = max(_CHUNK_ENTRIES // p, p), 0
        for start in range(0, n, step):
            block = matrix[start : start + step] * weights[start : start + step, None] ** 0.5
            gram += block.T @ block  # NumPy sees the symmetry, and does half the work
        return gram


def _symmetric_product(left: Array, right: Array) -> Array:
    """XLA has no such product, so it is given the bands of one triangle."""
    bands = min(len(left) // _BAND_COLUMNS, _MOST_BANDS)
    if bands < 2:
        return left @ right
    edges = itertools.pairwise(np.linspace(0, len(left), bands + 1).astype(int))
    upper = jnp.concat([jnp.pad(left[i:j] @ right[:, i:], ((0, 0), (i, 0))) for i, j in edges])
    return jnp.triu(upper) + jnp.triu(upper, 1).T
