"""A quadratic model of the loss on a working set, and the method that suits it."""

from typing import NamedTuple

from jaxpath._linalg.backend import Array, namespace
from jaxpath._linalg.hessian import Hessian, Metric, build_hessian
from jaxpath._problem.certificate import Goal
from jaxpath._problem.problem import Problem
from jaxpath._solvers.coordinate.descent import descend_on_gram, descend_without_gram
from jaxpath._solvers.coordinate.pivoting import Pivoting
from jaxpath._solvers.coordinate.quadratic import Quadratics

_MAX_GRAM_COLUMNS = 3072
_SHARE_OF_TOL = 0.1  # what inexact quadratic solves may use up


class Task(NamedTuple):
    """A window of lambdas on a working set."""

    problem: Problem
    goal: Goal
    lambdas: Array  # (B,)
    wanted: Array  # (B,) a leading run of True
    max_iter: Array


class Model(NamedTuple):
    hessian: Hessian
    pivoting: Pivoting | None


def suits_gram(rows: int, columns: int) -> bool:
    return columns <= min(max(2 * rows, 512), _MAX_GRAM_COLUMNS)


def build_model(problem: Problem, metric: Metric, coef: Array) -> Model:
    """The model with this Hessian of the loss, ready to solve near `coef`."""
    as_gram = suits_gram(*problem.design.shape)
    hessian = build_hessian(problem.design, metric, intercept=problem.intercept, as_gram=as_gram)
    pivots = as_gram and problem.terms.l2 is None
    return Model(hessian, Pivoting.prepare(hessian, coef) if pivots else None)


def minimize_model(
    task: Task,
    model: Model,
    coef: Array,
    pull: Array,
    stiffness: Array,
    pending: Array,
) -> tuple[Array, Model]:
    """Minimise stiffness d'H d / 2 - pull'd + lambda P(coef + d) in each pending row."""
    problem, goal, lam = task.problem, task.goal, task.lambdas[:, None]
    xp = namespace(coef)
    if goal.by_gap:
        wanted = problem.terms.allowance(lam, _SHARE_OF_TOL * goal.tol, _SHARE_OF_TOL * goal.gap)
    else:
        wanted = _SHARE_OF_TOL * goal.kkt
    floor = goal.score_rounding / 2 * problem.design.norm
    softness = 1 / stiffness[:, None]
    allowance = xp.maximum(wanted, floor) * softness
    problems = Quadratics(
        problem.terms, lam * softness, coef, pull * softness, allowance, pending, model.hessian.root
    )
    if model.pivoting is not None:
        coef, pivoting = model.pivoting.minimize(problems)
        return coef, model._replace(pivoting=pivoting)
    if model.hessian.gram is not None:
        return descend_on_gram(model.hessian, problems, task.max_iter), model
    return descend_without_gram(problem.design, model.hessian, problems, task.max_iter), model
