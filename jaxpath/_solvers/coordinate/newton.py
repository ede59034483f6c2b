"""A window of lambdas for a curved loss: rounds of Newton steps that share one Hessian.

All lambdas of the window step together, so the data are read by matrix products. Each scales the
shared Hessian by its own stiffness, and the Hessian is rebuilt only when progress slows.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np

from jaxpath._design.hessian import Metric
from jaxpath._problem.certificate import Candidate, Certificate, Goal
from jaxpath._problem.datafit import Rows
from jaxpath._problem.metrics import shared_metric
from jaxpath._problem.problem import Point, Problem
from jaxpath._runtime.backend import (
    ROW_GROUP,
    Array,
    cond,
    epsilon,
    namespace,
    placeholder,
    put,
    put_rows,
    select_rows,
    span_of,
    surely,
    take_rows,
    while_loop,
)
from jaxpath._solvers.coordinate.damping import can_rise, next_damping
from jaxpath._solvers.coordinate.model import Fitted, Model, Task, build_model
from jaxpath._solvers.coordinate.newton_step import (
    NEARLY_DONE,
    Hint,
    Iterate,
    Step,
    first_of,
    judge,
    read,
    take_step,
)

_SLOW = 0.1  # a round should promise at most this share of what the last one did
_SHARED_HESSIANS = 6  # after which each Hessian serves the first pending lambda alone
_ROUNDS_FOR_STRAGGLERS = 12  # after which later lambdas wait for the next window
_ROUNDS_TO_RIPEN = 18  # so that the first lambda gets Hessians of its own before it is let go
_NEARER = 1e-4  # of the gap that `tol` allows: what is left when a KKT test is about to pass
_OVERSHOT = 1.1  # a guess whose objective is this many times the anchor's is dropped
# Near an optimum, a true Newton step meets the curvature that it expected. Down the endless slope
# of separable data, it always meets 1 - 1/e of it.
_ENDLESS = 0.8
_LEAP = 4  # the most by which one whole step may change a stiffness, since secants are noisy
_AFTER_FAILED_JUMP = 1.5  # times the stiffness; gently, so that a shorter jump is not passed over
_STUCK = 2  # refused certificates, after which a lambda that gains no faster gets damping
_HOPELESS = 30  # and after which it is given up; hard problems that do converge need up to ten
_LASTING = 0.002  # a Hessian whose misfit at the end of a window is this small may serve the next
_LASTING_IF_SHORT = 0.05  # since a further round of a few lambdas costs far less than a Hessian


class _Lanes(NamedTuple):
    """Everything has a row for each lambda that still steps."""

    place: Array  # in the window
    iterate: Iterate
    hint: Hint
    stiffness: Array
    pending: Array
    behind: Array  # the pending lambdas that the next Hessian should serve
    promise: Array
    diverging: Array


class _Round(NamedTuple):
    lanes: _Lanes
    fitted: Fitted  # the whole window, as last judged
    model: Model
    damping: Array  # curvature added to every row, for flat stretches of the loss
    stale: Array  # whether the next step needs a new Hessian
    cautious: Array  # and whether that is to take each row's least curvature; see `_caution`
    crawling: Array  # whether the inner method ran out of steps
    hessians: Array
    count: Array


class Lasting(NamedTuple):
    """A Hessian that is likely to suit the next window too, if that has the same columns."""

    model: Model
    stiffness: Array


def solve_by_newton(
    task: Task, anchor: Point, guess: Point, kept: Lasting | None, *, with_rows: bool
) -> tuple[Fitted, Lasting | None, Array]:
    """`guess` has a row for each lambda. The last result is how many Hessians were built.

    The residuals and dual points are left out unless `with_rows`.
    """

    def unfinished(last: _Round) -> Array:
        pending, place = last.lanes.pending, last.lanes.place
        early = last.count < task.goal.budget(_ROUNDS_FOR_STRAGGLERS)
        patient = (pending[0] & (place[0] == 0)) | early | last.cautious
        return pending.any() & patient & (last.count < task.max_iter) & ~last.crawling

    advance = functools.partial(_advance, task)
    end = while_loop(unfinished, advance, _first_round(task, anchor, guess, kept, with_rows))
    most = _LASTING_IF_SHORT if 1 < len(task.lambdas) <= ROW_GROUP else _LASTING
    lasts = surely((end.lanes.hint.misfit[-1] < most) & (end.damping == 0) & ~end.crawling)
    kept = Lasting(end.model, end.lanes.stiffness[-1]) if lasts else None
    return _without_stragglers(end), kept, end.hessians


def _first_round(
    task: Task, anchor: Point, guess: Point, kept: Lasting | None, with_rows: bool
) -> _Round:
    """Only the loop holds it, so that its rows are freed after the first step."""
    xp, iterate, wanted = namespace(task.lambdas), _start(task, anchor, guess), task.wanted
    ones, zero, damping = xp.ones_like(task.lambdas), xp.asarray(0), xp.zeros_like(anchor.loss)
    model, stiffness = kept or (
        placeholder(lambda: _rebuild(task, iterate, wanted, ones, damping)[0], ones),
        1,
    )
    lanes = _Lanes(
        place=xp.arange(len(ones)),
        iterate=iterate,
        hint=Hint(guess.score, 0 * ones, 0 * ones),
        stiffness=stiffness * ones,
        pending=wanted,
        behind=wanted,
        promise=xp.inf * ones,
        diverging=ones < 0,
    )
    stale = xp.asarray(kept is None)
    unjudged = _unjudged(iterate, task.problem.offset, with_rows)
    return _Round(lanes, unjudged, model, damping, stale, zero > 0, zero > 0, zero, zero)


def _without_stragglers(end: _Round) -> Fitted:
    """A later lambda that was worth more steps gets them in the next window, certified or not."""
    lanes, certificate = end.lanes, end.fitted.certificate
    waiting = put(certificate.converged & False, lanes.place, lanes.pending & (lanes.place > 0))
    certificate = certificate._replace(converged=certificate.converged & ~waiting)
    return end.fitted._replace(certificate=certificate, crawling=end.crawling)


def _start(task: Task, anchor: Point, guess: Point) -> Iterate:
    problem, xp = task.problem, namespace(task.lambdas)
    floor = xp.nan_to_num(task.goal.saturated)
    most = _OVERSHOT * (anchor.loss - floor + problem.terms.cost(task.lambdas, anchor.coef))

    def attempt(state: tuple) -> tuple:
        kept = state[0]
        coef, intercept = select_rows(kept, guess[1:3], (anchor.coef[None], anchor.intercept[None]))
        at = read(task, coef, intercept)
        sound = at.loss - floor + at.cost <= most
        return kept & sound, (kept & ~sound).any(), at

    every = xp.ones_like(task.wanted)
    blank = placeholder(lambda: attempt((every,))[2], every)
    return while_loop(lambda state: state[1], attempt, (every, xp.asarray(True), blank))[2]


def _unjudged(at: Iterate, offset: Array, with_rows: bool) -> Fitted:
    unknown = namespace(at.cost).full_like(at.cost, float("nan"))
    no, scores = unknown > 0, (at.score, at.intercept_score, at.score)
    candidate = Candidate(at.coef, at.intercept, at.loss, *scores, unknown, 0 * at.coef, no)
    certificate = Certificate(unknown, unknown, no, namespace(no).ones_like(unknown))
    residual = namespace(no).broadcast_to(unknown[0], (len(no), len(offset))) if with_rows else None
    candidate, certificate = jax.tree.map(lambda a: a.copy(), (candidate, certificate))
    return Fitted(candidate, certificate, residual, residual, no.copy())


def _rebuild(
    task: Task, at: Iterate, chosen: Array, met: Array, damping: Array, least: Array = False
) -> tuple[Model, Array]:
    def of_strip(part: Problem, rows: Rows) -> tuple[Metric, Array]:
        return shared_metric(part.fit, part.offset, rows.eta, chosen, damping, met, least)

    metrics, sizes = zip(*task.strips.map(of_strip, at.rows), strict=True)
    stiffness = sizes[0]
    if len(sizes) > 1:  # a strip without weight has no say
        shares = np.array([abs(metric.diagonal).sum() for metric in metrics])
        stiffness = np.average(sizes, axis=0, weights=shares + np.finfo(float).tiny)
    return build_model(task, task.strips.join(metrics)), stiffness


class _Review(NamedTuple):
    """How a step went, for each lambda."""

    failed: Array
    slow: Array  # whether its Hessian no longer suits
    far: Array  # from done
    diverging: Array
    crawling: Array  # whether the inner method ran out of steps on the first lambda
    sharing: Array  # whether Hessians are still meant for all lambdas


def _advance(whole: Task, last: _Round) -> _Round:
    old, task, xp = last.lanes, whole, namespace(last.count)
    if whole.drops_lambdas:
        old = take_rows(old, span_of(old.pending))
        task = whole.take(old.place)
    shares = _is_sharing(task, last.hessians) | last.cautious
    chosen = xp.where(shares, old.behind, first_of(old.pending))
    model, stiffness = cond(
        last.stale,
        lambda: _rebuild(task, old.iterate, chosen, old.stiffness, last.damping, last.cautious),
        lambda: (last.model, old.stiffness),
    )
    step, model = take_step(task, old.iterate, model, stiffness, old.pending, old.hint)
    old, hessians = old._replace(stiffness=stiffness), last.hessians + last.stale
    review = _review(task, old, step, hessians)
    due = _due(task, old.pending, review, last.count)

    def judged() -> Fitted:
        some = span_of(due) if task.drops_lambdas else slice(None)
        parts = take_rows((old.iterate, step, stiffness, due, review.diverging), some)
        new = judge(task.take(some), model.hessian, *parts, with_rows=last.fitted.dual is not None)
        return put_rows(last.fitted, old.place[some], due[some], new)

    fitted = cond(due.any(), judged, lambda: last.fitted)
    done = due & _is_done(task.goal, fitted, old.place, review.far, last.count)
    outside = due & ~last.cautious & _has_no_dual(task, fitted, old.place)
    lanes, stale, cut = _carry_on(task, old, step, review, due & ~outside, done, last.damping)
    damping = next_damping(task.goal, last.damping, model.hessian.metric, cut, review.sharing)
    new = _Round(lanes, fitted, model, damping, stale, False, review.crawling, hessians, last.count)
    return _caution(new._replace(count=last.count + 1), outside, review, cut)


def _has_no_dual(task: Task, fitted: Fitted, places: Array) -> Array:
    """Whether the dual point was of no use, so that the gap is the distance to a perfect fit."""
    xp, gap = namespace(places), fitted.certificate.gap[places]
    trivial = xp.fmin(fitted.candidate.loss[places] - task.goal.saturated, xp.inf)
    return (gap >= trivial) & task.problem.fit.is_separable


def _caution(new: _Round, outside: Array, review: _Review, cut: Array) -> _Round:
    """Ask for a Hessian under which the lambdas that are nearly done can be certified.

    Where a row's loss is flat, its residual is at the edge of the conjugate's domain. Any curvature
    that other lambdas or damping lend it pushes the dual point `outside`, however short the step.
    """
    xp, pending = namespace(outside), new.lanes.pending
    near = pending & ~review.far
    cautious = (outside & near).any() & ((near == pending).all() | ~review.sharing)
    return new._replace(
        lanes=new.lanes._replace(behind=xp.where(cautious, near, new.lanes.behind)),
        damping=xp.where(cautious & (cut == 1), 0, new.damping),
        stale=new.stale | cautious,
        cautious=cautious,
    )


def _is_sharing(task: Task, hessians: Array) -> Array:
    return hessians < task.goal.budget(_SHARED_HESSIANS)


def _review(task: Task, old: _Lanes, step: Step, hessians: Array) -> _Review:
    goal, failed, unpenalised = task.goal, step.length == 0, task.lambdas == 0
    endless = unpenalised & (step.met < _ENDLESS * old.stiffness)
    slow = (step.promise > _SLOW * old.promise) | (step.length < 1) | unpenalised
    near = NEARLY_DONE * goal.gap * (1 if goal.by_gap else _NEARER)
    return _Review(
        failed=failed,
        slow=slow | task.problem.fit.loss.curves_abruptly,
        far=old.pending & (step.left > near + goal.loss_rounding),
        diverging=namespace(failed).where(failed, old.diverging, endless),
        crawling=(first_of(old.pending) & ~step.finished).any(),
        sharing=_is_sharing(task, hessians),
    )


def _carry_on(
    task: Task, old: _Lanes, step: Step, review: _Review, due: Array, done: Array, damping: Array
) -> tuple[_Lanes, Array, Array]:
    """The next round's lanes, whether they need a new Hessian, and how far the step was cut."""
    xp, goal, first = namespace(due), task.goal, first_of(old.pending)
    (failed, slow, far, diverging, _, sharing), stiffness = review, old.stiffness
    negligible = epsilon(stiffness) ** 0.5 * goal.excess
    pending = old.pending & ~done & ~(diverging & (step.promise < negligible))
    pending &= old.hint.refusals < _HOPELESS
    met = xp.clip(step.met, stiffness / _LEAP, _LEAP * stiffness / xp.where(failed, 1, step.length))
    if task.problem.terms.convex:
        # A step that promised much and failed is tried again with more damping. Any other is noise.
        retry = ~(abs(step.promise) < negligible) & can_rise(goal, damping)
        pending &= ~(first & failed & ~retry)
        # A step that promised a slight rise shows the inner method's tolerance, not a flat stretch.
        served = first & pending & ~((step.promise <= 0) & (step.promise > -goal.gap))
    else:
        slow, met = slow & ~failed, xp.where(failed, _AFTER_FAILED_JUMP * stiffness, met)
        # The old point may be stationary, and a shorter jump from it may still pay.
        pending = (pending | (old.pending & failed)) & xp.isfinite(met)
        served = first & pending & ~failed
    behind = pending & (far | ~(pending & far).any() | ~sharing)
    # A model that falls without end along a flat stretch offers little or no step, until damped.
    refused = due & pending & ~far & goal.by_gap
    stuck = refused & (old.hint.refusals >= _STUCK) & (abs(step.promise) >= _SLOW * old.promise)
    # A gap that rests on the Hessian cannot be had under damping. It needs a nearer one.
    flat = first & stuck & (damping == 0) & task.problem.fit.has_any_gap
    cut = xp.where(flat, 0, xp.where(served, step.length, 1))
    stale = (behind & (slow | stuck)).any()
    lanes = _Lanes(
        place=old.place,
        iterate=step.iterate,
        hint=Hint(step.minimum.dual_score, step.misfit, old.hint.refusals + refused),
        stiffness=met,
        pending=pending,
        behind=behind,
        promise=xp.where(stale & sharing, xp.inf, step.promise),
        diverging=diverging,
    )
    return lanes, stale, cut.min()


