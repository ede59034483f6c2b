"""Exact elastic-net solves on the host, by exchanging many active columns at a time.

Each step solves every row on its own active set. Then all coefficients that crossed zero or a bound
leave, and those that pull hardest enter. That takes a few steps, each a few matrix products, and
compiles nothing. It can cycle, or meet dependent columns; those rows are left to a kernel.
"""

from typing import NamedTuple

import numpy as np

from jaxpath._linalg.backend import Array, clip
from jaxpath._linalg.tableau import Tableau
from jaxpath._solvers.coordinate.quadratic import Quadratics, reachable

_SHARED_STEPS = 11  # after which only the first row goes on, and the rest will start from it
_MAX_STEPS = 100
_TRIES = 3
_ROWS = 12  # at a time, when there are many
_MANY_ROWS = 40
_SHARE_OF_ROOM = 0.25  # of the rank that is still unused, what one step may fill
_BOLD_STEPS = 6  # after which entries are rationed, so that correlated columns cannot cycle


class _Rows(NamedTuple):
    """The rows that are not yet solved."""

    number: np.ndarray
    lam: np.ndarray
    allowance: np.ndarray
    coef: np.ndarray
    pull: np.ndarray
    held: np.ndarray  # where each coefficient goes if it is not active
    active: np.ndarray
    slope: np.ndarray  # of the penalty's l1 part, where active

    def take(self, rows: Array) -> "_Rows":
        index = rows.nonzero()[0]
        return _Rows._make([values.take(index, axis=0) for values in self])


def exchange(
    gram: Array, tableau: Tableau, given: Quadratics, rank: int
) -> tuple[Quadratics, Tableau]:
    """The problems, with the rows that were solved moved there and no longer pending."""
    coef, pending = given.coef.copy(), given.pending.copy()
    size = _ROWS if pending.sum() > _MANY_ROWS else _MANY_ROWS
    while pending.any():
        part = np.flatnonzero(pending)[:size]
        # After the first try, the last solution is a better start than a guess from far away.
        done = np.flatnonzero(given.pending[: part[0]])
        if len(done):
            coef[part] = coef[done[-1]]
        solved, tableau = _solve(gram, tableau, given, rank, part, coef)
        pending[solved] = False
        if pending[part[0]]:
            break
    coef[pending] = given.coef[pending]
    return given._replace(coef=coef, pending=pending), tableau


def _solve(
    gram: np.ndarray,
    tableau: Tableau,
    given: Quadratics,
    rank: int,
    index: np.ndarray,
    coef: np.ndarray,
) -> tuple[list[int], Tableau]:
    """Those rows of `index` that it solves, from `coef` and into it."""
    rows, solved = _start(gram, given, index, coef[index]), []
    most = np.full(len(index), rank)
    kept = _strongest(rows.active, abs(rows.coef) * given.root, most)  # a guess may have too many
    rows = rows._replace(active=kept, held=np.where(rows.active & ~kept, 0, rows.held))
    for _ in range(_TRIES):
        index, tableau = _walk(tableau, given, rows, rank, coef)
        # Pulls drift in the steps, so the true ones judge, and start another try if they must.
        rows = _start(gram, given, index, coef[index])
        wrong = _judge(given, rows)[1].any(axis=1)
        solved += index[~wrong].tolist()
        if not wrong.any():
            break
        rows = rows.take(wrong)
    return solved, tableau


def _start(gram: np.ndarray, given: Quadratics, index: np.ndarray, coef: np.ndarray) -> _Rows:
    terms, lam, change = given.terms, given.lam[index], coef - given.coef[index]
    pull = given.pull[index] - change @ gram if change.any() else given.pull[index]
    inside = (coef != 0) & (coef > terms.lower) & (coef < terms.upper)
    slope = lam * terms.l1 * np.sign(coef)
    return _Rows(index, lam, given.allowance[index], coef, pull, coef, inside, slope)


def _judge(given: Quadratics, rows: _Rows) -> tuple[np.ndarray, np.ndarray]:
    """The violations, and which of them are too large."""
    violation = given.terms.violation(rows.lam, rows.coef, rows.pull)
    return violation, abs(violation) > reachable(rows.allowance, given.root, rows.coef)


