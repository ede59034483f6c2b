"""Repeated columns, which make up most of a bag of words. The lasso needs only one of each."""

from collections.abc import Callable

import numpy as np

from jaxpath._problem.coefficients import Coefficients
from jaxpath._problem.problem import Point, Problem
from jaxpath._solvers.base import Request, Solution


def solve_without_duplicates(
    solve: Callable[[Problem, Request], Solution], problem: Problem, request: Request
) -> Solution | None:
    """For a concrete problem. None unless it is a sparse lasso with some columns to spare."""
    if not (problem.design.is_sparse and problem.terms.is_lasso):
        return None
    first = _first_copies(problem)
    kept = np.flatnonzero(first == np.arange(len(first)))
    if len(kept) == len(first):
        return None
    start, top = (_merge(point, first, kept) for point in (request.start, request.top))
    found = solve(problem.take(kept), request._replace(start=start, top=top))
    coef = Coefficients(found.coef.values, kept[found.coef.support], len(first))
    return found._replace(coef=coef)


def _first_copies(problem: Problem) -> np.ndarray:
    """For each column, the first one with the same entries, factor and signs allowed."""
    terms, (n, p) = problem.terms, problem.design.shape
    generator = np.random.default_rng(0)
    prints = problem.design.correlate(generator.normal(size=(2, n)))
    _, first, copy = np.unique(prints[0], return_index=True, return_inverse=True)
    first = first[copy]
    same = np.ones(p, bool)
    for values in (prints[1], terms.l1, terms.lower, terms.upper):
        same &= values == values[first]
    for bound in (terms.lower, terms.upper):  # two copies together could pass a finite bound
        same &= np.isinf(bound) | (bound == 0)
    return np.where(same, first, np.arange(p))


def _merge(point: Point, first: np.ndarray, kept: np.ndarray) -> Point:
    coef = np.bincount(first, point.coef, len(first))[kept]
    return point._replace(coef=coef, score=point.score[kept])
