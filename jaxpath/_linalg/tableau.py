"""The sweep operator: the inverse of a changing block of a Gram matrix, kept up to date.

With A the active and I the inactive indices of a Gram matrix M, the tableau T holds

    T[A, A] = -inv(M[A, A]),   T[A, I] = inv(M[A, A]) M[A, I],   T[I, I] = the Schur complement.

Moving one index in or out is a rank-one change. Those wait in a short list and are applied
together, so that the large matrix is touched only by matrix products.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxpath._linalg.backend import Array


class Tableau(NamedTuple):
    """T = base - updates' diag(weights) updates - 2 diag(active), for M with a diagonal near 1."""

    base: Array  # (k, k)
    active: Array  # (k,)
    updates: Array  # (m, k)
    weights: Array  # (m,)
    count: Array  # how many updates wait

    @staticmethod
    def resume(base: Array, active: Array) -> "Tableau":
        depth = 16 if len(base) <= 256 else 32
        weights = jnp.zeros(depth, base.dtype)
        updates = jnp.zeros((depth, len(base)), base.dtype)
        return Tableau(base, active, updates, weights, jnp.asarray(0))

    @property
    def has_room(self) -> Array:
        return self.count < len(self.weights)

    def column(self, index: Array) -> Array:
        column = self.base[index] - (self.weights * self.updates[:, index]) @ self.updates
        return jnp.where(self.active & self.marks(index), column - 2, column)

    def times(self, vector: Array) -> Array:
        waiting = (self.weights * (self.updates @ vector)) @ self.updates
        return self.base @ vector - waiting - 2 * self.active * vector

    def pivot(self, index: Array, column: Array, wanted: Array) -> "Tableau":
        """Move `index`, whose column is given, in or out; unless not `wanted`."""
        here = self.marks(index)
        update = column + here * jnp.where(self.active, 1, -1)
        return Tableau(
            self.base,
            self.active ^ (here & wanted),
            self.updates.at[self.count].set(update),
            self.weights.at[self.count].set(jnp.where(wanted, 1 / column[index], 0)),
            self.count + wanted,
        )

    def flushed(self) -> Array:
        """`base` with the waiting updates applied."""
        return self.base - (self.updates.T * self.weights) @ self.updates

    def marks(self, index: Array) -> Array:
        return jnp.arange(len(self.active)) == index
