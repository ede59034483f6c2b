"""A fast first try for the plain group lasso on the host: Newton's method on the groups' lengths.

At the optimum each group is b = t u, a multiple t >= 0 of its pull u, and |u| = lambda v wherever
t > 0. With H = F'F, the pulls follow from the change of the fit, F (b - start), so the unknowns are
few: that change, and t. The rows of a window share one inverse of I + F diag(t) F'. This converges
in a few steps or not at all; rows that fail are left as they were.
"""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from jaxpath._linalg.backend import on_host, select_rows
from jaxpath._linalg.group_norms import norms
from jaxpath._linalg.groups import Groups
from jaxpath._solvers.coordinate.quadratic import Distance, Quadratics

_MAX_GROUPS = 256
_MAX_STEPS = 25
_MAX_SWAPS = 6
_MEMORY = 4
_TINY = 1e-300


def suits_lengths(given: Quadratics) -> bool:
    terms = given.terms
    plain = on_host(given.coef) and terms.q == 2 and terms.l1 is None
    return plain and terms.groups.count <= _MAX_GROUPS and (given.lam * terms.weight > 0).all()


def solve_lengths(factor: np.ndarray, given: Quadratics, distance: Distance) -> Quadratics:
    """The problems, with the rows that were solved moved there and no longer pending."""
    with contextlib.suppress(np.linalg.LinAlgError):
        allowed = given.terms.upper > 0
        coef, pull, left = _newton(factor if allowed.all() else factor * allowed, given, distance)
        solved = given.pending & (left <= 1)
        coef, pull = select_rows(solved, (coef, pull), (given.coef, given.pull))
        return given._replace(coef=coef, pull=pull, pending=given.pending & ~solved)
    return given


class _Rough(NamedTuple):
    """F' in single precision, which is enough for the slopes, as `unit` times `matrix`."""

    matrix: np.ndarray
    unit: float

    @staticmethod
    def of(factor: np.ndarray, root: np.ndarray) -> "_Rough":
        unit = float(root.max()) or 1.0
        rough = np.multiply(factor, 1 / unit, out=np.empty(factor.shape, "float32"))
        return _Rough(rough.T.copy(), unit)


class _Inverse(NamedTuple):
    """Of I + F diag(t) F', at the window's mean t."""

    matrix: np.ndarray
    t: np.ndarray

    @staticmethod
    def at(rough: _Rough, groups: Groups, t: np.ndarray) -> "_Inverse":
        weights = groups.spread(np.sqrt(t) * rough.unit).astype("float32")
        scaled = rough.matrix[weights > 0]
        scaled *= weights[weights > 0, None]
        return _Inverse(np.linalg.inv(scaled.T @ scaled + np.eye(scaled.shape[1])), t)

    def scale(self, t: np.ndarray) -> np.ndarray:
        """What to multiply it by to stand for each row's own."""
        typical = len(self.matrix) / self.matrix.trace() - 1
        return (1 + typical) / (1 + typical * t.sum(axis=1, keepdims=True) / (self.t.sum() + _TINY))


class _Slopes(NamedTuple):
    """How the fit and the lengths of the pulls respond to the length of each group."""

    scale: np.ndarray  # (B, 1) of the inverse
    unit: np.ndarray  # (B, 1) of `fit`
    fit: np.ndarray  # (B, G, n) in single precision
    coupling: np.ndarray  # (B, G, G)

    @staticmethod
    def at(
        rough: _Rough, groups: Groups, inverse: _Inverse, t: np.ndarray, heading: np.ndarray
    ) -> "_Slopes":
        heading, scale, n = heading.astype("float32"), inverse.scale(t), len(inverse.matrix)
        along = np.empty((*t.shape, n), "float32")
        for group, block in enumerate(groups.blocks):
            np.matmul(heading[:, block], rough.matrix[block], out=along[:, group])
        fit = (along.reshape(-1, n) @ inverse.matrix.astype("float32")).reshape(along.shape)
        coupling = fit @ along.swapaxes(1, 2) * (rough.unit**2 * scale[..., None])
        return _Slopes(scale, rough.unit * scale, fit, coupling)

    def of_pulls(self, mismatch: np.ndarray) -> np.ndarray:
        """How much the lengths of the pulls fall as the fit makes up a mismatch."""
        unit, rough = _rounded(mismatch)
        return (self.fit @ rough[..., None])[..., 0] * (self.unit * unit)

    def of_fit(self, change: np.ndarray) -> np.ndarray:
        """How the fit follows a change of the lengths."""
        unit, rough = _rounded(change)
        return (rough[:, None] @ self.fit)[:, 0] * (self.unit * unit)


