"""A window of lambdas for a quadratic loss: the model is exact, so one solve is enough."""

from jaxpath._linalg.backend import Array, namespace, on_host, row_dot
from jaxpath._linalg.hessian import Hessian
from jaxpath._linalg.stacked import is_plain
from jaxpath._problem.certificate import Candidate, score_slack
from jaxpath._problem.datafit import evaluate
from jaxpath._problem.metrics import metric_at
from jaxpath._problem.problem import Point
from jaxpath._solvers.coordinate.group_lasso import solve_with_slip, suits_lengths
from jaxpath._solvers.coordinate.guess import Guess
from jaxpath._solvers.coordinate.model import Model, build_model, minimize_model
from jaxpath._solvers.coordinate.quadratic import Quadratics
from jaxpath._solvers.coordinate.task import Task, suits_row_gram

_FINEST_TOL = 3e-8  # that single precision can serve


def solve_least_squares(
    task: Task, anchor: Point, guess: Guess, model: Model | None, with_rows: bool
) -> tuple[Candidate, Array, Array, Model]:
    """The candidates, their residuals and dual points (only if `with_rows`), and the model."""
    problem, coef, intercept = task.problem, anchor.coef, anchor.intercept
    design, xp = problem.design, namespace(coef)
    eta = problem.predictor(coef, intercept)
    loss, residual = evaluate(problem.fit, eta)
    model = model or build_model(problem, metric_at(problem.fit, eta), coef)
    hessian, total = model.hessian, design.totals(residual)
    at_top = on_host(coef) and not coef.any()
    pull = hessian.reduce(anchor.score if at_top else design.correlate(residual), total)

    ones = xp.ones_like(task.lambdas)
    if found := _solve_groups(task, hessian, guess, coef, pull):
        solved, slip = found
    else:
        start = pull - hessian.times(design, guess.coef - coef)
        solved, _ = minimize_model(task, model, guess.coef, start, loss, ones, task.wanted)

    step = solved - coef
    shift = hessian.intercept_step(total, step)
    if with_rows or hessian.gram is None:
        residual = residual - hessian.metric.times(design.times(step, shift))
    score = design.correlate(residual) if hessian.gram is None else pull - step @ hessian.gram
    gain = (row_dot(step, pull + score) + total @ hessian.inverse_total @ total) / 2
    candidate = Candidate(
        coef=solved,
        intercept=intercept + shift,
        loss=xp.maximum(loss - gain, task.goal.saturated),
        score=score,
        intercept_score=0 * shift,
        dual_score=score,
        loss_gap=0 * ones,
        slack=score_slack(problem, task.goal, hessian, abs(solved) + abs(coef)),
        diverging=xp.zeros_like(task.wanted),
    )
    if not found:
        return candidate, residual, residual, model
    dual, loss_gap = residual + slip, problem.fit.size(slip) ** 2 / 2
    candidate = candidate._replace(dual_score=design.correlate(dual), loss_gap=loss_gap)
    return candidate, residual, dual, model


def _solve_groups(
    task: Task, hessian: Hessian, guess: Guess, coef: Array, pull: Array
) -> tuple[Array, Array] | None:
    """A quicker way for a wide group lasso, if it applies and succeeds."""
    problem, design, lam = task.problem, task.problem.design, task.lambdas[:, None]
    if not (is_plain(design) and problem.fit.form(coef) and suits_row_gram(problem)):
        return None
    if task.goal.tol < _FINEST_TOL or not suits_lengths(problem.terms, lam):
        return None
    pull = pull - hessian.times(design, guess.line - coef)
    given = Quadratics(problem.terms, lam, guess.line, pull, None, task.wanted, None, hessian.root)
    return solve_with_slip(design, hessian, given, guess.coef, task.goal)
