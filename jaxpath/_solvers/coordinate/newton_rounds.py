"""A window of lambdas for a curved loss: rounds of Newton steps that share one Hessian.

All lambdas of the window step together, so the data are read by matrix products. Each scales the
shared Hessian by its own stiffness, and the Hessian is rebuilt only when progress slows.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxpath._linalg.backend import (
    Array,
    cond,
    epsilon,
    namespace,
    on_host,
    placeholder,
    put,
    select_rows,
    while_loop,
)
from jaxpath._problem.certificate import Candidate, certify
from jaxpath._problem.datafit import evaluate
from jaxpath._problem.metrics import shared_metric
from jaxpath._problem.problem import Point
from jaxpath._solvers.coordinate.guess import Start
from jaxpath._solvers.coordinate.legacy import Legacy
from jaxpath._solvers.coordinate.model import Model, build_model
from jaxpath._solvers.coordinate.newton_step import Rows, Step, first_of, take_step
from jaxpath._solvers.coordinate.task import Task, is_stepwise, takes_any_rows
from jaxpath._solvers.coordinate.vouching import vouch

_SLOW = 0.2  # a round should promise at most this share of what the last one did
_SHARED_HESSIANS = 5  # after which each Hessian serves the first pending lambda alone
_ROUNDS_FOR_STRAGGLERS = 12  # after which later lambdas wait for the next window
_QUICK_ROUNDS = 2  # a Hessian that needed no more than these serves the next window too


class _Round(NamedTuple):
    candidate: Candidate
    rows: Rows
    stiffness: Array
    pending: Array
    promise: Array
    model: Model
    damping: Array  # curvature added to every row, for flat stretches of the loss
    stale: Array  # whether the next step needs a new Hessian
    hessians: Array
    count: Array

    @property
    def by_lambda(self) -> tuple:
        """The fields that have a row for each lambda."""
        return self[:5]


def solve_by_newton(
    task: Task, anchor: Point, guess: Start, legacy: Legacy | None
) -> tuple[Candidate, Rows, Model, Array]:
    """The candidates, their rows, the last model and the number of rounds."""
    xp, (candidate, rows) = namespace(task.lambdas), _start(task, anchor, guess[:2])
    ones, zero, damping = xp.ones_like(task.lambdas), xp.asarray(0), xp.zeros_like(anchor.loss)
    inherited = legacy.model if legacy and legacy.rounds <= _QUICK_ROUNDS else None
    stale = xp.asarray(inherited is None) | (task.lambdas[0] == 0)
    model = inherited or placeholder(
        lambda: _rebuild(task, candidate, rows, task.wanted, damping)[0], ones
    )
    start = _Round(
        candidate, rows, ones, task.wanted.copy(), xp.inf * ones, model, damping, stale, zero, zero
    )
    if guess.radius is not None:
        start = _skip_vouched(task, start, guess.radius)

    def unfinished(last: _Round) -> Array:
        patient = last.pending[0] | (last.count < _ROUNDS_FOR_STRAGGLERS)
        return last.pending.any() & patient & (last.count < task.max_iter)

    advance = _advance_pending if takes_any_rows(task.problem) else _advance
    end = while_loop(unfinished, lambda last: advance(task, last), start)
    return end.candidate, end.rows, end.model, end.count


def _start(task: Task, anchor: Point, guess: tuple[Array, Array]) -> tuple[Candidate, Rows]:
    problem, xp = task.problem, namespace(task.lambdas)

    def at(coef: Array, intercept: Array) -> tuple[Array, ...]:
        eta = problem.predictor(coef, intercept)
        return coef, intercept, eta, *evaluate(problem.fit, eta)

    def excess(coef: Array, loss: Array) -> Array:
        return loss - xp.nan_to_num(task.goal.saturated) + problem.terms.cost(task.lambdas, coef)

    guessed = at(*guess)
    sound = excess(guess[0], guessed[3]) <= 1.1 * excess(anchor.coef, anchor.loss)  # or overshot
    safe = select_rows(sound, guess, (anchor.coef[None], anchor.intercept[None]))
    coef, intercept, eta, loss, residual = cond(sound.all(), lambda: guessed, lambda: at(*safe))
    score, total = problem.design.correlate(residual), problem.intercept_score(residual)
    unknown, no = xp.full_like(loss, xp.inf), xp.zeros_like(task.wanted)
    candidate = Candidate(coef, intercept, loss, score, total, score, unknown, 0 * coef, no)
    return candidate, Rows(eta, residual, residual)


def _skip_vouched(task: Task, start: _Round, radius: float) -> _Round:
    """Most scouted lambdas need no step. The rest take theirs with the Hessian that judged them."""
    eta, fit = start.rows.eta, task.problem.fit
    candidate, model = vouch(task, start.candidate, eta, start.model, radius)
    pending = start.pending & ~_converged(task, candidate)
    stiffness = fit.curvature(eta[pending]).sum(axis=1) / model.hessian.metric.diagonal.sum()
    return start._replace(
        candidate=candidate,
        rows=start.rows._replace(dual=np.zeros(eta.shape)),  # steps write into it
        stiffness=put(start.stiffness, pending, stiffness),
        pending=pending,
        model=model,
        stale=~np.isfinite(stiffness).all(),
    )


def _rebuild(
    task: Task, candidate: Candidate, rows: Rows, chosen: Array, damping: Array
) -> tuple[Model, Array]:
    metric, stiffness = shared_metric(task.problem.fit, rows.eta, chosen, damping)
    first = namespace(chosen).argmax(chosen)
    return build_model(task.problem, metric, candidate.coef[first]), stiffness


def _advance_pending(task: Task, last: _Round) -> _Round:
    """On the host, a round need not carry the lambdas that have finished."""
    if last.pending.all():
        return _advance(task, last)
    rows = np.flatnonzero(last.pending)
    run = slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < len(rows) else rows
    some = jax.tree.map(lambda values: values[run], last.by_lambda)
    part = task._replace(lambdas=task.lambdas[run], wanted=task.wanted[run])
    new = _advance(part, _Round._make([*some, *last[len(some) :]]))
    whole = jax.tree.map(lambda old, part: put(old, run, part), last.by_lambda, new.by_lambda)
    return _Round._make([*whole, *new[len(some) :]])


def _advance(task: Task, last: _Round) -> _Round:
    xp, first = namespace(last.pending), first_of(last.pending)
    stepwise = is_stepwise(task.problem.terms)
    chosen = xp.where(last.hessians < _SHARED_HESSIANS, last.pending, first)
    model, stiffness = cond(
        last.stale,
        lambda: _rebuild(task, last.candidate, last.rows, chosen, last.damping),
        lambda: (last.model, last.stiffness),
    )
    step = take_step(task, last.candidate, last.rows, model, stiffness, last.pending)
    failed, hessians = step.length == 0, last.hessians + last.stale

    hopeless = step.candidate.diverging & (
        step.promise < epsilon(stiffness) ** 0.5 * task.goal.excess
    )
    pending = last.pending & ~_converged(task, step.candidate) & ~hopeless
    slow = (step.promise > _SLOW * last.promise) | (step.length < 1) | (task.lambdas == 0)
    met = xp.clip(step.met, stiffness / 4, 4 * stiffness / xp.where(failed, 1, step.length))
    if stepwise:
        slow, met = slow & ~failed, xp.where(failed, 1.5 * stiffness, met)
        # The old point may be stationary, and a shorter jump from it may still pay.
        pending = (pending | (last.pending & failed)) & xp.isfinite(met)
    else:
        pending &= ~(first & failed)
    stale, sharing = (pending & slow).any(), hessians < _SHARED_HESSIANS
    return _Round(
        candidate=step.candidate,
        rows=step.rows,
        model=step.model,
        stiffness=met,
        pending=pending,
        promise=xp.where(stale & sharing, xp.inf, step.promise),
        damping=xp.where(sharing, 0, _damping(last.damping, step, first & pending & ~failed)),
        stale=stale,
        hessians=hessians,
        count=last.count + 1,
    )


def _converged(task: Task, candidate: Candidate) -> Array:
    if on_host(candidate.loss) and (candidate.loss_gap == np.inf).all() and task.goal.by_gap:
        return np.zeros_like(task.wanted)
    return certify(task.problem, task.goal, task.lambdas, candidate).converged


def _damping(damping: Array, step: Step, served: Array) -> Array:
    """A step that had to be cut ran along a flat stretch, with too little damping by as much."""
    xp, total = namespace(damping), step.model.hessian.metric.diagonal.sum()
    cut = xp.where(served, step.length, 1).min()
    raised = xp.maximum(damping / cut, xp.where(cut < 0.1, 1e-3 * total, 0))
    damping = xp.where(cut < 1, raised, damping / 8)
    return xp.where(damping < 1e-6 * total, 0, damping)
