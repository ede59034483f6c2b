"""A quadratic model of the loss on a working set, and the method that suits it."""

from typing import NamedTuple

from jaxpath._linalg.backend import Array, namespace, on_host
from jaxpath._linalg.design import Design
from jaxpath._linalg.hessian import Hessian, Metric, build_hessian
from jaxpath._problem.coordinate_terms import CoordinateTerms
from jaxpath._problem.group_terms import GroupTerms
from jaxpath._problem.problem import Problem
from jaxpath._solvers.coordinate.accelerated import accelerate
from jaxpath._solvers.coordinate.active_set import ActiveSet
from jaxpath._solvers.coordinate.conjugate import conjugate_gradients
from jaxpath._solvers.coordinate.descent import descend_on_gram, descend_without_gram
from jaxpath._solvers.coordinate.exchange import exchange
from jaxpath._solvers.coordinate.jumps import descend_with_jumps
from jaxpath._solvers.coordinate.pivoting import Pivoting
from jaxpath._solvers.coordinate.quadratic import Quadratics
from jaxpath._solvers.coordinate.splitting import split
from jaxpath._solvers.coordinate.stopping import distance_to_goal, loosen
from jaxpath._solvers.coordinate.task import Task, is_lasso, is_thin, suits_gram, suits_row_gram

_MAX_EXCHANGE_COLUMNS = 128
_CONJUGATE_CYCLES = 20  # before a slower and surer method takes over
_SHARE_OF_TOL = 0.1  # what inexact quadratic solves may use up


class Model(NamedTuple):
    hessian: Hessian
    vertex: ActiveSet | Pivoting | None  # where a lasso's last solve ended


def build_model(problem: Problem, metric: Metric, coef: Array) -> Model:
    """The model with this Hessian of the loss, ready to solve near `coef`."""
    as_gram = suits_gram(problem)
    hessian = build_hessian(problem.design, metric, intercept=problem.intercept, as_gram=as_gram)
    design, diagonal = problem.design, problem.fit.loss._coupling == "none"
    if not as_gram and diagonal and isinstance(design, Design) and is_thin(design):
        hessian = hessian.with_sparse_gram(design)
    if hessian.gram is None or not is_lasso(problem.terms):
        return Model(hessian, None)
    if on_host(coef):
        return Model(hessian, ActiveSet(hessian.gram, problem.terms, coef, None))
    return Model(hessian, Pivoting.prepare(hessian, coef))


def minimize_model(
    task: Task,
    model: Model,
    coef: Array,
    pull: Array,
    loss: Array,
    stiffness: Array,
    pending: Array,
) -> tuple[Array, Model]:
    """Minimise stiffness d'H d / 2 - pull'd + lambda P(coef + d) in each pending row."""
    problem, goal, lam, hessian = task.problem, task.goal, task.lambdas[:, None], model.hessian
    xp, terms, design, limit = namespace(coef), problem.terms, problem.design, task.max_iter
    if goal.by_gap:
        wanted = terms.allowance(lam, _SHARE_OF_TOL * goal.tol, _SHARE_OF_TOL * goal.gap)
    else:
        wanted = _SHARE_OF_TOL * goal.kkt
    softness = 1 / stiffness[:, None]
    allowance = xp.maximum(wanted, goal.score_rounding / 2 * design.norm) * softness
    problems = Quadratics(
        terms, lam * softness, coef, pull * softness, allowance, pending, softness, hessian.root
    )
    if isinstance(model.vertex, ActiveSet):
        return model.vertex.minimize(problems), model
    if model.vertex is not None:
        coef, vertex = model.vertex.minimize(problems)
        return coef, Model(hessian, vertex)
    if isinstance(terms, CoordinateTerms):
        return _minimize_separable(task, hessian, problems, loss), model
    if hessian.gram is None and not suits_row_gram(problem):
        method = accelerate
    elif isinstance(terms, GroupTerms):
        method = split
    else:
        return descend_with_jumps(hessian, problems, limit), model
    return method(design, hessian, problems, limit, distance_to_goal(task, problems, loss)), model


def _minimize_separable(task: Task, hessian: Hessian, problems: Quadratics, loss: Array) -> Array:
    """An elastic net, or a lasso without a Gram matrix. The host has quicker methods to try."""
    design, limit, gram = task.problem.design, task.max_iter, hessian.gram
    if gram is None and is_thin(design):
        cycles, distance = min(limit, _CONJUGATE_CYCLES), distance_to_goal(task, problems, loss)
        problems = conjugate_gradients(design, hessian, problems, cycles, distance)
    elif gram is not None and on_host(gram) and len(gram) <= _MAX_EXCHANGE_COLUMNS:
        problems = exchange(gram, problems)
    if on_host(problems.pending) and not problems.pending.any():
        return problems.coef
    if gram is not None:
        return descend_on_gram(hessian, problems, limit)
    return descend_without_gram(design, hessian, loosen(task, problems), limit)
