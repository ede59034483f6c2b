"""A window of lambdas for a curved loss: rounds of Newton steps that share one Hessian.

All lambdas of the window step together, so the data are read by matrix products. Each scales the
shared Hessian by its own stiffness, and the Hessian is rebuilt only when progress slows.
"""

from typing import NamedTuple

from jaxpath._problem.certificate import Candidate, Certificate, Goal
from jaxpath._problem.metrics import shared_metric
from jaxpath._problem.problem import Point
from jaxpath._runtime.backend import (
    Array,
    cond,
    epsilon,
    namespace,
    placeholder,
    select_rows,
    surely,
    while_loop,
)
from jaxpath._solvers.coordinate.model import Fitted, Model, Task, build_model
from jaxpath._solvers.coordinate.newton_step import Iterate, Step, first_of, judge, read, take_step

_SLOW = 0.1  # a round should promise at most this share of what the last one did
_SHARED_HESSIANS = 6  # after which each Hessian serves the first pending lambda alone
_ROUNDS_FOR_STRAGGLERS = 12  # after which later lambdas wait for the next window
_OVERSHOT = 1.1  # a guess whose objective is this many times the anchor's is dropped
_NEARLY_DONE = 0.5  # tolerances that seem to be left, from which a gap is worth its cost
# Near an optimum, a true Newton step meets the curvature that it expected. Down the endless slope
# of separable data, it always meets 1 - 1/e of it.
_ENDLESS = 0.8
_LEAP = 4  # the most by which one whole step may change a stiffness, since secants are noisy
_AFTER_FAILED_JUMP = 1.5  # times the stiffness; gently, so that a shorter jump is not passed over
_FLAT = 0.01  # a step that is cut to this share has run along a stretch without curvature
_FIRST_DAMPING, _EASING = 1e-3, 8  # of the curvature; and its fall after each whole step


class _Round(NamedTuple):
    iterate: Iterate
    hint: Array  # the scores that the last model had at its minimum
    fitted: Fitted  # as last judged
    model: Model
    stiffness: Array
    pending: Array
    behind: Array  # the pending lambdas that the next Hessian should serve
    promise: Array
    diverging: Array
    damping: Array  # curvature added to every row, for flat stretches of the loss
    stale: Array  # whether the next step needs a new Hessian
    crawling: Array  # whether the inner method ran out of steps
    hessians: Array
    count: Array


def solve_by_newton(task: Task, anchor: Point, guess: Point) -> Fitted:
    """`guess` has a row for each lambda."""
    xp, iterate, wanted = namespace(task.lambdas), _start(task, anchor, guess), task.wanted
    ones, zero, damping = xp.ones_like(task.lambdas), xp.asarray(0), xp.zeros_like(anchor.loss)
    start = _Round(
        iterate=iterate,
        hint=guess.score,
        fitted=_unjudged(iterate),
        model=placeholder(lambda: _rebuild(task, iterate, wanted, ones, damping)[0], ones),
        stiffness=ones,
        pending=wanted,
        behind=wanted,
        promise=xp.inf * ones,
        diverging=ones < 0,
        damping=damping,
        stale=zero == 0,
        crawling=zero > 0,
        hessians=zero,
        count=zero,
    )

    def unfinished(last: _Round) -> Array:
        patient = last.pending[0] | (last.count < _budget(task, _ROUNDS_FOR_STRAGGLERS))
        return last.pending.any() & patient & (last.count < task.max_iter) & ~last.crawling

    end = while_loop(unfinished, lambda last: _advance(task, last), start)
    return end.fitted._replace(crawling=end.crawling)


def _budget(task: Task, count: int) -> int:
    """A KKT test asks for twice as many digits of the coefficients as a gap does."""
    return count if task.goal.by_gap else 2 * count


def _start(task: Task, anchor: Point, guess: Point) -> Iterate:
    problem, xp = task.problem, namespace(task.lambdas)
    floor = xp.nan_to_num(task.goal.saturated)
    most = _OVERSHOT * (anchor.loss - floor + problem.terms.cost(task.lambdas, anchor.coef))

    def attempt(state: tuple) -> tuple:
        kept = state[0]
        coef, intercept = select_rows(kept, guess[1:3], (anchor.coef[None], anchor.intercept[None]))
        rows, cost = read(problem, coef, intercept), problem.terms.cost(task.lambdas, coef)
        sound = rows.loss - floor + cost <= most
        return kept & sound, (kept & ~sound).any(), coef, intercept, rows, cost

    every = xp.ones_like(task.wanted)
    blank = placeholder(lambda: attempt((every,))[2:], every) or ()
    end = while_loop(lambda state: state[1], attempt, (every, xp.asarray(True), *blank))
    return Iterate.at(problem, *end[2:])


def _unjudged(at: Iterate) -> Fitted:
    unknown, residual = namespace(at.cost).full_like(at.cost, float("nan")), at.rows.residual
    no, scores = unknown > 0, (at.score, at.intercept_score, at.score)
    candidate = Candidate(at.coef, at.intercept, at.rows.loss, *scores, unknown, 0 * at.coef, no)
    certificate = Certificate(unknown, unknown, no, namespace(no).ones_like(unknown))
    return Fitted(candidate, certificate, residual, residual, no)


