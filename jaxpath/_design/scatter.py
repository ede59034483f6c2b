"""Traced products with a sparse matrix, by gathers and scatters of its entries."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxpath._runtime.backend import Array, constant
from jaxpath._runtime.chunks import in_chunks
from jaxpath._runtime.compiling import compiles_for_cpu
from jaxpath._runtime.derivatives import with_derivative_of

MOST_DENSE = 1 << 23  # numbers in any array that stands in for the entries
_CACHED = 1 << 17  # products of entries with vectors, that stay in a CPU's cache


class Entries(NamedTuple):
    """Of a matrix A, in any order."""

    data: Array
    rows: Array
    columns: Array
    shape: tuple[int, int]

    @property
    def transposed(self) -> "Entries":
        return Entries(self.data, self.columns, self.rows, (self.shape[1], self.shape[0]))

    def times(self, vectors: Array) -> Array:
        """A v for each v along the last axis: for all at once, and a run of entries at a time."""
        lead, (n, p), entries = vectors.shape[:-1], self.shape, list(map(jnp.asarray, self[:3]))
        count, stored = math.prod(lead), len(self.data)
        by_column = jnp.asarray(vectors).reshape(count, p).T
        run = max((_CACHED if compiles_for_cpu() else MOST_DENSE) // max(count, 1), 1)

        def add(total: Array, entries: list[Array]) -> tuple[Array, None]:
            data, rows, columns = entries
            return total.at[rows].add(data[:, None] * by_column[columns]), None

        total = jnp.zeros((n, count), jnp.result_type(self.data, vectors))
        if stored > run:
            runs = [jnp.pad(a, (0, -stored % run), "edge").reshape(-1, run) for a in entries[1:]]
            data = jnp.pad(entries[0], (0, -stored % run)).reshape(-1, run)
            return lax.scan(add, total, [data, *runs])[0].T.reshape(*lead, n)
        return add(total, entries)[0].T.reshape(*lead, n)

    def gram(self, weights: Array) -> Array:
        """A' diag(weights) A."""

        def columns(units: Array) -> Array:
            return self.transposed.times(weights * self.times(units))

        units, size = jnp.eye(self.shape[1], dtype=weights.dtype), MOST_DENSE // self.shape[0] + 1
        # That is far slower, but reverse mode cannot pass through the loop over pairs.
        return with_derivative_of(self._gram_by_pairs(weights), in_chunks(columns, units, size))

    def _gram_by_pairs(self, weights: Array) -> Array:
        """With the entries in order of their rows, each trip pairs those that are `apart`."""
        (n, p), (data, weights) = self.shape, constant((self.data, jnp.asarray(weights)))
        rows = jnp.where(data == 0, n, self.rows)
        rows, columns, data = lax.sort((rows, self.columns, data), num_keys=1, is_stable=False)
        weighted, index = data * weights.at[rows].get(mode="clip"), jnp.arange(len(data))

        def paired(apart: Array) -> Array:
            return (jnp.roll(rows, apart) == rows) & (rows < n) & (index >= apart)

        def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
            apart, half = state
            place = jnp.where(paired(apart), columns, p), jnp.roll(columns, apart)
            return apart + 1, half.at[place].add(weighted * jnp.roll(data, apart), mode="drop")

        start = jnp.asarray(1), jnp.zeros((p, p), weighted.dtype)
        half = lax.while_loop(lambda state: paired(state[0]).any(), add, start)[1]
        return (half + half.T).at[columns, columns].add(weighted * data)
