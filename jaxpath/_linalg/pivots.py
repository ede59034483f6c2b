"""The sweep operator: solves with a block of a Gram matrix M, as that block changes.

With A the active and I the inactive indices, the tableau T holds

    T[A, A] = -inv(M[A, A]),   T[A, I] = inv(M[A, A]) M[A, I],   T[I, I] = the Schur complement.

Moving an index in or out is a rank-one change. Those wait in a list of `Pivots` and are applied
together, so that the large matrix is written only by matrix products. The Gram matrix must have a
diagonal near 1, and

    T = base - pivots.rows' diag(pivots.weights) pivots.rows - 2 diag(pivots.active).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpath._linalg.cholesky import inverse_root, lower_times
from jaxpath._runtime.backend import Array, cross, namespace, zeros

_DEPTH = 3  # times the root of the width: each pivot reads the list, and each flush the matrix


def sweep_block(gram: np.ndarray, active: np.ndarray) -> np.ndarray:
    """The `base` for these active indices, by one factorisation; NaN if that fails."""
    rows = gram[active]
    root = inverse_root(rows[:, active])
    rows[np.arange(len(rows)), np.flatnonzero(active)] -= 1
    half = lower_times(root, rows)
    return gram - half.T @ half


class Pivots(NamedTuple):
    active: Array  # (k,)
    rows: Array  # (m, k)
    weights: Array  # (m,)
    count: Array

    @staticmethod
    def none(base: Array, active: Array) -> "Pivots":
        depth, xp = _DEPTH * round(len(base) ** 0.5), namespace(base)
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
        waiting = cross(self.rows * self.weights[:, None], self.rows)
        return base - waiting, Pivots.none(base, self.active)

    def marks(self, index: Array) -> Array:
        return jnp.arange(len(self.active)) == index
