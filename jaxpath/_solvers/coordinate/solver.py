"""The outer loop: choose columns, solve a window of lambdas, check, accept what is certified."""

import operator
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxpath._linalg.backend import Array, namespace, on_host, put, while_loop
from jaxpath._linalg.progress import report
from jaxpath._problem.assess import Summary
from jaxpath._problem.certificate import Candidate, Certificate, certify
from jaxpath._problem.coefficients import Coefficients
from jaxpath._problem.group_terms import GroupTerms
from jaxpath._problem.problem import Point, Problem
from jaxpath._solvers.base import Request, Solution, Solver, Traits, check_count
from jaxpath._solvers.coordinate.least_squares import solve_least_squares
from jaxpath._solvers.coordinate.model import Model, Task, is_lasso, is_stepwise, suits_gram
from jaxpath._solvers.coordinate.newton_rounds import solve_by_newton
from jaxpath._solvers.coordinate.record import Record
from jaxpath._solvers.coordinate.repeats import first_copies, merge
from jaxpath._solvers.coordinate.screening import (
    Outlook,
    check_outside,
    choose_columns,
    gap_safe_survivors,
    toward_probe,
)

_WINDOW = 16
_GRAM_WINDOW = 128  # when a window costs nothing of the size of the data
_WINDOW_ENTRIES = 1 << 24  # in any array with a row for each lambda
_WINDOW_SPAN = 8  # the largest ratio between the lambdas of a window
_WHOLE_COLUMNS = 512  # up to here, and up to the number of rows, screening saves nothing
_MAX_STALLS = 40


