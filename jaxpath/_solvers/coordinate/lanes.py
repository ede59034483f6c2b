"""The lambdas of a window after a Newton step: which to judge, which are done, and what is next."""

from typing import NamedTuple

from jaxpath._problem.certificate import Goal
from jaxpath._runtime.backend import (
    ROW_GROUP,
    Array,
    epsilon,
    namespace,
    row_dot,
    surely,
    take_rows,
)
from jaxpath._solvers.coordinate.damping import can_rise
from jaxpath._solvers.coordinate.model import Fitted, Task
from jaxpath._solvers.coordinate.newton_step import NEARLY_DONE, Hint, Iterate, Step, first_of

_SLOW = 0.1  # a round should promise at most this share of what the last one did
_SHARED_HESSIANS = 6  # after which each Hessian serves the first pending lambda alone
ROUNDS_FOR_STRAGGLERS = 12  # after which later lambdas wait for the next window
_ROUNDS_TO_RIPEN = 18  # so that the first lambda gets Hessians of its own before it is let go
_NEARER = 1e-4  # of the gap that `tol` allows: what is left when a KKT test is about to pass
# Near an optimum, a true Newton step meets the curvature that it expected. Down the endless slope
# of separable data, it always meets 1 - 1/e of it.
_ENDLESS = 0.8
_FLATTENED = 0.1  # of the usual curvature, which on that slope falls toward zero
_LEAP = 4  # the most by which one whole step may change a stiffness, since secants are noisy
_AFTER_FAILED_JUMP = 1.5  # times the stiffness; gently, so that a shorter jump is not passed over
_BOUNDLESS = 10  # times all that there is to gain
_STUCK = 2  # refused certificates, after which a lambda that gains no faster gets damping
_FORESEEN = 0.9  # of a violation; a model that can be solved leaves far less
_HOPELESS = 50  # and after which it is given up; rounds of damping can take thirty


class Lanes(NamedTuple):
    """Everything has a row for each lambda that still steps."""

    place: Array  # in the window
    iterate: Iterate
    hint: Hint
    stiffness: Array
    pending: Array
    behind: Array  # the pending lambdas that the next Hessian should serve
    promise: Array
    diverging: Array


class Review(NamedTuple):
    """How a step went, for each lambda."""

    failed: Array
    slow: Array  # whether its Hessian no longer suits
    far: Array  # from done
    diverging: Array
    crawling: Array  # whether the inner method ran out of steps on the first lambda
    sharing: Array  # whether Hessians are still meant for all lambdas


def is_sharing(task: Task, hessians: Array) -> Array:
    return hessians < task.goal.budget(_SHARED_HESSIANS)


def review_step(task: Task, old: Lanes, step: Step, hessians: Array) -> Review:
    goal, failed, unpenalised = task.goal, step.length == 0, task.lambdas == 0
    endless = unpenalised & (step.met < _ENDLESS * old.stiffness)
    if not surely(~endless):  # a Hessian is also too stiff where a loss curves down
        move = (step.minimum.coef - old.iterate.coef) * task.problem.design.spread
        endless &= step.promise < _FLATTENED * goal.curvature * row_dot(move, move)
    slow = (step.promise > _SLOW * old.promise) | (step.length < 1) | unpenalised
    near = NEARLY_DONE * goal.gap * (1 if goal.by_gap else _NEARER)
    return Review(
        failed=failed,
        slow=slow | task.problem.fit.loss.curves_abruptly,
        far=old.pending & (step.left > near + goal.loss_rounding),
        diverging=namespace(failed).where(failed, old.diverging, endless),
        crawling=(first_of(old.pending) & ~step.finished).any(),
        sharing=is_sharing(task, hessians),
    )


