"""Quadratic problems too large to factor, by accelerated proximal gradient steps on all rows."""

from typing import NamedTuple

import jax
import numpy as np

from jaxpath._linalg.backend import (
    Array,
    namespace,
    on_host,
    put,
    row_dot,
    select_rows,
    while_loop,
)
from jaxpath._linalg.hessian import Hessian
from jaxpath._linalg.stacked import AnyDesign
from jaxpath._problem.group_terms import GroupTerms
from jaxpath._solvers.coordinate.quadratic import Distance, Quadratics, reachable

_STEPS = 20  # between checks


class _Motion(NamedTuple):
    """Everything has a row for each problem."""

    now: tuple[Array, Array]  # coefficients and their pull
    before: tuple[Array, Array]
    age: Array  # steps since the momentum was last dropped
    stiffness: Array  # times the diagonal of H, a bound on H along the steps


class _Cycle(NamedTuple):
    motion: _Motion
    distance: Array
    count: Array


def accelerate(
    design: AnyDesign, hessian: Hessian, given: Quadratics, max_iter: Array, distance: Distance
) -> Array:
    xp = namespace(given.coef)

    def cycle(last: _Cycle) -> _Cycle:
        pending = given.pending & (last.distance > 1)
        rows = np.flatnonzero(pending) if on_host(pending) else slice(None)
        some = jax.tree.map(lambda values: values[rows], last.motion)
        part = given._replace(lam=given.lam[rows], softness=given.softness[rows])
        some = _run(design, hessian, part, some)
        motion = jax.tree.map(lambda whole, part: put(whole.copy(), rows, part), last.motion, some)
        motion = select_rows(pending, motion, last.motion)
        return _Cycle(motion, distance(*motion.now), last.count + 1)

    def unfinished(last: _Cycle) -> Array:
        return (given.pending & (last.distance > 1)).any() & (last.count < max_iter)

    point, ones = (given.coef, given.pull), xp.ones_like(given.lam[:, 0])
    start = _Cycle(_Motion(point, point, 0 * ones, 2 * ones), distance(*point), xp.asarray(0))
    return while_loop(unfinished, cycle, start).motion.now[0]


def _run(design: AnyDesign, hessian: Hessian, given: Quadratics, motion: _Motion) -> _Motion:
    xp, terms, (origin, first_pull) = namespace(given.lam), given.terms, motion.now
    diagonal = terms.even(hessian.diagonal) if isinstance(terms, GroupTerms) else hessian.diagonal
    blur = reachable(0, given.root, origin)

    def step(state: tuple[_Motion, Array]) -> tuple[_Motion, Array]:
        last = state[0]
        momentum = (last.age / (last.age + 3))[:, None]
        ahead, pull = (a + momentum * (a - b) for a, b in zip(last.now, last.before, strict=True))
        curvature = last.stiffness[:, None] * diagonal
        if terms.has_dual:
            coef = terms.prox(given.lam / curvature, ahead + pull / curvature)
        else:  # the penalty may not scale with lambda
            lam, firm = given.lam / given.softness, curvature / given.softness
            coef = terms.minimize(lam, firm * ahead + pull / given.softness, firm)
        new_pull = first_pull - hessian.times(design, coef - origin)
        move = coef - ahead
        push = curvature * move
        safe = row_dot(move, pull - new_pull - push) <= row_dot(abs(move), blur)
        age = xp.where(row_dot(push, coef - last.now[0]) < 0, 0, last.age + 1)
        new = _Motion((coef, new_pull), last.now, age, xp.maximum(0.97 * last.stiffness, 1))
        if not (on_host(safe) and safe.all()):
            new = select_rows(safe, new, last._replace(stiffness=2 * last.stiffness))
        return new, state[1] + 1

    return while_loop(lambda state: state[1] < _STEPS, step, (motion, xp.asarray(0)))[0]
