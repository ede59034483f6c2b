"""A function of many rows, applied to a few at a time, on the host or traced."""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpath._runtime.backend import ROW_GROUP, Array, on_host, take_rows
from jaxpath._runtime.threads import cores_are_lent, map_shares

T = TypeVar("T")


def map_rows(function: Callable[[Any], T], rows: Any) -> T:
    """`lax.map`: apply `function` along the leading axis of a pytree, one entry at a time."""
    leaves, structure = jax.tree.flatten(rows)
    if not on_host(*leaves):
        return lax.map(function, rows)
    results = [function(jax.tree.unflatten(structure, row)) for row in zip(*leaves, strict=True)]
    return jax.tree.map(lambda *parts: np.stack(parts), *results)


def in_chunks(function: Callable[[Any], T], rows: Any, size: int) -> T:
    """`function(rows)`, for a function of each row, on `size` rows at a time.

    The host fills up a shorter chunk, so that a kernel compiles for one size.
    """
    leaves, structure = jax.tree.flatten(rows)
    count = len(leaves[0])
    if count <= size and not on_host(*leaves):
        return function(rows)
    index = np.minimum(np.arange(count + -count % size), count - 1).reshape(-1, size)

    def apply(chunk: Any) -> T:
        return function(jax.tree.unflatten(structure, [leaf[chunk] for leaf in leaves]))

    if not on_host(*leaves):
        leaves = [jnp.asarray(leaf) for leaf in leaves]
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], lax.map(apply, index))
    results = [apply(slice(i[0], i[0] + size) if i[0] + size <= count else i) for i in index]
    if len(results) == 1:
        return jax.tree.map(lambda part: np.asarray(part)[:count], results[0])
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def sum_of_chunks(function: Callable[[Any], T], rows: Any, size: int) -> T:
    """The sum of `function` over runs of `size` rows, and a shorter first one."""
    leaves = jax.tree.leaves(rows)
    count, first = divmod(len(leaves[0]) - 1, size)
    if on_host(*leaves):

        def add_up(ends: list[int]) -> T:
            parts = (function(take_rows(rows, slice(max(end - size, 0), end))) for end in ends)
            return functools.reduce(_add_in_place, parts)

        ends = list(range(first + 1, len(leaves[0]) + 1, size))
        shares = map_shares(add_up, ends, cores_are_lent())
        return functools.reduce(_add_in_place, shares)

    def add(index: Array, total: T) -> T:
        start = first + 1 + index * size
        chunk = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, size), rows)
        return jax.tree.map(operator.add, total, function(chunk))

    return lax.fori_loop(0, count, add, function(take_rows(rows, slice(first + 1))))


def _add_in_place(total: T, part: T) -> T:
    return jax.tree.map(operator.iadd, total, part)


def for_leading_rows(function: Callable[[Any], T], rows: Any, count: Array) -> T:
    """Traced `function(rows)`, in groups that cover the first `count`. The rest give zeros."""

    def group(start: Array) -> T:
        return function(jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, ROW_GROUP), rows))

    def fill(index: Array, results: T) -> T:
        write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=index * ROW_GROUP)
        return jax.tree.map(functools.partial(write, axis=0), results, group(index * ROW_GROUP))

    size, outline = len(jax.tree.leaves(rows)[0]), jax.eval_shape(group, 0)
    blank = jax.tree.map(lambda part: jnp.zeros((size, *part.shape[1:]), part.dtype), outline)
    return lax.fori_loop(0, -(-count // ROW_GROUP), fill, blank)
