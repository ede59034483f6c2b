"""The sweep operator: the inverse of a changing block of a Gram matrix, kept up to date.

With A the active and I the inactive indices of a Gram matrix M, the tableau T holds

    T[A, A] = -inv(M[A, A]),   T[A, I] = inv(M[A, A]) M[A, I],   T[I, I] = the Schur complement.

Moving one index in or out is a rank-one change. Those wait in a list of `Pivots` and are applied
together, so that the large matrix is written only by matrix products. M must have a diagonal near
1, and T = base - pivots.rows' diag(pivots.weights) pivots.rows - 2 diag(pivots.active).
"""

import contextlib
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpath._linalg.backend import Array, namespace, on_host, zeros

_BLOCK = 64
_LEAST_BLOCK_PIVOT = 1e-3


class Pivots(NamedTuple):
    active: Array  # (k,)
    rows: Array  # (m, k)
    weights: Array  # (m,)
    count: Array

    @staticmethod
    def none(base: Array, active: Array) -> "Pivots":
        xp, depth = namespace(base), 2 * round(len(base) ** 0.5)
        rows = zeros((depth, len(base)), base)
        return Pivots(active, rows, xp.zeros(depth, base.dtype), xp.asarray(0))

    @property
    def full(self) -> Array:
        return self.count == len(self.weights)

    def column(self, base: Array, index: Array) -> Array:
        column = base[index] - (self.weights * self.rows[:, index]) @ self.rows
        return jnp.where(self.active & self.marks(index), column - 2, column)

    def times(self, base: Array, vector: Array) -> Array:
        waiting = (self.weights * (self.rows @ vector)) @ self.rows
        return base @ vector - waiting - 2 * self.active * vector

    def add(self, index: Array, column: Array, wanted: Array) -> "Pivots":
        """Move `index`, whose column is given, in or out; unless not `wanted`."""
        here = self.marks(index)
        return Pivots(
            self.active ^ (here & wanted),
            self.rows.at[self.count].set(column + here * jnp.where(self.active, 1, -1)),
            self.weights.at[self.count].set(jnp.where(wanted, 1 / column[index], 0)),
            self.count + wanted,
        )

    def flush(self, base: Array) -> tuple[Array, "Pivots"]:
        return _minus_product(base, self.rows.T * self.weights, self.rows), Pivots.none(
            base, self.active
        )

    def marks(self, index: Array) -> Array:
        return jnp.arange(len(self.active)) == index


def start_tableau(gram: Array, likely: Array) -> tuple[Array, Pivots]:
    """A base and no pivots. The host makes `likely` indices active, in well-posed blocks."""
    active = namespace(gram).zeros(len(gram), bool)
    if not on_host(gram) or not likely.any():
        return gram, Pivots.none(gram, active)
    indices = np.flatnonzero(likely)
    factor = np.zeros((len(indices), len(gram)))
    for start in range(0, len(indices), _BLOCK):
        block = indices[start : start + _BLOCK]
        rows = gram[block] - factor[:start, block].T @ factor[:start]
        with contextlib.suppress(np.linalg.LinAlgError):
            root = np.linalg.cholesky(rows[:, block])
            if root.diagonal().min() > _LEAST_BLOCK_PIVOT:
                rows[np.arange(len(block)), block] -= 1
                factor[start : start + len(block)] = np.linalg.inv(root) @ rows
                active[block] = True
    return _minus_product(gram, factor.T, factor), Pivots.none(gram, active)


def _minus_product(matrix: Array, left: Array, right: Array) -> Array:
    if not on_host(matrix):
        return matrix - left @ right
    product = np.matmul(left, right, out=zeros(matrix.shape, matrix, cleared=False))
    return np.subtract(matrix, product, out=product)
