"""Some columns of a matrix, each any number of times, without a copy."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpath._design.dense import Dense
from jaxpath._runtime.backend import Array, namespace, on_host


class Selection(NamedTuple):
    matrix: Any
    columns: Array

    @staticmethod
    def of(matrix: Any, columns: Array) -> "Selection":
        if isinstance(matrix, Selection):
            return Selection(matrix.matrix, matrix.columns[columns])
        return Selection(matrix, columns)

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], len(self.columns)

    @property
    def size(self) -> int:
        return self.matrix.size

    @property
    def is_sparse(self) -> bool:
        return self.matrix.is_sparse

    def times(self, coef: Array) -> Array:
        return self.matrix.times(add_copies(coef, self.columns, self.matrix.shape[1]))

    def correlate(self, rows: Array) -> Array:
        return self.matrix.correlate(rows)[..., self.columns]

    def take(self, columns: Array) -> Any:
        return self.matrix.take(namespace(columns, self.columns).asarray(self.columns)[columns])

    def strips(self, places: list[slice]) -> list["Selection"]:
        return [Selection(strip, self.columns) for strip in self.matrix.strips(places)]

    def row_gram(self, weights: Array) -> Array:
        return self.matrix.row_gram(add_copies(weights, self.columns, self.matrix.shape[1]))

    def toarray(self) -> Array:
        return self.matrix.toarray()[:, self.columns]

    def squares(self, weights: Array) -> Array:
        return self.matrix.squares(weights)[self.columns]

    def gram(self, weights: Array) -> Array:
        matrix, columns = self
        if matrix.is_sparse or len(columns) >= matrix.shape[1]:
            return matrix.gram(weights)[columns][:, columns]
        return matrix.sum_over_blocks(
            lambda rows, own: Dense(rows).take(columns).gram(own), weights, 2 * len(columns)
        )


def add_copies(values: Array, originals: Array, count: int) -> Array:
    """Along the last axis: for each of `count` originals, the sum over its copies."""
    if not on_host(values, originals):
        return jnp.zeros((*values.shape[:-1], count), values.dtype).at[..., originals].add(values)
    totals = np.zeros((count, *values.shape[:-1]), values.dtype)
    np.add.at(totals, originals, np.moveaxis(values, -1, 0))
    return np.moveaxis(totals, 0, -1)
