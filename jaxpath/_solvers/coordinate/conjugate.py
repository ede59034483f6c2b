"""A large sparse lasso or elastic net on the host, by projected conjugate gradients.

In a cycle each coefficient keeps to one side of zero, where the objective is quadratic. One that
meets zero or a bound stops there, and the search goes on without a restart. A cycle works on the
change from its start, for which single precision is enough.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpath._linalg.backend import Array
from jaxpath._linalg.hessian import Hessian
from jaxpath._linalg.stacked import AnyDesign
from jaxpath._problem.coordinate_terms import CoordinateTerms
from jaxpath._solvers.coordinate.quadratic import Distance, Quadratics

_FIRST_STEPS = 12  # after which it shows how exact a solve must be
_STEPS = 400
_NEAR = 0.98  # of the way to entering
_DEEPEST = 1e-5  # fall of the violations in one cycle
_CHECK = 4  # steps
_DAMPING = 1e-6  # above the rounding of a product, so that a step along a flat line is finite


def conjugate_gradients(
    design: AnyDesign, hessian: Hessian, given: Quadratics, cycles: Array, distance: Distance
) -> Quadratics:
    """The problems, moved as far as they got. Those that were solved are no longer pending."""
    coef, pull, terms = given.coef.copy(), given.pull.copy(), given.terms
    power = 1 if terms.l2 is None else 0.5  # with a ridge, the gap goes with a violation's square
    for cycle in range(cycles + 1):
        left = distance(coef, pull)
        rows = np.flatnonzero(pending := given.pending & (left > 1))
        if not len(rows) or cycle == cycles:
            break
        near = (coef[rows] != 0) | (terms.entry(pull[rows]) > _NEAR * given.lam[rows])
        columns = np.flatnonzero(near.any(axis=0) | terms.always_active)
        block, part = np.ix_(rows, columns), terms.take(columns)
        unit = (hessian.diagonal[columns] + given.lam[rows].mean() * part.ridge) ** -0.5
        times = _product(design, hessian, columns, unit)
        fall = np.maximum(0.5 / left[rows] ** power, _DEEPEST)
        steps = _STEPS if cycle else _FIRST_STEPS
        face = _Face.at(part, given.lam[rows], coef[block], pull[block], unit)
        coef[block] = face.moved(_search(times, face.search(), fall, steps))
        pull[rows] = given.pull[rows] - hessian.times(design, coef[rows] - given.coef[rows])
    return given._replace(coef=coef, pull=pull, pending=pending)


class _Face(NamedTuple):
    """Where the objective is quadratic, in units that make its diagonal and largest slope 1."""

    start: np.ndarray
    low: np.ndarray
    high: np.ndarray
    slope: np.ndarray
    ridge: np.ndarray
    unit: np.ndarray

    @staticmethod
    def at(
        terms: CoordinateTerms,
        lam: np.ndarray,
        coef: np.ndarray,
        pull: np.ndarray,
        unit: np.ndarray,
    ) -> "_Face":
        side = np.sign(np.where(coef != 0, coef, pull))
        low, high = terms.face(lam, side)
        ridge = lam * terms.ridge
        slope = (pull - lam * terms.l1 * side - ridge * coef) * unit
        moves = np.where(slope > 0, coef < high, coef > low)
        size = abs(slope * moves).max(axis=1, keepdims=True) + 1e-300
        return _Face(coef, low, high, slope / size, ridge * unit * unit, unit * size)

    def search(self) -> "_Search":
        change, direction, last = np.zeros((3, *self.slope.shape), "float32")
        slope = self.slope.clip(-1e30, 1e30).astype("float32")
        floor, ceiling = self._room(self.low), self._room(self.high)
        return _Search(change, slope, floor, ceiling, direction, last, self.ridge.astype("float32"))

    def moved(self, change: np.ndarray) -> np.ndarray:
        """Whatever has met an edge lies exactly on it."""
        coef = np.clip(self.start + change * self.unit, self.low, self.high)
        coef = np.where(change <= self._room(self.low), self.low, coef)
        return np.where(change >= self._room(self.high), self.high, coef)

    def _room(self, edge: np.ndarray) -> np.ndarray:
        return ((edge - self.start) / self.unit).astype("float32")


def _product(
    design: AnyDesign, hessian: Hessian, columns: np.ndarray, unit: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """With the Hessian of those columns, each multiplied by its `unit`, in single precision."""
    part = hessian.take(columns)
    if part.sparse_gram is not None:
        return part.sparse_gram.rounded(unit).times
    some = design.take(columns)
    return lambda step: (part.times(some, step * unit) * unit).astype("float32")


class _Search(NamedTuple):
    """Each has a row for each problem, and changes in place."""

    change: np.ndarray
    slope: np.ndarray  # minus the gradient
    floor: np.ndarray
    ceiling: np.ndarray
    direction: np.ndarray
    last: np.ndarray  # the last slope, without the parts that pressed on an edge
    ridge: np.ndarray


def _search(
    times: Callable[[np.ndarray], np.ndarray], now: _Search, enough: np.ndarray, steps: int
) -> np.ndarray:
    """The change that leaves no slope above `enough`."""
    result, rows = np.empty_like(now.change), np.arange(len(enough))
    for step in range(1, steps + 1):
        now = _step(times, now)
        if step % _CHECK == 0 and not (far := abs(now.last).max(axis=1) > enough[rows]).all():
            result[rows] = now.change
            now, rows = _Search._make(part[far] for part in now), rows[far]
            if not len(rows):
                break
    result[rows] = now.change
    return result


def _step(times: Callable[[np.ndarray], np.ndarray], now: _Search) -> _Search:
    change, slope, floor, ceiling, direction, last, ridge = now
    rising = slope > 0
    free = slope * ((rising & (change < ceiling)) | (~rising & (change > floor)))
    memory = _ratio(np.vecdot(free, free) - np.vecdot(free, last), np.vecdot(last, last))
    direction *= memory
    direction += free
    bend, rate = times(direction) + ridge * direction, np.vecdot(slope, direction)
    length = _ratio(rate, np.vecdot(direction, bend) + _DAMPING * np.vecdot(direction, direction))
    change += length * direction
    slope -= length * bend
    rows = np.flatnonzero(((change < floor) | (change > ceiling)).any(axis=1))
    if len(rows):
        _stop_at_edges(times, now, rows, bend, length[:, 0] * rate / 2, length)
    return now._replace(last=free)


def _stop_at_edges(
    times: Callable[[np.ndarray], np.ndarray],
    now: _Search,
    rows: np.ndarray,
    bend: np.ndarray,
    gain: np.ndarray,
    length: np.ndarray,
) -> None:
    """Bring back what a step took too far. If that undoes its gain, end it at the first edge."""
    change, slope, floor, ceiling, direction = (part[rows] for part in now[:5])
    inside = np.minimum(np.maximum(change, floor), ceiling)
    back = inside - change
    push = times(back) + now.ridge[rows] * back
    spoilt = gain[rows] + np.vecdot(back, slope) - np.vecdot(back, push) / 2 <= 0
    now.change[rows], now.slope[rows] = inside, slope - push
    now.direction[rows] = direction * (back == 0)
    for at in np.flatnonzero(spoilt):
        row, crossed = rows[at], np.flatnonzero(back[at])
        excess = -back[at, crossed] / direction[at, crossed]
        first, undone = crossed[excess.argmax()], min(excess.max(), length[row, 0])
        now.change[row] = np.clip(change[at] - undone * direction[at], floor[at], ceiling[at])
        now.slope[row] = slope[at] + undone * bend[row]
        now.change[row, first], now.direction[row] = inside[at, first], 0


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """As a column; zero unless both are positive."""
    return np.where((above > 0) & (below > 0), above / below, 0)[:, None]
