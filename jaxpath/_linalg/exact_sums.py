"""Differences of long sums, in which small terms survive however large the others are."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxpath._runtime.backend import Array, epsilon

_LOST = 0.4  # the share of its digits that the smallest term may lose
_MAX_LAYERS = 16  # in double precision, each holds more than nine digits of a million terms


def without_cancelling(sums: Callable[[Array], Array], values: Array) -> Array:
    """`sums(values)`, for a square linear map that only adds and subtracts.

    Its derivatives and their transposes are just as accurate.
    """

    def transposed(values: Array) -> Array:
        return jax.linear_transpose(sums, values)(values)[0]

    # JAX calls a solver on tangents and on cotangents, and never looks inside it.
    return lax.custom_linear_solve(
        lambda values: values,
        values,
        lambda _, values: _by_layers(sums, values),
        lambda _, values: _by_layers(transposed, values),
    )


def _by_layers(sums: Callable[[Array], Array], values: Array) -> Array:
    """Sums of multiples of one unit are exact. What is left goes the same way, in a finer unit."""
    eps, least = epsilon(values), jnp.where(values != 0, abs(values), jnp.inf).min()

    def add_layer(state: tuple) -> tuple:
        total, left, _, count = state
        size = abs(left).sum()
        more = (size * eps**_LOST > least) & (count < _MAX_LAYERS)
        unit = 2.0 ** jnp.ceil(jnp.log2(2 * eps * size))
        layer = jnp.where(more & (unit > 0), jnp.round(left / unit) * unit, left)
        return total + sums(layer), left - layer, more, count + 1

    start = jnp.zeros_like(values), values, jnp.asarray(True), 1
    return lax.while_loop(lambda state: state[2], add_layer, start)[0]
