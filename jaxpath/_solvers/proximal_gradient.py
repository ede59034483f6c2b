"""Exact paths for any penalty with a prox, and for smooth ones without."""

from typing import NamedTuple

import equinox as eqx
import jax

from jaxpath._problem.assess import Summary, assess
from jaxpath._problem.corners import corner_of_penalty
from jaxpath._problem.problem import Problem
from jaxpath._runtime.backend import Array, cond, is_traced, namespace, while_loop
from jaxpath._solvers.base import Request, Solution, Solver, Traits, check_count
from jaxpath._solvers.coordinate.record import Record
from jaxpath._solvers.smooth.accelerated import Iterate, accelerate
from jaxpath._solvers.smooth.expansion import resident, rough_part
from jaxpath._solvers.smooth.polish import polish

_FIRST_BURST = 16  # steps before the first certificate at a lambda
_LONGEST_BURST = 1000


class ProximalGradient(Solver):
    """Exact paths by accelerated proximal gradient steps, with restarts and backtracking.

    It takes any convex penalty that has a prox or is smooth. Coefficients on which the penalty
    has no kink, free ones among them, are finished by matrix-free Newton steps.

    Args:
        max_iter: the most gradient steps at one lambda.

    Example:
        ```python
        path = jp.fit_path(X, y, solver=jp.ProximalGradient(), n_lambdas=4)
        ```
    """

    max_iter: int = eqx.field(default=20_000, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_count("max_iter", self.max_iter)

    def objection(self, traits: Traits) -> str | None:
        penalty = traits.penalty
        if not penalty.is_convex:
            return "needs a convex penalty"
        if not (penalty.has_prox or penalty.smooth):
            return "needs a penalty that has a prox or is smooth"
        if traits.bounded and not penalty.takes_bounds:
            return "takes bounds only with a penalty that splits by coordinates or groups"
        return None

    def solve(self, problem: Problem, request: Request) -> Solution:
        lambdas, xp = request.lambdas, namespace(request.lambdas)
        width, zero, no = problem.design.shape[1], xp.asarray(0), xp.asarray(False)
        compiled = resident(problem)

        def advance(state: _State) -> _State:
            lam = xp.asarray(lambdas[state.position])
            end = self._minimize(problem, compiled, request, lam, state)
            coef = end.iterate.point[None, :width]
            # A corner costs every step at every lambda. Late in a path, the rest is worth keeping.
            suspect = problem.terms.is_smooth and not is_traced(end)
            suspect = suspect and 2 * state.position < len(lambdas) and not end.summary.converged[0]
            if suspect and (corner := corner_of_penalty(problem, lam, coef[0])):
                raise ValueError(corner)
            record = state.record.add(
                state.position[None], ~no[None], xp.arange(width), coef, end.summary
            )
            stopped = (end.summary.loss[0] < request.stop_loss) | (
                (coef != 0).sum() > request.max_active
            )
            return _State(state.position + 1, stopped, end.iterate, end.diverging, record)

        point = xp.concat([request.start.coef, request.start.intercept])
        blank = xp.zeros((), point.dtype)
        record = Record.empty(lambdas, 1, width, problem.design.responses)
        state = while_loop(
            lambda state: (state.position < len(lambdas) * request.valid) & ~state.stopped,
            advance,
            _State(zero, no, Iterate(point, point, blank, blank), no, record),
        )
        return state.record.finish(lambdas, width)

    def _minimize(
        self, problem: Problem, compiled: Problem, request: Request, lam: Array, state: "_State"
    ) -> "_Search":
        """Ever longer bursts of steps, each followed by a certificate."""
        xp, width, goal = namespace(lam), problem.design.shape[1], request.goal
        any_smooth = (lam * rough_part(problem.terms, request.start.coef).l1 == 0).any()

        def finish(iterate: Iterate, diverging: Array) -> tuple[Iterate, Array]:
            coef, intercept = xp.split(iterate.point, [width])
            end = polish(compiled, goal, lam, coef, intercept, diverging)
            return _at_rest(iterate, xp.concat([end.coef, end.intercept])), end.diverging

        def burst(search: _Search) -> _Search:
            count = xp.clip(search.steps // 2, _FIRST_BURST, _LONGEST_BURST)
            count = xp.minimum(count, self.max_iter - search.steps)
            stepped = accelerate(compiled, goal, lam, search.iterate, count)
            iterate, diverging = cond(
                any_smooth,
                lambda: finish(stepped, search.diverging),
                lambda: (stepped, xp.asarray(False)),
            )
            summary = assess(problem, goal, lam[None], *xp.split(iterate.point[None], [width], 1))
            return _Search(iterate, diverging, summary, search.steps + count)

        def unfinished(search: _Search) -> Array:
            hopeless = xp.isnan(search.summary.kkt[0]) & (search.steps > 0)
            return ~search.summary.converged[0] & ~hopeless & (search.steps < self.max_iter)

        # The first lambda is often the top of the path, whose zeros a step could blur by rounding.
        iterate = _at_rest(state.iterate, state.iterate.point)
        unknown = jax.tree.map(lambda a: a[-1:], state.record.summary)
        at_top = (lam >= request.top.lam) & (request.top.lam > 0) & (state.position == 0)
        summary = cond(
            at_top,
            lambda: assess(problem, goal, lam[None], *xp.split(iterate.point[None], [width], 1)),
            lambda: unknown,
        )
        end = while_loop(
            unfinished, burst, _Search(iterate, state.diverging, summary, xp.asarray(0))
        )
        converged = end.summary.converged & ~end.diverging
        return end._replace(summary=end.summary._replace(converged=converged))


class _State(NamedTuple):
    position: Array
    stopped: Array
    iterate: Iterate
    diverging: Array
    record: Record


class _Search(NamedTuple):
    iterate: Iterate
    diverging: Array
    summary: Summary
    steps: Array


def _at_rest(iterate: Iterate, point: Array) -> Iterate:
    return Iterate(point, point, 0 * iterate.age, iterate.length)
