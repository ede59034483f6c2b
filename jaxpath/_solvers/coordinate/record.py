"""The accepted points of a path, collected window by window."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpath._problem.assess import Summary
from jaxpath._problem.coefficients import Coefficients
from jaxpath._runtime.backend import Array, namespace, on_host, put, select_rows
from jaxpath._solvers.base import Solution


class Record(NamedTuple):
    summary: Summary
    coef: Any  # on the host a tuple of (columns, values); when traced one dense array

    @staticmethod
    def empty(lambdas: Array, window: int, width: int, responses: int) -> "Record":
        xp, rows = namespace(lambdas), len(lambdas) + window
        numbers = [
            xp.full(shape, xp.nan, lambdas.dtype) for shape in [(rows, responses), *3 * [rows]]
        ]
        coef = () if on_host(lambdas) else jnp.full((rows, width), jnp.nan, lambdas.dtype)
        return Record(Summary._make([*numbers, xp.zeros(rows, bool)]), coef)

    def add(
        self, rows: Array, accepted: Array, columns: Array, coef: Array, new: Summary
    ) -> "Record":
        def write(buffer: Array, values: Array) -> Array:
            return put(buffer, rows, select_rows(accepted, values, buffer[rows]))

        summary = jax.tree.map(write, self.summary, new)
        if on_host(coef):
            used = coef[accepted].any(axis=0)
            return Record(summary, (*self.coef, (columns[used], coef[accepted][:, used])))
        whole = put(jnp.zeros((len(rows), self.coef.shape[1]), coef.dtype), (..., columns), coef)
        return Record(summary, write(self.coef, whole))

    def finish(self, lambdas: Array, width: int) -> Solution:
        """The host drops the points that were not reached."""
        if on_host(lambdas):
            coef = Coefficients.stack([Coefficients(v, c, width) for c, v in self.coef])
        else:
            coef = Coefficients.from_dense(self.coef[: len(lambdas)])
        count = len(coef.values)
        return Solution(lambdas[:count], coef, jax.tree.map(lambda a: a[:count], self.summary))
