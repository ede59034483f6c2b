"""From a solver's solution to the `Path` in the user's units."""

from jaxpath._fit.scaling import Scaled
from jaxpath._linalg.backend import Array, epsilon, namespace
from jaxpath._losses.cox import Cox
from jaxpath._penalties.base import Penalty
from jaxpath._problem.certificate import ROUNDING
from jaxpath._problem.freedom import smooth_freedom
from jaxpath._problem.null import NullModel
from jaxpath._problem.problem import Point
from jaxpath._problem.terms import SplitTerms
from jaxpath._results.path import Path, Statistics
from jaxpath._results.survival import LOG_HAZARD, baseline_hazard
from jaxpath._solvers.base import Solution


def assemble(
    scaled: Scaled, null: NullModel, top: Point, solution: Solution, penalty: Penalty, by_step: bool
) -> Path:
    problem, (lambdas, stored, summary) = scaled.problem, solution[:3]
    xp, fit, terms = namespace(lambdas), problem.fit, problem.terms
    values = stored.values
    if stored.support is not None and isinstance(terms, SplitTerms):
        terms = terms.take(stored.support)
    else:
        values = stored.dense()
    cost = terms.cost(lambdas, values)
    coef, intercept = scaled.scaling.to_user(stored, summary.intercept)
    details, steps = dict(solution.details or {}), None
    if isinstance(fit.loss, Cox):
        # The baseline hazard takes the place of an intercept.
        steps, log_hazard = baseline_hazard(problem, fit.loss, stored)
        details[LOG_HAZARD], intercept = log_hazard + intercept, 0 * abs(intercept)
    several = fit.loss._responses(fit.y) > 0
    blur = ROUNDING * epsilon(lambdas)
    rounding = blur * null.magnitude + (blur * null.blur) ** 2 * fit.loss.quadratic
    constant_above = xp.where(problem.terms.smooth_gain(top.score) > 0, xp.inf, top.lam)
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
        df=_freedom(scaled, solution, penalty),
        details=details,
        _hazard_steps=steps,
        _coefficients=coef,
        _layout=scaled.layout,
        _statistics=Statistics(
            deviance=fit.loss._deviance_in_criteria(
                fit.y, fit.weights, summary.loss, scaled.observations
            ),
            observations=scaled.observations,
            intercepts=problem.intercept * fit.loss._free_levels(problem.design.responses),
        ),
        _lambda_max=constant_above,
        _df_counts=solution.df is None and not penalty._shrinks_smoothly,
        _by_step=by_step,
        _convex=penalty._convex,
    )


def _freedom(scaled: Scaled, solution: Solution, penalty: Penalty) -> Array:
    lambdas, stored, summary = solution[:3]
    if solution.df is not None:
        return solution.df
    if not penalty._shrinks_smoothly:
        return (abs(stored.values) > 0).sum(axis=1)
    return smooth_freedom(
        scaled.problem, lambdas, stored.dense(), summary.intercept, bounded=scaled.bounded
    )
