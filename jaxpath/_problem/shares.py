"""The prox of a sum of penalties, found on the dual.

Each part takes a share of the shrinkage, within its own dual ball. The first guess applies the
parts one after another, which is exact for nested groups.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpath._problem.coordinate_terms import CoordinateTerms
from jaxpath._runtime.backend import (
    WINDOW,
    Array,
    clip,
    epsilon,
    namespace,
    on_host,
    row_dot,
    select_rows,
    surely,
    while_loop,
)
from jaxpath._runtime.chunks import in_chunks
from jaxpath._runtime.compiling import loop_kernel

_MAX_STEPS = 5000
# Within a solve, each search goes on from the last. A few rows would take nearly all of the steps,
# so those get more chances instead. Far fewer than this upset the solve's extrapolation.
_RESUMED_STEPS = 400
_SETTLED = 0.85  # a power of the machine epsilon: a change of the shares that is too small to count
_FORCING = 1e-3  # of how far the prox has moved since the last search: a change that will do


class Part(NamedTuple):
    multiple: Array
    terms: Any

    @property
    def operator(self) -> Any:
        """D, if the part is the l1 norm of D b."""
        return getattr(self.terms, "operator", None)

    def see(self, coef: Array) -> Array:
        return coef if self.operator is None else self.operator.times(coef)

    def push(self, share: Array) -> Array:
        return share if self.operator is None else self.operator.correlate(share)

    def gain(self) -> Array:
        """A bound on the square of the largest singular value of `see`."""
        if self.operator is None:
            return 1
        rows, column = self.operator.sums()
        return (rows.max() if np.ndim(rows) else rows) * column

    def share(self, lam: Array, point: Array, length: Array) -> Array:
        """The prox of `length` times the conjugate of lambda times the part."""
        strength = lam * self.multiple
        if self.operator is not None:
            return clip(point, -strength, strength)
        return point - length * self.terms.prox(strength / length, point / length)


class Start(NamedTuple):
    """Where the last search for the prox ended. Everything has a row for each lambda."""

    coef: Array
    slopes: list[Array]  # the shares for each unit of strength, which suit any length of step
    is_known: Array  # whether those are
    precision: Array  # the smallest change of the shares that matters, relative to the point


class Search(NamedTuple):
    plain: CoordinateTerms
    parts: tuple[Part, ...]

    def split(self, lam: Array, point: Array, start: Start | None) -> tuple[Array, list[Array]]:
        """The prox, and each part's share."""
        xp, size = namespace(lam, point), abs(point).max(axis=-1, keepdims=True)
        left, shares = dataclasses.replace(self.plain, l2=None).prox(lam, point), []
        for part in self.parts:
            seen = part.see(left)
            shares.append(part.share(lam, seen, 1.0) if part.operator is None else 0 * seen)
            left = left - part.push(shares[-1])
        least = epsilon(point) ** _SETTLED * size
        if self.parts and not surely(~(moving := self.ascend(lam, point, shares)[1] > least)):
            lam, near = xp.broadcast_to(lam, size.shape), xp.full_like(point, xp.nan)
            stop = _Stop(near, least, xp.full(size.shape, _MAX_STEPS))
            if start is not None:
                pairs = zip(start.slopes, shares, strict=True)
                shares = [xp.where(moving & start.is_known, lam * a, b) for a, b in pairs]
                least = xp.maximum(least, start.precision * size)
                brief = _Stop(start.coef, least, xp.full(size.shape, _RESUMED_STEPS))
                # Only a whole search shows that zero is the answer, as it is at lambda_max.
                stop = select_rows(start.coef.any(axis=-1), brief, stop)
            search = functools.partial(_accelerate, self)
            count = WINDOW if on_host(point) and len(point) > 1 else len(point)
            shares = in_chunks(lambda rows: search(*rows), (lam, point, shares, stop), count)
        return self._left_by(lam, point, shares), shares

    def ascend(self, lam: Array, point: Array, shares: list[Array]) -> tuple[Any, Array, Array]:
        """A gradient step on the shares, its size in each row, and what they left before it."""
        xp, coef, new = namespace(point, *shares), self._left_by(lam, point, shares), []
        for part, share in zip(self.parts, shares, strict=True):
            length = self.firmness(lam) / (len(self.parts) * part.gain())
            new.append(part.share(lam, share + length * part.see(coef), length))
        moves = [abs(a - b).max(axis=-1, keepdims=True) for a, b in zip(new, shares, strict=True)]
        return new, functools.reduce(xp.maximum, moves), coef

    def firmness(self, lam: Array) -> Array:
        """The least factor by which the ridge shrinks what the shares leave."""
        if (l2 := self.plain.l2) is None:
            return 1
        moves = self.plain.lower < self.plain.upper
        return 1 + lam * namespace(l2, moves).where(moves, l2, l2.max()).min()

    def _left_by(self, lam: Array, point: Array, shares: list[Array]) -> Array:
        return self.plain.prox(lam, point - sum(map(Part.push, self.parts, shares)))


class _Stop(NamedTuple):
    """For each row, a search ends at the first of three limits."""

    near: Array  # a point; the steps need only be small beside the prox's distance from it
    least: Array  # a step that is too small to count
    steps: Array


@loop_kernel
def _accelerate(
    search: Search, lam: Array, point: Array, shares: list[Array], stop: _Stop
) -> list[Array]:
    """Nesterov's steps, which start afresh wherever they turn back."""

    def step(state: tuple) -> tuple:
        shares, ahead, age, _, count = state
        new, size, coef = search.ascend(lam, point, ahead)
        far = search.firmness(lam) * abs(coef - stop.near).max(axis=-1, keepdims=True)
        more = (size > jnp.fmax(stop.least, _FORCING * far)) & (count < stop.steps)
        moves, turns = ([a - b for a, b in zip(new, old, strict=True)] for old in (ahead, shares))
        age = jnp.where(jnp.stack([*map(row_dot, moves, turns)]).sum(0)[:, None] < 0, 0, age + 1)
        ahead = [share + age / (age + 3) * turn for share, turn in zip(new, turns, strict=True)]
        return new, ahead, age, more.any(), count + 1

    start = shares, shares, jnp.zeros_like(point[:, :1]), jnp.asarray(True), 1
    return while_loop(lambda state: state[3], step, start)[0]
