"""Newton's equations from Hessian-vector products alone."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxpath._runtime.backend import Array, epsilon

_MAX_STEPS = 2000


class _State(NamedTuple):
    step: Array
    residual: Array
    direction: Array
    energy: Array
    definite: Array
    count: Array


def conjugate_gradients(
    times: Callable[[Array], Array], diagonal: Array, pull: Array, moving: Array, share: float
) -> tuple[Array, Array]:
    """Solve H step = pull among the `moving` entries, until `share` of the residual is left.

    Also says whether that was reached. If H is not positive definite, the step still leads down.
    """
    inverse, pull = moving / diagonal, jnp.where(moving, pull, 0)
    energy = pull**2 @ inverse
    enough, limit = share**2 * energy, jnp.minimum(10 * moving.sum() + 10, _MAX_STEPS)

    def improve(cg: _State) -> _State:
        product = jnp.where(moving, times(cg.direction), 0)
        bend, least = cg.direction @ product, 16 * epsilon(pull) * (cg.direction**2 @ diagonal)
        useful = (abs(bend) > least) | (cg.count == 0)
        length = jnp.where(useful, cg.energy / jnp.maximum(abs(bend), least), 0)
        residual = cg.residual - length * product
        energy = residual**2 @ inverse
        direction = inverse * residual + energy / cg.energy * cg.direction
        step = cg.step + length * cg.direction
        return _State(step, residual, direction, energy, bend > least, cg.count + 1)

    start = _State(jnp.zeros_like(pull), pull, inverse * pull, energy, jnp.asarray(True), 0)
    end = lax.while_loop(
        lambda cg: cg.definite & (cg.energy > enough) & (cg.count < limit), improve, start
    )
    return end.step, end.definite & (end.energy <= enough)
