"""A penalty with its bounds, bound to a problem's coefficients: what certificates need of it.

Coefficients and scores (minus the gradient of the loss) are (B, k), and `lam` is (B, 1).
"""

import abc
from typing import Self

import jax

from jaxpath._linalg.backend import Array, namespace


class Terms(abc.ABC):
    """Subclasses are plain pytree dataclasses: a method of an Equinox module costs 50 us a call."""

    @abc.abstractmethod
    def value(self, coef: Array) -> Array:
        """P for each row."""

    @abc.abstractmethod
    def violation(self, lam: Array, coef: Array, score: Array) -> Array:
        """The score minus the nearest subgradient of lambda P: zero at the optimum."""

    @abc.abstractmethod
    def dual_scale(self, lam: Array, coef: Array, score: Array) -> Array:
        """For each row, a factor within [0, 1] that makes the conjugate finite at the score."""

    @abc.abstractmethod
    def fenchel_gap(self, lam: Array, coef: Array, score: Array) -> Array:
        """lambda P(coef) + (lambda P)*(score) - score'coef, at a score where that is finite."""

    @abc.abstractmethod
    def entry(self, score: Array) -> Array:
        """For each coefficient at zero, the lambda below which this score would move it."""

    @property
    @abc.abstractmethod
    def free(self) -> Array:
        """Which coefficients are not penalised."""

    def reach(self, size: Array) -> Array:
        """The largest `entry` of any score whose entries are at most this large."""
        return namespace(size).maximum(self.entry(size), self.entry(-size))

    def take(self, columns: Array) -> Self:
        return jax.tree.map(lambda leaf: leaf[columns], self)
