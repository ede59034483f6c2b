"""The nearest sequence that does not rise."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpath._runtime.backend import Array, on_host


def falling_fit(values: Array) -> Array:
    """Along the last axis."""
    if not on_host(values):
        return jnp.vectorize(_pool, signature="(k)->(k)")(values)
    from scipy.optimize import isotonic_regression

    rows = [isotonic_regression(row, increasing=False).x for row in np.atleast_2d(values)]
    return np.reshape(rows, values.shape)


def _pool(values: Array) -> Array:
    """Every pair of neighbouring runs that rises is pooled at once, until none does."""

    def pool(state: tuple[Array, Array]) -> tuple[Array, Array]:
        starts = state[0] & ~rises(state[1])
        run = starts.cumsum() - 1
        sums = jax.ops.segment_sum(jnp.stack([values, 0 * values + 1], 1), run, len(values))[run]
        return starts, sums[:, 0] / sums[:, 1]

    def rises(fit: Array) -> Array:
        return jnp.diff(fit, prepend=fit[:1]) > 0

    return lax.while_loop(lambda s: rises(s[1]).any(), pool, (jnp.ones(len(values), bool), values))[
        1
    ]
