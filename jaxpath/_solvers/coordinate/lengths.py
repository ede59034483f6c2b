"""Newton's method on the lengths of the groups, for the plain group lasso on the host.

At the optimum each group is b = t u, a multiple t >= 0 of its pull u, and |u| = lambda v wherever
t > 0. With H = F'F, the pulls follow from the change of the fit, F (b - start), so the unknowns are
few: that change, and t. The rows of a window share one inverse of I + F diag(t) F'. This converges
in a few steps or not at all. `group_lasso` decides when to stop.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxpath._linalg.group_norms import norms
from jaxpath._linalg.groups import Groups
from jaxpath._linalg.masked import solve_on

_MAX_STEPS = 25
_MAX_SWAPS = 6
_MEMORY = 4
_LOST = 1e3  # an error from which there is no way back
_DIRECT_INVERSE = 64  # rows
_TINY = 1e-300


class Iterate(NamedTuple):
    """Each field has a row for each problem."""

    coef: np.ndarray  # t times `pull`
    fit: np.ndarray
    pull: np.ndarray  # at `fit`
    mismatch: np.ndarray  # the change of the fit that `coef` makes, minus `fit`
    t: np.ndarray
    size: np.ndarray  # of each group's pull
    error: float  # the largest relative one in the sizes


def iterate_lengths(
    factor: np.ndarray,
    groups: Groups,
    radius: np.ndarray,
    start: np.ndarray,
    pull: np.ndarray,
    guess: np.ndarray,
) -> Iterator[Iterate]:
    """From the fit and the `pull` at `start`, and the groups of `guess`.

    Products have the precision of `factor`. It and `radius` must be of a size near 1.
    """
    first_pull, rough = pull, factor.astype("float32", copy=False)
    t, fit = norms(groups, guess, 2) / radius, np.zeros((len(start), len(factor)))
    inverse = _Inverse.at(rough, groups, t.mean(axis=0))
    history: list[Any] = []
    last, active = np.inf, None
    for step in range(_MAX_STEPS):
        size, coef = norms(groups, pull, 2), groups.spread(t) * pull
        mismatch = (coef - start).astype(factor.dtype, copy=False) @ factor.T - fit
        excess = size - radius
        error = (np.where(t > 0, abs(excess), excess) / radius).max()
        if not error < _LOST:
            return
        yield Iterate(coef, fit, pull, mismatch, t, size, error)
        # New slopes erase the history, without which a poor inverse is never made up for.
        slow = error > max(last / 2, 1e-3) and (step < _MEMORY or len(history) >= _MEMORY - 1)
        if not step or (step == 2 and error > 1e-4) or slow:
            if abs(t.mean(axis=0) - inverse.t).sum() > inverse.t.sum() / 4:
                inverse = _Inverse.at(rough, groups, t.mean(axis=0))
            # A guess has better directions than its pull has.
            heading = pull if step else np.where(groups.spread(t > 0), guess, pull)
            heading = heading / groups.spread(norms(groups, heading, 2) + _TINY)
            slopes, history = _Slopes.at(rough, groups, inverse, t, heading), []
            excess = groups.dot(heading, pull) - radius
        lengths, last, small = t * radius, error, mismatch.astype("float32")
        excess -= (slopes.fit @ small[..., None])[..., 0]
        change, active = _change_lengths(slopes.coupling, excess, lengths, active)
        move = small @ inverse.matrix * slopes.scale
        move += (change.astype("float32")[:, None] @ slopes.fit)[:, 0]
        history = [
            *history[-_MEMORY:],
            (np.hstack([fit + move, lengths + change]), np.hstack([move, change])),
        ]
        mixed = _extrapolate(history)
        fit, t = mixed[:, : len(factor)], np.maximum(mixed[:, len(factor) :], 0) * active / radius
        pull = first_pull - fit.astype(factor.dtype, copy=False) @ factor


class _Inverse(NamedTuple):
    """Of I + F diag(t) F', at the window's mean t, in single precision."""

    matrix: np.ndarray
    t: np.ndarray

    @staticmethod
    def at(rough: np.ndarray, groups: Groups, t: np.ndarray) -> "_Inverse":
        weights = groups.spread(np.sqrt(t).astype("float32"))
        scaled = rough * weights
        return _Inverse(_invert(scaled @ scaled.T + np.eye(len(rough))).astype("float32"), t)

    def scale(self, t: np.ndarray) -> np.ndarray:
        """What to multiply it by to stand for each row's own."""
        typical = len(self.matrix) / float(self.matrix.trace()) - 1
        return (1 + typical) / (1 + typical * t.sum(axis=1, keepdims=True) / (self.t.sum() + _TINY))


