"""Which columns a window works on."""

from typing import NamedTuple

import numpy as np

from jaxpath._linalg.backend import Array, largest, namespace, put
from jaxpath._problem.certificate import Certificate
from jaxpath._problem.group_terms import GroupTerms
from jaxpath._problem.problem import Point, Problem
from jaxpath._solvers.coordinate.quadratic import rung
from jaxpath._solvers.coordinate.task import is_lasso

_TINY = 1e-30  # stands in for a lambda of zero under a division
_SURPRISE = 0.15  # how much faster than forecast a score may grow, as lambda falls by one
_SPARE_PLACES = 32
_GROWTH = 160  # columns by which any working set may grow in a window
_GROWTH_AFTER_MISS = 480
_GROUP_GROWTH = 16  # groups


class Outlook(NamedTuple):
    """What earlier windows have shown about the next."""

    anchor: Point  # the last accepted point, or the latest try at a lambda that failed
    probe: Point  # another point, to draw a line through
    missed: Array  # (p,) entry / lambda at the first lambda that failed
    possible: Array  # (p,) the columns that the gap-safe rule has not excluded there

    @staticmethod
    def at(start: Point) -> "Outlook":
        nothing = namespace(start.coef).zeros_like(start.coef)
        return Outlook(start, start, nothing, nothing > 0)


def toward_probe(anchor: Array, probe: Array, target: Array) -> Array:
    """Where `target` lies on the line from the anchor (0) to the probe (1), within reason."""
    xp = namespace(anchor, target)
    return xp.where(probe != anchor, xp.clip((target - anchor) / (probe - anchor), -8, 8), 0)


def choose_columns(problem: Problem, outlook: Outlook, last: Array, capacity: int | None) -> Array:
    """The working set for the lambdas down to `last`. Without a capacity, it is sized to fit."""
    terms, anchor, probe = problem.terms, outlook.anchor, outlook.probe
    xp, grouped = namespace(anchor.coef), isinstance(terms, GroupTerms)
    width = len(anchor.coef) // terms.groups.count if grouped else 1  # a long norm is steadier
    forecast = anchor.score + toward_probe(anchor.lam, probe.lam, last) * (
        probe.score - anchor.score
    )
    entry, fall = terms.entry(anchor.score), xp.maximum(anchor.lam - last, 0)
    # How much of its distance from entering each column may cover by the end of the window.
    covered = xp.maximum(fall + terms.entry(forecast) - entry, 0) + _SURPRISE * fall / width**0.3
    priority = (covered + xp.maximum(entry - anchor.lam, 0)) / xp.maximum(
        anchor.lam - entry, 1e-3 * anchor.lam + _TINY
    )
    priority = xp.minimum(priority, 1e6)
    likely = priority > 1
    # Columns known to be needed come before any forecast.
    priority = priority / (1 + priority) + (outlook.missed > 1) * (2 - 1 / (1 + outlook.missed))
    needed = terms.closure(anchor.coef != 0) | terms.always_active
    priority = xp.where(needed, 4, priority)
    if capacity is not None:
        return largest(priority, capacity)
    # The strong rule proposes. Where it has been wrong, the gap-safe rule, which cannot be, does.
    eligible = needed | (entry >= 2 * last - anchor.lam) | (outlook.missed > 1) | outlook.possible
    count = needed.sum()
    most = min(max(2 * count, _GROWTH), max(problem.design.shape[0] // 2, 32))
    if grouped:  # groups enter many columns at a time, and outgrow the number of rows
        least = _GROWTH_AFTER_MISS if outlook.missed.any() else _GROWTH
        most = max(count // 2, _GROUP_GROWTH * width, least)
    elif problem.design.is_sparse:  # more columns cost little
        most = max(4 * count, _GROWTH)
    growth = min((likely & ~needed).sum(), most) + _SPARE_PLACES
    size = int(count + growth)
    if not (grouped or is_lasso(terms)):  # a compiled kernel costs the same up to its next size
        size = rung(size)
    chosen = np.flatnonzero(eligible) if eligible.any() else priority.argmax(keepdims=True)
    chosen = chosen[largest(priority[chosen], min(size, len(chosen)))]
    return np.flatnonzero(terms.closure(put(np.zeros_like(needed), chosen, True)))


def gap_safe_survivors(
    problem: Problem, lam: Array, dual_score: Array, verdict: Certificate
) -> Array:
    """The columns that may be active at `lam`. The gap bounds where the dual optimum lies."""
    radius = (2 * problem.fit.loss.max_curvature * verdict.gap) ** 0.5
    size = verdict.dual_scale * abs(dual_score) + radius * problem.design.norm
    return ~(problem.terms.reach(size) < lam)