def _rounded(values: np.ndarray) -> tuple[float, np.ndarray]:
    """A unit, and the values over it in single precision, which has too small a range for them."""
    unit = abs(values).max() + _TINY
    return unit, (values / unit).astype("float32")


def _newton(
    factor: np.ndarray, given: Quadratics, distance: Distance
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The coefficients, their pulls and their distance."""
    groups, radius, rows = given.terms.groups, given.lam * given.terms.weight, given.pending
    first_pull, origin = given.pull * (given.terms.upper > 0), given.coef @ factor.T
    t, fit = norms(groups, given.coef, 2) / radius, np.zeros_like(origin)
    rough = _Rough.of(factor, given.root)
    inverse = _Inverse.at(rough, groups, t[rows].mean(axis=0))
    history: list[Any] = []
    near, last = 1e-6, np.inf
    for step in range(_MAX_STEPS):
        pull = first_pull - fit @ factor
        size, coef = norms(groups, pull, 2), groups.spread(t) * pull
        mismatch, excess = coef @ factor.T - origin - fit, size - radius
        error = (np.where(t > 0, abs(excess), excess) / radius)[rows].max()
        if not error > near:  # the true distance costs a step, so it is read only when it may do
            left = distance(coef, true := pull - mismatch @ factor)
            if not left[rows].max() > 1:
                return coef, true, left
            near = error / left[rows].max() * 3
        if not step or (step == 2 and error > 1e-4) or error > max(last / 2, 1e-3):
            if abs(t[rows].mean(axis=0) - inverse.t).sum() > inverse.t.sum() / 4:
                inverse = _Inverse.at(rough, groups, t[rows].mean(axis=0))
            # A guess has better directions than its pull has.
            heading = pull if step else np.where(groups.spread(t) > 0, given.coef, pull)
            heading = heading / groups.spread(norms(groups, heading, 2) + _TINY)
            slopes, history = _Slopes.at(rough, groups, inverse, t, heading), []
            excess = groups.dot(heading, pull) - radius
        lengths, last = t * radius, error
        change = _change_lengths(slopes.coupling, excess - slopes.of_pulls(mismatch), lengths)
        move = mismatch @ inverse.matrix * slopes.scale + slopes.of_fit(change)
        history = [
            *history[-_MEMORY:],
            (np.hstack([fit + move, lengths + change]), np.hstack([move, change])),
        ]
        fit, mixed = np.split(_extrapolate(history), [len(factor)], axis=1)
        t = np.maximum(mixed, 0) * (lengths + change > 0) / radius
    return coef, (true := pull - mismatch @ factor), distance(coef, true)


def _change_lengths(coupling: np.ndarray, excess: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The c that minimises c'Cc / 2 - excess'c and keeps the lengths from being negative."""
    target = excess + (coupling @ lengths[..., None])[..., 0]
    active = lengths * coupling.diagonal(axis1=1, axis2=2) + excess > 0
    for _ in range(_MAX_SWAPS):
        used = np.flatnonzero(active.any(axis=0))
        on, places = active[:, used], np.arange(len(used))
        matrix = coupling.take(used, axis=1).take(used, axis=2)
        matrix[~on] = 0
        matrix[:, places, places] += ~on
        new = np.zeros_like(target)
        new[:, used] = np.linalg.solve(matrix, (target[:, used] * on)[..., None])[..., 0] * on
        before, active = (
            active,
            np.where(active, new, target - (coupling @ new[..., None])[..., 0]) > 0,
        )
        if (active == before).all():
            break
    return np.maximum(new, 0) - lengths


def _extrapolate(history: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Anderson's mixture of the last few states, from the updates that led to them."""
    state, update = history[-1]
    if len(history) == 1:
        return state
    states, updates = (
        np.diff(np.stack(part, axis=1), axis=1) for part in zip(*history, strict=True)
    )
    gram = updates @ updates.swapaxes(1, 2)
    gram += np.eye(gram.shape[1]) * (1e-8 * gram + _TINY)
    return (
        state - (np.linalg.solve(gram, updates @ update[..., None]).swapaxes(1, 2) @ states)[:, 0]
    )
