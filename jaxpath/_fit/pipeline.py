"""From checked input to a `Path`. This runs as it stands on the host, and compiled elsewhere."""

from typing import NamedTuple

import jax
import numpy as np

from jaxpath._fit.assemble import assemble
from jaxpath._fit.convexity import checked_for_convexity, holds_to_convexity
from jaxpath._fit.data import Data
from jaxpath._fit.padding import with_padding
from jaxpath._fit.scaling import Scaled, scale_problem
from jaxpath._fit.settings import Settings
from jaxpath._fit.start import last_point, top_of_path, warm_point
from jaxpath._losses.base import Loss
from jaxpath._penalties.base import Penalty
from jaxpath._problem.certificate import Goal
from jaxpath._problem.coefficients import Coefficients
from jaxpath._problem.grid import STOP_DEVIANCE_RATIO, default_grid
from jaxpath._problem.implicit import binding_lambdas, differentiable
from jaxpath._problem.null import NullModel
from jaxpath._problem.problem import Point, Problem
from jaxpath._results.path import Path
from jaxpath._results.points import amended
from jaxpath._runtime.backend import Array, constant, epsilon, namespace, on_host, select_rows
from jaxpath._runtime.derivatives import refuse_derivatives
from jaxpath._runtime.layout import Layout
from jaxpath._solvers.base import Request, Solution, Solver
from jaxpath._solvers.constrained import solve_within
from jaxpath._solvers.multipliers import solve_exactly


class Job(NamedTuple):
    data: Data
    loss: Loss
    penalty: Penalty
    solver: Solver
    settings: Settings
    layout: Layout  # of the coefficients
    warm_start: Path | None
    init: Array | None  # flat coefficients to start from, whatever their objective
    may_have_free: bool  # whether any column can be unpenalised
    valid: Array  # whether traced input passed its checks
    throw: bool  # whether traced code raises an error if it does not
    with_df: bool = True  # otherwise the degrees of freedom are NaN


def run(job: Job) -> Path:
    return run_from(job, None)[0]


def run_from(job: Job, found: Solution | None) -> tuple[Path, Solution | None]:
    """The path, and if it has derivatives, the solution that a second run can be given."""
    data, loss = job.data, job.loss
    if job.solver.takes_padding and on_host(data.weights):
        data, loss = with_padding(data, loss)
    scaled = scale_problem(data, loss, job.penalty, job.layout, job.settings)
    problem, null = scaled.problem, scaled.null
    if on_host(null.loss) and not np.isfinite(null.loss) and job.init is None:
        raise ValueError("The loss is not finite at the null model; check y, offset and the loss.")
    valid = job.valid & holds_to_convexity(
        problem, 0 * problem.design.norm, null.intercept, throw=job.throw
    )
    request, order = _request(job._replace(valid=valid), scaled, null)
    solver, traced = job.solver, not on_host(null.loss)
    smooth = solver.is_exact and solver.lambda_order != "own" and problem.terms.is_differentiable
    smooth = smooth and not loss.has_corners
    norms = None if job.settings.norms is None else job.settings.norms[order]
    if traced and smooth:
        if found is None:
            found = _solve(solver, *constant((problem, request, norms)))
            found = constant(_end_early(found, request))
        solution = _with_derivatives(found, scaled, request, norms)
    else:
        solution = _end_early(_solve(solver, problem, request, norms), request)
    solution = checked_for_convexity(problem, solution, throw=job.throw)
    if not job.with_df:
        solution = solution._replace(df=namespace(null.loss).full_like(solution.lambdas, np.nan))
    goal, tol = request.goal, request.goal.tol if solver.is_exact else None
    path = assemble(scaled, null, request.top, solution, job.penalty, solver.by_step, tol)
    path = amended(path, tolerance=constant(goal.gap if goal.by_gap else goal.kkt))
    if traced and not smooth:
        path = refuse_derivatives(
            path,
            f"A path of {type(job.penalty).__name__} by {type(solver).__name__} cannot be "
            "differentiated: that needs given lambdas and a solver that is exact at them, a loss "
            "without corners, and SortedL1 on its own or penalties that are smooth, or split by "
            "coordinates or by groups with a finite norm.",
        )
    if order is None or (on_host(order) and (np.diff(order) > 0).all()):
        return path, found
    return path[namespace(order).argsort(order[: len(solution.lambdas)])], found


def _solve(solver: Solver, problem: Problem, request: Request, norms: Array | None) -> Solution:
    if norms is not None:
        return solve_within(solver, problem, request, norms)
    return solve_exactly(solver, problem, request)[0]


def reached(path: Path) -> Path:
    """Without the padding of a compiled fit."""
    known = ~np.isnan(path.objective)
    return path if known.all() or not known.any() else path[: np.flatnonzero(known)[-1] + 1]


