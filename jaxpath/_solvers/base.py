"""What a solver is given, and what it returns."""

import abc
import numbers
from typing import NamedTuple

import equinox as eqx

from jaxpath._linalg.backend import Array
from jaxpath._problem.certificate import Goal
from jaxpath._problem.coefficients import Coefficients
from jaxpath._problem.problem import Point, Problem


class Request(NamedTuple):
    lambdas: Array  # falling
    count: Array  # how many of them to fit: none if traced input proved invalid
    start: Point
    goal: Goal
    stop_loss: Array  # the path may end once the loss is below this
    max_active: Array  # or once more coefficients than this are not zero


class Summary(NamedTuple):
    """One number of each kind for each point. Points that were not reached hold NaN."""

    intercept: Array
    loss: Array
    gap: Array
    kkt: Array
    converged: Array


class Solution(NamedTuple):
    lambdas: Array
    coef: Coefficients
    summary: Summary


class Solver(eqx.Module):
    """A method that fits a path."""

    @abc.abstractmethod
    def _solve(self, problem: Problem, request: Request) -> Solution: ...


def check_count(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive integer, not {value!r}.")
