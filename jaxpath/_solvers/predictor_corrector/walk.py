"""The loop that straight and curved paths share: step, keep the new points, certify them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpath._problem.assess import Summary
from jaxpath._problem.coefficients import Coefficients
from jaxpath._runtime.backend import (
    Array,
    namespace,
    on_host,
    put,
    select_rows,
    take_rows,
    while_loop,
)
from jaxpath._solvers.base import Solution

_CHUNK = 256
_CHUNK_ENTRIES = 1 << 20
_MAX_PIVOTS = 8  # at one lambda, for each coefficient


class Walk(NamedTuple):
    lam: Array
    coef: Array
    intercept: Array
    sign: Array  # 0 for inactive coefficients, and 1 for free ones
    idle: Array  # steps since lambda last fell
    lost: Array  # the path could not be followed: the coefficients stay, and points are marked
    memory: Any  # what the stepper keeps

    def then(self, lam: Array, **changes: Any) -> "Walk":
        idle = namespace(self.coef).where(lam < self.lam, 0, self.idle + 1).astype("int32")
        lost = changes.pop("lost", self.lost) | (idle > _MAX_PIVOTS * (len(self.coef) + 8))
        return self._replace(lam=lam, idle=idle, lost=lost, **changes)


class Points(NamedTuple):
    lambdas: Array
    coef: Array
    intercept: Array
    lost: Array


class Limits(NamedTuple):
    end: Array  # the last lambda
    max_active: Array
    valid: Array

    def allow(self, walk: Walk) -> Array:
        return self.valid & (walk.lam > self.end) & ((walk.coef != 0).sum() <= self.max_active)


Chunk = tuple[Walk, Points, Array]
Judge = Callable[[Walk, Points], tuple[Array, Summary]]


def take_steps(step: Callable[[Walk], Walk], limits: Limits, walk: Walk, rows: int) -> Chunk:
    """Up to `rows` points, the first of which is the given one, and their number."""
    xp = namespace(walk.coef)

    def point(walk: Walk) -> Points:
        return Points(walk.lam, walk.coef, walk.intercept, walk.lost)

    def advance(chunk: Chunk) -> Chunk:
        before, points, count = chunk
        after = step(before)
        points = Points._make(put(a, count, b) for a, b in zip(points, point(after), strict=True))
        return after, points, count + (after.lam < before.lam)

    points = Points._make(xp.repeat(xp.asarray(a)[None], rows, axis=0) for a in point(walk))
    return while_loop(
        lambda chunk: limits.allow(chunk[0]) & (chunk[2] < rows),
        advance,
        (walk, points, xp.asarray(1)),
    )


def follow(
    run: Callable[[Walk, int], Chunk],
    judge: Judge,
    limits: Limits,
    walk: Walk,
    max_points: int,
) -> Solution:
    """The whole path. If `max_points` cuts it short, its last point is marked."""
    if not on_host(walk.coef):
        walk, points, count = run(walk, max_points)
        coef, summary = judge(walk, points)
        rows = jnp.arange(max_points)
        reached, marked = rows < count, points.lost | ((rows == count - 1) & limits.allow(walk))
        lambdas, coef, *numbers = (
            select_rows(reached, values, np.nan) for values in (points.lambdas, coef, *summary[:4])
        )
        summary = Summary._make([*numbers, summary.converged & reached & ~marked])
        return Solution(lambdas, Coefficients.from_dense(coef), summary)

    size, total = min(max(_CHUNK_ENTRIES // len(walk.coef), 2), _CHUNK), 0
    parts: list[tuple[Array, Coefficients, Summary]] = []
    while not parts or (limits.allow(walk) and total < max_points):
        walk, points, count = run(walk, size)
        first = int(total > 0)  # later chunks start with the last point of the one before
        last = min(count, first + max_points - total)
        zero = first + (points.lambdas[first:last] > 0).sum()
        # At lambda = 0 every column is tied, which makes a point dear to judge. So it goes alone.
        for some in (slice(first, zero), slice(zero, last)):
            if some.start < some.stop:
                parts.append(_judged(judge, walk, take_rows(points, some)))
        total += last - first
    lambdas, coefs, summaries = zip(*parts, strict=True)
    summary = Summary._make(map(np.concatenate, zip(*summaries, strict=True)))
    end = walk._replace(lam=lambdas[-1][-1], coef=coefs[-1].values[-1])
    summary.converged[-1] &= ~limits.allow(end)
    return Solution(np.concatenate(lambdas), Coefficients.stack(coefs), summary)


def _judged(judge: Judge, walk: Walk, points: Points) -> tuple[Array, Coefficients, Summary]:
    coef, summary = judge(walk, points)
    support = np.flatnonzero(coef.any(axis=0))
    summary = summary._replace(converged=summary.converged & ~points.lost)
    return points.lambdas, Coefficients(coef[:, support], support, coef.shape[1]), summary
