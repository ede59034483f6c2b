"""Exact solves of small elastic nets on the host, by exchanging many active columns at a time.

The ridge differs from row to row, so each step solves every row afresh on its own active set. Then
all coefficients that crossed zero or a bound leave, and all that pull too hard enter. That takes a
few steps and compiles nothing. Rows that do not settle are left to `descent`.
"""

import contextlib

import numpy as np

from jaxpath._linalg.masked import solve_on
from jaxpath._solvers.coordinate.quadratic import Quadratics, reachable

_BOLD_STEPS = 6  # after which one column changes at a time, and the objective cannot rise
_MAX_STEPS = 100
_ROWS = 16


def exchange(gram: np.ndarray, given: Quadratics) -> Quadratics:
    """The problems, with the rows that were solved moved there and no longer pending."""
    coef, pending, queue = given.coef.copy(), given.pending.copy(), np.flatnonzero(given.pending)
    with contextlib.suppress(np.linalg.LinAlgError):
        for first in range(0, len(queue), _ROWS):
            rows = queue[first : first + _ROWS]
            # After the first rows, the last solution is a better start than a guess from far away.
            start = coef[queue[[first - 1] * len(rows)] if first else rows]
            _settle(gram, given, rows, start, coef, pending)
    return given._replace(coef=coef, pending=pending)


def _settle(
    gram: np.ndarray,
    given: Quadratics,
    rows: np.ndarray,
    coef: np.ndarray,
    solutions: np.ndarray,
    pending: np.ndarray,
) -> None:
    """Writes the rows that it solves into `solutions`, and strikes them from `pending`."""
    terms, arrived = given.terms, np.ones((len(rows), 1), bool)
    for count in range(_MAX_STEPS):
        lam, pull = given.lam[rows], given.pull[rows] - (coef - given.coef[rows]) @ gram
        violation = terms.violation(lam, coef, pull)
        wrong = ~(abs(violation) <= reachable(given.allowance[rows], given.root, coef))
        left = wrong.any(axis=1)
        solutions[rows[~left]], pending[rows[~left]] = coef[~left], False
        if not left.any():
            return
        rows, lam, coef, violation, wrong, arrived = (
            values[left] for values in (rows, lam, coef, violation, wrong, arrived)
        )
        inside = (coef != 0) & (coef > terms.lower) & (coef < terms.upper)
        entering = wrong & ~inside & arrived
        if count >= _BOLD_STEPS:
            urgency = abs(violation) * entering / (given.root + (given.root == 0))
            entering &= np.arange(len(gram)) == urgency.argmax(axis=1, keepdims=True)
        step = solve_on(gram, inside | entering, violation, lam * terms.l2)
        end = terms.confine(lam, coef + step, np.where(coef == 0, violation, coef))
        crossed = end != coef + step
        arrived = ~crossed.any(axis=1, keepdims=True)
        if count >= _BOLD_STEPS:
            share = np.where(crossed, (end - coef) / step, 1)
            least = share.min(axis=1, keepdims=True)
            end = np.where(share == least, end, coef + least * step)
        coef = end
