"""The prox of a function that is known only by its value and two derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg

from jaxpath._runtime.backend import Array, epsilon

_MAX_STEPS = 200


def smooth_prox(function: Callable[[Array], Array], point: Array) -> Array:
    """For a convex one, by Newton steps that are halved until the gradient shrinks."""

    def gradient(coef: Array) -> Array:
        return coef - point + jax.grad(function)(coef)

    def step(state: tuple) -> tuple:
        coef, length, _, count = state
        slope, times = jax.linearize(gradient, coef)
        move = -length * cg(times, slope, tol=epsilon(point) ** 0.5)[0]
        better = jnp.linalg.norm(gradient(coef + move)) < jnp.linalg.norm(slope)
        moving = abs(move).max() > epsilon(point) ** 0.75 * abs(coef).max()
        return (
            jnp.where(better, coef + move, coef),
            jnp.where(better, 1, length / 2),
            moving,
            count + 1,
        )

    start = point, jnp.ones((), point.dtype), True, 0
    return lax.while_loop(lambda state: state[2] & (state[3] < _MAX_STEPS), step, start)[0]
