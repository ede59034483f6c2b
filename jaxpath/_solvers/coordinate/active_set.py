"""Exact lasso solves on the host, by an active-set method.

The active coefficients head for their own optimum, and any that meets zero or a bound on the way
leaves. Once they arrive, the column that pulls hardest enters, or several if many want to. The
objective never rises. Each problem starts where the last one ended, so a path costs about one pivot
for each of its knots.

`pivoting` is the same method for traced code. Here a pivot is a dozen calls of NumPy, whose number,
more than their size, sets the speed.
"""

import numpy as np

from jaxpath._linalg.backend import largest, pad, put
from jaxpath._linalg.tableau import MOST_AT_ONCE, Tableau, sound_root
from jaxpath._problem.coordinate_terms import CoordinateTerms
from jaxpath._solvers.coordinate.quadratic import Quadratics, reachable

_LEAVING_FIRST = 2.0**200
_SMALL_PIVOT = 1e-4  # of its column's square
_ROUNDING = 16 * np.finfo(float).eps
_REFINEMENTS = 3
_CROWD = 8  # columns that are worth entering together
_UP_AND_DOWN = np.array([[1.0], [-1.0]])


class ActiveSet:
    """A point and its tableau, which change in place.

    A `target` holds the optimum of the active coefficients, and the pull there of the others. It is
    compared with four `_limits`: the top and bottom of an active coefficient's face, and the pulls
    that move an inactive one up and down. `_gauges` weigh the excess, and are zero for no limit.
    """

    def __init__(
        self, gram: np.ndarray, terms: CoordinateTerms, coef: np.ndarray, tableau: Tableau | None
    ) -> None:
        self.gram, self.terms, self.coef = gram, terms, coef.copy()
        self._root = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
        per_column = terms.l1, terms.lower, terms.upper, 1 / self._root
        self._columns = np.stack(per_column, axis=1)
        self._restart(tableau)

    def replaced(self, gram: np.ndarray, terms: CoordinateTerms, slots: np.ndarray) -> "ActiveSet":
        """On a Gram matrix with new columns in `slots`, none of them active. This one is spent."""
        coef = put(pad(self.coef, (len(gram),)), slots, 0)
        return ActiveSet(gram, terms, coef, self.tableau.replaced(slots, gram[slots]))

    def minimize(self, given: Quadratics) -> np.ndarray:
        solutions, rows = given.coef.copy(), np.flatnonzero(given.pending)
        pull_at_zero, lam = given.pull + given.coef @ self.gram, given.lam[:, 0].tolist()
        allowance = reachable(given.allowance, given.root, solutions)
        for attempt in range(3):
            if not len(rows):
                break
            if attempt == 2:  # the tableau has drifted
                self._restart(None)
            first, last = abs(solutions[rows[[0, -1]]] - self.coef) @ self._root
            margins = allowance[:, None] * _UP_AND_DOWN
            order = rows[::-1] if last < first else rows
            for row in order.repeat(_REFINEMENTS if attempt else 1).tolist():
                self.solve(pull_at_zero[row], lam[row], margins[row], refine=attempt > 0)
                solutions[row] = self.coef
            # Pulls drift in the pivots, so the true ones judge.
            allowance = reachable(given.allowance, given.root, solutions)
            pull = pull_at_zero - solutions @ self.gram
            met = abs(self.terms.violation(given.lam, solutions, pull)) <= allowance
            rows = np.flatnonzero(given.pending & ~met.all(axis=1))
        return solutions

    def _restart(self, tableau: Tableau | None) -> None:
        coef, (l1, lower, upper, gauge) = self.coef, self._columns.T
        if not np.isfinite(coef).all():
            coef[:] = 0
        self.tableau = tableau or Tableau.of(
            self.gram, (coef != 0) & (coef > lower) & (coef < upper)
        )
        active = self.tableau.active
        rising = np.where(active, (coef > 0) | (lower == 0), coef >= 0)
        edges = np.array([np.where(rising, upper, 0), np.where(rising, 0, lower)])
        applies = np.array([*(active & np.isfinite(edges)), coef < upper, coef > lower])
        applies[2:] &= ~active
        self._gauges = applies * np.array([[_LEAVING_FIRST], [-_LEAVING_FIRST], [1], [-1]])
        self._gauges[2:] *= gauge
        self._limits = np.where(applies, np.vstack([edges, np.zeros_like(edges)]), 0)
        # Of the penalty over lambda, going up and down.
        self._slopes = np.where([rising, np.where(active, rising, coef > 0)], l1, -l1)

    def solve(
        self, pull_at_zero: np.ndarray, lam: float, margins: np.ndarray, *, refine: bool = False
    ) -> None:
        """With `refine`, only the change from the last solution has the tableau's rounding."""
        tableau, limits, gauges, coef = self.tableau, self._limits, self._gauges, self.coef
        active, k, slopes = tableau.active, len(coef), lam * self._slopes
        np.add(slopes, margins, out=limits[2:])
        if refine:
            pull = pull_at_zero - self.gram.dot(coef)
            target = np.where(active, coef, pull) - tableau.times((pull - slopes[0]) * active)
        else:
            target, known = pull_at_zero.copy(), coef.copy()
            np.putmask(target, active, 0.0)
            np.putmask(known, active, pull_at_zero - slopes[0])
            target -= tableau.times(known)
        now, spanned = coef, []  # `now` is where the active coefficients have got to
        crowded = True
        for _ in range(20 * k + 100):
            excess = target - limits
            excess *= gauges
            worst = int(excess.argmax())
            if not excess.item(worst) > 0:
                now = target
                break
            kind, index = divmod(worst, k)
            if kind < 2:
                now, index, edge = self._first_edge(now, target, excess)
                self._leave(index, edge, target, lam, margins)
                continue
            crowded = crowded and int(np.count_nonzero(excess[2:] > 0)) >= _CROWD
            if crowded and (moved := self._enter_together(target, excess[2:], lam)):
                now, target = moved
                continue
            crowded = False
            column, slope = tableau.column(index), self._slopes.item(kind - 2, index)
            small = column.item(index) < _SMALL_PIVOT * self._root.item(index) ** 2
            column = self._refined(index, column) if small else column
            curvature, violation = column.item(index), target.item(index) - lam * slope
            start = coef.item(index)
            rising = start > 0 if start else kind == 2
            if small and curvature <= (floor := self._noise(index, column)):
                now = target.copy()
                if not self._slide(index, rising, violation / floor, column, target, lam, margins):
                    gauges[2:, index] = 0
                    spanned.append(index)
                now = np.where(active, target, now)
                continue
            now, target = target, target - violation / curvature * column
            now[index], target[index] = start, start + violation / curvature
            tableau.pivot(index, column)
            self._free(index, rising)
        np.putmask(coef, active, now)
        for index in spanned:
            self._hold(index, coef[index], lam, margins)

    def _enter_together(
        self, target: np.ndarray, excess: np.ndarray, lam: float
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Of the columns that pull hardest, those that keep their direction when all move.

        It returns the point and its new target, unless they are nearly dependent.
        """
        sides, indices = (excess > 0).nonzero()
        if len(indices) > MOST_AT_ONCE:
            hardest = largest(excess[sides, indices], MOST_AT_ONCE)
            sides, indices = sides[hardest], indices[hardest]
        columns = self.tableau.column(indices)
        violation = target[indices] - lam * self._slopes[sides, indices]
        kept, block = np.arange(len(indices)), columns[:, indices]
        if (root := sound_root(block, _SMALL_PIVOT**0.5 * self._root[indices])) is None:
            return None
        while not (agrees := (step := np.linalg.solve(block, violation)) * violation > 0).all():
            kept, block, violation = kept[agrees], block[agrees][:, agrees], violation[agrees]
        if len(kept) < len(indices):
            indices, columns, root = indices[kept], columns[kept], np.linalg.cholesky(block)
        if not len(kept):
            return None
        start, new = self.coef[indices], target - step @ columns
        target[indices], new[indices] = start, start + step
        self.tableau.enter(indices, columns, root)
        rising = np.where(start != 0, start, step) > 0
        for index, rises in zip(indices.tolist(), rising.tolist(), strict=True):
            self._free(index, rises)
        return target, new

    def _first_edge(
        self, now: np.ndarray, target: np.ndarray, excess: np.ndarray
    ) -> tuple[np.ndarray, int, float]:
        """The point where the way to the target first meets an edge, who meets it, and where."""
        sides, crossing = (excess[:2] > 0).nonzero()
        edges, step = self._limits[sides, crossing], target - now
        shares = (edges - now[crossing]) / step[crossing]
        first = shares.argmin()
        return now + max(0.0, shares[first]) * step, int(crossing[first]), edges.item(first)

    def _leave(
        self, index: int, edge: float, target: np.ndarray, lam: float, margins: np.ndarray
    ) -> None:
        column = self.tableau.column(index)
        force = (target[index] - edge) / column[index]
        target -= force * column
        target[index] = lam * self._slopes[0, index] - force
        self.tableau.pivot(index, column)
        self._hold(index, edge, lam, margins)

    def _refined(self, index: int, column: np.ndarray) -> np.ndarray:
        """An inactive column without the tableau's drift, which could pass for curvature."""
        active = self.tableau.active
        push = self.gram.dot(put(-column * active, index, 1))
        return np.where(active, column, push) - self.tableau.times(push * active)

    def _noise(self, index: int, column: np.ndarray) -> float:
        """What rounding can leave of the square of a column that the active ones span."""
        shares = column * self._root * self.tableau.active
        return _ROUNDING * (self._root[index] ** 2 + shares @ shares)

    def _slide(
        self,
        index: int,
        rising: bool,
        reach: float,
        column: np.ndarray,
        target: np.ndarray,
        lam: float,
        margins: np.ndarray,
    ) -> bool:
        """A spanned column moves at no cost in fit, until it or an active one meets an edge."""
        _, lower, upper, _ = self._columns[index]
        start, active = self.coef[index], self.tableau.active
        end = np.clip(start + reach, *((0, upper) if rising else (lower, 0)))
        far = target - (end - start) * column * active
        excess = (far - self._limits) * self._gauges
        if not (excess[:2] > 0).any():
            if end != start + reach:
                target[:] = far
                self._hold(index, end, lam, margins)
            return end != start + reach
        there, blocker, edge = self._first_edge(target, far, excess)
        share = (edge - target[blocker]) / (far[blocker] - target[blocker])
        target[:] = there
        self._hold(index, start + max(0.0, share) * (end - start), lam, margins)
        self._leave(blocker, edge, target, lam, margins)
        return True

    def _free(self, index: int, rising: bool) -> None:
        l1, lower, upper, _ = self._columns[index].tolist()
        top, bottom = (upper, 0.0) if rising else (0.0, lower)
        capped, floored = top < np.inf, bottom > -np.inf
        self._gauges[:, index] = capped * _LEAVING_FIRST, floored * -_LEAVING_FIRST, 0.0, 0.0
        self._limits[:2, index] = top if capped else 0.0, bottom if floored else 0.0
        self._slopes[:, index] = l1 if rising else -l1

    def _hold(self, index: int, value: float, lam: float, margins: np.ndarray) -> None:
        l1, lower, upper, gauge = self._columns[index].tolist()
        up, down = l1 if value >= 0 else -l1, l1 if value > 0 else -l1
        self.coef[index], margin = value, margins.item(0, index)
        self._gauges[:, index] = 0.0, 0.0, gauge * (value < upper), -gauge * (value > lower)
        self._limits[2:, index] = lam * up + margin, lam * down - margin
        self._slopes[:, index] = up, down
