"""One proximal Newton step for every pending lambda of a window.

The residual that the quadratic model predicts after a step meets the penalty's optimality
conditions exactly. It is the dual point, and its gap is of second order in the model's error.
"""

from typing import NamedTuple

from jaxpath._linalg.backend import (
    Array,
    namespace,
    on_host,
    on_rows,
    row_dot,
    select_rows,
    while_loop,
)
from jaxpath._linalg.hessian import Metric
from jaxpath._problem.certificate import Candidate, score_slack
from jaxpath._problem.datafit import DataFit, loss_kernel
from jaxpath._solvers.coordinate.model import Model, minimize_model
from jaxpath._solvers.coordinate.task import Task, is_stepwise

_SHORTEST_STEP = 1e-30
_HOPELESS = 1e4  # after a step that gains this many tolerances, the gap is not worth computing
_SHORTEST_LATER_STEP = 0.01  # a lambda that is not the first can wait for a better Hessian


class Rows(NamedTuple):
    """What has the size of the data, for each lambda."""

    eta: Array
    residual: Array
    dual: Array


class Step(NamedTuple):
    candidate: Candidate
    rows: Rows
    model: Model
    length: Array  # the share of the step that was taken
    promise: Array  # the fall in the objective that the model promised
    met: Array  # the stiffness that was met along the step


class _Trial(NamedTuple):
    length: Array
    coef: Array
    rows: Rows
    loss: Array
    next_length: Array


def take_step(
    task: Task, old: Candidate, rows: Rows, model: Model, stiffness: Array, pending: Array
) -> Step:
    """Each lambda's Hessian is the model's times its `stiffness`."""
    problem, goal, hessian, xp = task.problem, task.goal, model.hessian, namespace(pending)
    design, terms, firm = problem.design, problem.terms, stiffness[:, None]
    pull = hessian.reduce(old.score, old.intercept_score)
    solved, model = minimize_model(task, model, old.coef, pull, old.loss, stiffness, pending)
    step = solved - old.coef
    shift = hessian.intercept_step(old.intercept_score / firm, step)
    k, moves = step.shape[1], xp.concatenate([step, shift], axis=1)
    change = on_rows(pending, lambda d: design.times(d[..., :k], d[..., k:]), moves)
    cost = terms.cost(task.lambdas, old.coef)
    slope = row_dot(step, old.score) + row_dot(shift, old.intercept_score)
    promise = slope + cost - terms.cost(task.lambdas, solved)

    # Part of a jump is no use. It is tried whole, and if it fails, again with a stiffer model.
    shortening, sufficient = (0, 0) if is_stepwise(terms) else (0.25, 0.01)
    shortest = xp.where(first_of(pending), _SHORTEST_STEP, _SHORTEST_LATER_STEP)

    def attempt(last: _Trial) -> _Trial:
        length = last.next_length
        new_rows, loss = _move(problem.fit, rows, change, length, hessian.metric, stiffness)
        coef = select_rows(length == 1, solved, old.coef + length[:, None] * step)
        fall = old.loss - loss + cost - terms.cost(task.lambdas, coef)
        enough = fall >= sufficient * length * promise - goal.loss_rounding
        shorter = xp.where(length * shortening < shortest, 0, length * shortening)
        return _Trial(length, coef, new_rows, loss, xp.where(enough, length, shorter))

    none = _Trial(0 * stiffness, old.coef, rows, old.loss, pending.astype(step.dtype))
    trial = while_loop(lambda trial: (trial.next_length != trial.length).any(), attempt, none)

    score = on_rows(pending, design.correlate, trial.rows.residual)
    total, product = problem.intercept_score(trial.rows.residual), hessian.times(design, step)
    turned = slope - row_dot(step, score) - row_dot(shift, total)
    met = turned / (trial.length * hessian.bend(step, product, shift))
    met = xp.where((met > 0) & (promise > 10 * goal.loss_rounding), met, stiffness)
    hopeless = promise > _HOPELESS * (goal.gap + goal.loss_rounding)
    if on_host(promise) and hopeless[pending].all():
        loss_gap = xp.full_like(met, xp.inf)
    else:
        loss_gap = _loss_gap(problem.fit, trial.rows, trial.loss)
    new = Candidate(
        coef=trial.coef,
        intercept=old.intercept + trial.length[:, None] * shift,
        loss=trial.loss,
        score=score,
        intercept_score=total,
        dual_score=pull - firm * product,
        loss_gap=loss_gap,
        slack=score_slack(problem, goal, hessian, firm * (abs(trial.coef) + abs(step))),
        # Near an optimum, a true Newton step meets the curvature that it expected. Down the
        # endless slope of separable data, it always meets 1 - 1/e of it.
        diverging=(task.lambdas == 0) & (met < 0.8 * stiffness),
    )
    if not (on_host(met) and trial.length.all()):
        new = select_rows(trial.length > 0, new, old)
    return Step(new, trial.rows, model, trial.length, promise, met)


def first_of(mask: Array) -> Array:
    return mask & (namespace(mask).cumsum(mask) == 1)


@loss_kernel
def _move(
    fit: DataFit, rows: Rows, change: Array, length: Array, metric: Metric, stiffness: Array
) -> tuple[Rows, Array]:
    """The new rows and their loss. A length of zero keeps a row as it is."""
    whole = on_host(length) and (length == 1).all()
    moved = change
    if not whole:  # a step that is not taken may be infinite
        moved = namespace(change).where(length[:, None] > 0, length[:, None] * change, 0)
    eta = rows.eta + moved
    loss, residual = fit.total_and_residual(eta)
    dual = residual
    if fit.loss._has_conjugate:
        dual = metric.times(change)
        dual *= -stiffness[:, None]
        dual += rows.residual
        dual = dual if whole else select_rows(length > 0, dual, rows.dual)
    return Rows(eta, residual, dual), loss


@loss_kernel
def _loss_gap(fit: DataFit, rows: Rows, loss: Array) -> Array:
    return fit.fenchel_gap(rows.eta, rows.dual, loss)
