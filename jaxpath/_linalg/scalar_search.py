"""Many one-dimensional convex minimisations at once."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxpath._linalg.backend import Array, epsilon

_MAX_STEPS = 200


class _Search(NamedTuple):
    point: Array
    low: Array
    high: Array
    step: Array
    finished: Array
    count: Array


def minimize_each(total: Callable[[Array], Array], start: Array) -> Array:
    """Minimise a sum of convex functions, each of one entry of its argument.

    Newton steps inside a bracket, which is found by doubling and shrunk by bisection, so that
    flat stretches and overflow do no harm. An infimum at infinity gives a far, finite point.
    Derivatives of the result come from the optimality condition.
    """

    def divide(times: Callable[[Array], Array], right: Array) -> Array:
        curvature = times(jnp.ones_like(right))
        return right * jnp.where(curvature > 0, 1 / jnp.where(curvature > 0, curvature, 1), 0)

    return lax.custom_root(jax.grad(total), start, _find_roots, divide)


def _find_roots(gradient: Callable[[Array], Array], start: Array) -> Array:
    def advance(search: _Search) -> _Search:
        point, previous = search.point, search.step
        slope, curvature = jax.jvp(gradient, (point,), (jnp.ones_like(point),))
        slope = jnp.where(jnp.isnan(slope), jnp.sign(previous) * jnp.inf, slope)  # went too far
        low = jnp.where(slope < 0, point, search.low)
        high = jnp.where(slope > 0, point, search.high)
        newton = -slope / curvature
        usable = jnp.isfinite(newton) & (curvature > 0) & jnp.isfinite(curvature)
        length = jnp.where(usable, abs(newton), 1)
        outward = -jnp.sign(slope) * jnp.maximum(length, 2 * abs(previous))
        trusted = usable & (point + newton >= low) & (point + newton <= high)
        trusted &= (length <= abs(previous) / 2) | (search.count == 1)
        inward = jnp.where(trusted, newton, (low + high) / 2 - point)
        step = jnp.where(jnp.isfinite(high - low), inward, outward)
        tiny = 2 * epsilon(point) * abs(point)
        finished = search.finished | ~(abs(slope) > 0) | (abs(step) <= tiny)
        finished |= usable & (length <= tiny)
        point = jnp.where(finished, point, point + step)
        return _Search(point, low, high, step, finished, search.count + 1)

    infinite = jnp.full_like(start, jnp.inf)
    fresh = jnp.zeros(start.shape, bool)
    search = _Search(start, -infinite, infinite, jnp.zeros_like(start), fresh, jnp.asarray(0))
    return lax.while_loop(
        lambda s: ~s.finished.all() & (s.count < _MAX_STEPS), advance, search
    ).point
