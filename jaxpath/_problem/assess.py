"""Certificates for coefficients that come from anywhere."""

import functools
from typing import NamedTuple

from jaxpath._design.hessian import invert_total
from jaxpath._problem.certificate import ROUNDING, Candidate, Goal, certify
from jaxpath._problem.datafit import DataFit, scaled_gap
from jaxpath._problem.problem import Problem
from jaxpath._problem.taylor import level_changes
from jaxpath._runtime.backend import Array, epsilon, namespace, row_dot
from jaxpath._runtime.chunks import in_chunks, map_rows
from jaxpath._runtime.compiling import kernel

_CHUNK_ENTRIES = 1 << 20


class Summary(NamedTuple):
    """What a solver reports for each point. Points that were not reached hold NaN."""

    intercept: Array  # (K, m)
    loss: Array
    gap: Array
    kkt: Array
    converged: Array


def assess(problem: Problem, goal: Goal, lambdas: Array, coef: Array, intercept: Array) -> Summary:
    """The loss, gap and KKT residual of K points, on the host or inside a kernel.

    The dual point is the residual after one Newton step of the intercept. The gap is true for any
    coefficients, but is weak unless the free ones are optimal to rounding.
    """

    def judge(points: tuple[Array, Array, Array]) -> Summary:
        lambdas, coef, intercept = points
        design, xp = problem.design, namespace(coef)
        eta = problem.predictor(coef, intercept)
        loss, residual, dual, blur = _dual_points(problem.fit, eta, problem.intercept)
        score = design.correlate(residual)
        dual_score = design.correlate(dual) if problem.intercept and goal.by_gap else score
        slack = (goal.score_rounding + ROUNDING * epsilon(coef) * blur)[:, None] * design.norm
        total, sound = problem.intercept_score(residual), xp.isfinite(row_dot(coef, coef))
        share = loss * (xp.nan if problem.intercept else 0)  # the dual point is then the residual
        candidate = Candidate(coef, intercept, loss, score, total, dual_score, share, slack, ~sound)
        loss_gap = functools.partial(scaled_gap, problem.fit, eta, dual)
        verdict = certify(problem, goal, lambdas, candidate, scaled_loss_gap=loss_gap)
        return Summary(intercept, loss, *verdict[:3])

    chunk = min(32, max(1, _CHUNK_ENTRIES // max(problem.design.shape)))
    return in_chunks(judge, (lambdas, coef, intercept), chunk if len(lambdas) > 1 else 1)


@kernel
def _dual_points(fit: DataFit, eta: Array, intercept: bool) -> tuple[Array, ...]:
    """The loss, the residual, the dual point, and how much the rounding of eta moves them."""
    loss, residual = fit.total_and_residual(eta)
    if fit.loss.hessian_coupling != "none":
        dual = map_rows(lambda row: _centred(fit, *row), (eta, residual)) if intercept else residual
        return loss, residual, dual, fit.size(fit.hessian_times(eta, eta))
    dual, curvature = residual, fit.curvature(eta)
    if intercept:
        by_response = len(eta), -1, len(fit.weights)
        shares, totals = (
            fit.positive(abs(curvature)).reshape(by_response),
            dual.reshape(by_response),
        )
        shares *= totals.sum(axis=2, keepdims=True) / shares.sum(axis=2, keepdims=True)
        dual = residual - shares.reshape(eta.shape)
    return loss, residual, dual, fit.size(curvature * eta)


def _centred(fit: DataFit, eta: Array, residual: Array) -> Array:
    """The residual after a Newton step of the intercepts, for a loss that couples them."""
    units = level_changes(fit, eta)
    levels = fit.hessian_times(eta, units)
    return residual - units @ residual @ invert_total(levels @ units.T) @ levels
