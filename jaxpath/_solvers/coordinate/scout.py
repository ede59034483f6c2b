"""Guesses that are nearly exact, for a tall logistic or Poisson lasso on the host.

With H a Hessian, q = score(b) + H b hardly depends on b, and the solution at a lambda is that of a
quadratic lasso whose pull at zero is q. So the scout reads the data at a few lambdas only, in
single precision, and interpolates q between them. Nothing rests on it: every guess is then checked.
"""

import bisect
import math
from typing import Any, NamedTuple

import numpy as np

from jaxpath._linalg.dense import Dense
from jaxpath._linalg.design import Design
from jaxpath._linalg.stacked import is_plain
from jaxpath._losses.closed_forms.catalogue import closed_form
from jaxpath._problem.coordinate_terms import CoordinateTerms
from jaxpath._problem.problem import Problem
from jaxpath._solvers.base import Request
from jaxpath._solvers.coordinate.active_set import ActiveSet
from jaxpath._solvers.coordinate.guess import Start
from jaxpath._solvers.coordinate.task import is_lasso

_MAX_ENTRIES = 1 << 27  # of the copy of X
_FINEST = 1e-10  # the tol that single precision can serve
_NEAR = 0.03  # tolerances that may be left at a lambda where the data are read
_FORESEEN = 0.5  # and that a forecast should leave, which sets the stride
_MAX_READINGS = 12  # at one lambda
_MAX_STRIDE = 12
_HESSIANS = 4  # in one stretch
_DRIFT = 2.0  # of a predictor, beyond which its old curvature says little
_FRESH_SHRINKAGE = 0.01  # of the error in the objective, by a step with a new Hessian
_AGEING = 1.5  # of that, at each lambda, until it is measured


class _Reading(NamedTuple):
    """The score at a point near the path. The intercept is the last coefficient."""

    place: float  # the root of lambda, in which paths are about as straight as they get
    coef: np.ndarray
    score: np.ndarray


def send_scout(problem: Problem, request: Request) -> "Scout | None":
    """None unless the problem suits one."""
    design, form = problem.design, problem.fit.form(problem.offset)
    if not (is_plain(design) and form and form.steady and is_lasso(problem.terms)):
        return None
    (n, k), lambdas = design.shape, request.lambdas
    pays = 2 * k <= n <= _MAX_ENTRIES // k and len(lambdas) > _MAX_STRIDE and lambdas[-1] > 0
    return Scout(problem, design, request) if pays else None


