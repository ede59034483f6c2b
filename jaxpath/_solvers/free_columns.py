"""Keeping the intercept and the unpenalised columns optimal while the rest is stepped."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpath._design.stacked import AnyDesign
from jaxpath._linalg.conjugate_gradients import conjugate_gradients
from jaxpath._problem.certificate import ROUNDING, Goal
from jaxpath._problem.problem import Problem
from jaxpath._runtime.backend import Array, epsilon, on_host

_MAX_NEWTON_STEPS = 50
_MAX_HALVINGS = 60


class FreeColumns(NamedTuple):
    design: AnyDesign
    positions: Array
    mask: Array  # traced code cannot count the free columns, so it holds all and masks them

    @staticmethod
    def of(problem: Problem) -> "FreeColumns | None":
        free = problem.terms.free
        if not on_host(free):
            return FreeColumns(problem.design, jnp.arange(len(free)), free)
        positions = np.flatnonzero(free)
        if not len(positions):
            return None
        return FreeColumns(problem.design.take(positions), positions, free[positions])


class Fitted(NamedTuple):
    coef: Array
    intercept: Array
    linear: Array  # Z coef
    loss: Array
    residual: Array


def score_noise(problem: Problem, goal: Goal, eta: Array) -> Array:
    """What rounding may add to the score of a column of unit spread."""
    blur = problem.fit.size(problem.fit.hessian_times(eta, eta))
    return goal.score_rounding + ROUNDING * epsilon(eta) * blur


def predictor(problem: Problem, linear: Array, intercept: Array) -> Array:
    return problem.offset + linear + jnp.repeat(intercept, len(problem.fit.weights))


def fit_free(
    problem: Problem,
    goal: Goal,
    free: FreeColumns | None,
    coef: Array,
    intercept: Array,
    linear: Array,
) -> Fitted:
    """Damped Newton steps on whatever is not penalised, to the limit of rounding. In kernels."""
    fit, m = problem.fit, len(intercept)
    eta = predictor(problem, linear, intercept)
    start = Fitted(coef, intercept, linear, *fit.total_and_residual(eta))
    if free is None and not problem.intercept:
        return start
    sizes = jnp.ones_like(intercept)
    if free is not None:
        sizes = jnp.concatenate([sizes, jnp.where(free.design.norm > 0, free.design.norm, 1)])
    noise = score_noise(problem, goal, eta) / 2

    # The unknowns are the intercepts, then the free coefficients of columns scaled to unit size.
    def gather(rows: Array) -> Array:
        totals = problem.intercept_score(rows)
        if free is None:
            return totals
        scores = _if_any(free.mask, lambda: free.design.correlate(rows) * free.mask, sizes[m:])
        return jnp.concatenate([totals, scores]) / sizes

    def spread(step: Array) -> Array:
        if free is None:
            return jnp.zeros_like(linear)
        return _if_any(free.mask, lambda: free.design.times((step / sizes)[m:]), linear)

    def newton(state: tuple) -> tuple:
        now, pull, count = state
        eta = predictor(problem, now.linear, now.intercept)

        def curve(step: Array) -> Array:
            change = spread(step) + jnp.repeat(step[:m], len(fit.weights))
            return gather(fit.hessian_times(eta, change))

        share: Array = jnp.maximum(epsilon(pull) ** 0.5, noise / (2 * jnp.linalg.norm(pull)))
        ones = jnp.ones_like(pull)
        step = conjugate_gradients(curve, ones, pull, ones > 0, share)[0]
        change, highest = spread(step), now.loss + goal.loss_rounding + noise * abs(step).sum()

        def halve(trial: tuple) -> tuple:
            length = trial[0] / 2
            moved = predictor(
                problem, now.linear + length * change, now.intercept + length * step[:m]
            )
            return length, *fit.total_and_residual(moved)

        def enough(trial: tuple) -> Array:
            return trial[1] <= highest - 1e-4 * trial[0] * (pull @ step)

        untried = jnp.full_like(now.loss, 2), jnp.full_like(now.loss, jnp.inf), now.residual
        trial = lax.while_loop(lambda t: ~enough(t) & (t[0] > 0.5**_MAX_HALVINGS), halve, untried)
        length, loss, residual = trial
        coef = now.coef
        if free is not None:
            coef = coef.at[free.positions].add(length * (step / sizes)[m:])
        intercept, linear = now.intercept + length * step[:m], now.linear + length * change
        left = gather(residual)
        stalled = ~enough(trial) | ((loss >= now.loss) & (left @ left >= pull @ pull))
        count = jnp.where(stalled, _MAX_NEWTON_STEPS, count + 1)
        return Fitted(coef, intercept, linear, loss, residual), left, count

    def unfinished(state: tuple) -> Array:
        return (abs(state[1]).max() > noise) & (state[2] < _MAX_NEWTON_STEPS)

    return lax.while_loop(unfinished, newton, (start, gather(start.residual), 0))[0]


def _if_any(mask: Array, product: Callable[[], Array], like: Array) -> Array:
    return lax.cond(mask.any(), product, lambda: jnp.zeros_like(like))
