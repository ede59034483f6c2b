"""A window of lambdas for a curved loss: proximal Newton steps that share one Hessian.

All lambdas of the window step together, so the data are read by matrix products. Each scales the
shared Hessian by its own `stiffness`, and the Hessian is rebuilt only when progress slows.

The residual that the quadratic model predicts after a step meets the penalty's optimality
conditions exactly. It is the dual point, and its gap is of second order in the model's error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpath._linalg.backend import (
    Array,
    cond,
    epsilon,
    kernel,
    namespace,
    on_host,
    on_rows,
    row_dot,
    select_rows,
    while_loop,
)
from jaxpath._linalg.hessian import Metric
from jaxpath._problem.certificate import Candidate, certify, score_slack
from jaxpath._problem.datafit import DataFit, evaluate
from jaxpath._problem.metrics import shared_metric
from jaxpath._problem.problem import Point
from jaxpath._solvers.coordinate.model import Model, Task, build_model, is_stepwise, minimize_model

_SLOW = 0.2  # a round should promise at most this share of what the last one did
_SHARED_REBUILDS = 4  # after which the Hessian serves one lambda at a time
_ROUNDS_FOR_STRAGGLERS = 12  # after which later lambdas wait for the next window
_QUICK_ROUNDS = 2
_SHORTEST_STEP = 1e-30
_SHORTEST_LATER_STEP = 0.01  # a lambda that is not the first can wait for a better Hessian


class _Rows(NamedTuple):
    """What has the size of the data, for each lambda."""

    eta: Array
    residual: Array
    dual: Array


@kernel
def _try_step(
    fit: DataFit, rows: _Rows, change: Array, length: Array, metric: Metric, stiffness: Array
) -> tuple[_Rows, Array, Array]:
    """The new rows, their loss and its Fenchel gap. A length of zero keeps a row as it is."""

    def one(rows: _Rows, change: Array, length: Array, stiffness: Array) -> tuple:
        eta = rows.eta + length * change
        loss, residual = fit.total_and_residual(eta)
        dual = jnp.where(length > 0, rows.residual - stiffness * metric.times(change), rows.dual)
        return _Rows(eta, residual, dual), loss, fit.fenchel_gap(eta, dual)

    return jax.vmap(one)(rows, change, length, stiffness)


class _Round(NamedTuple):
    candidate: Candidate
    rows: _Rows
    model: Model
    stiffness: Array
    pending: Array
    promise: Array  # the fall in the objective that the last step's model promised
    damping: Array  # curvature added to every row, for flat stretches of the loss
    rebuilds: Array
    count: Array


def solve_by_newton(
    task: Task, anchor: Point, guess: tuple[Array, Array], inherited: Model | None
) -> tuple[Candidate, Array, Array, Model | None]:
    """The candidates, their residuals and dual points, and the model if it is worth inheriting."""
    terms, xp = task.problem.terms, namespace(task.lambdas)

    def excess(point: Candidate | Point) -> Array:
        return (
            point.loss
            - namespace(point.loss).nan_to_num(task.goal.saturated)
            + terms.cost(task.lambdas, point.coef)
        )

    guessed = _start(task, *guess)
    sound = excess(guessed[0]) <= 1.1 * excess(anchor)  # a guess can overshoot
    safe = select_rows(sound, guess, (anchor.coef[None], anchor.intercept[None]))
    candidate, rows = cond(sound.all(), lambda: guessed, lambda: _start(task, *safe))
    damping = xp.zeros_like(anchor.loss)
    if inherited is None or task.lambdas[0] == 0:
        model, stiffness = _rebuild(task, candidate, rows, task.wanted, damping)
    else:
        model, stiffness = inherited, xp.ones_like(task.lambdas)
    zero, promise = xp.asarray(0), xp.full_like(stiffness, xp.inf)
    start = _Round(candidate, rows, model, stiffness, task.wanted, promise, damping, zero, zero)

    def unfinished(last: _Round) -> Array:
        patient = last.pending[0] | (last.count < _ROUNDS_FOR_STRAGGLERS)
        return last.pending.any() & patient & (last.count < task.max_iter)

    end = while_loop(unfinished, lambda last: _advance(task, last), start)
    quick = on_host(end.count) and end.count <= _QUICK_ROUNDS
    return end.candidate, end.rows.residual, end.rows.dual, end.model if quick else None


def _start(task: Task, coef: Array, intercept: Array) -> tuple[Candidate, _Rows]:
    problem, xp = task.problem, namespace(coef)
    eta = problem.predictor(coef, intercept)
    loss, residual = evaluate(problem.fit, eta)
    score, total = problem.design.correlate(residual), problem.intercept_score(residual)
    unknown, no = xp.full_like(loss, xp.inf), xp.zeros_like(task.wanted)
    candidate = Candidate(coef, intercept, loss, score, total, score, unknown, 0 * coef, no)
    return candidate, _Rows(eta, residual, residual)


def _rebuild(
    task: Task, candidate: Candidate, rows: _Rows, chosen: Array, damping: Array
) -> tuple[Model, Array]:
    metric, stiffness = shared_metric(task.problem.fit, rows.eta, chosen, damping)
    first = namespace(chosen).argmax(chosen)
    return build_model(task.problem, metric, candidate.coef[first]), stiffness


def _advance(task: Task, last: _Round) -> _Round:
    problem, old, pending, stiffness = task.problem, last.candidate, last.pending, last.stiffness
    terms, hessian, goal, xp = problem.terms, last.model.hessian, task.goal, namespace(pending)
    pull = hessian.reduce(old.score, old.intercept_score)
    solved, model = minimize_model(task, last.model, old.coef, pull, old.loss, stiffness, pending)
    step = solved - old.coef
    shift = hessian.intercept_step(old.intercept_score / stiffness[:, None], step)
    k, moves = step.shape[1], xp.concatenate([step, shift], axis=1)
    change = on_rows(pending, lambda d: problem.design.times(d[..., :k], d[..., k:]), moves)
    penalty, slope = (
        terms.cost(task.lambdas, old.coef),
        row_dot(step, old.score) + row_dot(shift, old.intercept_score),
    )
    promise = slope + penalty - terms.cost(task.lambdas, solved)

    first = xp.arange(len(pending)) == xp.argmax(pending)

    # Part of a jump is no use. It is tried whole, and if it fails, again with a stiffer model.
    stepwise = is_stepwise(terms)
    shortening, sufficient = (0, 0) if stepwise else (0.25, 0.01)

    def search(state: tuple) -> tuple:
        length = xp.where(state[1], state[0] * shortening, state[0])
        length = xp.where(length < xp.where(first, _SHORTEST_STEP, _SHORTEST_LATER_STEP), 0, length)
        trial = _try_step(problem.fit, last.rows, change, length, hessian.metric, stiffness)
        coef = select_rows(length == 1, solved, old.coef + length[:, None] * step)
        fall = old.loss - trial[1] + penalty - terms.cost(task.lambdas, coef)
        enough = fall >= sufficient * length * promise - goal.loss_rounding
        return length, ~enough & (length > 0), coef, trial

    state = search((pending.astype(step.dtype), xp.zeros_like(pending)))
    length, _, coef, (rows, loss, loss_gap) = while_loop(lambda s: s[1].any(), search, state)

    score = on_rows(pending, problem.design.correlate, rows.residual)
    total = problem.intercept_score(rows.residual)
    product = hessian.times(problem.design, step)
    met = (
        (slope - row_dot(step, score) - row_dot(shift, total))
        / hessian.bend(step, product, shift)
        / length
    )
    met = xp.where((met > 0) & (promise > 10 * goal.loss_rounding), met, stiffness)
    # Near an optimum, a true Newton step meets the curvature that it expected. Down the endless
    # slope of separable data, it always meets 1 - 1/e of it.
    unpenalised = task.lambdas == 0
    new = Candidate(
        coef=coef,
        intercept=old.intercept + length[:, None] * shift,
        loss=loss,
        score=score,
        intercept_score=total,
        dual_score=pull - stiffness[:, None] * product,
        loss_gap=loss_gap,
        slack=score_slack(problem, goal, hessian, stiffness[:, None] * coef),
        diverging=unpenalised & (met < 0.8 * stiffness),
    )
    candidate = select_rows(length > 0, new, old)
    hopeless = new.diverging & (promise < epsilon(step) ** 0.5 * goal.excess)
    converged = certify(problem, goal, task.lambdas, candidate).converged
    pending = pending & ~converged & ~hopeless & (stepwise | ~(first & (length == 0)))

    stiffness = xp.clip(met, stiffness / 4, stiffness / xp.where(length > 0, length, 1) * 4)
    stiffness = xp.where(stepwise & (length == 0), 4 * last.stiffness, stiffness)
    slow = (pending & ((promise > _SLOW * last.promise) | (length < 1) | unpenalised)).any()
    slow &= length[0] > 0 if stepwise else True
    sharing = last.rebuilds < _SHARED_REBUILDS
    cut = xp.where(first & pending & (length > 0), length, 1).min()
    least = xp.where(cut < 0.1, 1e-3 * hessian.metric.diagonal.sum(), 0)
    damping = xp.where(cut < 1, xp.maximum(last.damping / cut, least), last.damping / 8)
    damping = xp.where(sharing | (damping < 1e-6 * hessian.metric.diagonal.sum()), 0, damping)
    chosen = xp.where(sharing, pending, xp.arange(len(pending)) == xp.argmax(pending))
    model, stiffness = cond(
        slow, lambda: _rebuild(task, candidate, rows, chosen, damping), lambda: (model, stiffness)
    )
    promise = xp.where(slow & sharing, xp.inf, promise)
    counts = last.rebuilds + slow, last.count + 1
    return _Round(candidate, rows, model, stiffness, pending, promise, damping, *counts)
