"""A window of lambdas for a quadratic loss: the model is exact, so one solve is enough."""

from jaxpath._linalg.backend import Array, namespace, on_host, row_dot
from jaxpath._problem.certificate import Candidate, score_slack
from jaxpath._problem.datafit import evaluate
from jaxpath._problem.metrics import metric_at
from jaxpath._problem.problem import Point
from jaxpath._solvers.coordinate.model import Model, Task, build_model, minimize_model


def solve_least_squares(
    task: Task, anchor: Point, guess: Array, model: Model | None, with_rows: bool
) -> tuple[Candidate, Array | None, Model]:
    """The candidates, and their residuals if `with_rows`. All else comes from the Hessian."""
    problem, coef, intercept = task.problem, anchor.coef, anchor.intercept
    design, xp = problem.design, namespace(guess)
    eta = problem.predictor(coef, intercept)
    loss, residual = evaluate(problem.fit, eta)
    model = model or build_model(problem, metric_at(problem.fit, eta), coef)
    hessian, total = model.hessian, design.totals(residual)
    at_top = on_host(coef) and not coef.any()
    pull = hessian.reduce(anchor.score if at_top else design.correlate(residual), total)

    ones = xp.ones_like(task.lambdas)
    start = pull - hessian.times(design, guess - coef)
    solved, _ = minimize_model(task, model, guess, start, loss, ones, task.wanted)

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
    return candidate, residual if with_rows else None, model
