"""Certificates for coefficients that come from anywhere."""

import functools
from typing import NamedTuple

import jax

from jaxpath._linalg.backend import Array, epsilon, in_chunks, kernel, namespace, row_dot
from jaxpath._linalg.hessian import invert_total
from jaxpath._problem.certificate import ROUNDING, Candidate, Goal, certify
from jaxpath._problem.datafit import DataFit
from jaxpath._problem.problem import Problem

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
        candidate = Candidate(
            coef, intercept, loss, score, total, dual_score, xp.nan, slack, ~sound
        )
        loss_gap = functools.partial(_loss_gaps, problem.fit, eta, dual)
        verdict = certify(problem, goal, lambdas, candidate, scaled_loss_gap=loss_gap)
        return Summary(intercept, loss, *verdict[:3])

    chunk = min(32, max(1, _CHUNK_ENTRIES // max(problem.design.shape)))
    return in_chunks(judge, (lambdas, coef, intercept), chunk if len(lambdas) > 1 else 1)


@kernel
def _loss_gaps(fit: DataFit, eta: Array, dual: Array, scale: Array) -> Array:
    return jax.vmap(fit.fenchel_gap)(eta, scale[:, None] * dual)


@kernel
def _dual_points(fit: DataFit, eta: Array, intercept: bool) -> tuple[Array, ...]:
    xp, n = namespace(eta), len(fit.weights)
    units = xp.repeat(xp.eye(eta.shape[1] // n, dtype=eta.dtype), n, axis=1)

    def one(eta: Array) -> tuple[Array, ...]:
        loss, residual = fit.total_and_residual(eta)
        dual = residual
        if intercept:
            levels = jax.vmap(lambda unit: fit.hessian_times(eta, unit))(units)
            if fit.loss._coupling == "none":
                levels = units * fit.positive(abs(levels).sum(axis=0))
            dual = residual - units @ residual @ invert_total(levels @ units.T) @ levels
        return (
            loss,
            residual,
            dual,
            fit.size(fit.hessian_times(eta, eta)),
        )

    return jax.vmap(one)(eta)
