"""A quadratic loss: the path is straight between knots, so the predictor is exact (LARS-lasso)."""

import functools
from typing import NamedTuple

import jax

from jaxpath._design.hessian import Hessian, build_hessian
from jaxpath._design.stacked import is_plain
from jaxpath._linalg.factor import Factor
from jaxpath._problem.assess import Summary
from jaxpath._problem.certificate import Candidate, Goal, certify, score_slack
from jaxpath._problem.datafit import evaluate
from jaxpath._problem.metrics import metric_at
from jaxpath._problem.problem import Problem
from jaxpath._runtime.backend import (
    Array,
    cond,
    namespace,
    on_host,
    pad,
    row_dot,
    rung,
    where_any,
    while_loop,
)
from jaxpath._runtime.compiling import loop_kernel
from jaxpath._solvers.base import Solution
from jaxpath._solvers.predictor_corrector.hessians import Form, Gram, Products, Root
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
_INSIDE = 0.99  # of a kink: far more than rounding moves a score
_MOST_COPIED = 1 << 23  # entries of a wide design
_FEW_COLUMNS = 64  # up to here, a whole path in NumPy takes far less time than compiling


class _Quadratic(NamedTuple):
    """The score at b is pull - (H + ridge) b."""

    columns: Columns
    pull: Array
    root: Array
    hessian: Form

    def score(self, coef: Array) -> Array:
        return self.pull - self.hessian.times(coef) - self.columns.ridge * coef

    def rate(self, step: Array, factor: Factor) -> Array:
        return self.hessian.along(step, factor) + self.columns.ridge * step

    def admit(self, factor: Factor, feature: Array, wanted: Array) -> tuple[Factor, Array]:
        entries, ridge = self.hessian.row(feature), self.columns.ridge[feature]
        return factor.add(
            feature, lambda at: entries(at) + ridge * (at == feature), self.root, wanted
        )


class _Memory(NamedTuple):
    factor: Factor
    barred: Array  # found to depend on the active columns, until one of those leaves
    score: Array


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
    form = _form(problem, hessian)
    model = _Quadratic(plan.columns, pull, root, form)

    walk, capacity = start, min(k, _FEW_COLUMNS) if on_host(zero) else plan.capacity
    fits = not isinstance(form, Products) and plan.capacity <= min(n, _MAX_GRAM)
    compiled = on_host(zero) and fits and k > _FEW_COLUMNS
    if compiled:
        capacity = rung(plan.capacity, steps=4)
        model, coef, sign = jax.tree.map(_padded, (model, start.coef, start.sign))
        walk = start._replace(coef=coef, sign=sign)
    free = _factor_free_columns(model, capacity)
    barred = xp.zeros_like(walk.sign, bool)
    walk = walk._replace(
        memory=_Memory(jax.tree.map(xp.copy, free), barred, model.score(walk.coef))
    )

    def judge(walk: Walk, points: Points) -> tuple[Array, Summary]:
        coef = _polish(model, free, walk, points)[:, :k]
        shift, score = hessian.intercept_step(total, coef), pull - hessian.times(design, coef)
        gain = (row_dot(coef, pull + score) + total @ hessian.inverse_total @ total) / 2
        # A column that is zero and well inside its margin adds nothing to a certificate.
        kinks = points.lambdas[:, None] * plan.columns.l1
        near = where_any((coef != 0) | ~(abs(score) < _INSIDE * kinks))
        part, own, score = problem.view(near), coef[:, near], score[:, near]
        candidate = Candidate(
            coef=own,
            intercept=start.intercept + shift,
            loss=xp.maximum(loss - gain, goal.saturated),
            score=score,
            intercept_score=0 * shift,
            dual_score=score,
            loss_gap=0 * gain,
            slack=score_slack(part, goal, hessian._replace(root=hessian.root[near]), own),
            diverging=xp.zeros_like(points.lost),
        )
        gap, kkt, converged, _ = certify(part, goal, points.lambdas, candidate)
        if plan.has_ridge:
            ridged = candidate._replace(score=score - plan.columns.ridge[near] * own)
            converged = certify(part, goal._replace(by_gap=False), points.lambdas, ridged)[2]
        return coef, Summary(candidate.intercept, candidate.loss, gap, kkt, converged)

    run = functools.partial(_compiled_run if compiled else _run, model, plan.schedule, plan.limits)
    return follow(run, judge, plan.limits, walk, plan.max_points)


