"""Banded linear systems, by elimination with row pivoting."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpath._runtime.backend import Array, on_host


def factor_banded(
    rows: np.ndarray, columns: np.ndarray, entries: Array, size: int
) -> Callable[[Array], Array]:
    """A function that solves the system with these entries, whose places are all different."""
    half = int(abs(rows - columns).max())
    if on_host(entries):
        from scipy.linalg import lapack

        band: Array = np.zeros((3 * half + 1, size), order="F")
        band[2 * half + rows - columns, columns] = entries
        factors, pivots, _ = lapack.dgbtrf(band, half, half, overwrite_ab=True)
        return lambda right: lapack.dgbtrs(factors, half, half, right, pivots)[0]
    # Rows slide through a window of half + 1. Each is stored from the column at which it enters.
    band = jnp.zeros((size + half, 2 * half + 1), entries.dtype)
    band = band.at[rows, columns - np.maximum(rows - half, 0)].set(entries)
    slots = jnp.arange(half + 1)

    def swap(window: Array, pivot: Array) -> tuple[Array, Array]:
        others = jnp.where(slots == pivot, window[0, ..., None], window.T).T[1:]
        return window[pivot], others

    def eliminate(waiting: Array, row: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        window = jnp.concatenate([waiting, row[None]])
        pivot = jnp.argmax(abs(window[:, 0]))
        top, others = swap(window, pivot)
        multipliers = others[:, 0] / top[0]
        rest = (others - multipliers[:, None] * top)[:, 1:]
        return jnp.pad(rest, [(0, 0), (0, 1)]), (top, multipliers, pivot)

    upper, multipliers, pivots = lax.scan(eliminate, band[:half], band[half:])[1]

    def forward(waiting: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        top, others = swap(jnp.append(waiting, step[0]), step[2])
        return others - step[1] * top, top

    def backward(later: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        value = (step[1] - (step[0][1:] * later).sum()) / step[0][0]
        return jnp.append(value, later[:-1]), value

    def solve(right: Array) -> Array:
        right = jnp.pad(right, (0, half))
        middle = lax.scan(forward, right[:half], (right[half:], multipliers, pivots))[1]
        later = jnp.zeros(2 * half, right.dtype)
        return lax.scan(backward, later, (upper, middle), reverse=True)[1]

    return solve
