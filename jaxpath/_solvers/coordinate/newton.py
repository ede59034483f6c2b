"""A window of lambdas for a curved loss: rounds of Newton steps that share one Hessian.

All lambdas of the window step together, so the data are read by matrix products. Each scales the
shared Hessian by its own stiffness, and the Hessian is rebuilt only when progress slows.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np

from jaxpath._design.hessian import Metric
from jaxpath._problem.certificate import Candidate, Certificate
from jaxpath._problem.datafit import Rows
from jaxpath._problem.metrics import shared_metric
from jaxpath._problem.problem import Point, Problem
from jaxpath._runtime.backend import (
    ROW_GROUP,
    Array,
    cond,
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
from jaxpath._solvers.coordinate.damping import next_damping
from jaxpath._solvers.coordinate.lanes import (
    ROUNDS_FOR_STRAGGLERS,
    Lanes,
    carry_on,
    has_no_dual,
    is_done,
    is_due,
    is_last_word,
    is_sharing,
    review_step,
    with_caution,
)
from jaxpath._solvers.coordinate.model import Fitted, Model, Task, build_model
from jaxpath._solvers.coordinate.newton_step import (
    Hint,
    Iterate,
    first_of,
    judge,
    read,
    take_step,
)

_OVERSHOT = 1.1  # a guess whose objective is this many times the anchor's is dropped
_LASTING = 0.002  # a Hessian whose misfit at the end of a window is this small may serve the next
_LASTING_IF_SHORT = 0.05  # since a further round of a few lambdas costs far less than a Hessian


class _Round(NamedTuple):
    lanes: Lanes
    fitted: Fitted  # the whole window, as last judged
    model: Model
    damping: Array  # curvature added to every row, for flat stretches of the loss
    stale: Array  # whether the next step needs a new Hessian
    cautious: Array  # and whether that is to take each row's least curvature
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
        early = last.count < task.goal.budget(ROUNDS_FOR_STRAGGLERS)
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
    cold = task.problem.terms.cold_start(iterate.coef, task.goal.tol)
    lanes = Lanes(
        place=xp.arange(len(ones)),
        iterate=iterate,
        hint=Hint(guess.score, 0 * ones, 0 * ones, cold),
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


def _advance(whole: Task, last: _Round) -> _Round:
    old, task, xp = last.lanes, whole, namespace(last.count)
    if whole.drops_lambdas:
        old = take_rows(old, span_of(old.pending))
        task = whole.take(old.place)
    shares = is_sharing(task, last.hessians) | last.cautious
    chosen = xp.where(shares, old.behind, first_of(old.pending))
    least = last.cautious if whole.goal.by_gap else False  # which then compiles nothing
    model, stiffness = cond(
        last.stale,
        lambda: _rebuild(task, old.iterate, chosen, old.stiffness, last.damping, least),
        lambda: (last.model, old.stiffness),
    )
    step, model = take_step(task, old.iterate, model, stiffness, old.pending, old.hint)
    old, hessians = old._replace(stiffness=stiffness), last.hessians + last.stale
    review = review_step(task, old, step, hessians)
    due = is_due(task, old.pending, review, last.count)

    def judged() -> Fitted:
        some = span_of(due) if task.drops_lambdas else slice(None)
        parts = take_rows((old.iterate, step, stiffness, due, review.diverging), some)
        new = judge(task.take(some), model.hessian, *parts, with_rows=last.fitted.dual is not None)
        return put_rows(last.fitted, old.place[some], due[some], new)

    fitted = cond(due.any(), judged, lambda: last.fitted)
    done = due & is_done(task.goal, fitted, old.place, review.far, last.count)
    outside = due & ~last.cautious & (last.damping == 0) & has_no_dual(task, fitted, old.place)
    due = due & ~outside & is_last_word(task, fitted, old.place, step)
    lanes, stale, cut = carry_on(task, old, step, review, due, done, last.damping)
    damping = next_damping(task.goal, last.damping, model.hessian.metric, cut, review.sharing)
    lanes, cautious = with_caution(lanes, outside, review)
    stale, count = stale | cautious, last.count + 1
    return _Round(lanes, fitted, model, damping, stale, cautious, review.crawling, hessians, count)
