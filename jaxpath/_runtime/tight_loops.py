"""Loops of very small steps on a CPU, compiled as one piece of machine code.

XLA runs each operation in a loop as a kernel of its own, and starting one costs more than the
arithmetic on a few hundred numbers. The XLA of JAX 0.12 joins such kernels by itself. That of
JAX 0.10 does so only if they read under a kilobyte, or if it is asked to.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap

from jaxpath._runtime.backend import Array
from jaxpath._runtime.compiling import favours_small_steps

T = TypeVar("T")

_MUST_ASK = jax.__version_info__ < (0, 11)


def tight_loop(function: Callable[..., T]) -> Callable[..., T]:
    """For a function of arrays whose first is a matrix or vector of floats.

    It must not sort, scatter, sum over a matrix, or multiply two. XLA leaves those to libraries,
    which one kernel cannot call. `vmap` would bring them in, and so would sharding.
    """

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        alone = jax.device_count() == 1
        if not (_MUST_ASK and alone and favours_small_steps(jax.tree.leaves(arguments)[0])):
            return function(*arguments)
        from jax.experimental.scheduling_groups import xla_metadata_call

        joined = xla_metadata_call(function, xla_cpu_small_call="true", inlineable="false")
        return sequential_vmap(joined)(*arguments)

    return call


def place_of_largest(values: Array) -> Array:
    """`argmax`, by two plain reductions. XLA vectorises those, and they take a quarter as long."""
    places = jnp.arange(len(values))
    return jnp.where(values < values.max(), len(values), places).min()
