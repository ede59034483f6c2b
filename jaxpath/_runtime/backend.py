"""One algorithm, two ways to run it.

On the host, arrays are NumPy's, loops are Python's and sizes may change from trip to trip; only
the `kernel`s are compiled, so compiling does not depend on the shape of X. When traced, the same
code sees JAX tracers and its loops become `lax` loops. The functions here tell which from the
arrays that they are given.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

Array: TypeAlias = Any
"""A NumPy array on the host, or a JAX array or tracer."""

T = TypeVar("T")

_XLA_ALIGNMENT = 64
_LEAST_RUNG = 64
_EARLY_WIDTH = 256  # up to here, a step of a kernel costs little more for its padding
ROW_GROUP = 4  # BLAS works on fours of rows
WINDOW = 5 * ROW_GROUP  # lambdas that move together, and so the rows that kernels are compiled for
LONG_WINDOW = 13 * ROW_GROUP  # the same where X need not be read: half of the usual path


def on_host(*arrays: Array) -> bool:
    for array in arrays:  # a generator would double the cost of a hot call
        if type(array) is not np.ndarray and isinstance(array, jax.Array):
            return False
    return True


def surely(condition: Array) -> bool:
    """Whether it is known to hold everywhere, so that work can be skipped. Never, if traced."""
    return on_host(condition) and bool(np.all(condition))


def namespace(*arrays: Array) -> Any:
    """`numpy` on the host, otherwise `jax.numpy`."""
    return np if on_host(*arrays) else jnp


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def epsilon(array: Array) -> float:
    return _epsilon(array.dtype)


@functools.cache
def _epsilon(dtype: np.dtype) -> float:
    return float(np.finfo(dtype).eps)


class HostCached(functools.cached_property):
    """A cached property that does not keep what is traced, which must not outlive its trace."""

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is not None and not on_host(*jax.tree.leaves(instance)):
            return self.func(instance)
        return super().__get__(instance, owner)


def constant(tree: T) -> T:
    """The same values, with no derivative."""
    return jax.tree.map(lambda a: lax.stop_gradient(a) if isinstance(a, jax.Array) else a, tree)


def while_loop(unfinished: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
    while on_host(more := unfinished(state)):
        if not more:
            return state
        state = step(state)
    return lax.while_loop(unfinished, step, state)


def cond(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    if on_host(condition):
        return if_true() if condition else if_false()
    return lax.cond(condition, if_true, if_false)


def choose(condition: Array, if_true: T, if_false: T) -> T:
    """One of two pytrees that are already computed."""
    if on_host(condition):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def cheap_cond(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """Traced code computes both branches, since an accelerator would wait longer for the choice."""
    if on_host(condition):
        return cond(condition, if_true, if_false)
    return choose(condition, if_true(), if_false())


def placeholder(make: Callable[[], Any], like: Array) -> Any:
    """For a loop's state, until a trip fills it. A traced loop needs shapes; the host, nothing."""
    if on_host(like):
        return None
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(make))


def select_rows(mask: Array, chosen: T, other: T) -> T:
    """For each leaf, the rows of `chosen` where `mask` holds and those of `other` elsewhere."""

    def select(first: Array, second: Array) -> Array:
        aligned = mask.reshape(mask.shape + (1,) * (first.ndim - mask.ndim))
        return namespace(mask, first, second).where(aligned, first, second)

    if isinstance(chosen, np.ndarray):
        return select(chosen, other)
    return jax.tree.map(select, chosen, other)


def rows_with(mask: Array, *, exactly: bool = False) -> Any:
    """An index that covers the rows of the mask. Traced code must take them all.

    Unless `exactly`, the host repeats the last to fill a four, which costs BLAS nothing and spares
    compiling.
    """
    if not on_host(mask):
        return slice(None)
    rows = np.flatnonzero(mask)
    count = len(rows) if exactly else min(len(rows) + -len(rows) % ROW_GROUP, len(mask))
    return rows[np.arange(count).clip(0, len(rows) - 1)]


def span_of(mask: Array) -> slice:
    """As `rows_with`, but a run of rows, so that long ones need not be copied."""
    if not on_host(mask):
        return slice(None)
    first, last = np.flatnonzero(mask)[[0, -1]]
    size = last + 1 - first + (first - last - 1) % ROW_GROUP
    start = max(min(first, len(mask) - size), 0)
    return slice(start, start + size)


def where_any(mask: Array) -> Array:
    """The columns in which a matrix has a True, but at least one. Traced code takes them all."""
    if not on_host(mask):
        return np.arange(mask.shape[1])
    columns = np.flatnonzero(mask.any(axis=0))
    return columns if len(columns) else np.zeros(1, int)