def _rebuild(
    task: Task, at: Iterate, chosen: Array, met: Array, damping: Array
) -> tuple[Model, Array]:
    fit, offset = task.problem.fit, task.problem.offset
    metric, stiffness = shared_metric(fit, offset, at.rows.eta, chosen, damping, met)
    return build_model(task, metric), stiffness


def _advance(task: Task, last: _Round) -> _Round:
    xp, first, goal = namespace(last.pending), first_of(last.pending), task.goal
    chosen = xp.where(last.hessians < _budget(task, _SHARED_HESSIANS), last.behind, first)
    model, stiffness = cond(
        last.stale,
        lambda: _rebuild(task, last.iterate, chosen, last.stiffness, last.damping),
        lambda: (last.model, last.stiffness),
    )
    step = take_step(task, last.iterate, model, stiffness, last.pending, last.hint)
    failed, hessians = step.length == 0, last.hessians + last.stale
    sharing, crawling = hessians < _budget(task, _SHARED_HESSIANS), (first & ~step.finished).any()
    endless = (task.lambdas == 0) & (step.met < _ENDLESS * stiffness)
    diverging = xp.where(failed, last.diverging, endless)

    slow = (step.promise > _SLOW * last.promise) | (step.length < 1) | (task.lambdas == 0)
    slow |= task.problem.fit.loss.curves_abruptly
    far = last.pending & (step.left > _NEARLY_DONE * goal.gap + goal.loss_rounding)

    def judged() -> Fitted:
        new = judge(task, last.iterate, step, stiffness, last.pending, diverging)
        return new if surely(last.pending) else select_rows(last.pending, new, last.fitted)

    can_wait = sharing & ~crawling & _judging_can_wait(task, last, failed, far, slow)
    fitted = cond(can_wait, lambda: last.fitted, judged)
    negligible = epsilon(stiffness) ** 0.5 * goal.excess
    hopeless = diverging & (step.promise < negligible)
    unripe = _is_unripe(goal, fitted, far) & (last.count < _ROUNDS_FOR_STRAGGLERS)
    pending = last.pending & (unripe | ~fitted.certificate.converged) & ~hopeless
    met = xp.clip(step.met, stiffness / _LEAP, _LEAP * stiffness / xp.where(failed, 1, step.length))
    if task.problem.terms.convex:
        # A step that promised much and failed is tried again with more damping. Any other is noise.
        retry = ~(abs(step.promise) < negligible) & (last.damping < goal.curvature / _FLAT)
        pending &= ~(first & failed & ~retry)
        served = first & pending
    else:
        slow, met = slow & ~failed, xp.where(failed, _AFTER_FAILED_JUMP * stiffness, met)
        # The old point may be stationary, and a shorter jump from it may still pay.
        pending = (pending | (last.pending & failed)) & xp.isfinite(met)
        served = first & pending & ~failed
    behind = pending & (far | ~(pending & far).any() | ~sharing)
    stale = (behind & slow).any()
    return _Round(
        iterate=step.iterate,
        hint=step.minimum.dual_score,
        fitted=fitted,
        model=step.model,
        stiffness=met,
        pending=pending,
        behind=behind,
        promise=xp.where(stale & sharing, xp.inf, step.promise),
        diverging=diverging,
        damping=_damping(goal, last.damping, step, served, sharing),
        stale=stale,
        crawling=crawling,
        hessians=hessians,
        count=last.count + 1,
    )


def _judging_can_wait(task: Task, last: _Round, failed: Array, far: Array, slow: Array) -> Array:
    """Lambdas step together at no extra cost, so none is judged until all seem done.

    The exceptions are trouble, and a Hessian that is about to move on without some of them.
    """
    trouble = (last.pending & (failed | (task.lambdas == 0))).any()
    parting = (far & slow).any() & (last.pending & ~far).any()
    most = namespace(far).minimum(task.max_iter, _budget(task, _ROUNDS_FOR_STRAGGLERS))
    return far.any() & (last.count + 1 < most) & ~trouble & ~parting & task.problem.terms.convex


def _is_unripe(goal: Goal, fitted: Fitted, far: Array) -> Array:
    """Which lambdas are worth more steps, even if their certificates hold."""
    gap, kkt, noise = *fitted.certificate[:2], fitted.candidate.slack.max(axis=1)
    excused = far & (gap > goal.gap)  # rounding is bounded generously, and they are still gaining
    return excused | ((kkt > goal.kkt_beside_gap) & (kkt > noise))


def _damping(goal: Goal, damping: Array, step: Step, served: Array, sharing: Array) -> Array:
    """A step that had to be cut ran along a flat stretch, with too little damping by as much."""
    xp, total = namespace(damping), step.model.hessian.metric.diagonal.sum()
    cut = xp.where(served, step.length, 1).min()
    least = _FIRST_DAMPING * xp.where(cut < _FLAT, xp.fmax(goal.curvature, total), total)
    raised = xp.maximum(damping / xp.maximum(cut, _FLAT), least * (cut < _FLAT**0.5))
    tolerated = xp.where(sharing & (damping == 0), _FLAT, 1)  # a shared Hessian suits no row well
    damping = xp.where(cut < tolerated, raised, damping / _EASING)
    return xp.where(damping < _FIRST_DAMPING**2 * total, 0, damping)
