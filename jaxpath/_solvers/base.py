"""What a solver is given, and what it returns."""

import abc
import math
import numbers
from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import numpy as np

from jaxpath._input.arrays import as_numbers
from jaxpath._losses.base import Loss
from jaxpath._penalties.base import Penalty
from jaxpath._problem.assess import Summary
from jaxpath._problem.certificate import Goal
from jaxpath._problem.coefficients import Coefficients
from jaxpath._problem.null import NullModel
from jaxpath._problem.problem import Point, Problem
from jaxpath._runtime.backend import Array, is_traced, namespace
from jaxpath._runtime.devices import to_host


class ConvergenceWarning(UserWarning):
    """Some points of a path did not meet `tol`. `Path.converged` says which.

    Example:
        ```python
        import warnings

        with warnings.catch_warnings(action="error", category=jp.ConvergenceWarning):
            path = jp.fit_path(X, y)
        ```
    """


class Traits(NamedTuple):
    """What is known of a problem before anything is computed."""

    loss: Loss
    penalty: Penalty
    shape: tuple[int, int]  # of X
    responses: int  # 0 for a vector y
    bounded: bool
    lambdas_given: bool
    on_host: bool
    norms_given: bool = False


class Request(NamedTuple):
    lambdas: Array  # the user's or the default grid, in the order that the solver asks for
    given: bool  # whether they are the user's
    valid: Array  # False if traced input proved invalid: then loops should end at once
    top: Point  # every penalised coefficient is zero, and `lam` is lambda_max (or 0 if none)
    start: Point  # `top`, or a warm start; for `follow_path`, the user's `init`
    goal: Goal
    stop_loss: Array  # the path may end once the loss is below this
    max_active: Array  # or once more coefficients than this are not zero
    ratio_given: bool = False  # whether the user chose where the default grid ends
    resumes: bool = False  # whether `start` is where an earlier path ended
    residual: Array | None = None  # at `top`, for a loss with corners, whose point does not tell it


class Equivalent(NamedTuple):
    """A problem and its path that have the same fits, and whose degrees of freedom cost less."""

    problem: Problem
    coef: Coefficients


class Solution(NamedTuple):
    """On the host, only the points that were reached; when traced, NaN for the rest."""

    lambdas: Array
    coef: Coefficients
    summary: Summary
    df: Array | None = None  # if the solver knows better than the count or the ridge trace
    details: dict[str, Array] | None = None  # more numbers for each point, for `Path.details`
    equivalent: Equivalent | None = None  # if the solver has come by one on the host


class Solver(eqx.Module):
    """A method that fits a path."""

    lambda_order: ClassVar[Literal["falling", "given", "own"]] = "falling"
    """How it takes the lambdas. With "own", they only say how far to go, and it returns its own."""

    by_step: ClassVar[bool] = False
    """Whether its points are steps, whose lambdas need not fall."""

    takes_padding: ClassVar[bool] = False
    """Whether it should get more rows, without weight, so that similar shapes compile alike."""

    is_exact: ClassVar[bool] = True
    """Whether it aims for `tol`, so that missing it deserves a warning."""

    @abc.abstractmethod
    def objection(self, traits: Traits) -> str | None:
        """Why it cannot fit such a problem, as words that follow its name; or None."""

    def refusal(self, traits: Traits) -> str | None:
        """`objection`, and what the searches that are wrapped around a solver ask of it."""
        repeatable = self.is_exact and self.lambda_order == "falling"
        needs = {"a loss with corners": traits.loss.has_corners, "norms": traits.norms_given}
        for what in (what for what, needed in needs.items() if needed):
            if not repeatable:
                return f"cannot take {what}, since it is not exact at given lambdas"
            if not traits.penalty.is_convex:
                return f"takes {what} only with a convex penalty"
        return self.objection(traits)

    @abc.abstractmethod
    def solve(self, problem: Problem, request: Request) -> Solution:
        """With NumPy arrays on the host, and otherwise inside one `jit`."""

    def top_point(self, problem: Problem, null: NullModel, valid: Array) -> Point | None:
        """`Request.top`, for a penalty whose null space is not a set of columns."""
        return None

    def complaint(self, path: Any) -> str | None:
        """The text of a `ConvergenceWarning` about a path whose values are known, or None."""
        missed = ~np.asarray(path.converged)
        if not (self.is_exact and missed.any()):
            return None
        return (
            f"{missed.sum()} of {missed.size} points did not meet tol, the first at lambda = "
            f"{np.asarray(path.lambdas)[missed].max():.4g}; see Path.converged, gap and kkt. The "
            "usual causes are separable classes at lambda = 0, a solver's max_iter or capacity "
            "that is too small, and a function of your own that is not smooth and convex (abs, "
            "maximum and norms have corners)."
        )


def check_count(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive integer, not {value!r}.")


def read_number(name: str, value: Any, *, positive: bool = True, most: float = math.inf) -> Array:
    """A solver's parameter. A traced one cannot be checked yet, so a bad one becomes NaN."""
    number = as_numbers(to_host(value), name)
    valid = ((number > 0) if positive else (number >= 0)) & (number <= most) & (number < math.inf)
    if number.ndim == 0 and is_traced(number):
        return namespace(number).where(valid, number, np.nan)
    if number.ndim or not valid:
        kind = "positive" if positive else "not negative"
        limit = "finite" if most == math.inf else f"at most {most}"
        raise ValueError(f"{name} must be one number, {kind} and {limit}, not {value!r}.")
    return float(number)
