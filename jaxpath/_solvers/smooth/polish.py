"""Damped Newton steps in the coefficients where the penalty has no kink, with the rest held."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxpath._linalg.conjugate_gradients import conjugate_gradients
from jaxpath._problem.certificate import Goal
from jaxpath._problem.problem import Problem
from jaxpath._runtime.backend import Array, namespace, while_loop
from jaxpath._runtime.compiling import loop_kernel
from jaxpath._solvers.smooth.expansion import (
    Expansion,
    objective_rounding,
    rough_part,
    smooth_value,
)

_MAX_STEPS = 50
_LEFT_BY_A_STEP = 1e-2  # the share of the gradient that one step's linear solve may leave
_SHORTEST_STEP = 1e-20


class Polished(NamedTuple):
    coef: Array
    intercept: Array
    diverging: Array  # whether the loss keeps falling as the coefficients run to infinity
    residual: Array  # the largest gradient before the last step
    running: Array
    count: Array


def polish(
    problem: Problem, goal: Goal, lam: Array, coef: Array, intercept: Array, diverging: Array
) -> Polished:
    xp = namespace(coef)
    start = Polished(
        coef, intercept, diverging, xp.full_like(lam, xp.inf), xp.asarray(True), xp.asarray(0)
    )
    return while_loop(
        lambda last: last.running & (last.count < _MAX_STEPS),
        lambda last: _newton_step(problem, goal, lam, last),
        start,
    )


@loop_kernel
def _newton_step(problem: Problem, goal: Goal, lam: Array, last: Polished) -> Polished:
    terms, rough = problem.terms, rough_part(problem.terms, last.coef)
    here = Expansion.at(problem, last.coef, last.intercept, as_gram=False)
    moving = (lam * rough.l1 == 0) & (rough.lower < last.coef) & (last.coef < rough.upper)
    step, _ = conjugate_gradients(
        lambda v: here.times(lam, v), here.diagonal(lam), here.pull(lam), moving, _LEFT_BY_A_STEP
    )
    shift = here.hessian.intercept_step(here.intercept_score, step)
    descent = jnp.where(moving, here.score - lam * here.slope, 0)
    promise = descent @ step + here.intercept_score @ shift
    before = here.loss + lam * smooth_value(terms, last.coef)
    rounding = objective_rounding(goal, before)

    def moved(length: Array) -> tuple[Array, Array]:
        coef = jnp.clip(last.coef + length * step, rough.lower, rough.upper)
        return coef, last.intercept + length * shift

    def too_long(length: Array) -> Array:
        coef, intercept = moved(length)
        fall = before - problem.loss(coef, intercept) - lam * smooth_value(terms, coef)
        return ~(fall >= 1e-4 * length * promise - rounding) & (length > _SHORTEST_STEP)

    length = lax.while_loop(too_long, lambda length: length / 4, jnp.ones_like(lam))
    coef, intercept = moved(length)
    # Near an optimum, a Newton step ends where the slope along it is zero. Down the endless
    # slope of separable data, 1 / e of it is always left.
    ahead = problem.fit.total_and_residual(problem.predictor(coef, intercept))[1]
    endless = (ahead @ problem.design.times(step, shift) > 0.2 * promise) & (length == 1)
    endless &= (coef == last.coef + step).all()
    significant = promise > 10 * rounding
    diverging = (lam == 0) & jnp.where(significant, endless, last.diverging)

    # A gap needs free coefficients that are optimal to rounding.
    target = jnp.where(goal.by_gap | (lam == 0), 0, goal.kkt)
    residual = jnp.maximum(abs(descent).max(), abs(here.intercept_score).max())
    taken = length > _SHORTEST_STEP
    return Polished(
        jnp.where(taken, coef, last.coef),
        jnp.where(taken, intercept, last.intercept),
        diverging,
        residual,
        taken & (residual > target) & (significant | (residual < last.residual / 2)),
        last.count + 1,
    )
