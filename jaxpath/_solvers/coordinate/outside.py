"""The check of the columns that a working set leaves out."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxpath._linalg.backend import Array, namespace, on_host, put
from jaxpath._linalg.stacked import AnyDesign
from jaxpath._problem.group_terms import GroupTerms
from jaxpath._problem.problem import Problem

_TINY = 1e-30  # stands in for a lambda of zero under a division
_FEW_ROWS = 13  # a product with these costs no more than single products with the knots
_FEW_SPARSE_ROWS = 5
_FEW_SUSPECTS = 1 / 8  # of the columns; more cost as much to gather as all do to multiply


class Outside(NamedTuple):
    scores: Any  # of all columns at the dual points, by row
    scale: Array  # that makes each dual point feasible
    kkt: Array


class _Scores:
    """Rows that are computed when they are first asked for."""

    def __init__(self, design: AnyDesign, dual: np.ndarray) -> None:
        self._row = functools.cache(lambda row: design.correlate(dual[row]))

    def __getitem__(self, row: Array) -> np.ndarray:
        return self._row(int(row))


def check_outside(
    problem: Problem, columns: Array, lambdas: Array, residual: Array, dual: Array, knots: Array
) -> Outside:
    """`knots` are a few rows, in order, that span the window."""
    terms, design, xp, lam = problem.terms, problem.design, namespace(dual), lambdas[:, None]
    outside = terms.closure(put(xp.ones(design.shape[1], bool), columns, False))
    if on_host(dual):
        whole, suspects = _find_suspects(problem, outside, lambdas + _TINY, residual, dual, knots)
        if not len(suspects):
            return Outside(whole, np.ones_like(lambdas), np.zeros_like(lambdas))
        terms, design, outside = terms.take(suspects), design.take(suspects), outside[suspects]
        dual_scores = design.correlate(dual)
    else:
        whole = dual_scores = design.correlate(dual)
    scores = dual_scores if dual is residual else design.correlate(residual)
    entry = (terms.entry(dual_scores) * outside).max(axis=1, initial=0)
    violation = terms.violation(lam, xp.zeros_like(scores), scores) * outside
    scale = xp.where(entry > lambdas, lambdas / entry, 1)
    return Outside(whole, scale, abs(violation).max(axis=1, initial=0))


def _find_suspects(
    problem: Problem,
    outside: np.ndarray,
    lambdas: np.ndarray,
    residual: np.ndarray,
    dual: np.ndarray,
    knots: np.ndarray,
) -> tuple[Any, np.ndarray]:
    """The scores by row, and the columns that may want in. Nearly all are far from that.

    The dual points over lambda lie close to the broken line through the knots. On that line no
    score is larger than at a knot, and by Cauchy and Schwarz it is little larger close by.
    """
    design, lam = problem.design, lambdas[:, None]

    def beyond(size: np.ndarray, distance: np.ndarray) -> np.ndarray:
        reach = problem.terms.reach(size + distance * design.norm)
        return np.flatnonzero(outside & ~(reach <= 1))

    apart = 0 * lambdas if dual is residual else problem.fit.size(residual - dual) / lambdas
    few = _FEW_SPARSE_ROWS if design.is_sparse else _FEW_ROWS
    if len(lambdas) > few and not isinstance(problem.terms, GroupTerms):  # the bound is loose there
        lazy = _Scores(design, dual)
        distance = (apart + _off_line(problem, dual / lam, knots)).max()
        size = abs(lazy[knots[-1]]) / lambdas[knots[-1]]
        if len(beyond(size, distance)) <= _FEW_SUSPECTS * len(outside):
            for row in knots[:-1]:
                size = np.maximum(size, abs(lazy[row]) / lambdas[row])
            return lazy, beyond(size, distance)
    scores = design.correlate(dual)
    size = abs(scores)
    size *= 1 / lam
    return scores, beyond(size.max(axis=0), apart.max())


def _off_line(problem: Problem, points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The distance from each point to one nearby on the broken line through the knots."""
    starts = points[knots[:-1], None]
    offsets, legs = points - starts, points[knots[1:], None] - starts
    along = np.vecdot(offsets, legs) / (np.vecdot(legs, legs) + 1e-300)
    offsets -= along.clip(0, 1)[..., None] * legs
    return problem.fit.size(offsets).min(axis=0)
