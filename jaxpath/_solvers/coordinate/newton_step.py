"""One proximal Newton step for every pending lambda of a window, and its certificate.

The residual that the quadratic model predicts after a step meets the penalty's optimality
conditions. It is the dual point, and its gap is of second order in the model's error.
"""

from typing import Any, NamedTuple

from jaxpath._design.hessian import Hessian, Metric
from jaxpath._problem.certificate import Candidate, certify, penalty_gap, score_slack
from jaxpath._problem.datafit import DataFit, Rows, dual_after_step
from jaxpath._problem.problem import Problem
from jaxpath._problem.strips import add_up
from jaxpath._runtime.backend import Array, namespace, row_dot, surely, while_loop
from jaxpath._runtime.compiling import row_kernel
from jaxpath._solvers.coordinate.model import Fitted, Model, Patience, Task, minimize, pose
from jaxpath._solvers.coordinate.quadratic import Minimum

_SHORTEST_STEP = 1e-30
_SHORTEST_LATER_STEP = 0.01  # a lambda that is not the first can wait for a better Hessian
_SHORTENING, _SUFFICIENT = 0.25, 0.01  # Armijo's rule
NEARLY_DONE = 0.5  # tolerances that seem to be left, from which a gap is worth its cost
# The model of a step that is unlikely to be the last is solved only until the residual has fallen
# by `_FORCING`, about its own error. A last step gains a number of tolerances within this range.
_LAST_STEP, _FORCING = (3, 100), 0.05
_MEASURABLE = 10  # rounding errors of the loss that a step must gain to show its curvature
# Where the loss has rows without curvature, a gap can ask more of the inner method than `tol` says.
# So each refused certificate but the first tightens it by this factor, a few times.
_TIGHTENING, _MOST_TIGHTENINGS = 0.1, 4
_TALL = 16  # rows for each column, from which exact inner solves cost less than more steps


class Iterate(NamedTuple):
    """Everything has a row for each lambda."""

    coef: Array
    intercept: Array
    rows: list[Rows]  # for each strip
    loss: Array
    cost: Array  # of the penalty
    score: Array
    intercept_score: Array


class Hint(NamedTuple):
    """What the last step suggests of the next."""

    score: Array  # at the model's minimum
    misfit: Array
    refusals: Array  # certificates that have failed, though little seemed to be left
    warm: Any  # for a prox that needs a search


class Step(NamedTuple):
    iterate: Iterate
    minimum: Minimum  # of the model
    finished: Array  # whether the inner method solved the model
    length: Array  # the share of the step that was taken
    promise: Array  # the fall in the objective that the model promised
    left: Array  # about the gap; or without one, what a further step would promise
    met: Array  # the stiffness that was met along the step
    misfit: Array  # the square of the model's error in the scores, relative to their change


class _Trial(NamedTuple):
    length: Array
    at: Iterate
    next_length: Array


def read(task: Task, coef: Array, intercept: Array) -> Iterate:
    rows, *scores = zip(*task.strips.map(lambda part: part.read(coef, intercept)), strict=True)
    loss, cost = add_up(part.loss for part in rows), task.problem.terms.cost(task.lambdas, coef)
    return Iterate(coef, intercept, list(rows), loss, cost, *map(add_up, scores))


def take_step(
    task: Task, old: Iterate, model: Model, stiffness: Array, pending: Array, hint: Hint
) -> tuple[Step, Model]:
    """Each lambda's Hessian is the model's times its `stiffness`."""
    problem, goal, hessian, xp = task.problem, task.goal, model.hessian, namespace(pending)
    design, firm = problem.design, stiffness[:, None]
    pull = hessian.reduce(old.score, old.intercept_score)
    problems = pose(task, hessian, old.coef, pull, stiffness, pending, hint.warm)
    tighter = _TIGHTENING ** xp.clip(hint.refusals.max() - 1, 0, _MOST_TIGHTENINGS)
    problems = problems._replace(goal=goal._replace(tol=goal.tol * tighter))
    forcing = 0 if design.stored > _TALL * design.shape[1] ** 2 and goal.by_gap else _FORCING
    last_gain = goal.gap * xp.clip(NEARLY_DONE / hint.misfit, *_LAST_STEP)
    found, finished, model = minimize(
        task, model, problems, hint.score, Patience(forcing, last_gain)
    )

    step = found.coef - old.coef
    shift = hessian.intercept_step(old.intercept_score / firm * pending[:, None], step)
    slope = row_dot(step, old.score) + row_dot(shift, old.intercept_score)
    promise = slope + old.cost - problem.terms.cost(task.lambdas, found.coef)
    trial = _search_line(task, old, found.coef, shift, promise, pending)
    new = trial.at

    turned = slope - row_dot(step, new.score) - row_dot(shift, new.intercept_score)
    foreseen, error = pull - found.score, new.score - found.score
    met = turned / (trial.length * hessian.bend(step, foreseen / firm, shift))
    met = xp.where((met > 0) & (promise > _MEASURABLE * goal.loss_rounding), met, stiffness)
    misfit = (error * error) @ (1 / hessian.diagonal) / (foreseen**2 @ (1 / hessian.diagonal))
    misfit = xp.fmin(misfit, 1)
    left = promise * misfit if problem.fit.has_any_gap or not goal.by_gap else promise / 2
    return Step(new, found, finished, trial.length, promise, left, met, misfit), model


