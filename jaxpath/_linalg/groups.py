"""Sums and maxima over groups of coefficients, which need not be adjacent."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpath._runtime.backend import Array, namespace, on_host

_NARROW = 12  # columns, up to which NumPy spends most of a reduction on starting each group


@jax.tree_util.register_pytree_node_class
class Groups:
    """Reductions give (..., count), and `spread` hands those back to the coefficients."""

    def __init__(self, index: Array, count: int, width: int = 0) -> None:
        """`width` is the size of every group, if they are known to be alike and in order."""
        self.index, self.count, self.width = index, count, width

    @staticmethod
    def of(labels: Array, width: int = 0) -> "Groups":
        """Traced labels cannot show their `width`, but the caller may know it."""
        if not on_host(labels) and width and len(labels) % width == 0:
            return Groups(jnp.arange(len(labels)) // width, len(labels) // width, width)
        if not on_host(labels):
            return Groups(jnp.searchsorted(jnp.sort(labels), labels), len(labels))
        names, index = np.unique(labels, return_inverse=True)
        width = len(index) // max(len(names), 1)
        regular = np.array_equal(index, np.arange(len(names)).repeat(width))
        return Groups(index, len(names), width * regular)

    def tree_flatten(self) -> tuple[tuple[Array], tuple[int, int]]:
        return (self.index,), (self.count, self.width)

    @classmethod
    def tree_unflatten(cls, sizes: tuple[int, int], leaves: tuple[Array]) -> "Groups":
        return cls(*leaves, *sizes)

    def sum(self, values: Array) -> Array:
        if self._is_narrow(values):
            sums = values.reshape(-1, self.width) @ np.ones(self.width, values.dtype)
            return sums.reshape(*values.shape[:-1], self.count)
        if self.width:
            return self._by_group(values).sum(axis=-1, dtype=values.dtype)
        if on_host(values, self.index):
            return self._reduce(np.add, values)
        return (
            jnp.zeros((*values.shape[:-1], self.count), values.dtype)
            .at[..., self.index]
            .add(values)
        )

    def dot(self, first: Array, second: Array) -> Array:
        """The inner product within each group."""
        if self.width and not self._is_narrow(first, second):
            return namespace(first, second).vecdot(self._by_group(first), self._by_group(second))
        return self.sum(first * second)

    def max(self, values: Array) -> Array:
        """Of values that are not negative."""
        if self._is_narrow(values):
            return np.moveaxis(self._by_group(values), -1, 0).copy().max(axis=0)
        if on_host(values, self.index):
            return self._reduce(np.maximum, values)
        if self.width:
            return self._by_group(values).max(axis=-1)
        # A start of zero would tie with a maximum of zero, and take a share of its derivative.
        start = jnp.full((*values.shape[:-1], self.count), -1, values.dtype)
        peak = start.at[..., self.index].max(values)
        return jnp.where(peak < 0, 0, peak)

    def spread(self, per_group: Array) -> Array:
        if self.width:
            return per_group.repeat(self.width, axis=-1)
        return namespace(per_group, self.index).asarray(per_group)[..., self.index]

    def _is_narrow(self, *arrays: Array) -> bool:
        return 0 < self.width <= _NARROW and on_host(*arrays)

    def _by_group(self, values: Array) -> Array:
        return values.reshape(*values.shape[:-1], self.count, self.width)

    def _reduce(self, operation: Any, values: np.ndarray) -> np.ndarray:
        order, starts = self._runs
        if not len(starts):
            return values
        return operation.reduceat(values if order is None else values[..., order], starts, axis=-1)

    @functools.cached_property
    def _runs(self) -> tuple[np.ndarray | None, np.ndarray]:
        """The order that puts each group together, unless they are, and where each then starts."""
        order = np.argsort(self.index, kind="stable")
        starts = np.searchsorted(self.index[order], np.arange(self.count))
        return (order if (np.diff(self.index) < 0).any() else None), starts
