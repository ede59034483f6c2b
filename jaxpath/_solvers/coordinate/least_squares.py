"""A window of lambdas for a quadratic loss: the model is exact, so one solve is enough."""

from typing import NamedTuple

from jaxpath._problem.certificate import Candidate, certify, excusable, score_slack
from jaxpath._problem.datafit import evaluate
from jaxpath._problem.metrics import metric_from
from jaxpath._problem.problem import Point
from jaxpath._problem.taylor import taylor
from jaxpath._runtime.backend import Array, cond, namespace, row_dot, select_rows, surely
from jaxpath._solvers.coordinate.model import (
    Fitted,
    Model,
    Patience,
    Task,
    build_model,
    minimize,
    pose,
)
from jaxpath._solvers.coordinate.quadratic import Minimum


class Expansion(NamedTuple):
    """The loss about one point. With a Gram matrix, it serves any window without reading X."""

    model: Model
    origin: Point
    residual: Array


def expand(task: Task, origin: Point, *, has_score: bool) -> Expansion:
    problem = task.problem
    eta = problem.predictor(origin.coef, origin.intercept)
    loss, residual, _ = known = taylor(problem.fit, eta)
    score = origin.score if has_score else problem.design.correlate(residual)
    model = build_model(task, metric_from(problem.fit, eta, known))
    return Expansion(model, origin._replace(loss=loss, score=score), residual)


def solve_least_squares(
    task: Task, expansion: Expansion, anchor: Point, guess: Point, *, with_rows: bool
) -> tuple[Fitted, Expansion]:
    """The residuals and dual points are left out unless `with_rows`."""
    problem, goal, (model, origin, residual) = task.problem, task.goal, expansion
    design, hessian, xp = problem.design, model.hessian, namespace(task.lambdas)
    total, ones = design.totals(residual), xp.ones_like(task.lambdas)
    pull = hessian.reduce(origin.score, total)
    start = pull - hessian.times(design, guess.coef - origin.coef)
    cold = problem.terms.cold_start(guess.coef, goal.tol)
    problems = pose(task, hessian, guess.coef, start, ones, task.wanted, cold)
    found, finished, model = minimize(task, model, problems, guess.score, Patience(0.0, None))

    def slack_at(found: Minimum) -> Array:
        """The scores came from the origin by way of the guess, with the rounding of both."""
        sizes = xp.maximum(abs(found.coef), abs(guess.coef)) + abs(found.dual_coef - found.coef)
        return score_slack(problem, goal, hessian, sizes + abs(origin.coef))

    def is_astray(loss: Array, anchor_loss: Array) -> Array:
        """Worse than the anchor. Steps need not descend, and may have stopped anywhere."""
        new, old = (problem.terms.cost(task.lambdas, each) for each in (found.coef, anchor.coef))
        rise, most = loss + new - anchor_loss - old, goal.gap + excusable(xp.inf, goal.excess)
        return (~xp.isfinite(rise) | (rise > most)) & problem.terms.convex

    def by_reading() -> tuple[Minimum, Array, Array]:
        """With the true loss. The anchor replaces any row that is astray."""
        coef = xp.concat([found.coef, anchor.coef[None]])
        intercept = origin.intercept + hessian.intercept_step(total, coef - origin.coef)
        losses = evaluate(problem.fit, problem.predictor(coef, intercept))[0]
        score = pull - hessian.times(design, coef[-1:] - origin.coef)
        before = Minimum(coef[-1:], score, coef[-1:], score, found.warm), losses[-1:]
        kept, loss = select_rows(is_astray(losses[:-1], losses[-1]), before, (found, losses[:-1]))
        return kept, loss, slack_at(kept)

    step, slack = found.coef - origin.coef, slack_at(found)
    gain = (row_dot(step, pull + found.score) + total @ hessian.inverse_total @ total) / 2
    # The Gram matrix squares the rounding of X. Where that could spoil the loss, X is read again.
    loss, doubt = origin.loss - gain, row_dot(slack, abs(step))
    trusted = xp.isfinite(doubt) & ~(doubt > excusable(doubt, goal.excess))
    trusted = (trusted & ~(task.wanted & is_astray(loss, anchor.loss))).all()
    found, loss, slack = cond(trusted, lambda: (found, loss, slack), by_reading)
    step, lag = found.coef - origin.coef, found.dual_coef - found.coef
    shift = hessian.intercept_step(total, step)
    candidate = Candidate(
        coef=found.coef,
        intercept=origin.intercept + shift,
        loss=xp.maximum(loss, goal.saturated),
        score=found.score,
        intercept_score=0 * shift,
        dual_score=found.dual_score,
        loss_gap=abs(row_dot(lag, found.score - found.dual_score)) / 2,
        slack=slack,
        diverging=ones < 0,
    )

    def residual_after(step: Array) -> Array:
        shift = hessian.intercept_step(total, step)
        return residual - hessian.metric.times(design.times(step, shift))

    rows = residual_after(step) if with_rows else None
    dual = residual_after(step + lag) if with_rows and not surely(lag == 0) else rows
    certificate = certify(problem.warmed(found.warm), goal, task.lambdas, candidate)
    fitted = Fitted(candidate, certificate, rows, dual, ~finished.all())
    return fitted, expansion._replace(model=model)