def is_due(task: Task, pending: Array, review: Review, count: Array) -> Array:
    """Which lambdas to judge now.

    Unless there is trouble, only those that seem done. Where they step along at no extra cost, they
    wait for the rest, or until the Hessian is about to move on without them.
    """
    xp, far, near = namespace(pending), review.far, pending & ~review.far
    troubled = review.failed | review.crawling | (task.lambdas == 0)
    trouble = (pending & troubled).any() | (not task.problem.terms.convex)
    ending = count + 1 >= xp.minimum(task.max_iter, task.goal.budget(ROUNDS_FOR_STRAGGLERS))
    leaving = ~far.any() | (far & (review.slow | ~review.sharing)).any()
    leaving |= task.drops_lambdas & (near.sum() >= ROW_GROUP)
    return xp.where(trouble | ending, pending, near & leaving)


def is_done(goal: Goal, fitted: Fitted, places: Array, far: Array, count: Array) -> Array:
    """For a while, some lambdas are worth more steps even though their certificates hold."""
    gap, kkt, converged = take_rows(fitted.certificate[:3], places)
    noise = fitted.candidate.slack.max(axis=1)[places]
    excused = far & (gap > goal.gap)  # rounding is bounded generously, and they are still gaining
    unripe = excused | ((kkt > goal.kkt_beside_gap) & (kkt > noise))
    return converged & ~(unripe & (count < _ROUNDS_TO_RIPEN))


def has_no_dual(task: Task, fitted: Fitted, places: Array) -> Array:
    """Whether the dual point was of no use, so that the gap is the distance to a perfect fit."""
    xp, gap = namespace(places), fitted.certificate.gap[places]
    trivial = xp.fmin(fitted.candidate.loss[places] - task.goal.saturated, xp.inf)
    return (gap >= trivial) & task.problem.fit.is_separable


def is_last_word(task: Task, fitted: Fitted, places: Array, step: Step) -> Array:
    """Whether more steps of this kind are no use, if this one left little to gain but is refused.

    A KKT test often needs more, unless the model's own minimum fails it about as badly.
    """
    if task.goal.by_gap:
        return places >= 0
    terms = task.problem.terms.warmed(step.minimum.warm)
    violation = terms.violation(task.lambdas[:, None], *step.minimum[:2])
    return abs(violation).max(axis=1) > _FORESEEN * fitted.certificate.kkt[places]


def carry_on(
    task: Task, old: Lanes, step: Step, review: Review, due: Array, done: Array, damping: Array
) -> tuple[Lanes, Array, Array]:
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
        # No stiffness mends a model that is flat where the loss is not. That needs damping.
        loose = ~(step.promise < _BOUNDLESS * goal.excess) | (stiffness > _LEAP) | (damping > 0)
        loose &= first & failed & can_rise(goal, damping)
        slow, served = slow | loose, first & pending & (loose | ~failed)
    behind = pending & (far | ~(pending & far).any() | ~sharing)
    # A model that falls without end along a flat stretch offers little or no step, until damped.
    refused = due & pending & ~far
    stuck = refused & (old.hint.refusals >= _STUCK) & (abs(step.promise) >= _SLOW * old.promise)
    # A gap that rests on the Hessian cannot be had under damping. It needs a nearer one.
    flat = first & stuck & (damping == 0) & (task.problem.fit.has_any_gap or not goal.by_gap)
    cut = xp.where(flat, 0, xp.where(served, step.length, 1))
    stale = (behind & (slow | stuck)).any()
    lanes = Lanes(
        place=old.place,
        iterate=step.iterate,
        hint=Hint(
            step.minimum.dual_score, step.misfit, old.hint.refusals + refused, step.minimum.warm
        ),
        stiffness=met,
        pending=pending,
        behind=behind,
        promise=xp.where(stale & sharing, xp.inf, step.promise),
        diverging=diverging,
    )
    return lanes, stale, cut.min()


def with_caution(lanes: Lanes, outside: Array, review: Review) -> tuple[Lanes, Array]:
    """Whether the lambdas that are nearly done need a Hessian of each row's least curvature.

    Where a row's loss is flat, its residual is at the edge of the conjugate's domain. Any curvature
    that other lambdas lend it pushes the dual point `outside`, however short the step.
    """
    near = lanes.pending & ~review.far
    cautious = (outside & near).any() & ((near == lanes.pending).all() | ~review.sharing)
    return lanes._replace(behind=namespace(near).where(cautious, near, lanes.behind)), cautious
