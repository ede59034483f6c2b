"""The bridge, MCP and SCAD as functions of one coefficient's size."""

import abc

import numpy as np

from jaxpath._linalg.roots import power_root, rise
from jaxpath._runtime.backend import Array, namespace


class Profile(abc.ABC):
    """p(size; level), a function of one coefficient's size, where level is lambda times a factor.

    `shape` is the penalty's own parameter. All methods work entry by entry.
    """

    @staticmethod
    @abc.abstractmethod
    def value(shape: Array, level: Array, size: Array) -> Array: ...

    @staticmethod
    @abc.abstractmethod
    def slopes(shape: Array, level: Array, size: Array) -> tuple[Array, Array]:
        """The first two derivatives in the size, from the right."""

    @staticmethod
    @abc.abstractmethod
    def candidates(shape: Array, level: Array, pull: Array, curvature: Array) -> list[Array]:
        """Sizes among which, with zero, is the minimiser of curvature s^2 / 2 - pull s + p(s)."""

    @staticmethod
    @abc.abstractmethod
    def entry(shape: Array, pull: Array, curvature: Array) -> Array:
        """The level below which that minimiser is not zero; zero if it never is."""

    @staticmethod
    def kinked(shape: Array) -> Array:
        return np.True_


class BridgeProfile(Profile):
    @staticmethod
    def value(shape: Array, level: Array, size: Array) -> Array:
        xp = namespace(shape, level, size)
        return level * xp.where(size == 0, 0, xp.where(size == 0, 1, size) ** shape)

    @staticmethod
    def slopes(shape: Array, level: Array, size: Array) -> tuple[Array, Array]:
        xp = namespace(shape, level, size)
        safe = xp.where(size == 0, 1, size)
        slope = level * shape * safe ** (shape - 1)
        at_zero = xp.where((shape > 1) | (level == 0), 0, xp.where(shape == 1, level, xp.inf))
        return xp.where(size == 0, at_zero, slope), xp.where(
            size == 0, 0, (shape - 1) * slope / safe
        )

    @staticmethod
    def candidates(shape: Array, level: Array, pull: Array, curvature: Array) -> list[Array]:
        xp = namespace(shape, level, pull)
        convex = power_root(curvature, level * shape, xp.where(shape > 1, shape - 1, 1), pull)
        jumps = (shape <= 1) & (BridgeProfile.entry(shape, pull, curvature) >= level)

        def newton(negated: Array) -> Array:  # down from the unpenalised size, to the larger root
            slope, bend = BridgeProfile.slopes(shape, level, -negated)
            return negated + xp.where(
                jumps, (slope - curvature * negated - pull) / (curvature + bend), 0
            )

        return [xp.where(shape > 1, convex, -rise(newton, -pull / curvature * jumps))]

    @staticmethod
    def entry(shape: Array, pull: Array, curvature: Array) -> Array:
        xp, rest = namespace(shape, pull), namespace(shape).maximum(1 - shape, 0)
        level = (2 * rest / curvature) ** rest * (pull / (1 + rest)) ** (1 + rest)
        return xp.where(shape > 1, 0, level)

    @staticmethod
    def kinked(shape: Array) -> Array:
        return shape <= 1


class McpProfile(Profile):
    @staticmethod
    def value(shape: Array, level: Array, size: Array) -> Array:
        size = namespace(shape, level, size).minimum(size, shape * level)
        return size * (level - size / (2 * shape))

    @staticmethod
    def slopes(shape: Array, level: Array, size: Array) -> tuple[Array, Array]:
        rising = size < shape * level
        return rising * (level - size / shape), rising / -shape

    @staticmethod
    def candidates(shape: Array, level: Array, pull: Array, curvature: Array) -> list[Array]:
        xp, net = namespace(shape, level, pull), curvature - 1 / shape
        rising = xp.clip(xp.where(net > 0, (pull - level) / net, 0), 0, shape * level)
        return [rising, xp.maximum(pull / curvature, shape * level)]

    @staticmethod
    def entry(shape: Array, pull: Array, curvature: Array) -> Array:
        return pull / namespace(shape, pull).minimum(shape * curvature, 1) ** 0.5


class ScadProfile(Profile):
    """The lasso up to the level, and from there the MCP with gamma - 1."""

    @staticmethod
    def value(shape: Array, level: Array, size: Array) -> Array:
        first = namespace(shape, level, size).minimum(size, level)
        return level * first + McpProfile.value(shape - 1, level, size - first)

    @staticmethod
    def slopes(shape: Array, level: Array, size: Array) -> tuple[Array, Array]:
        beyond = namespace(shape, level, size).maximum(size - level, 0)
        slope, bend = McpProfile.slopes(shape - 1, level, beyond)
        return slope, bend * (beyond > 0)

    @staticmethod
    def candidates(shape: Array, level: Array, pull: Array, curvature: Array) -> list[Array]:
        first = namespace(shape, level, pull).clip((pull - level) / curvature, 0, level)
        later = McpProfile.candidates(shape - 1, level, pull - curvature * level, curvature)
        return [first, *(level + size for size in later)]

    @staticmethod
    def entry(shape: Array, pull: Array, curvature: Array) -> Array:
        return pull / namespace(shape, pull).minimum((shape + 1) * curvature, 1) ** 0.5
