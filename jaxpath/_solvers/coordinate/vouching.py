"""Certificates for points that need no further step, without a second look at the data.

The dual point is the residual that a Newton step would predict, as in `newton_step`. If the step's
curvatures W are at most `ratio` times the true ones w in every row, and it moves no predictor by
more than `move`, the loss's Fenchel gap is at most ratio d'H d / (2 (1 - ratio move)).
docs/certificates.md derives that.
"""

import numpy as np

from jaxpath._problem.certificate import Candidate, score_slack
from jaxpath._problem.metrics import Diagonal
from jaxpath._solvers.coordinate.model import Model, build_model, minimize_model
from jaxpath._solvers.coordinate.task import Task

_WORST_RATIO = 3  # beyond which a new Hessian is worth its cost
_SMALL_MOVE = 0.2


def vouch(
    task: Task, candidate: Candidate, eta: np.ndarray, model: Model | None, radius: float
) -> tuple[Candidate, Model]:
    """The candidates with dual points, and the model that gave them.

    The loss must be `steady`. `radius` bounds the length of a row whose columns have unit spread.
    """
    problem, design, ones = task.problem, task.problem.design, np.ones_like(task.lambdas)
    least = problem.fit.curvature(np.array([eta.min(axis=0), eta.max(axis=0)])).min(axis=0)
    ratio = np.inf if model is None else _ratio(model.hessian.metric.diagonal, least)
    if model is None or not ratio <= _WORST_RATIO:
        model, ratio = build_model(problem, Diagonal(least), candidate.coef[-1]), 1.0
    hessian, coef = model.hessian, candidate.coef
    pull = hessian.reduce(candidate.score, candidate.intercept_score)
    step = minimize_model(task, model, coef, pull, candidate.loss, ones, task.wanted)[0] - coef
    shift = hessian.intercept_step(candidate.intercept_score, step)
    product = hessian.times(design, step)
    move = 2 * radius * np.linalg.norm(step * design.norm, axis=1) + abs(shift[:, 0])
    if (large := ratio * move > _SMALL_MOVE).any():
        move[large] = abs(design.times(step[large], shift[large])).max(axis=1)
    room = np.maximum(1 - ratio * move, 0)
    vouched = candidate._replace(
        dual_score=pull - product,
        loss_gap=ratio * hessian.bend(step, product, shift) / (2 * room),
        slack=score_slack(problem, task.goal, hessian, coef),
    )
    return vouched, model


def _ratio(used: np.ndarray, least: np.ndarray) -> float:
    return np.where(used > 0, used / least, 0).max()
