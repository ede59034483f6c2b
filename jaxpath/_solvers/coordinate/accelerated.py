"""Quadratic problems too large to factor, by accelerated proximal gradient steps on all rows."""

from typing import NamedTuple

from jaxpath._linalg.backend import Array, namespace, row_dot, select_rows, while_loop
from jaxpath._linalg.hessian import Hessian
from jaxpath._linalg.stacked import AnyDesign
from jaxpath._problem.group_terms import GroupTerms
from jaxpath._solvers.coordinate.quadratic import Distance, Quadratics, reachable

_STEPS_FOR_EACH_ITER = 25


class _State(NamedTuple):
    now: tuple[Array, Array]  # coefficients and their pull
    before: tuple[Array, Array]
    age: Array  # steps since the momentum was last dropped
    stiffness: Array  # times the diagonal of H, a bound on H along the steps
    pending: Array
    count: Array


def accelerate(
    design: AnyDesign, hessian: Hessian, given: Quadratics, max_iter: Array, distance: Distance
) -> Array:
    xp, terms, lam = namespace(given.coef), given.terms, given.lam / given.softness
    grouped = isinstance(terms, GroupTerms)
    diagonal = terms.even(hessian.diagonal) if grouped else hessian.diagonal

    def step(last: _State) -> _State:
        momentum = (last.age / (last.age + 3))[:, None]
        ahead, pull = (a + momentum * (a - b) for a, b in zip(last.now, last.before, strict=True))
        curvature = last.stiffness[:, None] * diagonal
        if grouped:
            coef = terms.prox(given.lam / curvature, ahead + pull / curvature)
        else:
            coef = terms.minimize(
                lam, (curvature * ahead + pull) / given.softness, curvature / given.softness
            )
        new_pull = given.pull - hessian.times(design, coef - given.coef)
        move, allowance = coef - ahead, reachable(given.allowance, given.root, coef)
        blur = row_dot(abs(move), allowance - given.allowance)
        safe = row_dot(move, pull - new_pull) <= row_dot(move, curvature * move) + blur
        taken = safe & last.pending
        uphill = row_dot(curvature * move, coef - last.now[0]) < 0
        return _State(
            now=select_rows(taken, (coef, new_pull), last.now),
            before=select_rows(taken, last.now, last.before),
            age=xp.where(taken, xp.where(uphill, 0, last.age + 1), last.age),
            stiffness=xp.where(safe, xp.maximum(0.97 * last.stiffness, 1), 2 * last.stiffness),
            pending=last.pending & (~safe | (distance(coef, new_pull) > 1)) & xp.isfinite(blur),
            count=last.count + 1,
        )

    def unfinished(last: _State) -> Array:
        return last.pending.any() & (last.count < _STEPS_FOR_EACH_ITER * max_iter)

    point, ones = (given.coef, given.pull), xp.ones_like(given.lam[:, 0])
    start = _State(point, point, 0 * ones, ones, given.pending, xp.asarray(0))
    return while_loop(unfinished, step, start).now[0]
