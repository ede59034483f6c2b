"""Starting values for a window, on the line through two earlier points."""

from typing import NamedTuple

from jaxpath._linalg.backend import Array, namespace
from jaxpath._problem.problem import Point
from jaxpath._solvers.coordinate.model import Model, minimize_model
from jaxpath._solvers.coordinate.screening import toward_probe
from jaxpath._solvers.coordinate.task import Task, is_stepwise


class Guess(NamedTuple):
    coef: Array  # stopped at kinks and bounds
    line: Array  # the coefficients if they did not stop
    intercept: Array
    score: Array  # on the line


class Start(NamedTuple):
    """For Newton's method."""

    coef: Array  # (B, k)
    intercept: Array  # (B, m)
    radius: float | None = None  # for `vouch`, if they are a scout's


def extrapolate(task: Task, anchor: Point, probe: Point) -> Guess:
    """The line is drawn in the root of lambda.

    Paths run between straight in lambda (least squares) and straight in its logarithm (separable
    classes).
    """
    xp = namespace(task.lambdas)
    along = toward_probe(anchor.lam**0.5, probe.lam**0.5, task.lambdas**0.5)[:, None]
    along = 0 * along if is_stepwise(task.problem.terms) else along
    ends = ((p.coef, p.intercept, p.score) for p in (anchor, probe))
    line, intercept, score = (a + along * (b - a) for a, b in zip(*ends, strict=True))
    side = xp.where((anchor.coef == 0) & (along > 0), probe.coef, anchor.coef)
    coef = task.problem.terms.confine(task.lambdas[:, None], line, side)
    return Guess(coef, line, intercept, score)


def sharpen(task: Task, guess: Guess, model: Model | None, loss: Array) -> Start:
    """A lasso's last Hessian finds who enters and leaves."""
    if model is None or model.vertex is None:
        return Start(guess.coef, guess.intercept)
    hessian, ones = model.hessian, namespace(loss).ones_like(task.lambdas)
    pull = guess.score - (guess.coef - guess.line) @ hessian.gram
    coef, _ = minimize_model(task, model, guess.coef, pull, loss, ones, task.wanted)
    return Start(coef, guess.intercept + hessian.intercept_step(0, coef - guess.line))
