"""What a window is asked to solve, and the traits of a problem that decide how."""

from typing import NamedTuple

from jaxpath._linalg.backend import Array, on_host
from jaxpath._linalg.design import Design
from jaxpath._linalg.sparse import Sparse
from jaxpath._linalg.stacked import AnyDesign
from jaxpath._problem.certificate import Goal
from jaxpath._problem.coordinate_terms import CoordinateTerms
from jaxpath._problem.group_terms import GroupTerms
from jaxpath._problem.problem import Problem
from jaxpath._problem.profile_terms import ProfileTerms
from jaxpath._problem.terms import Terms

_MAX_GRAM_COLUMNS = 3072
_MAX_THIN_GRAM_COLUMNS = 1024
_MAX_FACTOR_ENTRIES = 1 << 25


class Task(NamedTuple):
    """A window of lambdas on a working set."""

    problem: Problem
    goal: Goal
    lambdas: Array  # (B,)
    wanted: Array  # (B,) a leading run of True
    max_iter: Array


def takes_any_rows(problem: Problem) -> bool:
    """Whether a window may have any number of lambdas without compiling anything more."""
    return bool(problem.fit.form(problem.offset)) and not isinstance(problem.terms, ProfileTerms)


def is_lasso(terms: Terms) -> bool:
    return isinstance(terms, CoordinateTerms) and terms.l2 is None


def is_stepwise(terms: Terms) -> bool:
    """Whether there can be local minima, so that each lambda must start from the one before."""
    return isinstance(terms, ProfileTerms) and not terms.convex


def suits_gram(problem: Problem) -> bool:
    n, k = problem.design.shape
    if isinstance(problem.terms, CoordinateTerms):
        if is_thin(problem.design):
            return k <= _MAX_THIN_GRAM_COLUMNS
        return k <= min(max(2 * n, 512), _MAX_GRAM_COLUMNS)
    return k <= _MAX_GRAM_COLUMNS and not suits_row_gram(problem)


def is_thin(design: AnyDesign) -> bool:
    """Whether a product with the design costs far less than one with its Gram matrix."""
    single = design if isinstance(design, Design) else design.single
    matrix = single.matrix
    thin = (
        isinstance(matrix, Sparse)
        and 2 * design.responses * len(matrix.data) < design.shape[1] ** 2
    )
    return thin and on_host(single.norm)


def suits_row_gram(problem: Problem) -> bool:
    """Whether groups are better solved through an n x n matrix."""
    n, k = problem.design.shape
    plain = isinstance(problem.design, Design) and problem.fit.loss._coupling == "none"
    small = n < k and n <= _MAX_GRAM_COLUMNS and n * k <= _MAX_FACTOR_ENTRIES
    return plain and small and isinstance(problem.terms, GroupTerms)
