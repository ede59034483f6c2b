"""A dense matrix stored column by column, for kernels that form its Gram matrix at every step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpath._design.dense import Dense
from jaxpath._problem.problem import Problem
from jaxpath._runtime.backend import Array

_PARTS = 8


class _ByColumns(NamedTuple):
    """`Dense`'s products, written so that XLA never makes a transposed copy inside a loop."""

    columns: Array  # (p, n)

    @property
    def shape(self) -> tuple[int, int]:
        return self.columns.shape[::-1]

    @property
    def size(self) -> int:
        return self.columns.size

    @property
    def is_sparse(self) -> bool:
        return False

    def times(self, coef: Array) -> Array:
        return coef @ self.columns

    def correlate(self, rows: Array) -> Array:
        return jnp.moveaxis(jnp.inner(self.columns, rows), 0, -1)

    def toarray(self) -> Array:
        return self.columns.T

    def squares(self, weights: Array) -> Array:
        return self.columns**2 @ weights

    def gram(self, weights: Array) -> Array:
        """For weights of either sign. XLA runs a batch of products on all cores, but not one."""
        size = len(weights) // _PARTS
        left, right = (
            a[:, : _PARTS * size].reshape(len(a), _PARTS, size).swapaxes(0, 1)
            for a in (self.columns * weights, self.columns)
        )
        rest = self.columns[:, _PARTS * size :]
        parts = jnp.einsum("bin,bjn->bij", left, right)
        return parts.sum(axis=0) + jnp.inner(rest * weights[_PARTS * size :], rest)


def by_columns(problem: Problem) -> Problem:
    def is_dense(part: object) -> bool:
        return isinstance(part, Dense)

    return jax.tree.map(
        lambda part: _ByColumns(part.array.T) if is_dense(part) else part, problem, is_leaf=is_dense
    )
