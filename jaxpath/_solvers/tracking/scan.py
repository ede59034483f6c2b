"""A compiled run of Newton steps along the lambdas."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxpath._problem.certificate import Goal
from jaxpath._problem.problem import Problem
from jaxpath._runtime.backend import Array, choose, namespace
from jaxpath._runtime.compiling import loop_kernel
from jaxpath._solvers.smooth.expansion import Expansion, objective_rounding, rough_part
from jaxpath._solvers.tracking.step import hat_trace, newton_step

CHUNK = 32  # steps for each call
_CAUTION = 0.8  # the share of the longest allowed step that an adaptive one aims for


class Plan(NamedTuple):
    matrix_free: bool
    with_trace: bool
    max_residual: Array | None
    max_steps: Array


class Position(NamedTuple):
    lam: Array
    coef: Array
    intercept: Array


class Tracker(NamedTuple):
    base: Position  # the last point that was accepted
    loss: Array  # there
    size: Array  # the penalty's value there
    trial: Position  # where the step from it leads
    exists: Array  # whether that step does
    trusted: Array  # whether the trial is no step, but a point that is accepted as it stands
    stride: Array  # the longest change of lambda to try
    steps: Array  # taken since the last of the user's lambdas
    lost: Array  # whether only a full solve can go on

    @staticmethod
    def at(point: Position) -> "Tracker":
        xp = namespace(point.coef)
        zero, yes, no = xp.zeros_like(point.lam), xp.asarray(True), xp.asarray(False)
        return Tracker(point, zero, zero, point, yes, yes, zero + xp.inf, xp.asarray(0), no)


class Rows(NamedTuple):
    """What is kept at each of the user's lambdas."""

    coef: Array
    intercept: Array
    loss: Array
    residual: Array
    slope: Array  # the gradient of the penalty, with 0 for that of |b| at 0
    trace: Array
    steps: Array

    @staticmethod
    def blank(count: int, like: Position) -> "Rows":
        xp, k, m = namespace(like.coef), like.coef.shape, like.intercept.shape
        numbers = (xp.full((count, *s), xp.nan, like.coef.dtype) for s in (k, m, (), k, k, ()))
        return Rows._make([*numbers, xp.zeros(count, int)])


@loop_kernel
def track(
    problem: Problem, goal: Goal, plan: Plan, lambdas: Array, wanted: Array, tracker: Tracker
) -> tuple[Tracker, Rows, Array]:
    """Up to CHUNK steps, towards the first `wanted` of CHUNK + 1 lambdas. Counts those reached.

    Each trip expands the objective once, both to judge the last step and to take the next.
    """

    def advance(state: tuple) -> tuple:
        tracker, rows, row, trips = state
        trial, steps = tracker.trial, tracker.steps + ~tracker.trusted
        here = Expansion.at(problem, trial.coef, trial.intercept, as_gram=not plan.matrix_free)
        rough, size = rough_part(problem.terms, trial.coef), problem.terms.value(trial.coef)
        residual = -rough.violation(trial.lam, trial.coef, here.score - trial.lam * here.slope)
        before, slack = tracker.loss + trial.lam * tracker.size, here.slack(goal)
        downhill = here.loss + trial.lam * size <= before + objective_rounding(goal, before)
        good, stride, lost = tracker.exists & downhill, tracker.stride, jnp.asarray(True)
        if plan.max_residual is not None:
            error = jnp.maximum(abs(residual).max(), abs(here.intercept_score).max())
            excess = jnp.where(good, error / jnp.maximum(plan.max_residual, slack.max()), jnp.inf)
            good, stride = excess <= 1, _next_stride(tracker, excess)
            lost = tracker.base.lam + stride == tracker.base.lam
        good |= tracker.trusted
        arrived = good & (trial.lam == lambdas[row])
        lost = (lost & ~good) | ((steps >= plan.max_steps) & ~arrived)

        slope = here.slope + rough.l1 * jnp.sign(trial.coef)
        trace = hat_trace(here, trial.lam) if plan.with_trace else jnp.nan
        new = Rows(trial.coef, trial.intercept, here.loss, residual, slope, trace, steps)
        rows = jax.tree.map(lambda kept, value: kept.at[row].set(value), rows, new)
        row += arrived

        way = lambdas[row] - trial.lam
        lam = jnp.where(abs(way) <= stride, lambdas[row], trial.lam + jnp.sign(way) * stride)
        coef, shift, exists = newton_step(here, lam, jnp.where(good, slack, jnp.inf))
        ahead = Position(lam, coef, trial.intercept + shift)
        onward = trial, here.loss, size, ahead, exists
        back = tracker.base, tracker.loss, tracker.size, tracker.base, True
        chosen = choose(good, onward, back)
        tracker = Tracker._make([*chosen, ~good, stride, jnp.where(arrived, 0, steps), lost])
        return tracker, rows, row, trips + 1

    return lax.while_loop(
        lambda state: ~state[0].lost & (state[2] < wanted) & (state[3] < CHUNK),
        advance,
        (tracker, Rows.blank(CHUNK, tracker.base), jnp.asarray(0), 0),
    )[:3]


def _next_stride(tracker: Tracker, excess: Array) -> Array:
    """The residual grows as the square of the step, and was `excess` times too large."""
    taken = abs(tracker.trial.lam - tracker.base.lam)
    stride = jnp.minimum(taken * jnp.fmax(_CAUTION / excess**0.5, 0.1), 4 * tracker.stride)
    return jnp.where(tracker.trusted | ((taken == 0) & (excess <= 1)), tracker.stride, stride)
