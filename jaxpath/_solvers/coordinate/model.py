"""A quadratic model of the loss on a working set, and the method that suits it."""

from typing import NamedTuple

from jaxpath._linalg.backend import Array, namespace, on_host, row_dot
from jaxpath._linalg.design import Design
from jaxpath._linalg.hessian import Hessian, Metric, build_hessian
from jaxpath._linalg.sparse import Sparse
from jaxpath._linalg.stacked import AnyDesign
from jaxpath._problem.certificate import Goal
from jaxpath._problem.coordinate_terms import CoordinateTerms
from jaxpath._problem.group_terms import GroupTerms
from jaxpath._problem.problem import Problem
from jaxpath._problem.profile_terms import ProfileTerms
from jaxpath._problem.terms import Terms
from jaxpath._solvers.coordinate.accelerated import accelerate
from jaxpath._solvers.coordinate.active_set import ActiveSet
from jaxpath._solvers.coordinate.conjugate import conjugate_gradients
from jaxpath._solvers.coordinate.descent import descend_on_gram, descend_without_gram
from jaxpath._solvers.coordinate.exchange import exchange
from jaxpath._solvers.coordinate.jumps import descend_with_jumps
from jaxpath._solvers.coordinate.pivoting import Pivoting
from jaxpath._solvers.coordinate.quadratic import Distance, Quadratics, reachable
from jaxpath._solvers.coordinate.splitting import split

_MAX_GRAM_COLUMNS = 3072
_MAX_THIN_GRAM_COLUMNS = 1024
_MAX_EXCHANGE_COLUMNS = 128
_MAX_FACTOR_ENTRIES = 1 << 25
_FORCING = 0.02  # a model that is itself rough needs only this much less violation
_ROUGH = 0.1  # the same, for a step that is known not to be the last
_LAST_STEP = 10  # tolerances that a step may gain and still leave a small enough gap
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
    vertex: ActiveSet | Pivoting | None  # where a lasso's last solve ended


def takes_any_rows(problem: Problem) -> bool:
    """Whether a window may have any number of lambdas without compiling anything more."""
    return bool(problem.fit.form(problem.offset)) and not isinstance(problem.terms, ProfileTerms)


def is_lasso(terms: Terms) -> bool:
    return isinstance(terms, CoordinateTerms) and terms.l2 is None


def is_stepwise(terms: Terms) -> bool:
    """Whether there can be local minima, so that each lambda must start from the one before."""
    return isinstance(terms, ProfileTerms) and not terms.convex


def suits_gram(problem: Problem) -> bool:
    n, k = problem.design.shape
    if isinstance(problem.terms, CoordinateTerms):
        if _is_thin(problem.design):
            return k <= _MAX_THIN_GRAM_COLUMNS
        return k <= min(max(2 * n, 512), _MAX_GRAM_COLUMNS)
    return k <= _MAX_GRAM_COLUMNS and not suits_row_gram(problem)


def _is_thin(design: AnyDesign) -> bool:
    """Whether a product with the design costs far less than one with its Gram matrix."""
    single = design if isinstance(design, Design) else design.single
    matrix = single.matrix
    thin = (
        isinstance(matrix, Sparse)
        and 2 * design.responses * len(matrix.data) < design.shape[1] ** 2
    )
    return thin and on_host(single.norm)


def suits_row_gram(problem: Problem) -> bool:
    """Whether groups are better solved through an n x n matrix."""
    n, k = problem.design.shape
    plain = isinstance(problem.design, Design) and problem.fit.loss._coupling == "none"
    small = n < k and n <= _MAX_GRAM_COLUMNS and n * k <= _MAX_FACTOR_ENTRIES
    return plain and small and isinstance(problem.terms, GroupTerms)


def build_model(problem: Problem, metric: Metric, coef: Array) -> Model:
    """The model with this Hessian of the loss, ready to solve near `coef`."""
    as_gram = suits_gram(problem)
    hessian = build_hessian(problem.design, metric, intercept=problem.intercept, as_gram=as_gram)
    design, diagonal = problem.design, problem.fit.loss._coupling == "none"
    if not as_gram and diagonal and isinstance(design, Design) and _is_thin(design):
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
        if hessian.gram is not None:
            if on_host(coef) and len(hessian.gram) <= _MAX_EXCHANGE_COLUMNS:
                problems = exchange(hessian.gram, problems)
                if not problems.pending.any():
                    return problems.coef, model
            return descend_on_gram(hessian, problems, limit), model
        if not (is_lasso(terms) and _is_thin(design)):
            return descend_without_gram(design, hessian, _loosened(task, problems), limit), model
        distance = _distance(task, problems, loss)
        return conjugate_gradients(design, hessian, problems, limit, distance), model
    if hessian.gram is None and not suits_row_gram(problem):
        return accelerate(design, hessian, problems, limit, _distance(task, problems, loss)), model
    if isinstance(terms, GroupTerms):
        return split(design, hessian, problems, limit, _distance(task, problems, loss)), model
    return descend_with_jumps(hessian, problems, limit), model


def _distance(task: Task, problems: Quadratics, loss: Array) -> Distance:
    """By the violations, or by their share of the gap if that is reached first."""
    terms, goal, lam = problems.terms, task.goal, task.lambdas[:, None]
    xp = namespace(problems.coef)
    # What scaling the dual point costs, to first order, on the side of the loss.
    price = 0 if task.problem.fit.loss.quadratic else loss - goal.saturated

    def by_violation(coef: Array, score: Array) -> Array:
        allowance = reachable(problems.allowance, problems.root, coef) / problems.softness
        violation = abs(terms.violation(lam, coef, score))
        return xp.where(violation > 0, violation / allowance, 0).max(axis=1)

    def distance(coef: Array, pull: Array) -> Array:
        score = pull / problems.softness
        if not goal.by_gap:
            return by_violation(coef, score)
        scale = terms.dual_scale(lam, coef, score)
        gap = terms.fenchel_gap(lam, coef, scale[:, None] * score)
        by_gap = 2 * abs(gap + (1 - scale) * (price + (1 - scale) * goal.excess)) / goal.gap
        if on_host(by_gap) and (by_gap <= 1).all():
            return by_gap
        return xp.fmin(by_violation(coef, score), by_gap)

    if task.problem.fit.loss.quadratic:
        return distance
    rough = xp.maximum(_ROUGH * distance(problems.coef, problems.pull), 1)
    cost = terms.cost(task.lambdas, problems.coef)

    def loosened(coef: Array, pull: Array) -> Array:
        """Only the last step must be exact, for its dual point. A long one is not the last."""
        fall = row_dot(coef - problems.coef, pull + problems.pull) / (2 * problems.softness[:, 0])
        fall += cost - terms.cost(task.lambdas, coef)
        long = (fall > _LAST_STEP * goal.gap) | (not goal.by_gap)
        # Last steps cost less when many rows take them together.
        long |= 3 * (long & problems.pending).sum() > problems.pending.sum()
        return distance(coef, pull) / xp.where(long, rough, 1)

    return loosened


def _loosened(task: Task, problems: Quadratics) -> Quadratics:
    if task.problem.fit.loss.quadratic:
        return problems
    violation = abs(problems.terms.violation(problems.lam, problems.coef, problems.pull))
    worst = (violation / problems.allowance).max(
        axis=1, keepdims=True, where=violation > 0, initial=0
    )
    return problems._replace(
        allowance=problems.allowance * namespace(worst).maximum(_FORCING * worst, 1)
    )
