"""From a solver's solution to the `Path` in the user's units."""

from jaxpath._fit.scaling import Scaled
from jaxpath._penalties.base import Penalty
from jaxpath._problem.certificate import ROUNDING
from jaxpath._problem.freedom import count_freedom, ridge_freedom, smooth_freedom, support_freedom
from jaxpath._problem.null import NullModel
from jaxpath._problem.problem import Point
from jaxpath._results.path import Path
from jaxpath._results.points import Internal, Statistics
from jaxpath._results.survival import LOG_HAZARD, baseline_hazard
from jaxpath._runtime.backend import Array, epsilon, namespace, surely
from jaxpath._solvers.base import Solution


def assemble(
    scaled: Scaled,
    null: NullModel,
    top: Point,
    solution: Solution,
    penalty: Penalty,
    by_step: bool,
    tol: Array | None = None,
) -> Path:
    """`tol` is what an exact solver was asked for."""
    problem, (lambdas, stored, summary) = scaled.problem, solution[:3]
    xp, fit, terms = namespace(lambdas), problem.fit, problem.terms
    values = stored.values
    if stored.support is not None and terms.is_separable:
        terms = terms.take(stored.support)
    else:
        values = stored.dense()
    if scaled.bounded:  # unlike `abs`, this has the right slope at a zero that is pressed down
        values = xp.where(xp.signbit(values), -values, values)
    cost = terms.cost(lambdas, values)
    coef, intercept = scaled.scaling.to_user(stored, summary.intercept)
    coef = scaled.merged(coef)
    details, steps = dict(solution.details or {}), None
    if hasattr(fit.loss, "log_hazard"):
        # The baseline hazard takes the place of an intercept.
        steps, log_hazard = baseline_hazard(problem, fit.loss, stored)
        details[LOG_HAZARD], intercept = log_hazard + intercept, 0 * abs(intercept)
    several = fit.loss.count_responses(fit.y) > 0
    blur = ROUNDING * epsilon(lambdas)
    rounding = blur * null.magnitude + (blur * null.blur) ** 2 * fit.loss.quadratic
    df, counts = _freedom(scaled, solution, penalty, by_step, tol)
    return Path(
        lambdas=lambdas,
        intercept=intercept if several else intercept[:, 0],
        gap=summary.gap,
        kkt=summary.kkt,
        converged=summary.converged,
        objective=summary.loss + cost,
        penalty_value=xp.where(
            lambdas > 0, cost / xp.where(lambdas > 0, lambdas, 1), terms.value(values)
        ),
        deviance_ratio=(null.loss - summary.loss)
        / xp.where(null.excess <= rounding, xp.inf, null.excess),
        df=df,
        details=details,
        _internal=Internal(
            hazard_steps=steps,
            coefficients=coef,
            layout=scaled.layout,
            statistics=Statistics(
                deviance=fit.loss.deviance_in_criteria(
                    fit.y, fit.weights, summary.loss, scaled.observations
                ),
                observations=scaled.observations,
                intercepts=problem.intercept * fit.loss.free_levels(problem.design.responses),
            ),
            lambda_max=problem.terms.constant_from(top),
            spread=coef.restrict(scaled.spread.repeat(problem.design.responses)),
            df_counts=counts,
            by_step=by_step,
            convex=penalty.is_convex,
        ),
    )


def _freedom(
    scaled: Scaled, solution: Solution, penalty: Penalty, by_step: bool, tol: Array | None
) -> tuple[Array, bool]:
    """The degrees of freedom, and whether they are a plain count of the non-zeros."""
    lambdas, summary = solution.lambdas, solution.summary
    problem, stored = solution.equivalent or (scaled.problem, solution.coef)
    xp, terms, smooth = namespace(lambdas), problem.terms, penalty.shrinks_smoothly
    if solution.df is not None:
        return solution.df, False
    if (counts := terms.count_free(stored.values)) is not None:
        return counts, False
    smooth_on_support = terms.has_stiffness or (terms.is_differentiable and not terms.is_separable)
    # A step solves no penalised problem, so the bend of a norm says nothing about it.
    if not smooth and (by_step or not smooth_on_support):
        counted, m = abs(stored.values) > 0, problem.design.responses
        if scaled.bounded:
            counted &= stored.values > stored.restrict(terms.lower)
            counted &= stored.values < stored.restrict(terms.upper)
        plain = (
            not scaled.bounded and scaled.originals is None and problem.fit.loss.free_levels(m) == m
        )
        return count_freedom(problem, stored, counted), plain
    reached = xp.isfinite(summary.loss)
    values, intercept = (
        xp.where(reached[:, None], a, 0) for a in (stored.values, summary.intercept)
    )
    lambdas, stored = xp.where(reached, lambdas, 0), stored.with_values(values)
    if not terms.has_stiffness:
        df = smooth_freedom(problem, lambdas, stored.dense(), intercept)
    elif penalty.smooth and problem.fit.loss.quadratic and not scaled.bounded:
        df = ridge_freedom(problem, lambdas, stored.dense(), intercept)
    else:
        tol = tol if surely(summary.converged) else None
        df = support_freedom(problem, lambdas, stored, intercept, smooth=smooth, tol=tol)
    return xp.where(reached, df, xp.nan), False
