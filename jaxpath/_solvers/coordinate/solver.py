"""The outer loop: solve a window of lambdas, accept what is certified, and move on."""

from typing import NamedTuple

import equinox as eqx
import numpy as np

from jaxpath._linalg.backend import Array, namespace, on_host, while_loop
from jaxpath._linalg.progress import report
from jaxpath._problem.assess import Summary
from jaxpath._problem.coefficients import Coefficients
from jaxpath._problem.group_terms import GroupTerms
from jaxpath._problem.problem import Problem
from jaxpath._solvers.base import Request, Solution, Solver, Traits, check_count
from jaxpath._solvers.coordinate.legacy import Legacy
from jaxpath._solvers.coordinate.quadratic import MOST_ROWS
from jaxpath._solvers.coordinate.record import Record
from jaxpath._solvers.coordinate.repeats import first_copies, merge
from jaxpath._solvers.coordinate.scout import Scout, send_scout
from jaxpath._solvers.coordinate.screening import Outlook
from jaxpath._solvers.coordinate.task import Task, is_lasso, is_stepwise, suits_gram, takes_any_rows
from jaxpath._solvers.coordinate.window import look_ahead, solve_window

_WINDOW = 16
_WIDEST_WINDOW = 21  # for a screened lasso, where each window costs a pass over all of X
_SPARSE_WINDOW = 8  # sparse products gain less from more lambdas than guesses lose
_WINDOW_ENTRIES = 1 << 24  # in any array with a row for each lambda
_WINDOW_SPAN = 8  # the largest ratio between the lambdas of a window
_WHOLE_COLUMNS = 512  # up to here, and up to the number of rows, screening saves nothing
_MAX_STALLS = 40
_CROWD = 400  # active columns, at which a window is half as long
_SCOUTED_ENTRIES = 1 << 21  # as above, for a stretch of scouted lambdas
_SCOUTED_SHARE = 8  # or that much smaller than X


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
        scout = send_scout(problem, request) if plan.capacity else None
        state = _State(
            zero, zero, xp.asarray(False), Outlook.at(request.start), record, None, scout
        )
        state = while_loop(
            lambda state: (state.position < len(request.lambdas) * request.valid) & ~state.stopped,
            lambda state: _advance(problem, request, plan, state),
            state,
        )
        return state.record.finish(request.lambdas, width)

    def _plan(self, problem: Problem) -> "_Plan":
        (n, p), terms = problem.design.shape, problem.terms
        if on_host(problem.offset):
            whole = p <= max(64, min(n, _WHOLE_COLUMNS)) or 2 * terms.always_active.sum() > p
            capacity = p if whole else None
        else:
            enough = n + max(n // 2, 32) if is_lasso(terms) or is_stepwise(terms) else p
            capacity = min(p, self.capacity or enough)
        one_pass = problem.fit.loss.quadratic and not isinstance(terms, GroupTerms)
        if capacity == p and one_pass and suits_gram(problem):
            return _Plan(capacity, MOST_ROWS, float("inf"), self.max_iter)  # X is read only once
        widest = _WINDOW
        if capacity is None and takes_any_rows(problem) and is_lasso(terms):
            widest = _SPARSE_WINDOW if problem.design.is_sparse else _WIDEST_WINDOW
        window = min(widest, max(2, _WINDOW_ENTRIES // max(n, p)))
        if is_stepwise(problem.terms) and not problem.fit.loss.quadratic:
            window = 1
        return _Plan(capacity, window, _WINDOW_SPAN, self.max_iter)


class _Plan(NamedTuple):
    capacity: int | None  # of the working set, unless it is sized to fit
    window: int
    span: float
    max_iter: int


class _State(NamedTuple):
    position: Array  # of the first lambda that is not yet accepted
    stalls: Array  # windows that have failed on it
    stopped: Array
    outlook: Outlook
    record: Record
    legacy: Legacy | None
    scout: Scout | None


def _advance(problem: Problem, request: Request, plan: _Plan, state: _State) -> _State:
    xp = namespace(request.lambdas)
    report(state.position, len(request.lambdas))
    n, p = problem.design.shape
    stretch = max(plan.window, _SCOUTED_ENTRIES // n, p // _SCOUTED_SHARE)
    scouted = state.scout.advance(stretch) if state.scout else None
    if scouted:
        plan = plan._replace(window=len(scouted.coef), span=float("inf"))
    order = xp.arange(plan.window)
    rows = state.position + order
    lambdas = request.lambdas[xp.minimum(rows, len(request.lambdas) - 1)]
    wanted = (rows < len(request.lambdas) * request.valid) & (lambdas >= lambdas[0] / plan.span)
    if plan.capacity is None and _is_dense_lasso(problem):
        # Many columns enter a large active set, and those that are missed waste dear pivots.
        active = np.count_nonzero(state.outlook.anchor.coef)
        wanted &= order < max(plan.window / (1 + active / _CROWD), plan.window / 3)
    last = xp.maximum(wanted.sum() - 1, 0)
    lambdas = xp.maximum(lambdas, lambdas[last])
    if takes_any_rows(problem):
        order, rows, lambdas, wanted = (a[: last + 1] for a in (order, rows, lambdas, wanted))
    task = Task(problem, request.goal, lambdas, wanted, xp.asarray(plan.max_iter))
    window, legacy = solve_window(task, plan.capacity, state.outlook, state.legacy, scouted)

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
        outlook=look_ahead(problem, window, count, last, state.outlook.anchor),
        record=state.record.add(rows, accepted, window.columns, candidate.coef, summary),
        legacy=legacy,
        scout=state.scout if scouted and accepted.all() else None,
    )


def _is_dense_lasso(problem: Problem) -> bool:
    return takes_any_rows(problem) and is_lasso(problem.terms) and not problem.design.is_sparse
