"""Loops that run from Python on the host, and as `lax` loops when traced."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

from jaxpath._runtime.backend import Array, on_host

T = TypeVar("T")

_CHUNK_ENTRIES = 1 << 27  # updated in one compiled call, so that Ctrl-C is heard


def scan(step: Callable[[T, Array], tuple[T, Any]], state: T, rows: Array) -> Any:
    """The stacked outputs of `lax.scan`."""
    if not on_host(rows):
        return lax.scan(step, state, rows)[1]
    outputs = []
    for row in rows:
        state, output = step(state, row)
        outputs.append(output)
    return jax.tree.map(lambda *parts: np.stack(parts), *outputs)


def repeat(step: Callable[[T], T], state: T, count: int) -> T:
    if not on_host(*jax.tree.leaves(state)):
        return lax.fori_loop(0, count, lambda _, state: step(state), state)
    for _ in range(count):
        state = step(state)
    return state


def run_steps(steps: Callable[[T, Array, Array], T], state: T, span: tuple, size: int) -> T:
    """`steps(state, first, last)` over a span, in chunks on the host. A step updates `size`."""
    if not on_host(*span, *jax.tree.leaves(state)):
        return steps(state, *span)
    chunk = max(_CHUNK_ENTRIES // size, 1)
    for first in range(span[0], span[1], chunk):
        state = steps(state, np.int64(first), np.int64(min(first + chunk, span[1])))
    return state
