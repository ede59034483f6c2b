"""What a tracked path says about itself."""

from typing import Any, NamedTuple

import numpy as np

from jaxpath._problem.assess import assess
from jaxpath._problem.coefficients import Coefficients
from jaxpath._problem.problem import Problem
from jaxpath._runtime.backend import Array, namespace
from jaxpath._solvers.base import Request, Solution
from jaxpath._solvers.tracking.scan import Plan, Rows


class Anchors(NamedTuple):
    """The exact solver's certificate at each lambda that was solved in full."""

    gap: Array  # NaN elsewhere
    converged: Array


def solution(
    problem: Problem, request: Request, plan: Plan, lambdas: Array, rows: Rows, anchors: Anchors
) -> Solution:
    xp, terms = namespace(lambdas), problem.terms
    summary = assess(problem, request.goal, lambdas, rows.coef, rows.intercept)
    converged = xp.where(rows.steps == 0, anchors.converged, summary.converged)
    summary = summary._replace(gap=xp.fmin(summary.gap, anchors.gap), converged=converged)
    df = rows.trace if plan.with_trace else None
    if plan.with_trace and terms.is_piecewise_quadratic:  # traced weights may hide a kink
        df = xp.where(terms.l1.any(), (abs(rows.coef) > 0).sum(axis=1).astype(lambdas.dtype), df)
    details = {
        "residual": rows.residual,
        "optimality_gap": xp.where(rows.slope != 0, rows.residual / rows.slope, xp.nan),
        "steps": rows.steps,
    }
    return Solution(lambdas, Coefficients.from_dense(rows.coef), summary, df, details)


def complaint(path: Any, max_residual: float | None) -> str | None:
    lambdas, reached = np.asarray(path.lambdas), ~np.isnan(path.kkt)
    solved = np.asarray(path.details["steps"]) == 0
    failed = solved & ~np.asarray(path.converged)
    restarted = solved & reached & (np.arange(lambdas.shape[-1]) > 0)
    if failed.any():
        return (
            f"NewtonTracking found no solution to start from at lambda = {lambdas[failed][0]:.4g}"
            "; see Path.converged. Separable classes have none at lambda = 0, so start from a "
            "larger lambda. Otherwise, check that the objective is smooth and has a minimum."
        )
    if restarted.any():
        return (
            f"NewtonTracking lost the path at {restarted.sum()} of {restarted.size} lambdas, "
            f"first at {lambdas[restarted][0]:.4g}, and solved those in full; details['steps'] "
            "is 0 there. Either the Hessian was singular or not positive definite, or the step "
            "was too long: then use closer lambdas, or max_residual with enough max_steps."
        )
    if max_residual is not None and (np.asarray(path.kkt) > max_residual).any():
        return (
            f"Path.kkt reaches {np.nanmax(path.kkt):.2g}, above max_residual, which is too "
            "small for the precision of this fit."
        )
    return None
