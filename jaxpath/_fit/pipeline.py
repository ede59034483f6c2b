"""From checked input to a `Path`. This runs as it stands on the host, and compiled elsewhere."""

from typing import NamedTuple

import jax
import numpy as np

from jaxpath._fit.data import Data
from jaxpath._fit.scaling import Scaling, scale_problem
from jaxpath._fit.settings import Settings
from jaxpath._fit.start import top_of_path, warm_point
from jaxpath._linalg.backend import Array, epsilon, namespace, on_host, select_rows
from jaxpath._losses.base import Loss
from jaxpath._penalties.base import Penalty
from jaxpath._problem.certificate import ROUNDING, Goal
from jaxpath._problem.freedom import ridge_freedom
from jaxpath._problem.grid import STOP_DEVIANCE_RATIO, default_grid, lambda_max
from jaxpath._problem.null import NullModel, fit_null_model
from jaxpath._problem.problem import Problem
from jaxpath._results.path import Path
from jaxpath._solvers.base import Request, Solution, Solver, Summary


class Job(NamedTuple):
    data: Data
    loss: Loss
    penalty: Penalty
    solver: Solver
    settings: Settings
    warm_start: Path | None
    may_have_free: bool  # whether any column can be unpenalised
    valid: Array  # whether traced input passed its checks


def run(job: Job) -> Path:
    settings, xp = job.settings, namespace(job.data.X)
    problem, scaling = scale_problem(job.data, job.loss, job.penalty, settings)
    null = fit_null_model(problem.fit, problem.offset, problem.intercept)
    if on_host(null.loss) and not np.isfinite(null.loss):
        raise ValueError("The loss is not finite at the null model; check y, offset and the loss.")
    top = top_of_path(problem, null, job.valid, job.may_have_free)
    highest = lambda_max(problem.terms, top.score)
    n, p = problem.design.shape
    lambdas = settings.lambdas
    if lambdas is None:
        ratio = settings.lambda_min_ratio
        lambdas = default_grid(
            problem.terms, top.score, null.excess, settings.n_lambdas, ratio, n >= p
        )
    order = xp.argsort(-lambdas, stable=True)
    start = top._replace(lam=xp.where(highest > 0, highest, lambdas.max()))
    if job.warm_start is not None:
        start = warm_point(problem, scaling, job.warm_start, lambdas.max(), start)

    steepest = abs(top.score).max()
    score = xp.where(highest > 0, xp.minimum(highest, steepest), steepest)
    goal = Goal.of(problem, null, settings.tol, score)
    stop_loss = -xp.inf
    if settings.may_stop and steepest > 0:
        stop_loss = null.loss - STOP_DEVIANCE_RATIO * null.excess
    count = len(lambdas) * job.valid
    request = Request(lambdas[order], count, start, goal, stop_loss, settings.max_active)
    solution = _end_early(job.solver._solve(problem, request), request)

    smooth = (problem.terms.always_active & ~problem.terms.free).any()
    path = _assemble(job, problem, scaling, null, solution, xp.where(smooth, xp.inf, highest))
    return path._take(xp.argsort(order[: len(solution.lambdas)]))


def _end_early(solution: Solution, request: Request) -> Solution:
    """End after the first nearly perfect fit, and before the first with too many non-zeros.

    Traced code cannot shorten an array, so there the rest is NaN and not converged.
    """
    lambdas, coef, summary = solution
    xp, perfect = namespace(lambdas), summary.loss < request.stop_loss
    too_many = (coef.values != 0).sum(axis=1) > request.max_active
    kept = (xp.cumsum(too_many) == 0) & (xp.cumsum(perfect) - perfect == 0)
    if on_host(lambdas):
        if not kept.any():
            raise ValueError(
                f"The fit at the largest lambda already has more than max_active="
                f"{request.max_active:.0f} non-zeros; raise max_active or start at a larger lambda."
            )
        summary = jax.tree.map(lambda values: values[kept], summary)
        return Solution(lambdas[kept], coef.with_values(coef.values[kept]), summary)
    numbers = (select_rows(kept, values, xp.nan) for values in summary[:-1])
    summary = Summary._make([*numbers, kept & summary.converged])
    return Solution(lambdas, coef.with_values(select_rows(kept, coef.values, xp.nan)), summary)


def _assemble(
    job: Job, problem: Problem, scaling: Scaling, null: NullModel, solution: Solution, top: Array
) -> Path:
    lambdas, scaled, summary = solution
    xp, data = namespace(lambdas), job.data
    terms = problem.terms if scaled.support is None else problem.terms.take(scaled.support)
    penalty_value = terms.value(scaled.values)
    coef, intercept = scaling.to_user(scaled, summary.intercept)
    counts = job.penalty.coordinate_weights()[0] is not None
    if counts:
        df = (abs(scaled.values) > 0).sum(axis=1)
    else:
        bounded = data.lower is not None or data.upper is not None
        df = ridge_freedom(problem, lambdas, scaled.dense(), summary.intercept, bounded=bounded)
    blur = ROUNDING * epsilon(lambdas)
    explainable = null.excess > blur * null.magnitude + (blur * null.blur) ** 2 * job.loss.quadratic
    observations = data.weights.sum()
    return Path(
        lambdas=lambdas,
        intercept=intercept,
        gap=summary.gap,
        kkt=summary.kkt,
        converged=summary.converged,
        objective=summary.loss + lambdas * penalty_value,
        penalty_value=penalty_value,
        deviance_ratio=(null.loss - summary.loss) / xp.where(explainable, null.excess, xp.inf),
        df=df,
        classes=None,
        feature_names=None,
        _coefficients=coef,
        _deviance=job.loss._deviance_in_criteria(
            data.y, problem.fit.weights, summary.loss, observations
        ),
        _observations=observations,
        _lambda_max=top,
        _loss=None,
        _has_intercept=problem.intercept,
        _df_counts=counts,
    )