def _with_derivatives(
    found: Solution, scaled: Scaled, request: Request, norms: Array | None
) -> Solution:
    problem, summary, lambdas = scaled.problem, found.summary, request.lambdas

    def solution_at(lambdas: Array) -> tuple[Array, Array, Array]:
        point = found.coef.dense(), summary.intercept, summary.loss
        return differentiable(
            problem, lambdas, *point, bounded=scaled.bounded, tol=request.goal.tol
        )

    if norms is not None:
        top = problem.terms.constant_from(request.top)
        lambdas = binding_lambdas(
            lambda lambdas: solution_at(lambdas)[0], problem.terms, found.lambdas, norms, top
        )
    coef, intercept, loss = solution_at(lambdas)
    # The gap and the KKT residual of an exact solution are zero, and so are their derivatives.
    summary = summary._replace(intercept=intercept, loss=loss)
    return found._replace(lambdas=lambdas, coef=Coefficients.from_dense(coef), summary=summary)


def _request(job: Job, scaled: Scaled, null: NullModel) -> tuple[Request, Array | None]:
    """What to ask of the solver, and the order into which its lambdas were put."""
    problem, settings, xp = scaled.problem, job.settings, namespace(null.loss)
    top, residual = job.solver.top_point(problem, null, job.valid), null.residual
    if top is None:
        # With a grid of the user's, no derivative passes through the top.
        source = scaled if settings.lambdas is None else constant(scaled)
        top, residual = top_of_path(source, job.valid, job.may_have_free)
    excess = xp.where(xp.isnan(null.excess), abs(null.loss), null.excess)
    lambdas, (n, p) = settings.lambdas, job.data.X.shape
    if lambdas is None:
        count, ratio = settings.n_lambdas, settings.lambda_min_ratio
        lambdas = default_grid(problem.terms, top.lam, top.score, excess, count, ratio, n >= p)
    order = None if job.solver.lambda_order == "given" else xp.argsort(-lambdas, stable=True)
    lambdas = lambdas if order is None else lambdas[order]

    order = order if settings.norms is None else xp.argsort(settings.norms, stable=True)
    start = top._replace(lam=xp.where(top.lam > 0, top.lam, lambdas[0]))
    steepest = abs(top.score).max()
    if job.warm_start is not None:
        if job.solver.by_step:
            start = last_point(scaled, job.warm_start)
        else:
            start = warm_point(scaled, job.warm_start, lambdas[0], start)
    goal = Goal.of(
        problem, null, settings.tol, xp.where(top.lam > 0, xp.minimum(top.lam, steepest), steepest)
    )._replace(may_have_free=job.may_have_free)
    if job.init is not None:
        start = problem.point(lambdas[0], job.init, top.intercept)
        goal = _goal_from_start(goal, start)
    stop_loss = -xp.inf
    if settings.may_stop and job.solver.lambda_order != "own":
        stop_loss = xp.where(steepest > 0, null.loss - STOP_DEVIANCE_RATIO * null.excess, stop_loss)
    given = settings.lambdas is not None
    request = Request(
        lambdas,
        given,
        job.valid,
        top,
        start,
        goal,
        stop_loss,
        settings.max_active,
        settings.lambda_min_ratio is not None,
        job.warm_start is not None,
        residual,
    )
    return request, None if job.solver.lambda_order == "own" else order


def _goal_from_start(goal: Goal, start: Point) -> Goal:
    """A goal's units are taken at zero, where `follow_path`'s objective may be flat or infinite."""
    xp, steepest = namespace(start.score), abs(start.score).max()
    score, loss = (
        xp.where(xp.isfinite(size), size, 0) for size in (goal.score_rounding, goal.loss_rounding)
    )
    unit = xp.where(goal.score > epsilon(steepest) ** 0.5 * steepest, goal.score, steepest)
    return goal._replace(score=unit, score_rounding=score, loss_rounding=loss)


def _end_early(solution: Solution, request: Request) -> Solution:
    """End after the first nearly perfect fit, and before the first with too many non-zeros.

    Traced code cannot shorten an array, so there the rest is NaN and not converged.
    """
    lambdas, coef, summary = solution[:3]
    xp, perfect = namespace(lambdas), summary.loss < request.stop_loss
    too_many = (abs(coef.values) > 0).sum(axis=1) > request.max_active
    kept = (xp.cumsum(too_many) == 0) & (xp.cumsum(perfect) - perfect == 0) & request.valid
    if on_host(lambdas) and not kept.any():
        raise ValueError(
            f"The first point already has more than max_active={request.max_active:.0f} "
            "non-zeros; raise max_active or start at a larger lambda."
        )

    def cut(values: Array) -> Array:
        if on_host(lambdas):
            return values[: kept.sum()]
        blank = xp.nan if xp.issubdtype(values.dtype, xp.floating) else xp.zeros((), values.dtype)
        return select_rows(kept, values, blank)

    values, *rest = jax.tree.map(cut, (coef.values, summary, solution.df, solution.details))
    if (other := solution.equivalent) is not None:
        other = other._replace(coef=other.coef.with_values(cut(other.coef.values)))
    return Solution._make([lambdas[: len(values)], coef.with_values(values), *rest, other])
