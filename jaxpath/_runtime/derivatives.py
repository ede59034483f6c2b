"""Values whose derivatives come from elsewhere, or do not exist."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxpath._runtime.backend import Array, constant, on_host


def with_derivative_of(value: Array, same: Array) -> Array:
    """`value`. Unless a derivative is asked for, compiled code never computes `same`."""
    if not jnp.issubdtype(value.dtype, jnp.floating):
        return value
    return _with_derivative_of(constant(value), same)


@jax.custom_jvp
def _with_derivative_of(value: Array, same: Array) -> Array:
    return value


@_with_derivative_of.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _with_derivative_of(*primals), tangents[1]


def implicit_root(
    equation: Callable[[Array], Array], start: Array, search: Callable, solve: Callable
) -> Array:
    """`search(start)`, with the derivatives of a root of `equation`, as in `lax.custom_root`."""
    if on_host(start):
        return search(start)
    return jax.lax.custom_root(equation, start, lambda _, start: search(start), solve)


def refuse_derivatives(tree: Any, reason: str) -> Any:
    """The same arrays, which raise if anything tries to differentiate them."""

    @jax.custom_jvp
    def guard(value: Array) -> Array:
        return value

    @guard.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        raise NotImplementedError(reason)

    return jax.tree.map(lambda a: guard(a) if isinstance(a, jax.Array) else a, tree)
