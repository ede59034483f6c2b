"""Losses with corners, by the method of multipliers around any exact solver.

Each round fits a smooth loss: the envelope, shifted by the slopes that the rows had in the last
round. Less a constant, it is nowhere above the true loss, so its optimum bounds the true one from
below. The slopes converge to a subgradient, and the fit to the exact one.
"""

from typing import NamedTuple

import jax

from jaxpath._losses.envelope import Envelope
from jaxpath._problem.assess import Summary
from jaxpath._problem.certificate import ROUNDING
from jaxpath._problem.datafit import DataFit
from jaxpath._problem.problem import Problem
from jaxpath._runtime.backend import Array, epsilon, namespace, put, while_loop
from jaxpath._runtime.compiling import kernel
from jaxpath._solvers.base import Request, Solution, Solver
from jaxpath._solvers.coordinate.record import Record

_FIRST_WIDTH = 0.1  # of a typical residual over its slope: a few rows for each coefficient
_NARROWING = 2  # in each round; faster, and too few rows stay curved for Newton's method
_NARROWEST = 0.4  # a power of the machine epsilon, which leaves the slopes enough digits
_ROUGH = 0.02  # of the last gap: how closely an early round need be solved
_MAX_ROUNDS = 60


class _Round(NamedTuple):
    coef: Array
    residual: Array  # minus the weights times the rows' slopes
    summary: Summary  # of one point
    bound: Array  # the true loss less the envelope's bound on it
    cornered: Array  # how many rows sit on a corner
    count: Array


def solve_exactly(solver: Solver, problem: Problem, request: Request) -> tuple[Solution, Array]:
    """`solver.solve`, for a loss that may have corners; and the last residual if it has."""
    if not problem.fit.loss.has_corners:
        return solver.solve(problem, request), None
    lambdas, start, xp = request.lambdas, request.start, namespace(request.lambdas)
    width, zero, goal = len(start.coef), xp.asarray(0), request.goal

    def fit_point(state: tuple) -> tuple:
        position, last, record, df = state
        lam = lambdas[position]
        scale = xp.maximum(last.summary.loss[0] - goal.saturated, _ROUGH * goal.excess)
        unmet = last.summary._replace(converged=xp.zeros(1, bool))
        end = while_loop(
            lambda now: ~now.summary.converged[0] & (now.count < _MAX_ROUNDS),
            lambda now: _advance(solver, problem, request, lam, scale, now),
            last._replace(summary=unmet, bound=_FIRST_WIDTH**2 * scale, count=zero),
        )
        every, active = xp.arange(width), (end.coef != 0).sum()
        record = record.add(position[None], xp.ones(1, bool), every, end.coef[None], end.summary)
        df = put(df, position, xp.clip(end.cornered - problem.intercept, 0, active))
        return position + 1, end, record, df

    def unfinished(state: tuple) -> Array:
        position, last = state[:2]
        ended = (last.summary.loss[0] < request.stop_loss) | (
            (last.coef != 0).sum() > request.max_active
        )
        return (position < len(lambdas) * request.valid) & ~(ended & (position > 0))

    record = Record.empty(lambdas, 1, width, 1)
    summary = jax.tree.map(lambda values: values[:1], record.summary)
    summary = summary._replace(intercept=start.intercept[None], loss=start.loss[None])
    first = _Round(start.coef, request.residual, summary, 0 * start.loss, zero, zero)
    _, last, record, df = while_loop(unfinished, fit_point, (zero, first, record, 0 * lambdas))
    found = record.finish(lambdas, width)
    return found._replace(df=df[: len(found.lambdas)]), last.residual


def _advance(
    solver: Solver, problem: Problem, request: Request, lam: Array, scale: Array, last: _Round
) -> _Round:
    (loss, y, weights), goal, xp = problem.fit, request.goal, namespace(last.coef)
    share = xp.maximum(_FIRST_WIDTH / _NARROWING ** (1.0 * last.count), epsilon(lam) ** _NARROWEST)
    width = xp.where(scale * goal.residual > 0, share * scale / goal.residual**2, 1)
    width = width.astype(lam.dtype)
    shift = -width * last.residual / xp.where(weights > 0, weights, 1)
    smooth = problem._replace(
        fit=DataFit(Envelope(loss, width), y, weights), offset=problem.offset + shift
    )
    intercept = last.summary.intercept[0]
    noise = ROUNDING * epsilon(lam) * abs(smooth.predictor(last.coef, intercept)).mean() / width
    tol = xp.fmax(goal.tol / 2, _ROUGH * last.bound / goal.excess) if goal.by_gap else goal.tol
    one = request._replace(
        lambdas=lam[None],
        start=smooth.point(lam, last.coef, intercept),
        goal=goal._replace(tol=tol, score_rounding=goal.score_rounding + noise),
        stop_loss=-xp.inf,
        max_active=xp.inf,
    )
    _, coef, found, *_ = solver.solve(smooth, one)
    coef = coef.dense()[0]
    eta = problem.predictor(coef, found.intercept[0])
    true, residual, cornered = _read(problem.fit, width, eta, shift)
    bound = xp.maximum(true - found.loss[0] + weights @ shift**2 / (2 * width), 0)
    gap = found.gap + bound
    met = goal.accepts_gap(gap if goal.by_gap else bound, 0 * bound) & (
        found.converged | goal.by_gap
    )
    summary = Summary(found.intercept, true[None], gap, found.kkt, met)
    return _Round(coef, residual, summary, bound, cornered, last.count + 1)


@kernel
def _read(fit: DataFit, width: Array, eta: Array, shift: Array) -> tuple[Array, Array, Array]:
    """The true loss, the envelope's residual, and how many rows it curves in."""
    smooth = fit._replace(loss=Envelope(fit.loss, width))
    residual, curvature = smooth.total_and_residual(eta + shift)[1], smooth.curvature(eta + shift)
    return fit.total(eta), residual, (2 * width * curvature > fit.weights).sum()