def spaced_among(mask: Array, count: int) -> Array:
    """Evenly spaced positions at which the mask holds. If it has too few, some repeat."""
    ranks = (2 * np.arange(count) * (mask.sum() - 1) + count - 1) // max(2 * count - 2, 1)
    return (mask.cumsum() > ranks[:, None]).argmax(axis=1)


def take_rows(tree: T, rows: Any) -> T:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def put_rows(tree: T, places: Array, mask: Array, new: T) -> T:
    """`put` for each leaf: the masked rows of `new`, which has one for each of the `places`."""
    if not on_host(places, mask):  # then the places are all rows
        return select_rows(mask, new, tree)
    if len(places) == len(jax.tree.leaves(tree)[0]) and mask.all():
        return new

    def write(old: Array, part: Array) -> Array:
        return put(old if old.flags.writeable else old.copy(), places[mask], part[mask])

    return jax.tree.map(write, tree, new)


def with_rows(tree: T, rows: Any, new: T) -> T:
    """A copy of each leaf, with those rows replaced."""
    return jax.tree.map(lambda old, part: put(old.copy(), rows, part), tree, new)


def clip(values: Array, low: Array, high: Array) -> Array:
    """NumPy's own spends most of a small call on reading its arguments."""
    xp = namespace(values, low, high)
    return xp.minimum(xp.maximum(values, low), high)


def unfused(array: Array) -> Array:
    """The same values. XLA would otherwise compute them inside a sum, slowly or even wrongly."""
    kind = jnp.finfo(array.dtype)
    return array if on_host(array) else lax.reduce_precision(array, kind.nexp, kind.nmant)


def opaque(array: Array) -> Array:
    """The same values, of which XLA may neither know anything nor change the making."""
    return array if on_host(array) else lax.optimization_barrier(array)


def cross(first: Array, second: Array) -> Array:
    """first' second. XLA on a CPU takes half as long if it cannot merge the two operations."""
    return opaque(first.T) @ second


def row_dot(first: Array, second: Array) -> Array:
    """The inner product of each pair of entries along the leading axis."""
    if first.ndim != 2 or second.ndim != 2:
        first, second = first.reshape(len(first), -1), second.reshape(len(first), -1)
    return namespace(first, second).vecdot(first, second)


def put(array: Array, index: Any, values: Array) -> Array:
    """`array` with `values` at `index`. The host writes in place: do not use `array` again."""
    if on_host(array):
        array[index] = values
        return array
    return array.at[index].set(values)


def largest(scores: Array, count: int) -> Array:
    """The positions of the `count` largest scores, in increasing order."""
    if on_host(scores):
        return np.sort(np.argpartition(scores, -count)[-count:])
    return jnp.sort(lax.top_k(scores.astype(jnp.float32), count)[1])  # float64 top_k is slow


def pad(array: Array, shape: tuple[int, ...], *, copy: bool = False) -> Array:
    """`array` extended with zeros to `shape`."""
    if array.shape == shape and not copy:
        return array
    if not on_host(array):
        return jnp.pad(array, [(0, new - old) for new, old in zip(shape, array.shape, strict=True)])
    return put(zeros(shape, array), tuple(map(slice, array.shape)), array)


def rung(size: int, steps: int) -> int:
    """The next of a few sizes, `steps` to a doubling, so that each kernel compiles seldom."""
    size = max(size, _LEAST_RUNG)
    unit = (1 << (size - 1).bit_length()) // 2 // steps
    return -(-size // unit) * unit


def kernel_width(matrix: Array, later: int) -> int:
    """The size to pad a square matrix to, given one that it will `later` reach.

    A path then compiles for few sizes. Traced code is compiled for its own shapes anyway.
    """
    if not on_host(matrix):
        return len(matrix)
    steps = 1 if len(matrix) <= _EARLY_WIDTH else 2
    return rung(max(len(matrix), min(later, steps * _EARLY_WIDTH)), steps)


def kernel_height(rows: Array) -> int:
    """The number to pad the rows of a window to, so that a kernel compiles for few."""
    if not on_host(rows):
        return len(rows)
    return WINDOW if len(rows) <= WINDOW else max(len(rows), LONG_WINDOW)


def zeros(shape: tuple[int, ...], like: Array) -> Array:
    """On the host, memory that a kernel can read without copying it."""
    if not on_host(like):
        return jnp.zeros(shape, like.dtype)
    return _aligned(np.zeros, shape, like.dtype)


def empty(shape: tuple[int, ...], like: Array) -> np.ndarray:
    return _aligned(np.empty, shape, like.dtype)


def _aligned(allocate: Callable, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    memory = allocate(size + _XLA_ALIGNMENT, np.uint8)
    start = -memory.__array_interface__["data"][0] % _XLA_ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)
