"""The exact solver for penalties that split by coordinates or groups, or that have a prox."""

import functools
from typing import ClassVar

import equinox as eqx

from jaxpath._problem.problem import Problem
from jaxpath._runtime.backend import on_host
from jaxpath._solvers.base import Request, Solution, Solver, Traits, check_count
from jaxpath._solvers.coordinate.driver import follow
from jaxpath._solvers.coordinate.duplicates import solve_without_duplicates
from jaxpath._solvers.coordinate.row_space import solve_in_row_space


class CoordinateDescent(Solver):
    """Exact paths by Newton steps on working sets, for many lambdas at a time.

    Args:
        max_iter: the most steps that each inner loop may take at one lambda.
        capacity: the fixed size of the working set in traced code, where it cannot grow. A point
            that needs more non-zeros is marked as not converged. The default is enough for the
            lasso (1.5 times the rows), and is every column if the penalty has a ridge part.

    Example:
        ```python
        path = jp.fit_path(X, y, solver=jp.CoordinateDescent(max_iter=500))
        ```
    """

    max_iter: int = eqx.field(default=200, static=True, kw_only=True)
    capacity: int | None = eqx.field(default=None, static=True, kw_only=True)

    takes_padding: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_count("max_iter", self.max_iter)
        if self.capacity is not None:
            check_count("capacity", self.capacity)

    def objection(self, traits: Traits) -> str | None:
        penalty = traits.penalty
        by_prox = penalty.has_prox and penalty.is_convex and not penalty.smooth
        if not (penalty.is_separable or by_prox):
            return "needs a penalty that splits by coordinates or groups, or a convex one's prox"
        if traits.bounded and not penalty.takes_bounds:
            return "takes bounds only with penalties that split by coordinates or groups"
        return None

    def solve(self, problem: Problem, request: Request) -> Solution:
        solve = functools.partial(follow, max_iter=self.max_iter, capacity=self.capacity)
        if not on_host(problem.offset):
            return solve(problem, request)
        return (
            solve_without_duplicates(solve, problem, request)
            or solve_in_row_space(solve, problem, request)
            or solve(problem, request)
        )
