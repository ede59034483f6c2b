"""Where a path starts: the fit at an infinite lambda, or a point of an earlier path."""

import numpy as np

from jaxpath._fit.scaling import Scaled, Scaling
from jaxpath._problem.certificate import ROUNDING, Goal
from jaxpath._problem.coordinate_terms import CoordinateTerms
from jaxpath._problem.implicit import differentiable
from jaxpath._problem.problem import Point, Problem
from jaxpath._results.path import Path
from jaxpath._runtime.backend import Array, choose, cond, constant, epsilon, namespace, on_host, put
from jaxpath._solvers.base import Request
from jaxpath._solvers.coordinate.solver import CoordinateDescent
from jaxpath._solvers.free_columns import FreeColumns, fit_free


def top_of_path(scaled: Scaled, valid: Array, may_have_free: bool) -> Point:
    """The best fit in which every penalised coefficient is zero."""
    problem, null = scaled.problem, scaled.null
    xp, score = namespace(null.residual), problem.design.correlate(null.residual)
    top = Point(0 * null.loss, xp.zeros_like(score), null.intercept, null.loss, score)
    if may_have_free and problem.terms.is_separable:
        only_null = top
        top = cond(
            problem.terms.free.any(),
            lambda: _fit_free(scaled, only_null, valid),
            lambda: top,
        )
    # If nothing is left to explain, the scores are rounding error and must not set the grid.
    noise = ROUNDING * epsilon(score) * (null.spread + null.blur) * problem.design.norm
    score = top.score * (abs(top.score) > noise).any()
    return top._replace(lam=problem.terms.lambda_max(score), score=score)


def _fit_free(scaled: Scaled, start: Point, valid: Array) -> Point:
    problem, null, xp = scaled.problem, scaled.null, namespace(start.coef)
    terms = problem.terms
    lower, upper = (xp.where(terms.free, bound, 0) for bound in (terms.lower, terms.upper))
    pinned = problem._replace(terms=CoordinateTerms(xp.zeros_like(lower), None, lower, upper))
    # lambda_max inherits the error of the scores, so solve for those, to the limit of rounding.
    goal = Goal.of(problem, null, 0 * null.loss, 0 * null.loss)._replace(by_gap=False)
    if on_host(lower) or scaled.bounded:
        coef, intercept, loss = _descend(*constant((pinned, goal, start, valid)))
    else:  # far less to compile
        fixed, goal, start = constant((pinned, goal, start))
        free, linear = FreeColumns.of(fixed), xp.zeros_like(fixed.offset)
        coef, intercept, _, loss, _ = fit_free(
            fixed, goal, free, start.coef, start.intercept, linear
        )
    if not on_host(coef):
        (coef,), (intercept,), _ = differentiable(
            pinned, start.lam[None], coef[None], intercept[None], loss[None]
        )
    return problem.point(start.lam, coef, intercept)


def _descend(pinned: Problem, goal: Goal, start: Point, valid: Array) -> tuple[Array, Array, Array]:
    xp, free = namespace(start.coef), pinned.terms.free
    columns = np.flatnonzero(free) if on_host(free) else xp.arange(len(free))
    some = start.take(columns)
    request = Request(start.lam[None], True, valid, some, some, goal, -xp.inf, xp.inf)
    _, found, summary, *_ = CoordinateDescent().solve(pinned.take(columns), request)
    coef = put(xp.zeros_like(start.coef), columns, found.dense()[0])
    return coef, summary.intercept[0], summary.loss[0]


def warm_point(problem: Problem, scaling: Scaling, earlier: Path, lam: Array, top: Point) -> Point:
    """The point of `earlier` nearest to `lam`, if it is a better start there than `top`."""
    terms, xp = problem.terms, namespace(lam)
    distance = xp.where(xp.isnan(earlier.objective), xp.inf, abs(earlier.lambdas - lam))
    nearest = earlier[xp.argmin(distance)[None]]
    coef, intercept = scaling.from_user(
        nearest.internal.coefficients, nearest.intercept.reshape(1, -1)
    )
    if terms.is_separable:
        coef = xp.clip(coef, terms.lower, terms.upper)
    warm = problem.point(nearest.lambdas[0], coef[0], intercept[0] * problem.intercept)
    costs = terms.cost(xp.stack([lam, lam]), xp.stack([warm.coef, top.coef]))
    better = warm.loss + costs[0] < top.loss + costs[1]
    return choose(better, warm, top)
