"""A Newton step, by conjugate gradients, among coefficients that keep their signs."""

from collections.abc import Callable
from typing import NamedTuple

from jaxpath._linalg.backend import Array, epsilon, namespace, row_dot, select_rows, while_loop
from jaxpath._solvers.coordinate.quadratic import Quadratics

_STEPS_OUTSIDE = 10  # conjugate gradient steps worth taking once the face is known to be wrong
_MAX_HALVINGS = 8


class _Conjugate(NamedTuple):
    step: Array
    residual: Array
    direction: Array
    energy: Array
    outside: Array
    running: Array
    count: Array


def newton_step(
    times: Callable[[Array], Array], diagonal: Array, problems: Quadratics, moving: Array
) -> Quadratics:
    """Lower each pending objective by changing the `moving` coefficients."""
    terms, lam, coef = problems.terms, problems.lam, problems.coef
    xp = namespace(coef)
    ridge = lam * terms.ridge
    moving = moving & problems.pending[:, None]
    descent = xp.where(moving, terms.violation(lam, coef, problems.pull), 0)
    low, high = terms.face(lam, xp.where(coef != 0, coef, descent))
    down, up = low - coef, high - coef
    inverse = moving / (diagonal + ridge)

    def improve(cg: _Conjugate) -> _Conjugate:
        product = times(cg.direction) + ridge * cg.direction
        least = epsilon(coef) * (cg.direction**2 @ diagonal)
        length = cg.energy / xp.maximum(row_dot(cg.direction, product), least)
        length = xp.where(cg.running, length, 0)[:, None]
        step, residual = cg.step + length * cg.direction, cg.residual - length * product * moving
        scaled = inverse * residual
        energy = row_dot(scaled, residual)
        outside = cg.outside + ((step < down) | (step > up)).any(axis=1)
        running = cg.running & (abs(residual) > problems.allowance / 2).any(axis=1)
        running &= (outside < _STEPS_OUTSIDE) & (energy > 0)
        direction = scaled + xp.where(running, energy / cg.energy, 0)[:, None] * cg.direction
        return _Conjugate(step, residual, direction, energy, outside, running, cg.count + 1)

    scaled = inverse * descent
    energy = row_dot(scaled, descent)
    outside = xp.zeros(len(coef), int)
    start = _Conjugate(0 * coef, descent, scaled, energy, outside, energy > 0, xp.asarray(0))
    limit = 3 * moving.sum(axis=1).max() + 10
    step = while_loop(lambda cg: cg.running.any() & (cg.count < limit), improve, start).step
    step = xp.where(xp.where(step > 0, up, down) == 0, 0, step)  # would leave the face at once

    def outcome(trial: Array, product: Array) -> tuple[Array, Array, Array]:
        change = trial - coef
        gain = row_dot(change, descent - (product + ridge * change) / 2)
        return trial, problems.pull - product, gain

    # Going as far as the first edge always gains. A longer step, cut back, may gain more.
    product = times(step)
    room = xp.where(step != 0, xp.where(step > 0, up, down) / step, xp.inf)
    bend = row_dot(step, product + ridge * step)
    ideal = xp.where(bend > 0, row_dot(step, descent) / bend, 1)
    safe = xp.clip(xp.minimum(room.min(axis=1), ideal), 0, None)[:, None]
    edge = xp.where(step > 0, high, low)
    first = outcome(
        xp.where(room <= safe, edge, xp.clip(coef + safe * step, low, high)), safe * product
    )

    def try_longer(search: tuple) -> tuple:
        best, searching, length = search
        trial = xp.clip(coef + length * step, low, high)
        longer = outcome(trial, times(trial - coef))
        better = searching & (longer[2] > best[2])
        searching &= ~better & (length / 2 > safe[:, 0]) & (length > 0.5**_MAX_HALVINGS)
        return select_rows(better, longer, best), searching, length / 2

    search = first, room.min(axis=1) < xp.minimum(ideal, 1), xp.ones((), coef.dtype)
    coef, pull, _ = while_loop(lambda search: search[1].any(), try_longer, search)[0]
    return problems._replace(coef=coef, pull=pull)
