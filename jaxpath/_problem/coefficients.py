"""The coefficients of a whole path, stored without the columns that stay at zero."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import jax
import numpy as np

from jaxpath._runtime.backend import Array, namespace, put


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Coefficients:
    values: Array  # (K, s)
    support: np.ndarray | None  # (s,) increasing positions, or None for all of them
    width: int = dataclasses.field(metadata={"static": True})

    @staticmethod
    def from_dense(values: Array) -> "Coefficients":
        return Coefficients(values, None, values.shape[-1])

    @staticmethod
    def stack(parts: Sequence["Coefficients"]) -> "Coefficients":
        """The points of all the parts, one after another. For the host."""
        positions = [
            np.arange(part.width) if part.support is None else part.support for part in parts
        ]
        support = np.unique(np.concatenate(positions))
        values = np.zeros((sum(len(part.values) for part in parts), len(support)))
        start = 0
        for part, columns in zip(parts, positions, strict=True):
            values[start : start + len(part.values), np.searchsorted(support, columns)] = (
                part.values
            )
            start += len(part.values)
        return Coefficients(values, support, parts[0].width)

    def dense(self) -> Array:
        if self.support is None:
            return self.values
        shape = (*self.values.shape[:-1], self.width)
        zeros = namespace(self.values).zeros(shape, self.values.dtype)
        return put(zeros, (..., self.support), self.values)

    def sparse(self) -> Any:
        from scipy import sparse

        stored = sparse.csr_array(np.asarray(self.values))
        columns = np.asarray(self.restrict(np.arange(self.width)))[stored.indices]
        return sparse.csr_array(
            (stored.data, columns, stored.indptr), (stored.shape[0], self.width)
        )

    def restrict(self, array: Array) -> Array:
        """The entries along the last axis of `array` that line up with `values`."""
        return array if self.support is None else array[..., self.support]

    def with_values(self, values: Array) -> Self:
        return type(self)(values, self.support, self.width)