class Scout:
    """It works on columns divided by `_unit`, and a column of ones."""

    def __init__(self, problem: Problem, design: Design, request: Request) -> None:
        fit, terms, start = problem.fit, problem.terms, request.start
        self._lambdas, self._position, self._stride = request.lambdas, 0, 1
        self._top = request.top
        self._gap = max(request.goal.tol, _FINEST) * request.goal.excess
        self._unit = unit = np.ldexp(1.0, np.frexp(design.norm)[1])  # so that bounds stay exact
        self._columns = np.empty((design.shape[0], len(unit) + 1), "float32", order="F")
        design.rounded(unit, out=self._columns[:, :-1])
        self._columns[:, -1] = 1
        self._fit: Any = closed_form(fit.loss, *(a.astype("float32") for a in (fit.y, fit.weights)))
        self._offset = problem.offset.astype("float32")
        level = np.inf if problem.intercept else 0
        self._terms = CoordinateTerms(
            np.append(terms.l1 / unit, 0),
            None,
            np.append(terms.lower * unit, -level),
            np.append(terms.upper * unit, level),
        )
        self._margins = np.outer([1, -1], np.full(len(unit) + 1, 1e-3 * self._gap))
        self._radius = float(np.sqrt(np.vecdot(self._columns, self._columns).max()) * 1.01)
        self._found = np.empty((len(self._lambdas), len(unit) + 1))
        self._skipped: list[int] = []
        self._readings = [self._read(start.lam, np.append(start.coef * unit, start.intercept))]
        self._waste, self._shrinkage, self._hessians = 0, _FRESH_SHRINKAGE, 0
        self._renew(self._readings[0].coef)

    def advance(self, most: int) -> Start | None:
        """For the next lambdas, while the curvature stays alike. None if it has lost the way."""
        first, self._hessians = self._position, 0
        end = min(first + most, len(self._lambdas))
        while self._position < end and self._hessians < _HESSIANS:
            *between, row = range(self._position, min(self._position + self._stride, end))
            coef = self._reach(self._lambdas[row], len(between) + 1)
            if coef is None:
                return None
            self._found[row], self._position = coef, row + 1
            self._skipped += between
        self._fill()
        points = self._found[first : self._position]
        # Rounding must not let a column in at the top of the path.
        points[self._lambdas[first : self._position] >= (1 - 1e-6) * self._top.lam] = np.append(
            self._top.coef * self._unit, self._top.intercept
        )
        return Start(points[:, :-1] / self._unit, points[:, -1:].copy(), self._radius)

    def _reach(self, lam: float, stride: int) -> np.ndarray | None:
        """The solution at `lam`, by steps with the Hessian at hand while those are the cheaper."""
        coef, last = self._interpolate(lam, self._readings[-3:]), np.inf
        self._shrinkage *= _AGEING
        for count in range(_MAX_READINGS):
            reading = self._read(lam, coef)
            if not np.isfinite(reading.score).all():
                return None
            if not count:
                self._stiffness = (
                    float(self._fit.hessian_times(self._eta, 1.0).sum()) / self._curvature
                )
            # A Hessian is due when the readings that it would have saved have cost as much.
            self._waste += count > 0 or abs(self._eta - self._hessian_eta).max() > _DRIFT
            better, promise = self._correct(reading, lam)
            if count:
                self._shrinkage = promise / last
            if self._waste > 2 + len(coef) / 12 or promise > last / 2:
                self._renew(coef)
                better, promise = self._correct(reading, lam)
            if not count:
                growth = min((_FORESEEN * self._gap / promise) ** 0.2, 2)
                self._stride = int(min(max(stride * growth + 0.5, 1), _MAX_STRIDE))
            if promise * min(self._shrinkage, 1) < _NEAR * self._gap:
                while self._readings and not self._readings[-1].place < 1.001 * reading.place:
                    self._readings.pop()
                self._readings.append(reading)
                return better
            coef, last = better, promise
        return None

    def _fill(self) -> None:
        """Solve for the skipped lambdas, from the readings on both sides."""
        while self._skipped:
            row = self._skipped.pop()
            lam = self._lambdas[row]
            after = bisect.bisect(self._readings, -(lam**0.5), key=lambda reading: reading.place)
            near = self._readings[max(after - 2, 0) : after + 2]
            self._found[row] = self._interpolate(lam, near)

    def _correct(self, reading: _Reading, lam: float) -> tuple[np.ndarray, float]:
        """A Newton step, and what it promises to gain."""
        better = self._solve(reading.coef, reading.score, lam)
        step = better - reading.coef
        return better, self._stiffness * step.dot(self._vertex.gram.dot(step)) / 2 + 1e-300

    def _interpolate(self, lam: float, readings: list[_Reading]) -> np.ndarray:
        here, (places, coef, score) = -(float(lam) ** 0.5), zip(*readings, strict=True)
        shares = [
            math.prod((here - other) / (own - other) for other in places if other != own)
            for own in places
        ]
        return self._solve(np.dot(shares, coef), np.dot(shares, score), lam)

    def _solve(self, coef: np.ndarray, score: np.ndarray, lam: float) -> np.ndarray:
        pull_at_zero = score / self._stiffness + self._vertex.gram.dot(coef)
        self._vertex.solve(pull_at_zero, float(lam / self._stiffness), self._margins)
        return self._vertex.coef.copy()

    def _read(self, lam: float, coef: np.ndarray) -> _Reading:
        self._eta = self._columns.dot(coef.astype("float32"))
        self._eta += self._offset
        score = self._fit.residual(self._eta).dot(self._columns)
        return _Reading(-(float(lam) ** 0.5), coef, score.astype(float))

    def _renew(self, coef: np.ndarray) -> None:
        """Take the Hessian at the last reading."""
        self._fill()
        weights = self._fit.hessian_times(self._eta, 1.0)
        gram = Dense(self._columns).gram(weights).astype(float)
        gram.flat[:: len(gram) + 1] *= 1 + 1e-5  # rounding must not make it indefinite
        self._vertex = ActiveSet(gram, self._terms, coef, None)
        self._hessian_eta, self._curvature, self._stiffness = self._eta, float(weights.sum()), 1.0
        self._waste, self._shrinkage, self._hessians = 0, _FRESH_SHRINKAGE, self._hessians + 1