def _form(problem: Problem, hessian: Hessian) -> Form:
    design = problem.design
    if hessian.gram is not None:
        return Gram(hessian.gram)
    if not is_plain(design) or design.stored > _MOST_COPIED or not problem.fit.is_separable:
        return Products(hessian, design)
    centred = design.toarray() - hessian.inverse_total @ hessian.coupling
    return Root(centred.T * hessian.metric.diagonal**0.5)


def _padded(array: Array) -> Array:
    return pad(array, tuple(rung(size, steps=4) for size in array.shape), copy=True)


def _factor_free_columns(model: _Quadratic, capacity: int) -> Factor:
    xp = namespace(model.pull)

    def add(state: tuple[Factor, Array]) -> tuple[Factor, Array]:
        factor, waiting = state
        feature = xp.argmax(waiting)
        factor, _ = model.admit(factor, feature, waiting[feature])
        return factor, waiting & (xp.arange(len(waiting)) != feature)

    start = Factor.empty(capacity, model.pull), model.columns.allowed & (model.columns.l1 == 0)
    return while_loop(lambda state: state[1].any(), add, start)[0]


def _polish(model: _Quadratic, free: Factor, last: Walk, points: Points) -> Array:
    """Refine the scores that a duality gap needs to vanish: of free columns, and at lambda = 0."""
    xp, coef = namespace(points.coef), points.coef
    at_zero = (points.lambdas == 0) & ~points.lost
    if not on_host(coef) or at_zero.any():
        end = last.coef + last.memory.factor.solve(model.score(last.coef))
        coef = xp.where(at_zero[:, None] & (coef != 0), end, coef)
    if not on_host(coef) or free.used.any():
        coef = coef + free.solve(model.score(coef))
    return coef


def _run(model: _Quadratic, schedule: Schedule, limits: Limits, walk: Walk, rows: int) -> Chunk:
    return take_steps(functools.partial(_step, model, schedule), limits, walk, rows)


_compiled_run = loop_kernel(_run)


def _step(model: _Quadratic, schedule: Schedule, walk: Walk) -> Walk:
    """Go to the next knot or stop, which at a tie is no distance, and make one change there."""
    xp, (factor, barred, score) = namespace(walk.coef), walk.memory
    columns = model.columns._replace(allowed=model.columns.allowed & ~barred)
    # Aiming at scores of zero, and not along the signs, shrinks earlier errors with lambda.
    direction = xp.where(walk.lost, 0, factor.solve(score) / walk.lam)
    at = Tangent(walk.lam, walk.coef, score, direction, model.rate(direction, factor), model.root)
    margins = Margins.of(columns, walk.sign, at).on_path()
    stop = schedule.next_stop(walk.lam, walk.coef, direction)
    event = margins.first_event(walk.sign, walk.lam - stop)
    happens = (event.distance < walk.lam - stop) & ~walk.lost
    fall = xp.where(happens, event.distance, walk.lam - stop)
    enters, leaves = happens & (event.sign != 0), happens & (event.sign == 0)

    factor = factor.remove(event.feature, leaves)
    factor, added = model.admit(factor, event.feature, enters)
    here = xp.arange(len(score)) == event.feature
    coef = xp.where(here & leaves, 0, moved(columns, walk.sign, at, margins.blur, fall))
    # The scores follow the line too, unless a coefficient was moved off it to reach zero.
    off_line = ((coef == 0) & (walk.coef + fall * direction != 0)).any()
    score = cond(off_line, lambda: model.score(coef), lambda: score - fall * at.rate)
    return walk.then(
        xp.where(happens, xp.maximum(walk.lam - fall, stop), stop),
        coef=coef,
        sign=xp.where(here & (added | leaves), event.sign, walk.sign),
        memory=_Memory(factor, (barred & ~leaves) | (here & enters & ~added), score),
    )
