"""A fast first try for the plain group lasso on the host. Rows that fail are left as they were."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxpath._linalg.backend import on_host, row_dot
from jaxpath._linalg.design import Design
from jaxpath._linalg.hessian import Hessian
from jaxpath._problem.certificate import Goal
from jaxpath._problem.group_terms import GroupTerms
from jaxpath._solvers.coordinate.lengths import Iterate, iterate_lengths
from jaxpath._solvers.coordinate.quadratic import Distance, Quadratics

_MAX_GROUPS = 256
_SHARE_OF_GAP = 0.7  # the rest is for the rounding of single precision


def suits_lengths(terms: Any, lam: np.ndarray) -> bool:
    plain = on_host(lam) and isinstance(terms, GroupTerms) and terms.q == 2 and terms.l1 is None
    return plain and terms.groups.count <= _MAX_GROUPS and (lam * terms.weight > 0).all()


def solve_exactly(factor: np.ndarray, given: Quadratics, distance: Distance) -> Quadratics:
    """The problems, with the rows that were solved moved there and no longer pending."""
    coef, pull, rows = given.coef.copy(), given.pull.copy(), _moving(given)
    unit, force = _units(given)
    factor, near, left = factor * ((given.terms.upper > 0) / unit), 1e-6, np.full(len(rows), np.inf)
    for now in _iterates(factor, given, given.coef, rows):
        if not now.error > near:  # the true distance costs a step, so it is read only if it may do
            coef[rows] = now.coef * (force / unit / unit)
            pull[rows] = (now.pull - now.mismatch @ factor) * force
            left = distance(coef, pull)
            if not left[rows].max() > 1:
                break
            near = now.error / left[rows].max() * 3
    solved = rows & (left <= 1)
    coef[~solved], pull[~solved] = given.coef[~solved], given.pull[~solved]
    return given._replace(coef=coef, pull=pull, pending=given.pending & ~solved)


def solve_with_slip(
    design: Design, hessian: Hessian, given: Quadratics, guess: np.ndarray, goal: Goal
) -> tuple[np.ndarray, np.ndarray] | None:
    """For squared loss: coefficients, and the slip from their residual to a dual point.

    The gap is of second order in the slip, so this needs fewer steps than an exact solve, and only
    single precision.
    """
    (unit, force), root, rows = _units(given), hessian.metric.diagonal**0.5, _moving(given)
    factor = design.rounded(np.where(given.terms.upper > 0, unit, np.inf))
    factor *= root.astype("float32")[:, None]
    radius, price = given.lam[rows] * given.terms.weight / force, (force / unit) ** 2
    for now in _iterates(factor, given, guess, rows):
        scale = np.minimum((radius / now.size).min(axis=1), 1)
        gap = price * row_dot(now.t * now.size, radius - scale[:, None] * now.size)
        loss_gap = price * row_dot(now.mismatch, now.mismatch) / 2
        gap += (loss_gap**0.5 + (1 - scale) * goal.excess**0.5) ** 2
        if (gap <= _SHARE_OF_GAP * goal.gap).all():
            coef, slip = guess.copy(), np.zeros((len(rows), len(root)))
            coef[rows] = now.coef * (force / unit / unit)
            slip[rows] = now.mismatch * root * (force / unit)
            slip -= design.totals(slip) @ hessian.inverse_total * hessian.metric.diagonal
            return coef, slip
    return None


def _moving(given: Quadratics) -> np.ndarray:
    """Rounding must not move the top of a path, where zero is exact."""
    if given.coef[0].any():
        return given.pending
    above = given.terms.lambda_max(given.pull) <= (1 + 1e-12) * given.lam[:, 0]
    return given.pending & (given.coef.any(axis=1) | ~above)


def _units(given: Quadratics) -> tuple[float, float]:
    """Of the factor, and of a pull."""
    return float(given.root.max()) or 1.0, given.lam.max() * given.terms.weight.max()


def _iterates(
    factor: np.ndarray, given: Quadratics, guess: np.ndarray, rows: np.ndarray
) -> Iterator[Iterate]:
    """In `_units`."""
    if not rows.any():
        return
    terms, (unit, force) = given.terms, _units(given)
    radius = given.lam[rows] * terms.weight / force
    start, guess = (coef[rows] * (unit / force * unit) for coef in (given.coef, guess))
    pull = given.pull[rows] * ((terms.upper > 0) / force)
    with contextlib.suppress(np.linalg.LinAlgError):
        yield from iterate_lengths(factor, terms.groups, radius, start, pull, guess)
