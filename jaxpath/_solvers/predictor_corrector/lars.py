"""A quadratic loss: the path is straight between knots, so the predictor is exact (LARS-lasso)."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from jaxpath._design.hessian import Hessian, build_hessian
from jaxpath._design.stacked import AnyDesign
from jaxpath._problem.assess import Summary
from jaxpath._problem.certificate import Candidate, Goal, certify, score_slack
from jaxpath._problem.datafit import evaluate
from jaxpath._problem.metrics import metric_at
from jaxpath._problem.problem import Problem
from jaxpath._runtime.backend import Array, namespace, on_host, pad, row_dot, rung, while_loop
from jaxpath._runtime.compiling import loop_kernel
from jaxpath._solvers.base import Solution
from jaxpath._solvers.predictor_corrector.factor import Factor
from jaxpath._solvers.predictor_corrector.margins import Columns, Margins, Tangent, moved
from jaxpath._solvers.predictor_corrector.plan import Plan
from jaxpath._solvers.predictor_corrector.schedule import Schedule
from jaxpath._solvers.predictor_corrector.walk import (
    Chunk,
    Limits,
    Points,
    Walk,
    follow,
    take_steps,
)

_MAX_GRAM = 2048
_FEW_COLUMNS = 64  # up to here, a whole path in NumPy takes far less time than compiling


class _Quadratic(NamedTuple):
    """The score at b is pull - (H + ridge) b. H is a Gram matrix, or products with the design."""

    columns: Columns
    pull: Array
    root: Array
    gram: Array | None
    products: tuple[Hessian, AnyDesign] | None

    def times(self, step: Array) -> Array:
        if self.products is None:
            return (self.gram @ step.T).T + self.columns.ridge * step
        hessian, design = self.products
        used, values = design, step
        if on_host(step) and 0 < 8 * np.count_nonzero(step) < step.size == len(step):
            used, values = design.take(np.flatnonzero(step)), step[step != 0]
        change = used.times(values, hessian.intercept_step(0, step))
        return design.correlate(hessian.metric.times(change)) + self.columns.ridge * step

    def row(self, feature: Array) -> Array:
        unit = (namespace(self.pull).arange(len(self.pull)) == feature).astype(self.pull.dtype)
        if self.gram is None:
            return self.times(unit)
        return self.gram[feature] + self.columns.ridge * unit


class _Memory(NamedTuple):
    factor: Factor
    barred: Array  # found to depend on the active columns, until one of those leaves


def follow_lines(problem: Problem, goal: Goal, plan: Plan) -> Solution:
    design, start, xp = problem.design, plan.start, namespace(plan.start.coef)
    (n, k), zero = design.shape, xp.zeros_like(start.coef)
    eta = problem.predictor(zero, start.intercept)
    loss, residual = evaluate(problem.fit, eta)
    as_gram, metric = k <= min(n, _MAX_GRAM), metric_at(problem.fit, eta)
    hessian = build_hessian(design, metric, intercept=problem.intercept, as_gram=as_gram)
    total = design.totals(residual)
    pull = hessian.reduce(design.correlate(residual), total)
    root = xp.sqrt(hessian.root**2 + plan.columns.ridge)
    products = None if as_gram else (hessian, design)
    model = padded = _Quadratic(plan.columns, pull, root, hessian.gram, products)

    walk, capacity = start, min(k, _FEW_COLUMNS) if on_host(zero) else plan.capacity
    compiled = on_host(zero) and as_gram and k > _FEW_COLUMNS
    if compiled:
        capacity = rung(k, steps=4)
        padded = jax.tree.map(lambda array: pad(array, (capacity,) * array.ndim), model)
        walk = start._replace(coef=pad(start.coef, (capacity,)), sign=pad(start.sign, (capacity,)))
    free = _factor_free_columns(padded, capacity)
    walk = walk._replace(
        memory=_Memory(jax.tree.map(xp.copy, free), xp.zeros_like(walk.sign, bool))
    )

    def judge(walk: Walk, points: Points) -> tuple[Array, Summary]:
        coef = _polish(padded, free, walk, points)[:, :k]
        shift, score = hessian.intercept_step(total, coef), pull - hessian.times(design, coef)
        gain = (row_dot(coef, pull + score) + total @ hessian.inverse_total @ total) / 2
        candidate = Candidate(
            coef=coef,
            intercept=start.intercept + shift,
            loss=xp.maximum(loss - gain, goal.saturated),
            score=score,
            intercept_score=0 * shift,
            dual_score=score,
            loss_gap=0 * gain,
            slack=score_slack(problem, goal, hessian, coef),
            diverging=xp.zeros_like(points.lost),
        )
        gap, kkt, converged, _ = certify(problem, goal, points.lambdas, candidate)
        if plan.has_ridge:
            ridged = candidate._replace(score=score - plan.columns.ridge * coef)
            converged = certify(problem, goal._replace(by_gap=False), points.lambdas, ridged)[2]
        return coef, Summary(candidate.intercept, candidate.loss, gap, kkt, converged)

    run = functools.partial(_compiled_run if compiled else _run, padded, plan.schedule, plan.limits)
    return follow(run, judge, plan.limits, walk, plan.max_points)


def _factor_free_columns(model: _Quadratic, capacity: int) -> Factor:
    xp = namespace(model.pull)

    def add(state: tuple[Factor, Array]) -> tuple[Factor, Array]:
        factor, waiting = state
        feature = xp.argmax(waiting)
        factor, _ = factor.add(feature, model.row(feature), model.root, waiting[feature])
        return factor, waiting & (xp.arange(len(waiting)) != feature)

    start = Factor.empty(capacity, model.pull), model.columns.allowed & (model.columns.l1 == 0)
    return while_loop(lambda state: state[1].any(), add, start)[0]


def _polish(model: _Quadratic, free: Factor, last: Walk, points: Points) -> Array:
    """Refine the scores that a duality gap needs to vanish: of free columns, and at lambda = 0."""
    xp, coef = namespace(points.coef), points.coef
    at_zero = (points.lambdas == 0) & ~points.lost
    if not on_host(coef) or at_zero.any():
        end = last.coef + last.memory.factor.solve(model.pull - model.times(last.coef))
        coef = xp.where(at_zero[:, None] & (coef != 0), end, coef)
    if not on_host(coef) or free.used.any():
        coef = coef + free.solve(model.pull - model.times(coef))
    return coef


def _run(model: _Quadratic, schedule: Schedule, limits: Limits, walk: Walk, rows: int) -> Chunk:
    return take_steps(functools.partial(_step, model, schedule), limits, walk, rows)


_compiled_run = loop_kernel(_run)


def _step(model: _Quadratic, schedule: Schedule, walk: Walk) -> Walk:
    """Go to the next knot or stop, which at a tie is no distance, and make one change there."""
    xp, (factor, barred) = namespace(walk.coef), walk.memory
    columns = model.columns._replace(allowed=model.columns.allowed & ~barred)
    score = model.pull - model.times(walk.coef)
    # Aiming at scores of zero, and not along the signs, shrinks earlier errors with lambda.
    direction = xp.where(walk.lost, 0, factor.solve(score) / walk.lam)
    at = Tangent(walk.lam, walk.coef, score, direction, model.times(direction), model.root)
    margins = Margins.of(columns, walk.sign, at).on_path()
    stop = schedule.next_stop(walk.lam, walk.coef, direction)
    event = margins.first_event(walk.sign, walk.lam - stop)
    happens = (event.distance < walk.lam - stop) & ~walk.lost
    fall = xp.where(happens, event.distance, walk.lam - stop)
    enters, leaves = happens & (event.sign != 0), happens & (event.sign == 0)

    factor = factor.remove(event.feature, leaves)
    factor, added = factor.add(event.feature, model.row(event.feature), model.root, enters)
    here = xp.arange(len(score)) == event.feature
    return walk.then(
        xp.where(happens, xp.maximum(walk.lam - fall, stop), stop),
        coef=xp.where(here & leaves, 0, moved(columns, walk.sign, at, margins.blur, fall)),
        sign=xp.where(here & (added | leaves), event.sign, walk.sign),
        memory=_Memory(factor, (barred & ~leaves) | (here & enters & ~added)),
    )
