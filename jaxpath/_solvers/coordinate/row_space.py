"""Ridge on wide data, as a problem with one column for each row.

The solution lies in the span of the rows, so it depends only on K = Z inv(D) Z', where D holds the
penalty's factors. Any R with R R' = K can stand in for Z, under a plain ridge. docs/certificates.md
shows why the gap carries over.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpath._design.dense import Dense
from jaxpath._design.design import Design
from jaxpath._design.stacked import join_responses, split_responses, stack
from jaxpath._design.standardize import standardize
from jaxpath._linalg.cholesky import inverse_root
from jaxpath._problem.certificate import ROUNDING, Goal
from jaxpath._problem.coefficients import Coefficients
from jaxpath._problem.problem import Point, Problem
from jaxpath._runtime.backend import WINDOW, epsilon, pad
from jaxpath._runtime.chunks import in_chunks
from jaxpath._solvers.base import Equivalent, Request, Solution

_LEAST_SHRINKAGE = 1.5  # columns for each one that stands in, which repay the factorisation
_MOST_ROWS = 4096  # whose factorisation takes a few seconds
_THIN = 16  # entries of R for each stored one of a sparse X, from which X is cheaper to read
_SHARE_OF_TOL = 0.5  # the rest is for the rounding of K


class _RowSpace(NamedTuple):
    """The reduced problem has the free columns of Z, and then those of R."""

    design: Design  # Z, for one response
    softness: np.ndarray  # (p,) inv(D); zero for free and excluded columns
    free: np.ndarray  # positions
    inverse: np.ndarray  # of R
    reduced: Problem

    def reduce(self, coef: np.ndarray) -> np.ndarray:
        """The coefficients that give the same predictors, for each row of `coef`."""
        coef = self._by_response(coef)
        fits = self.design.times(coef * (self.softness > 0))[:, : len(self.inverse)]
        return self._flat(np.hstack([coef[:, self.free], fits @ self.inverse.T]))

    def lift(self, coef: np.ndarray) -> np.ndarray:
        """The inverse of `reduce`."""
        free, rest = np.split(self._by_response(coef), [len(self.free)], axis=1)
        rows = pad(rest @ self.inverse, (len(rest), self.design.shape[0]))
        whole = self.design.correlate(rows)
        whole *= self.softness
        whole[:, self.free] = free
        return self._flat(whole)

    def _by_response(self, coef: np.ndarray) -> np.ndarray:
        return split_responses(coef, self.reduced.design.responses)

    def _flat(self, coef: np.ndarray) -> np.ndarray:
        return join_responses(coef, self.reduced.design.responses)


def solve_in_row_space(
    solve: Callable[[Problem, Request], Solution], problem: Problem, request: Request
) -> Solution | None:
    """For a concrete problem. None unless it is a wide ridge, and the answers hold for it."""
    space = _row_space(problem) if request.lambdas.min() > 0 else None
    if space is None:
        return None
    goal, reduced = request.goal, space.reduced
    start, top = _reduced_points(space, request.start, request.top)
    finer = goal._replace(tol=_SHARE_OF_TOL * goal.tol)
    found = solve(reduced, request._replace(start=start, top=top, goal=finer))
    lambdas, few, summary = found.lambdas, found.coef.dense(), found.summary

    def judge(points: tuple) -> tuple:
        coef = space.lift(points[1])
        return coef, *_measure(problem, points[0], coef, points[2])

    coef, loss, cost, kkt = in_chunks(
        judge, (lambdas, few, summary.intercept), min(WINDOW, len(few))
    )
    rise = np.maximum(loss + cost - summary.loss - reduced.terms.cost(lambdas, few), 0)
    gap = summary.gap + rise
    if not (summary.converged & _is_accepted(goal, gap, kkt)).all():
        return None
    summary = summary._replace(loss=loss, gap=gap, kkt=kkt)
    whole = Coefficients(coef, np.arange(coef.shape[1]), coef.shape[1])
    equivalent = found.equivalent or Equivalent(reduced, found.coef)
    return Solution(lambdas, whole, summary, equivalent=equivalent)


def _row_space(problem: Problem) -> _RowSpace | None:
    terms, design, m = problem.terms, problem.design.features, problem.design.responses
    if design is None or not terms.is_piecewise_quadratic or terms.is_lasso:
        return None
    (n, p), excluded = design.matrix.shape, terms.lower == terms.upper
    factors = np.where(excluded, np.inf, terms.l2).reshape(p, m)
    if not ((terms.smooth_at(1.0) | excluded).all() and (factors == factors[:, :1]).all()):
        return None
    free, softness = np.flatnonzero(factors[:, 0] == 0), 1 / factors[:, 0]
    softness[free] = 0
    if _LEAST_SHRINKAGE * (n + len(free)) > p or n > _MOST_ROWS or n * n > _THIN * design.stored:
        return None
    root, inverse = _factor(design, softness)
    if not np.isfinite(inverse).all():
        return None
    columns = np.hstack([design.take(free).toarray()[:n], root]) if len(free) else root
    small = standardize(Dense(columns), problem.fit.weights[:n], center=False, scale=False).design
    stacked = stack(small._replace(averaging=0 * design.averaging), m)
    ridge = (np.arange(columns.shape[1]) >= len(free)).repeat(m).astype(float)
    unbounded = np.full_like(ridge, np.inf)
    plain = dataclasses.replace(terms, l1=0 * ridge, l2=ridge, lower=-unbounded, upper=unbounded)
    reduced = problem._replace(design=stacked, terms=plain)
    return _RowSpace(design, softness, free, inverse, reduced)


def _factor(design: Design, softness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R and its inverse, for a K that is raised by more than its rounding error."""
    n = design.matrix.shape[0]
    gram = design.row_gram(softness)[:n, :n]
    uncentred = gram.trace() + n * softness @ (design.center / design.scale) ** 2
    gram[np.diag_indices(n)] += ROUNDING * epsilon(gram) * uncentred
    try:
        return np.linalg.cholesky(gram), inverse_root(gram)
    except np.linalg.LinAlgError:
        return gram, np.nan * gram


def _reduced_points(space: _RowSpace, *points: Point) -> list[Point]:
    coef = space.reduce(np.stack([point.coef for point in points]))
    rows, score, _ = space.reduced.read(coef, np.stack([point.intercept for point in points]))
    return [
        point._replace(coef=coef[row], loss=rows.loss[row], score=score[row])
        for row, point in enumerate(points)
    ]


def _measure(
    problem: Problem, lambdas: np.ndarray, coef: np.ndarray, intercept: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The loss, the penalty's cost and the KKT residual."""
    terms, (rows, score, total) = problem.terms, problem.read(coef, intercept)
    violation = abs(terms.violation(lambdas[:, None], coef, score)).max(axis=1)
    return rows.loss, terms.cost(lambdas, coef), np.maximum(violation, abs(total).max(axis=1))


def _is_accepted(goal: Goal, gap: np.ndarray, kkt: np.ndarray) -> np.ndarray:
    if not goal.by_gap:
        return kkt <= goal.kkt
    return goal.accepts_gap(gap, 0 * gap) & (kkt <= goal.kkt_beside_gap)
