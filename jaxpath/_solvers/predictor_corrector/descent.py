"""The solution at one lambda by an active-set method, for where the plain corrector fails.

A loss with straight stretches, such as Huber's, can have a singular Hessian on the active set.
Newton's step is then far too long, and the path jumps. Here each step lowers the objective, and
ends where a coefficient reaches zero.
"""

from typing import NamedTuple

from jaxpath._linalg.scalar_search import find_roots
from jaxpath._problem.datafit import DataFit
from jaxpath._problem.problem import Problem
from jaxpath._runtime.backend import Array, namespace, while_loop
from jaxpath._runtime.compiling import kernel
from jaxpath._solvers.predictor_corrector.corrector import Face, Step
from jaxpath._solvers.predictor_corrector.margins import score_blur
from jaxpath._solvers.predictor_corrector.plan import Plan

_STEPS = 100
_STEPS_PER_ACTIVE = 10  # a singular step gains one curved row, and each coefficient needs one
_SLOPE_LEFT = 1e-2  # the share of the first slope at which a line search ends


class Descent(NamedTuple):
    lam: Array
    coef: Array
    intercept: Array
    sign: Array
    found: Array


def descend(problem: Problem, plan: Plan, start: Descent, needed: Array) -> Descent:
    """From coefficients that agree with their signs. Unless `needed`, it returns the start."""
    xp, columns, lam = namespace(start.coef), plan.columns, start.lam

    def improve(state: tuple) -> tuple:
        (_, coef, intercept, sign, _), count, was_level = state
        face = Face(problem, columns, sign, plan.capacity)
        values, total = coef[face.chosen], problem.intercept_score
        step = face.newton_step(lam, values, intercept)
        blur = score_blur(columns, lam, coef, 0 * coef)
        # A flat direction keeps the steps long, but above lambda = 0 it cannot be an endless one.
        flat = (lam > 0) & (abs(total(step.residual)).max() <= blur.max())
        level = step.level & (step.still | flat)
        solved = level & was_level  # so that the scores are as exact as a step can make them
        slack = xp.where(face.slope * step.coef < 0, abs(values / step.coef), xp.inf)
        longest = xp.minimum(slack.min(), 1)
        length = _line_search(face, lam, values, step, longest)
        leaves = face.spread((slack <= length).astype(coef.dtype)) > 0

        score = problem.design.correlate(step.residual)
        excess = xp.where((sign == 0) & columns.allowed, abs(score) - lam * columns.l1 - blur, 0)
        enters = solved & (excess > 0) & (xp.arange(len(coef)) == xp.argmax(excess))
        after = Descent(
            lam,
            xp.where(leaves, 0, face.spread(values + length * step.coef)),
            intercept + length * step.intercept,
            xp.where(enters, xp.sign(score), xp.where(leaves, 0, sign)),
            solved & ~enters.any() & ((sign != 0).sum() <= len(face.chosen)),
        )
        return after, count + 1, level & (after.sign == sign).all()

    def unfinished(state: tuple) -> Array:
        at, count, _ = state
        limit = _STEPS + _STEPS_PER_ACTIVE * (at.sign != 0).sum()
        return needed & ~at.found & (count < limit) & xp.isfinite(at.coef).all()

    return while_loop(unfinished, improve, (start, xp.asarray(0), xp.asarray(False)))[0]


def _line_search(face: Face, lam: Array, coef: Array, step: Step, longest: Array) -> Array:
    """The share of the step, at most `longest`, at which the objective is about least."""
    xp, ridge = namespace(coef), face.own.ridge_at(lam)
    rise, bend = (lam * face.slope + ridge * coef) @ step.coef, ridge @ step.coef**2
    enough = _SLOPE_LEFT * abs(rise - step.residual @ step.change)

    def derivatives(share: Array) -> tuple[Array, Array]:
        length = share * longest
        slope, curvature = _along(face.problem.fit, step.eta + length * step.change, step.change)
        slope = slope + rise + length * bend
        done = (abs(slope) <= enough) | ((share >= 1) & (slope < 0))
        return xp.where(done, 0, slope * longest), (curvature + bend) * longest**2

    return longest * xp.clip(find_roots(derivatives, xp.ones_like(longest)), 0, 1)


@kernel
def _along(fit: DataFit, eta: Array, change: Array) -> tuple[Array, Array]:
    """The loss's first two derivatives in one direction."""
    return -fit.total_and_residual(eta)[1] @ change, fit.hessian_times(eta, change) @ change
