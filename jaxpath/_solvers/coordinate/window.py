"""One window of lambdas: choose columns, solve on them, check all the others."""

import operator
from typing import NamedTuple

import jax

from jaxpath._linalg.backend import Array, choose, namespace, on_host, put
from jaxpath._problem.certificate import Candidate, Certificate, certify
from jaxpath._problem.problem import Point, Problem
from jaxpath._solvers.coordinate.guess import Start, extrapolate, sharpen
from jaxpath._solvers.coordinate.least_squares import solve_least_squares
from jaxpath._solvers.coordinate.legacy import Legacy, restrict
from jaxpath._solvers.coordinate.newton_rounds import solve_by_newton
from jaxpath._solvers.coordinate.outside import Outside, check_outside
from jaxpath._solvers.coordinate.screening import (
    Outlook,
    choose_columns,
    gap_safe_survivors,
)
from jaxpath._solvers.coordinate.task import Task, is_stepwise

_PROBE_LAG = 6  # lambdas


class Window(NamedTuple):
    lambdas: Array
    columns: Array
    candidate: Candidate
    scores: Array  # (p,) by row; of the dual points, if the working set leaves any column out
    verdict: Certificate
    outgrown: Array  # whether a column outside the working set wants in

    def point(self, row: Array) -> Point:
        candidate, score = self.candidate, self.scores[row]
        coef = put(namespace(score).zeros_like(score), self.columns, candidate.coef[row])
        return Point(self.lambdas[row], coef, candidate.intercept[row], candidate.loss[row], score)


def solve_window(
    task: Task,
    capacity: int | None,
    outlook: Outlook,
    legacy: Legacy | None,
    scouted: Start | None,
) -> tuple[Window, Legacy | None]:
    """Without a `capacity`, the working set is sized to fit."""
    problem, lambdas, xp = task.problem, task.lambdas, namespace(task.lambdas)
    whole = capacity == problem.design.shape[1]
    if whole:
        columns, model = xp.arange(problem.design.shape[1]), legacy and legacy.model
    else:
        columns = choose_columns(problem, outlook, lambdas[-1], capacity)
        part, columns, model = restrict(problem, columns, legacy)
        task, legacy = task._replace(problem=part), None
    anchor, probe = (p.take(columns) for p in (outlook.anchor, outlook.probe))
    if problem.fit.loss.quadratic:
        guess, rounds = extrapolate(task, anchor, probe), 0
        solved = solve_least_squares(task, anchor, guess, model, not whole)
        candidate, residual, dual, model = solved
    else:
        start = scouted or sharpen(task, extrapolate(task, anchor, probe), model, anchor.loss)
        candidate, (_, residual, dual), model, rounds = solve_by_newton(task, anchor, start, legacy)
    legacy = Legacy(columns, task.problem.design, model, rounds) if on_host(lambdas) else None

    outside = Outside(candidate.score, xp.ones_like(lambdas), xp.zeros_like(lambdas))
    if not whole:
        dual, last = dual if task.goal.by_gap else residual, xp.maximum(task.wanted.sum() - 1, 0)
        knots = xp.stack([0 * last, _probe_row(last), last])
        outside = check_outside(problem, columns, lambdas, residual, dual, knots)
    verdict = certify(task.problem, task.goal, lambdas, candidate, outside.scale, outside.kkt)
    if is_stepwise(problem.terms):  # zero can be stationary, and still worth a jump
        verdict = verdict._replace(converged=verdict.converged & (outside.scale == 1))
    return Window(lambdas, columns, candidate, outside.scores, verdict, outside.scale < 1), legacy


def _probe_row(last: Array) -> Array:
    return namespace(last).maximum(last - _PROBE_LAG, 0)


def look_ahead(problem: Problem, window: Window, count: Array, last: Array, old: Point) -> Outlook:
    xp, failed = namespace(count), count <= last
    anchor = window.point(xp.maximum(count - 1, 0))
    probe = window.point(xp.where(failed, last, _probe_row(last)))
    probe = choose(probe.lam == anchor.lam, old, probe)
    if len(window.columns) == len(anchor.coef) or (on_host(failed) and not failed):
        return Outlook.at(anchor)._replace(probe=probe)
    row = xp.minimum(count, last)
    lam, dual_score = window.lambdas[row], window.scores[row]
    missed = xp.where(failed, problem.terms.entry(dual_score) / (lam + 1e-30), 0)
    verdict = jax.tree.map(operator.itemgetter(row), window.verdict)
    possible = (count == 0) & gap_safe_survivors(problem, lam, dual_score, verdict)
    return Outlook(anchor, probe, xp.minimum(missed, 1e30), possible)