class CoordinateDescent(Solver):
    """Exact paths by working sets, screening, covariance updates and active-set Newton steps.

    Args:
        max_iter: the most steps that each inner loop may take at one lambda.
        capacity: the fixed size of the working set in traced code, where it cannot grow. A point
            that needs more non-zeros is marked as not converged. The default is enough for the
            lasso (1.5 times the rows), and is every column if the penalty has a ridge part.
    """

    max_iter: int = eqx.field(default=200, static=True, kw_only=True)
    capacity: int | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_count("max_iter", self.max_iter)
        if self.capacity is not None:
            check_count("capacity", self.capacity)

    def _objection(self, traits: Traits) -> str | None:
        if not traits.penalty._splits:
            return "needs a penalty that splits by coordinates or groups"
        if traits.bounded and not traits.penalty._takes_bounds:
            return "takes no bounds with a penalty on groups"
        return None

    def _solve(self, problem: Problem, request: Request) -> Solution:
        if not (on_host(problem.offset) and problem.design.is_sparse and is_lasso(problem.terms)):
            return self._follow(problem, request)
        first = first_copies(problem)
        kept = np.flatnonzero(first == np.arange(len(first)))
        found = self._follow(
            problem.take(kept), request._replace(start=merge(request.start, first, kept))
        )
        return found._replace(
            coef=Coefficients(found.coef.values, kept[found.coef.support], len(first))
        )

    def _follow(self, problem: Problem, request: Request) -> Solution:
        plan, xp = self._plan(problem), namespace(request.lambdas)
        width, zero = problem.design.shape[1], xp.asarray(0)
        record = Record.empty(request.lambdas, plan.window, width, problem.design.responses)
        state = _State(zero, zero, xp.asarray(False), Outlook.at(request.start), record, None)
        state = while_loop(
            lambda state: (state.position < len(request.lambdas) * request.valid) & ~state.stopped,
            lambda state: _advance(problem, request, plan, state),
            state,
        )
        return state.record.finish(request.lambdas, width)

    def _plan(self, problem: Problem) -> "_Plan":
        (n, p), capacity = problem.design.shape, None
        if on_host(problem.offset):
            whole = (
                p <= max(64, min(n, _WHOLE_COLUMNS)) or 2 * problem.terms.always_active.sum() > p
            )
        else:
            enough = (
                n + max(n // 2, 32) if is_lasso(problem.terms) or is_stepwise(problem.terms) else p
            )
            capacity = min(p, self.capacity or enough)
            whole = capacity == p
        if (
            whole
            and problem.fit.loss.quadratic
            and suits_gram(problem)
            and not isinstance(problem.terms, GroupTerms)
        ):
            return _Plan(whole, capacity, _GRAM_WINDOW, float("inf"), self.max_iter)
        window = min(_WINDOW, max(2, _WINDOW_ENTRIES // max(n, p)))
        if is_stepwise(problem.terms) and not problem.fit.loss.quadratic:
            window = 1
        return _Plan(whole, capacity, window, _WINDOW_SPAN, self.max_iter)


class _Plan(NamedTuple):
    whole: bool  # whether every column is in the working set
    capacity: int | None
    window: int
    span: float
    max_iter: int


class _State(NamedTuple):
    position: Array  # of the first lambda that is not yet accepted
    stalls: Array  # windows that have failed on it
    stopped: Array
    outlook: Outlook
    record: Record
    model: Model | None  # of the last window, if the next may use it


class _Window(NamedTuple):
    lambdas: Array
    columns: Array
    candidate: Candidate
    scores: Array  # (B, p)
    dual_scores: Array
    verdict: Certificate
    outgrown: Array  # whether a column outside the working set wants in

    def point(self, row: Array) -> Point:
        candidate, score = self.candidate, self.scores[row]
        coef = put(namespace(score).zeros_like(score), self.columns, candidate.coef[row])
        return Point(self.lambdas[row], coef, candidate.intercept[row], candidate.loss[row], score)


def _advance(problem: Problem, request: Request, plan: _Plan, state: _State) -> _State:
    xp = namespace(request.lambdas)
    report(state.position, len(request.lambdas))
    order = xp.arange(plan.window)
    rows = state.position + order
    lambdas = request.lambdas[xp.minimum(rows, len(request.lambdas) - 1)]
    wanted = (rows < len(request.lambdas) * request.valid) & (lambdas >= lambdas[0] / plan.span)
    last = xp.maximum(wanted.sum() - 1, 0)
    lambdas = xp.maximum(lambdas, lambdas[last])
    task = Task(problem, request.goal, lambdas, wanted, xp.asarray(plan.max_iter))
    window, model = _solve_window(task, plan, state.outlook, state.model)

    # A lambda that keeps failing is accepted as it stands, and marked.
    give_up = state.stalls >= xp.where(window.outgrown[0], _MAX_STALLS, 1)
    passed = wanted & (window.verdict.converged | (give_up & (order == 0)))
    accepted = xp.cumsum(~passed) == 0
    count = accepted.sum()
    candidate, verdict = window.candidate, window.verdict
    summary = Summary(candidate.intercept, candidate.loss, *verdict[:3])
    ends = (candidate.loss < request.stop_loss) | (
        (candidate.coef != 0).sum(1) > request.max_active
    )
    return _State(
        position=state.position + count,
        stalls=xp.where(count > 0, 0, state.stalls + 1),
        stopped=(accepted & ends).any(),
        outlook=_look_ahead(problem, window, count, last, state.outlook.anchor),
        record=state.record.add(rows, accepted, window.columns, candidate.coef, summary),
        model=model if plan.whole else None,
    )


def _solve_window(
    task: Task, plan: _Plan, outlook: Outlook, model: Model | None
) -> tuple[_Window, Model | None]:
    problem, lambdas, xp = task.problem, task.lambdas, namespace(task.lambdas)
    if plan.whole:
        columns = xp.arange(problem.design.shape[1])
    else:
        columns = choose_columns(problem, outlook, lambdas[-1], plan.capacity)
        task = task._replace(problem=problem.take(columns))
    anchor, probe = (p._replace(coef=p.coef[columns]) for p in (outlook.anchor, outlook.probe))
    guess = _extrapolate(task, anchor, probe)
    if problem.fit.loss.quadratic:
        candidate, residual = solve_least_squares(task, anchor, guess[0], not plan.whole)
        dual = residual
    else:
        candidate, residual, dual, model = solve_by_newton(task, anchor, guess, model)

    scores, dual_scores = candidate.score, candidate.dual_score
    outside = xp.ones_like(lambdas), xp.zeros_like(lambdas)
    if not plan.whole:
        if dual is residual or not task.goal.by_gap:
            scores = dual_scores = problem.design.correlate(residual)
        else:
            scores, dual_scores = xp.split(problem.design.correlate(xp.concat([residual, dual])), 2)
        outside = check_outside(problem, columns, lambdas, scores, dual_scores)
    verdict = certify(task.problem, task.goal, lambdas, candidate, *outside)
    if is_stepwise(problem.terms):  # zero can be stationary, and still worth a jump
        verdict = verdict._replace(converged=verdict.converged & (outside[0] == 1))
    return _Window(lambdas, columns, candidate, scores, dual_scores, verdict, outside[0] < 1), model


def _extrapolate(task: Task, anchor: Point, probe: Point) -> tuple[Array, Array]:
    """Starting values on the line through two points.

    Paths run between straight in lambda (least squares) and straight in its logarithm (separable
    classes), so the line is drawn in its square root.
    """
    xp = namespace(task.lambdas)
    along = toward_probe(anchor.lam**0.5, probe.lam**0.5, task.lambdas**0.5)
    along = 0 * along if is_stepwise(task.problem.terms) else along
    coef = anchor.coef + along[:, None] * (probe.coef - anchor.coef)
    side = xp.where((anchor.coef == 0) & (along[:, None] > 0), probe.coef, anchor.coef)
    coef = task.problem.terms.confine(task.lambdas[:, None], coef, side)
    return coef, anchor.intercept + along[:, None] * (probe.intercept - anchor.intercept)


def _look_ahead(
    problem: Problem, window: _Window, count: Array, last: Array, old: Point
) -> Outlook:
    xp, failed = namespace(count), count <= last
    anchor = window.point(xp.maximum(count - 1, 0))
    probe = window.point(xp.where(failed, last, xp.maximum(last - 5, 0)))
    probe = jax.tree.map(lambda a, b: xp.where(probe.lam == anchor.lam, a, b), old, probe)
    row = xp.minimum(count, last)
    lam, dual_score = window.lambdas[row], window.dual_scores[row]
    missed = xp.where(failed, problem.terms.entry(dual_score) / (lam + 1e-30), 0)
    verdict = jax.tree.map(operator.itemgetter(row), window.verdict)
    possible = (count == 0) & gap_safe_survivors(problem, lam, dual_score, verdict)
    return Outlook(anchor, probe, xp.minimum(missed, 1e30), possible)
