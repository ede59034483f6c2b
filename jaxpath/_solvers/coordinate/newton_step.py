"""One proximal Newton step for every pending lambda of a window.

The residual that the quadratic model predicts after a step meets the penalty's optimality
conditions exactly. It is the dual point, and its gap is of second order in the model's error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpath._linalg.backend import (
    Array,
    kernel,
    namespace,
    on_rows,
    row_dot,
    select_rows,
    while_loop,
)
from jaxpath._linalg.hessian import Metric
from jaxpath._problem.certificate import Candidate, score_slack
from jaxpath._problem.datafit import DataFit
from jaxpath._solvers.coordinate.model import Model, Task, is_stepwise, minimize_model

_SHORTEST_STEP = 1e-30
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
    loss_gap: Array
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
        new_rows, loss, gap = _move(problem.fit, rows, change, length, hessian.metric, stiffness)
        coef = select_rows(length == 1, solved, old.coef + length[:, None] * step)
        fall = old.loss - loss + cost - terms.cost(task.lambdas, coef)
        enough = fall >= sufficient * length * promise - goal.loss_rounding
        shorter = xp.where(length * shortening < shortest, 0, length * shortening)
        return _Trial(length, coef, new_rows, loss, gap, xp.where(enough, length, shorter))

    none = _Trial(0 * stiffness, old.coef, rows, old.loss, old.loss_gap, pending.astype(step.dtype))
    trial = while_loop(lambda trial: (trial.next_length != trial.length).any(), attempt, none)

    score = on_rows(pending, design.correlate, trial.rows.residual)
    total, product = problem.intercept_score(trial.rows.residual), hessian.times(design, step)
    turned = slope - row_dot(step, score) - row_dot(shift, total)
    met = turned / (trial.length * hessian.bend(step, product, shift))
    met = xp.where((met > 0) & (promise > 10 * goal.loss_rounding), met, stiffness)
    new = Candidate(
        coef=trial.coef,
        intercept=old.intercept + trial.length[:, None] * shift,
        loss=trial.loss,
        score=score,
        intercept_score=total,
        dual_score=pull - firm * product,
        loss_gap=trial.loss_gap,
        slack=score_slack(problem, goal, hessian, firm * trial.coef),
        # Near an optimum, a true Newton step meets the curvature that it expected. Down the
        # endless slope of separable data, it always meets 1 - 1/e of it.
        diverging=(task.lambdas == 0) & (met < 0.8 * stiffness),
    )
    return Step(
        select_rows(trial.length > 0, new, old), trial.rows, model, trial.length, promise, met
    )


def first_of(mask: Array) -> Array:
    return mask & (namespace(mask).cumsum(mask) == 1)


@kernel
def _move(
    fit: DataFit, rows: Rows, change: Array, length: Array, metric: Metric, stiffness: Array
) -> tuple[Rows, Array, Array]:
    """The new rows, their loss and its Fenchel gap. A length of zero keeps a row as it is."""

    def one(rows: Rows, change: Array, length: Array, stiffness: Array) -> tuple:
        eta = rows.eta + jnp.where(length > 0, length * change, 0)
        loss, residual = fit.total_and_residual(eta)
        dual = residual
        if fit.loss._has_conjugate:
            dual = jnp.where(
                length > 0, rows.residual - stiffness * metric.times(change), rows.dual
            )
        return Rows(eta, residual, dual), loss, fit.fenchel_gap(eta, dual)

    return jax.vmap(one)(rows, change, length, stiffness)
