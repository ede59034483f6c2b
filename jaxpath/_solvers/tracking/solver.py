"""Rosset's method: solve the first lambda, then take one Newton step for each next one."""

from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax

from jaxpath._problem.problem import Problem
from jaxpath._runtime.backend import (
    Array,
    choose,
    cond,
    namespace,
    on_host,
    put,
    select_rows,
    surely,
    while_loop,
)
from jaxpath._runtime.threads import serial_blas
from jaxpath._solvers.base import Request, Solution, Solver, Traits, check_count, read_number
from jaxpath._solvers.coordinate.solver import CoordinateDescent
from jaxpath._solvers.proximal_gradient import ProximalGradient
from jaxpath._solvers.smooth.expansion import resident
from jaxpath._solvers.tracking.columns import by_columns
from jaxpath._solvers.tracking.report import Anchors, complaint, solution
from jaxpath._solvers.tracking.scan import CHUNK, Plan, Position, Rows, Tracker, track

_LARGEST_HESSIAN = 500  # coefficients


class NewtonTracking(Solver):
    """One Newton step for each lambda, in the order given, with an error of order step^2.

    It takes smooth penalties, the lasso and the elastic net. The first lambda is solved to `tol`.
    So, with a warning, is any at which the step does not exist or leads uphill.

    `Path.details` has, for each point, the "residual" of each coefficient's optimality condition,
    Rosset's "optimality_gap" (that over the penalty's derivative; NaN where this is zero), and
    the number of "steps" since the point before (0 after a full solve).

    Args:
        max_residual: if given, it takes as many steps of its own between the lambdas as keep
            `Path.kkt` at most this large.
        max_steps: the most such steps between two lambdas.
        matrix_free: whether to solve for each step by conjugate gradients, without forming the
            Hessian. By default, if there are more than 500 coefficients.

    Example:
        ```python
        path = jp.fit_path(X, y, penalty=jp.Ridge(), solver=jp.NewtonTracking())
        ```
    """

    max_residual: float | None = eqx.field(default=None, kw_only=True)
    max_steps: int = eqx.field(default=10_000, static=True, kw_only=True)
    matrix_free: bool | None = eqx.field(default=None, static=True, kw_only=True)

    lambda_order: ClassVar[Literal["falling", "given", "own"]] = "given"
    is_exact: ClassVar[bool] = False

    def __check_init__(self) -> None:
        check_count("max_steps", self.max_steps)
        if self.max_residual is not None:
            read_number("max_residual", self.max_residual)
        if not isinstance(self.matrix_free, bool | None):
            raise TypeError(f"matrix_free must be True, False or None, not {self.matrix_free!r}.")

    def objection(self, traits: Traits) -> str | None:
        penalty = traits.penalty
        if penalty.offers("coordinate_weights") and penalty.is_convex:
            return None
        if not penalty.smooth:
            return "needs a smooth penalty, the lasso or the elastic net"
        return (
            "takes bounds only with ridge, the lasso or the elastic net" if traits.bounded else None
        )

    def solve(self, problem: Problem, request: Request) -> Solution:
        lambdas, xp, plan = request.lambdas, namespace(request.lambdas), self._plan(problem)
        compiled = resident(by_columns(problem))

        def restart(state: _State) -> _State:
            point, verdict = self._anchor(problem, request, lambdas[state.row], state.tracker.base)
            anchors = jax.tree.map(lambda a, b: put(a, state.row, b), state.anchors, verdict)
            return state._replace(tracker=Tracker.at(point), anchors=anchors)

        def advance(last: _State) -> _State:
            state = cond(last.tracker.lost, lambda: restart(last), lambda: last)
            ahead = lambdas[xp.minimum(state.row + xp.arange(CHUNK + 1), len(lambdas) - 1)]
            stranded = last.tracker.lost & ~state.anchors.converged[state.row]  # no step from there
            wanted = xp.where(stranded, 1, len(lambdas) - state.row)
            tracker, new, count = track(compiled, request.goal, plan, ahead, wanted, state.tracker)
            tracker = tracker._replace(lost=tracker.lost | stranded)
            place, reached = state.row + xp.arange(CHUNK), xp.arange(CHUNK) < count
            rows = jax.tree.map(
                lambda kept, a: put(kept, place, select_rows(reached, a, kept[place])),
                state.rows,
                new,
            )
            ends = (new.loss < request.stop_loss) | ((new.coef != 0).sum(1) > request.max_active)
            return _State(state.row + count, (reached & ends).any(), tracker, rows, state.anchors)

        start, no = Position(lambdas[0], *request.start[1:3]), xp.asarray(False)
        tracker, rows = (
            Tracker.at(start)._replace(lost=~no),
            Rows.blank(len(lambdas) + CHUNK, start),
        )
        anchors = Anchors(lambdas * xp.nan, xp.zeros(len(lambdas), bool))
        with serial_blas(on_host(lambdas) and plan.with_trace):
            end = while_loop(
                lambda state: (state.row < len(lambdas) * request.valid) & ~state.stopped,
                advance,
                _State(xp.asarray(0), no, tracker, rows, anchors),
            )
        count = end.row if on_host(lambdas) else len(lambdas)
        points = jax.tree.map(lambda a: a[:count], (lambdas, end.rows, end.anchors))
        return solution(problem, request, plan, *points)

    def _plan(self, problem: Problem) -> Plan:
        terms, large = problem.terms, problem.design.shape[1] > _LARGEST_HESSIAN
        matrix_free = large if self.matrix_free is None else self.matrix_free
        kinked = terms.is_piecewise_quadratic and (terms.l2 is None or surely(terms.l1.any()))
        limit = namespace(problem.offset).asarray(self.max_steps)
        return Plan(matrix_free, not (matrix_free or kinked), self.max_residual, limit)

    def _anchor(
        self, problem: Problem, request: Request, lam: Array, last: Position
    ) -> tuple[Position, Anchors]:
        """A full solve from the last point, or from the path's start if that has run away."""
        xp, goal, first = namespace(lam), request.goal, request.start
        near = problem.point(*last)
        convex = not problem.fit.loss.may_have_many_minima
        costs = lam * problem.terms.value(xp.stack([near.coef, first.coef]))
        better = near.loss + costs[0] < first.loss + costs[1] if convex else xp.isfinite(near.loss)
        start = choose(better, near, first)
        if self.max_residual is not None:
            share = self.max_residual / goal.score / 4
            goal = goal._replace(tol=xp.fmin(goal.tol, share**2 if goal.by_gap else share))
        single = request._replace(lambdas=lam[None], start=start, goal=goal)
        exact = exact_solver(problem).solve(problem, single)
        point = Position(lam, exact.coef.dense()[0], exact.summary.intercept[0])
        return point, Anchors(exact.summary.gap[0], exact.summary.converged[0])

    def complaint(self, path: Any) -> str | None:
        return complaint(path, self.max_residual)


def exact_solver(problem: Problem) -> Solver:
    by_coordinates = (
        problem.terms.is_piecewise_quadratic and not problem.fit.loss.may_have_many_minima
    )
    return CoordinateDescent() if by_coordinates else ProximalGradient()


class _State(NamedTuple):
    row: Array  # of the first lambda that is not yet reached
    stopped: Array
    tracker: Tracker
    rows: Rows
    anchors: Anchors