def _due(task: Task, pending: Array, review: _Review, count: Array) -> Array:
    """Which lambdas to judge now.

    Unless there is trouble, only those that seem done. Where they step along at no extra cost, they
    wait for the rest, or until the Hessian is about to move on without them.
    """
    xp, far, near = namespace(pending), review.far, pending & ~review.far
    troubled = review.failed | review.crawling | (task.lambdas == 0)
    trouble = (pending & troubled).any() | (not task.problem.terms.convex)
    ending = count + 1 >= xp.minimum(task.max_iter, task.goal.budget(_ROUNDS_FOR_STRAGGLERS))
    leaving = ~far.any() | (far & (review.slow | ~review.sharing)).any()
    leaving |= task.drops_lambdas & (near.sum() >= ROW_GROUP)
    return xp.where(trouble | ending, pending, near & leaving)


def _is_done(goal: Goal, fitted: Fitted, places: Array, far: Array, count: Array) -> Array:
    """For a while, some lambdas are worth more steps even though their certificates hold."""
    gap, kkt, converged = take_rows(fitted.certificate[:3], places)
    noise = fitted.candidate.slack.max(axis=1)[places]
    excused = far & (gap > goal.gap)  # rounding is bounded generously, and they are still gaining
    unripe = excused | ((kkt > goal.kkt_beside_gap) & (kkt > noise))
    return converged & ~(unripe & (count < _ROUNDS_TO_RIPEN))
