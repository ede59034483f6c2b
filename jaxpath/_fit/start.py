"""Where a path starts: the fit at an infinite lambda, or a point of an earlier path."""

import numpy as np

from jaxpath._fit.scaling import Scaled
from jaxpath._problem.certificate import ROUNDING, Goal
from jaxpath._problem.coordinate_terms import CoordinateTerms
from jaxpath._problem.implicit import differentiable
from jaxpath._problem.null import NullModel
from jaxpath._problem.problem import Point, Problem
from jaxpath._results.path import Path
from jaxpath._runtime.backend import Array, choose, cond, constant, epsilon, namespace, on_host, put
from jaxpath._solvers.base import Request
from jaxpath._solvers.coordinate.solver import CoordinateDescent
from jaxpath._solvers.free_columns import FreeColumns, fit_free
from jaxpath._solvers.multipliers import solve_exactly


def top_of_path(scaled: Scaled, valid: Array, may_have_free: bool) -> tuple[Point, Array]:
    """The best fit in which every penalised coefficient is zero.

    With it comes its residual, if the loss has corners.
    """
    problem, null = scaled.problem, scaled.null
    xp, score = namespace(null.residual), problem.design.correlate(null.residual)
    top = Point(0 * null.loss, xp.zeros_like(score), null.intercept, null.loss, score)
    residual = null.residual if problem.fit.loss.has_corners else None
    if may_have_free and problem.terms.has_bounds:
        only_null = top, residual
        top, residual = cond(
            problem.terms.free.any(),
            lambda: _fit_free(scaled, only_null[0], valid),
            lambda: only_null,
        )
    # If nothing is left to explain, the scores are rounding error and must not set the grid.
    noise = ROUNDING * epsilon(score) * (null.spread + null.blur) * problem.design.norm
    score = top.score * (abs(top.score) > noise).any()
    return top._replace(lam=problem.terms.lambda_max(score), score=score), residual


def _fit_free(scaled: Scaled, start: Point, valid: Array) -> tuple[Point, Array]:
    problem, null, xp = scaled.problem, scaled.null, namespace(start.coef)
    terms = problem.terms
    lower, upper = (xp.where(terms.free, bound, 0) for bound in (terms.lower, terms.upper))
    pinned = problem._replace(terms=CoordinateTerms(xp.zeros_like(lower), None, lower, upper))
    # lambda_max inherits the error of the scores, so solve for those, to the limit of rounding.
    goal = Goal.of(problem, null, 0 * null.loss, 0 * null.loss)._replace(by_gap=False)
    if problem.fit.loss.has_corners:
        goal = goal._replace(tol=goal.tol + epsilon(lower) ** 0.6, score=null.spread)
        coef, intercept, loss, residual = _descend(*constant((pinned, goal, start, valid, null)))
        return Point(start.lam, coef, intercept, loss, problem.design.correlate(residual)), residual
    if on_host(lower) or scaled.bounded:
        coef, intercept, loss, _ = _descend(*constant((pinned, goal, start, valid, null)))
    else:  # far less to compile
        fixed, goal, start = constant((pinned, goal, start))
        free, linear = FreeColumns.of(fixed), xp.zeros_like(fixed.offset)
        coef, intercept, _, loss, _ = fit_free(
            fixed, goal, free, start.coef, start.intercept, linear
        )
    if not on_host(coef):
        (coef,), (intercept,), _ = differentiable(
            pinned, start.lam[None], coef[None], intercept[None], loss[None], bounded=scaled.bounded
        )
    return problem.point(start.lam, coef, intercept), None


def _descend(pinned: Problem, goal: Goal, start: Point, valid: Array, null: NullModel) -> tuple:
    xp, free = namespace(start.coef), pinned.terms.free
    columns = np.flatnonzero(free) if on_host(free) else xp.arange(len(free))
    some = start.take(columns)
    request = Request(start.lam[None], True, valid, some, some, goal, -xp.inf, xp.inf)
    request = request._replace(residual=null.residual)
    (_, found, summary, *_), residual = solve_exactly(
        CoordinateDescent(), pinned.take(columns), request
    )
    coef = put(xp.zeros_like(start.coef), columns, found.dense()[0])
    return coef, summary.intercept[0], summary.loss[0], residual


def warm_point(scaled: Scaled, earlier: Path, lam: Array, top: Point) -> Point:
    """The point of `earlier` nearest to `lam`, if it is a better start there than `top`."""
    xp, terms = namespace(lam), scaled.problem.terms
    distance = xp.where(xp.isnan(earlier.objective), xp.inf, abs(earlier.lambdas - lam))
    warm = _as_point(scaled, earlier[xp.argmin(distance)[None]])
    costs = terms.cost(xp.stack([lam, lam]), xp.stack([warm.coef, top.coef]))
    return choose(warm.loss + costs[0] < top.loss + costs[1], warm, top)


def last_point(scaled: Scaled, earlier: Path) -> Point:
    """Where `earlier` ends, for steps to go on from."""
    xp = namespace(earlier.lambdas)
    progress = xp.arange(len(earlier.lambdas)) if earlier.internal.by_step else -earlier.lambdas
    last = xp.where(xp.isnan(earlier.objective), -xp.inf, progress).argmax()
    return _as_point(scaled, earlier[last[None]])


def _as_point(scaled: Scaled, path: Path) -> Point:
    problem, terms = scaled.problem, scaled.problem.terms
    coef, intercept = scaled.from_user(path.internal.coefficients, path.intercept.reshape(1, -1))
    if terms.has_bounds:
        coef = namespace(coef).clip(coef, terms.lower, terms.upper)
    return problem.point(path.lambdas[0], coef[0], intercept[0] * problem.intercept)
