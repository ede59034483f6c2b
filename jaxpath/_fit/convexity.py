"""Holding a user's loss to its word that it is convex."""

import jax.numpy as jnp
import numpy as np

from jaxpath._fit.model import is_users_own
from jaxpath._input.arrays import Checks
from jaxpath._losses.base import Loss
from jaxpath._problem.datafit import DataFit
from jaxpath._problem.problem import Problem
from jaxpath._results.path import Path
from jaxpath._runtime.backend import Array, constant, epsilon, is_traced, namespace
from jaxpath._runtime.compiling import kernel
from jaxpath._runtime.devices import to_host
from jaxpath._solvers.base import Solution

_NOT_CONVEX = (
    "The loss is marked as convex, so that it has a gap, but it curves down at a fitted value. "
    "Without the mark, it is fitted to a stationary point"
)


def holds_to_convexity(problem: Problem, coef: Array, intercept: Array, *, throw: bool) -> Array:
    """An error, or False in traced code that may not `throw`, if the loss curves down here."""
    if not _is_declared(problem.fit):
        return np.True_
    checks, (fit, eta) = Checks(), constant((problem.fit, problem.predictor(coef, intercept)))
    checks.refuse(_curves_down(fit, eta), _NOT_CONVEX)
    return checks.passed(throw)


def checked_for_convexity(problem: Problem, solution: Solution, *, throw: bool) -> Solution:
    """At the first point that missed its goal, as any that curves down does; or at the last."""
    if not _is_declared(problem.fit):
        return solution
    summary, xp = solution.summary, namespace(solution.lambdas)
    reached = xp.isfinite(summary.loss)
    missed = reached & ~summary.converged
    row = xp.where(missed.any(), missed.argmax(), reached.sum() - 1)
    coef = solution.coef.with_values(solution.coef.values[row]).dense()
    holds = holds_to_convexity(problem, coef, summary.intercept[row], throw=throw)
    gap = xp.where(holds, summary.gap, xp.nan)
    return solution._replace(summary=summary._replace(gap=gap, converged=summary.converged & holds))


def refuse_if_marked(loss: Loss, path: Path) -> None:
    """The error for a compiled fit of known values, which marks its path and calls no host."""
    if is_users_own(loss) and loss.convex and not is_traced(path):
        gap, converged = to_host((path.gap, path.converged))
        Checks().refuse(np.isnan(gap).all() & ~converged.any(), _NOT_CONVEX)


def _is_declared(fit: DataFit) -> bool:
    return fit.loss.convex and fit.is_separable and is_users_own(fit.loss)


@kernel
def _curves_down(fit: DataFit, eta: Array) -> Array:
    """For each predictor, whether its curvature is negative by more than rounding could make it."""
    curvature = fit.curvature(eta)
    size = jnp.nanmean(abs(curvature)) + abs(fit.total_and_residual(eta)[1]) / (1 + abs(eta))
    return curvature < -(epsilon(eta) ** 0.5) * size
