"""l_q norms of groups, their gradients and their proximal maps, for 1 <= q <= inf."""

import math

import numpy as np

from jaxpath._linalg.groups import Groups
from jaxpath._linalg.roots import power_root, rise
from jaxpath._runtime.backend import Array, constant, epsilon, namespace, while_loop

_MAX_STEPS = 100


def dual_exponent(q: float) -> float:
    return math.inf if q == 1 else 1.0 if q == math.inf else q / (q - 1)


def norms(groups: Groups, values: Array, q: float) -> Array:
    """One for each group. The derivative at a group of zeros is zero, not NaN."""
    xp = namespace(values, groups.index)
    if q == 2:
        squares = groups.dot(values, values)
        if xp is np:
            return np.sqrt(squares)
        return xp.where(squares == 0, 0, xp.sqrt(xp.where(squares == 0, 1, squares)))
    size = abs(values)
    if q in (1, math.inf):
        return groups.sum(size) if q == 1 else groups.max(size)
    peak = constant(groups.max(size))
    ratio = size / groups.spread(xp.where(peak == 0, 1, peak))  # so that powers cannot overflow
    powers = groups.sum(xp.where(ratio == 0, 0, xp.where(ratio == 0, 1, ratio) ** q))
    return peak * xp.where(peak == 0, 1, powers) ** (1 / q)


def subgradient(groups: Groups, values: Array, q: float, radius: Array, near: Array) -> Array:
    """Of `radius` times the norm, in the groups that are not zero; of several, the nearest."""
    xp, size = namespace(values, near), groups.spread(norms(groups, values, q))
    if q < math.inf:
        ratio = values / xp.where(size == 0, 1, size)
        return groups.spread(radius) * (ratio if q == 2 else xp.sign(ratio) * abs(ratio) ** (q - 1))
    along, tied = xp.sign(values) * near, abs(values) == size
    level = groups.spread(water_level(groups, along, tied, radius))
    return xp.where(tied, xp.sign(values) * xp.maximum(along - level, 0), 0)


def shrink(groups: Groups, values: Array, q: float, strength: Array) -> Array:
    """The prox of `strength` (one for each group) times the norm."""
    xp, dual = namespace(values, strength), norms(groups, values, dual_exponent(q))
    survives = dual > strength
    if q == 2:
        return values * groups.spread(xp.where(survives, 1 - strength / dual, 0))
    if q == math.inf:
        level = water_level(groups, abs(values), xp.ones(values.shape, bool), strength)
        level = groups.spread(xp.where(survives, level, 0))
        return xp.clip(values, -level, level)
    curved = survives & (strength > 0)
    size = _shrink_between(groups, abs(values), q, xp.where(curved, strength, 1), curved)
    return xp.where(groups.spread(curved), xp.sign(values) * size, values * groups.spread(survives))


def water_level(groups: Groups, heights: Array, counted: Array, volume: Array) -> Array:
    """The level above which each group's `counted` heights add up to `volume`."""
    xp = namespace(heights, volume)

    def level_of(above: Array) -> Array:
        count = groups.sum(above.astype(heights.dtype))
        return xp.where(count > 0, (groups.sum(heights * above) - volume) / count, -xp.inf)

    def raise_level(level: Array) -> Array:
        return level_of(counted & (heights >= groups.spread(level)))

    return rise(raise_level, level_of(counted))


def _shrink_between(groups: Groups, size: Array, q: float, strength: Array, wanted: Array) -> Array:
    """The result is nu w, where w has norm 1 and nu w + strength w^(q - 1) = size."""
    xp, factor = namespace(size, strength), groups.spread(strength)
    high = norms(groups, size, q)

    def search(state: tuple) -> tuple:
        nu, low, high, _, _, count = state
        w = power_root(groups.spread(nu), factor, q - 1, size)
        length = norms(groups, w, q)
        unit = w / groups.spread(length)
        rate = xp.where(
            w > 0, unit**q * w / (groups.spread(nu) * w + (q - 1) * factor * w ** (q - 1)), 0
        )
        low, high = xp.where(length > 1, nu, low), xp.where(length < 1, nu, high)
        newton = nu + (length - 1) / groups.sum(rate)  # on 1 / length, which is nearly straight
        new = xp.where((newton >= low) & (newton <= high), newton, (low + high) / 2)
        moving = (
            wanted & (abs(length - 1) > 16 * epsilon(size)) & (abs(new - nu) > epsilon(size) * nu)
        )
        return xp.where(moving, new, nu), low, high, groups.spread(nu) * w, moving.any(), count + 1

    state = high / 2, 0 * high, high, size, xp.asarray(True), xp.asarray(0)
    return while_loop(lambda state: state[4] & (state[5] < _MAX_STEPS), search, state)[3]