def _walk(
    tableau: Tableau, given: Quadratics, rows: _Rows, rank: int, solutions: np.ndarray
) -> tuple[np.ndarray, Tableau]:
    """The rows that come to rest, whose coefficients are written into `solutions`."""
    rested, leader = np.zeros(len(solutions), bool), rows.number[0]
    for count in range(_MAX_STEPS):
        if given.terms.l2 is None:  # a ridge differs from row to row, so they share no inverse
            tableau = _centred(tableau, rows.active)
        rows, moving = _step(tableau, given, rows, rank, count)
        if not moving.all():
            sound = ~moving & np.isfinite(rows.coef.sum(axis=1))
            solutions[rows.number[sound]], rested[rows.number[sound]] = rows.coef[sound], True
        if count + 1 >= _SHARED_STEPS:
            moving &= rows.number == leader
        if not moving.any():
            break
        rows = rows if moving.all() else rows.take(moving)
    return rested.nonzero()[0], tableau


def _centred(tableau: Tableau, active: np.ndarray) -> Tableau:
    """Moved to the middle row's active set, if the rows' own solves would cost more than that."""
    middle = active[len(active) // 2]
    distance = np.count_nonzero(middle != tableau.active)
    far = distance > 8 and 3 * len(active) * distance**2 > len(middle) ** 2
    return tableau.toward(middle) if far else tableau


def _step(
    tableau: Tableau, given: Quadratics, last: _Rows, rank: int, count: int
) -> tuple[_Rows, np.ndarray]:
    """The rows with their next active sets, and which of those have changed."""
    terms, active = given.terms, last.active
    ridge = None if terms.l2 is None else last.lam * terms.l2
    descent = last.pull - (last.slope if ridge is None else last.slope + ridge * last.coef)
    step, product = tableau.solve(active, np.where(active, descent, last.held - last.coef), ridge)
    coef = np.where(active, last.coef + step, last.held)
    held = terms.within_bounds(np.where(coef * last.slope < 0, 0, coef))
    pull = last.pull - product
    new = last._replace(
        coef=coef, pull=np.where(active, last.slope, pull) if ridge is None else pull
    )
    leaving = abs(held - coef) > 0
    if count >= _SHARED_STEPS:
        held, leaving = _first_edge(last.held, coef, held)
    new, entering = _admit(given, new._replace(held=held), rank, count, leaving)
    if new.active.sum(axis=1).max() > rank:
        new = _make_room(tableau, new, active, rank)
    return new, (entering | leaving).any(axis=1)


def _first_edge(start: np.ndarray, end: np.ndarray, held: np.ndarray) -> tuple[Array, Array]:
    """The point where a step first meets an edge, and who meets it. Such steps cannot cycle."""
    crossed = abs(held - end) > 0
    share = np.where(crossed, (held - start) / (end - start), 1)
    first = share.min(axis=1, keepdims=True)
    leaving = crossed & (share == first)
    return np.where(leaving | (first == 1), held, start + first * (end - start)), leaving


def _make_room(tableau: Tableau, rows: _Rows, before: np.ndarray, rank: int) -> _Rows:
    """Where the active columns already span all others, an entry drives one of them to zero."""
    full = (rows.active.sum(axis=1) > rank)[:, None]
    push, _ = tableau.solve(before, np.sign(rows.slope) * (rows.active & ~before))
    speed = np.where(before, -push / rows.coef, -np.inf)
    first = full & (speed == speed.max(axis=1, keepdims=True))
    return rows._replace(active=rows.active & ~first, held=np.where(first, 0, rows.held))


def _admit(
    given: Quadratics, rows: _Rows, rank: int, count: int, leaving: np.ndarray
) -> tuple[_Rows, np.ndarray]:
    """The rows with new active sets, and all the columns that wanted in."""
    violation, wrong = _judge(given, rows)
    wanting, staying = wrong & ~rows.active, rows.active & ~leaving
    if not wanting.any():
        return rows._replace(active=staying), wanting
    room = np.maximum(_SHARE_OF_ROOM * (rank - staying.sum(axis=1)), 1)
    if count >= _BOLD_STEPS:
        room = np.minimum(room, ~leaving.any(axis=1) * max(_SHARED_STEPS - count, 1))
    entering = _strongest(wanting, abs(violation) / given.root, room.astype(int))
    side = np.where(rows.coef == 0, violation, rows.coef)
    slope = np.where(entering, np.copysign(rows.lam * given.terms.l1, side), rows.slope)
    return rows._replace(active=staying | entering, slope=slope), wanting


def _strongest(mask: np.ndarray, strength: np.ndarray, most: np.ndarray) -> np.ndarray:
    """The mask, cut down to at most so many entries in each row."""
    if (mask.sum(axis=1) <= most).all():
        return mask
    strength = strength * mask
    ranked = np.sort(strength, axis=1)[np.arange(len(mask)), -clip(most, 1, mask.shape[1])]
    return mask & (strength >= ranked[:, None]) & (most > 0)[:, None]
