"""Newton's equations from Hessian-vector products alone."""

from collections.abc import Callable
from typing import NamedTuple

from jaxpath._runtime.backend import Array, epsilon, namespace, while_loop

_MAX_STEPS = 2000


class _State(NamedTuple):
    step: Array
    residual: Array
    direction: Array
    energy: Array
    definite: Array
    count: Array


def conjugate_gradients(
    times: Callable[[Array], Array], diagonal: Array, pull: Array, moving: Array, share: Array
) -> tuple[Array, Array]:
    """Solve H step = pull among the `moving` entries, until `share` of the residual is left.

    Also says whether that was reached. If H is not positive definite, the step still leads down.
    `pull` may have a row for each of several systems.
    """
    xp = namespace(pull, diagonal, moving)
    inverse, pull = moving / diagonal, xp.where(moving, pull, 0)
    energy = xp.vecdot(pull**2, inverse)
    enough, limit = share**2 * energy, xp.minimum(10 * moving.sum(axis=-1) + 10, _MAX_STEPS)

    def going(cg: _State) -> Array:
        return cg.definite & (cg.energy > enough) & (cg.count < limit)

    def improve(cg: _State) -> _State:
        product, on = xp.where(moving, times(cg.direction), 0), going(cg)
        bend = xp.vecdot(cg.direction, product)
        least = 16 * epsilon(pull) * xp.vecdot(cg.direction**2, diagonal)
        useful = on & ((abs(bend) > least) | (cg.count == 0))
        length = xp.where(useful, cg.energy / xp.maximum(abs(bend), least), 0)[..., None]
        residual = cg.residual - length * product
        energy = xp.vecdot(residual**2, inverse)
        kept = xp.where(on, energy / cg.energy, 0)[..., None]
        step, direction = cg.step + length * cg.direction, inverse * residual + kept * cg.direction
        definite = xp.where(on, bend > least, cg.definite)
        return _State(step, residual, direction, energy, definite, cg.count + 1)

    definite = xp.ones(energy.shape, bool)
    start = _State(xp.zeros_like(pull), pull, inverse * pull, energy, definite, 0)
    end = while_loop(lambda cg: going(cg).any(), improve, start)
    return end.step, end.definite & (end.energy <= enough)