def _invert(matrix: np.ndarray) -> np.ndarray:
    """Of a positive definite matrix, by halves: products are far quicker than LAPACK's inverse."""
    if len(matrix) <= _DIRECT_INVERSE:
        return np.linalg.inv(matrix)
    half, inverse = len(matrix) // 2, np.empty_like(matrix)
    first, border = _invert(matrix[:half, :half]), matrix[:half, half:]
    solved = first @ border
    inverse[half:, half:] = second = _invert(matrix[half:, half:] - border.T @ solved)
    inverse[:half, half:] = corner = -solved @ second
    inverse[:half, :half], inverse[half:, :half] = first - corner @ solved.T, corner.T
    return inverse


class _Slopes(NamedTuple):
    """How the fit and the lengths of the pulls respond to the length of each group."""

    scale: np.ndarray  # (B, 1) of the inverse
    fit: np.ndarray  # (B, G, n) in single precision
    coupling: np.ndarray  # (B, G, G)

    @staticmethod
    def at(
        rough: np.ndarray, groups: Groups, inverse: _Inverse, t: np.ndarray, heading: np.ndarray
    ) -> "_Slopes":
        heading, scale, n = heading.astype("float32"), inverse.scale(t), len(rough)
        along = np.empty((*t.shape, n), "float32")
        for group, block in enumerate(groups.blocks):
            np.matmul(heading[:, block], rough[:, block].T, out=along[:, group])
        fit = (along.reshape(-1, n) @ inverse.matrix).reshape(along.shape)
        fit *= scale[..., None].astype("float32")
        return _Slopes(scale, fit, (fit @ along.swapaxes(1, 2)).astype(float))


def _change_lengths(
    coupling: np.ndarray, excess: np.ndarray, lengths: np.ndarray, active: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The c that minimises c'Cc / 2 - excess'c with no length negative, and which are positive."""
    target = excess + (coupling @ lengths[..., None])[..., 0]
    if active is None:
        active = lengths * coupling.diagonal(axis1=1, axis2=2) + excess > 0
    new, rows = np.empty_like(target), np.arange(len(target))
    for _ in range(_MAX_SWAPS):
        new[rows] = solved = solve_on(coupling, active, target)
        wanted = np.where(active, solved, target - (coupling @ solved[..., None])[..., 0]) > 0
        unsettled = (wanted != active).any(axis=1)
        if not unsettled.any():
            break
        rows, coupling, active, target = (a[unsettled] for a in (rows, coupling, wanted, target))
    return np.maximum(new, 0) - lengths, new > 0


def _extrapolate(history: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Anderson's mixture of the last few states, from the updates that led to them."""
    state, update = history[-1]
    if len(history) == 1:
        return state
    parts = np.array(history)
    states, updates = (parts[:-1] - parts[-1]).transpose(1, 2, 0, 3)
    gram = updates @ updates.swapaxes(1, 2)
    gram += np.eye(gram.shape[1]) * (1e-8 * gram + _TINY)
    shares = np.linalg.solve(gram, updates @ update[..., None])
    return state - (shares.swapaxes(1, 2) @ states)[:, 0]