def judge(
    task: Task,
    hessian: Hessian,
    old: Iterate,
    step: Step,
    stiffness: Array,
    pending: Array,
    diverging: Array,
    *,
    with_rows: bool,
) -> Fitted:
    """The certificates after a step that was taken with this `stiffness`."""
    (problem, strips, goal), (new, found), firm = task[:3], step[:2], stiffness[:, None]
    problem = problem.warmed(found.warm)
    # Only a dual score is rounded by the model's whole step, which on a flat stretch is huge.
    sizes = abs(new.coef) + (abs(found.coef - old.coef) if goal.by_gap else 0)
    slack = score_slack(problem, goal, hessian, firm * sizes)
    scores = new.score, new.intercept_score, found.dual_score
    candidate = Candidate(*new[:2], new.loss, *scores, 0 * stiffness, slack, diverging)
    residual = strips.join([rows.residual for rows in new.rows]) if with_rows else None
    dual, scaled = residual, stiffness
    if goal.by_gap:
        move = found.dual_coef - old.coef
        level = old.intercept + hessian.intercept_step(old.intercept_score / firm, move)
        whole = ((step.length == 1) | ~pending).all() & (found.dual_coef == found.coef).all()
        scale = penalty_gap(problem.terms, task.lambdas[:, None], new.coef, scores[2], slack)[0]

        def gaps(part: Problem, metric: Metric, before: Rows, after: Rows) -> tuple:
            end = after.eta if surely(whole) else part.design.times(found.dual_coef, level)
            # The products of coupled rows are compiled already, and would double this kernel.
            coupled = part.fit.loss.hessian_coupling == "rows"
            push = metric.times(firm * (end - before.eta)) if coupled else None
            rows = end, before, after._replace(residual=None), push, firm, scale
            return _loss_gaps((part.fit, part.offset, metric, with_rows), rows)

        found_gaps = strips.map(gaps, strips.cut(hessian.metric), old.rows, new.rows)
        duals, shares, scaled_shares = zip(*found_gaps, strict=True)
        dual, scaled = strips.join(duals) if with_rows else None, add_up(scaled_shares)
        candidate = candidate._replace(loss_gap=add_up(shares))
    certificate = certify(problem, goal, task.lambdas, candidate, lambda _: scaled)
    return Fitted(candidate, certificate, residual, dual, ~step.finished)


@row_kernel
def _loss_gaps(
    shared: tuple[DataFit, Array, Metric, bool], rows: tuple[Array, Rows, Rows, Array, Array, Array]
) -> tuple[Array, Array, Array]:
    """The model's residual at the predictor `end`, and its gaps as it is and as it is scaled."""
    (fit, offset, metric, with_rows), (end, before, after, push, firm, scale) = shared, rows
    change = firm * (end - before.eta)
    push = metric.times(change) if push is None else push
    before, after = (rows._replace(eta=rows.eta + offset) for rows in (before, after))
    dual, share = dual_after_step(fit, before, after, metric, change, push)
    scaled_share = fit.fenchel_gap(after.eta, scale[:, None] * dual, after.loss)
    return dual if with_rows else None, share, scaled_share


def first_of(mask: Array) -> Array:
    return mask & (mask.cumsum() == 1)


def _search_line(
    task: Task, old: Iterate, target: Array, shift: Array, promise: Array, pending: Array
) -> _Trial:
    terms, xp = task.problem.terms, namespace(pending)
    # Part of a jump is no use. It is tried whole, and if it fails, again with a stiffer model.
    shortening, sufficient = (_SHORTENING, _SUFFICIENT) if terms.convex else (0, 0)
    shortest = xp.where(first_of(pending), _SHORTEST_STEP, _SHORTEST_LATER_STEP)
    before, needed = old.loss + old.cost + task.goal.loss_rounding, xp.maximum(promise, 0)

    def attempt(previous: _Trial) -> _Trial:
        length, share = previous.next_length, previous.next_length[:, None]
        moved = xp.where(share > 0, old.coef + share * (target - old.coef), old.coef)
        coef = xp.where(share == 1, target, moved)
        intercept = old.intercept + xp.where(share > 0, share * shift, 0)
        new = read(task, coef, intercept)
        enough = before - new.loss - new.cost >= sufficient * length * needed
        shorter = xp.where(length * shortening < shortest, 0, length * shortening)
        return _Trial(length, new, xp.where(enough, length, shorter))

    none = _Trial(0 * old.cost, old, pending.astype(promise.dtype))
    return while_loop(lambda trial: (trial.next_length != trial.length).any(), attempt, none)
