"""Sums and maxima over groups of coefficients, which need not be adjacent."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpath._linalg.backend import Array, on_host


@jax.tree_util.register_pytree_node_class
class Groups:
    """Reductions give (..., count), and `spread` hands those back to the coefficients."""

    def __init__(self, index: Array, count: int) -> None:
        self.index, self.count = index, count

    @staticmethod
    def of(labels: Array) -> "Groups":
        if on_host(labels):
            names, index = np.unique(labels, return_inverse=True)
            return Groups(index, len(names))
        return Groups(jnp.searchsorted(jnp.sort(labels), labels), len(labels))

    def tree_flatten(self) -> tuple[tuple[Array], int]:
        return (self.index,), self.count

    @classmethod
    def tree_unflatten(cls, count: int, leaves: tuple[Array]) -> "Groups":
        return cls(*leaves, count)

    def sum(self, values: Array) -> Array:
        if on_host(values, self.index):
            return self._reduce(np.add, values)
        return (
            jnp.zeros((*values.shape[:-1], self.count), values.dtype)
            .at[..., self.index]
            .add(values)
        )

    def dot(self, first: Array, second: Array) -> Array:
        """The inner product within each group."""
        if on_host(first, second, self.index) and self._width:
            shape = self.count, self._width
            return np.vecdot(*(side.reshape(*side.shape[:-1], *shape) for side in (first, second)))
        return self.sum(first * second)

    def max(self, values: Array) -> Array:
        """Of values that are not negative."""
        if on_host(values, self.index):
            return self._reduce(np.maximum, values)
        # A start of zero would tie with a maximum of zero, and take a share of its derivative.
        start = jnp.full((*values.shape[:-1], self.count), -1, values.dtype)
        peak = start.at[..., self.index].max(values)
        return jnp.where(peak < 0, 0, peak)

    def spread(self, per_group: Array) -> Array:
        if on_host(per_group, self.index):
            if self._width:
                return per_group.repeat(self._width, axis=-1)
            return per_group.take(self.index, axis=-1)
        return jnp.asarray(per_group)[..., self.index]

    def _reduce(self, operation: Any, values: np.ndarray) -> np.ndarray:
        order, starts = self._runs
        if not len(starts):
            return values
        return operation.reduceat(values if order is None else values[..., order], starts, axis=-1)

    @functools.cached_property
    def blocks(self) -> list[slice | np.ndarray]:
        """On the host: what picks out each group."""
        order, starts = self._runs
        runs = map(slice, starts, [*starts[1:], len(self.index)])
        return [run if order is None else order[run] for run in runs]

    @functools.cached_property
    def _width(self) -> int:
        """The size of every group, if they are alike and in order; otherwise 0."""
        width = len(self.index) // max(self.count, 1)
        return width * np.array_equal(self.index, np.arange(self.count).repeat(width))

    @functools.cached_property
    def _runs(self) -> tuple[np.ndarray | None, np.ndarray]:
        """The order that puts each group together, unless they are, and where each then starts."""
        order = np.argsort(self.index, kind="stable")
        starts = np.searchsorted(self.index[order], np.arange(self.count))
        return (order if (np.diff(self.index) < 0).any() else None), starts
