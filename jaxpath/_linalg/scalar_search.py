"""Many one-dimensional convex minimisations at once."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxpath._runtime.backend import Array, clip, epsilon, namespace, while_loop
from jaxpath._runtime.derivatives import implicit_root

_MAX_STEPS = 200
# Of a point in one step. Off a flat stretch, Newton's would go too far for bisection to come back.
_MOST_GROWTH = 1e6

Derivatives: TypeAlias = Callable[[Array], tuple[Array, Array]]  # each slope and curvature


class _Search(NamedTuple):
    point: Array
    low: Array
    high: Array
    step: Array
    length: Array  # of the last Newton step, taken or not
    finished: Array
    count: Array


def minimize_each(
    total: Callable[[Array], Array], start: Array, derivatives: Derivatives | None = None
) -> Array:
    """Minimise a sum of convex functions, each of one entry of its argument.

    Newton steps inside a bracket, which is found by doubling and shrunk by bisection, so that
    flat stretches and overflow do no harm. An infimum at infinity gives a far, finite point.
    Derivatives of the result come from the optimality condition.
    """

    def divide(times: Callable[[Array], Array], right: Array) -> Array:
        curvature = times(jnp.ones_like(right))
        return right * jnp.where(curvature > 0, 1 / jnp.where(curvature > 0, curvature, 1), 0)

    def by_autodiff(point: Array) -> tuple[Array, Array]:
        return jax.jvp(jax.grad(total), (point,), (jnp.ones_like(point),))

    search = functools.partial(find_roots, derivatives or by_autodiff)
    return implicit_root(jax.grad(total), start, search, divide)


def find_roots(derivatives: Derivatives, start: Array) -> Array:
    """The search itself."""
    xp = namespace(start)

    def advance(search: _Search) -> _Search:
        point, previous = search.point, search.step
        slope, curvature = derivatives(point)
        slope = xp.where(xp.isnan(slope), xp.sign(point - start) * xp.inf, slope)  # went too far
        low = xp.where(slope < 0, point, search.low)
        high = xp.where(slope > 0, point, search.high)
        newton = -slope / curvature
        usable = xp.isfinite(newton) & (curvature > 0) & xp.isfinite(curvature)
        length = xp.where(usable, abs(newton), 1)
        outward = -xp.sign(slope) * xp.maximum(length, 2 * abs(previous))
        bracketed = xp.isfinite(high - low)
        trusted = usable & (point + newton >= low) & (point + newton <= high)
        # Down an exponential tail, Newton's steps are all alike, and so shorter than a doubled one.
        before = xp.where(bracketed, abs(previous), search.length)
        trusted &= (length <= before / 2) | (bracketed & (search.count == 1))
        step = xp.where(trusted, newton, xp.where(bracketed, (low + high) / 2 - point, outward))
        farthest = _MOST_GROWTH * (1 + abs(point))
        step = clip(step, -farthest, farthest)
        tiny = 2 * epsilon(point) * abs(point)
        finished = search.finished | ~(abs(slope) > 0) | (abs(step) <= tiny)
        finished |= usable & (length <= tiny)
        point = xp.where(finished, point, point + step)
        return _Search(point, low, high, step, length, finished, search.count + 1)

    infinite, zero = xp.full_like(start, xp.inf), xp.zeros_like(start)
    fresh = xp.zeros(start.shape, bool)
    search = _Search(start, -infinite, infinite, zero, zero, fresh, xp.asarray(0))
    return while_loop(lambda s: ~s.finished.all() & (s.count < _MAX_STEPS), advance, search).point
