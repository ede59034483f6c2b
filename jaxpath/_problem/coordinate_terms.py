"""Penalties of the form l1 |b| + l2 b^2 / 2 for each coefficient, within bounds."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from jaxpath._problem.terms import SplitTerms, Stiffness
from jaxpath._runtime.backend import Array, HostCached, clip, namespace, surely


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CoordinateTerms(SplitTerms):
    """Bounds always allow zero. An excluded coefficient has both at zero."""

    l1: Array
    l2: Array | None  # None for the lasso, whose paths have a faster method
    lower: Array
    upper: Array
    selects: bool = dataclasses.field(default=True, metadata={"static": True})  # or l1 is all 0

    @property
    def ridge(self) -> Array:
        return np.zeros((), self.l1.dtype) if self.l2 is None else self.l2

    @property
    def free(self) -> Array:
        return (self.l1 == 0) & (self.ridge == 0) & (self.lower < self.upper)

    @property
    def always_active(self) -> Array:
        return (self.l1 == 0) & (self.lower < self.upper)

    @property
    def is_lasso(self) -> bool:
        return self.l2 is None

    @property
    def is_piecewise_quadratic(self) -> bool:
        return True

    def value(self, coef: Array) -> Array:
        total = abs(coef) @ self.l1
        return total if self.l2 is None else total + coef**2 @ self.l2 / 2

    def violation(self, lam: Array, coef: Array, score: Array) -> Array:
        pull = score if self.l2 is None else score - lam * self.l2 * coef
        kink = lam * self.l1
        if self._boxed:
            return self.beyond_kink(coef, pull, kink)
        xp = namespace(coef, pull)
        return pull - xp.where(coef == 0, clip(pull, -kink, kink), xp.copysign(kink, coef))

    def dual_scale(self, lam: Array, coef: Array, score: Array) -> Array:
        xp = namespace(coef, score)
        kink = lam * self.l1
        size = abs(score)
        over = size > kink
        if self._boxed or self.l2 is not None:
            over &= ~self._held(coef, score) & (lam * self.ridge == 0)
        return xp.where(over, kink / size, 1).min(axis=-1)

    def fenchel_gap(self, lam: Array, coef: Array, score: Array) -> Array:
        xp, kink = namespace(coef, score), lam * self.l1
        if self.l2 is None and not self._boxed:
            return (kink * abs(coef) - score * coef).sum(axis=-1)
        ridge = lam * self.ridge
        best = xp.where(self._held(coef, score) & (abs(score) > kink), coef, 0)
        if self.l2 is not None:
            best = xp.where(ridge > 0, self.minimize(score, ridge, kink), best)
        gain = (score - ridge * (best + coef) / 2) * (best - coef) - kink * (abs(best) - abs(coef))
        return gain.sum(axis=-1)

    def entry(self, score: Array) -> Array:
        if not self._boxed:
            return abs(score) * self._inverse_l1
        upward, downward = self._inverse_l1 * (self.upper > 0), self._inverse_l1 * (self.lower < 0)
        return namespace(score).maximum(score * upward, score * -downward)

    def prox(self, lam: Array, point: Array) -> Array:
        return self.minimize(point, 1 + lam * self.ridge, lam * self.l1)

    def proximal(self, lam: Array, length: Array) -> Callable[[Array], Array]:
        high = lam * length * self.l1
        low, kept = -high, None if self.l2 is None else 1 / (1 + lam * length * self.l2)

        def shrink(point: Array) -> Array:
            coef = point - clip(point, low, high)
            return self.within_bounds(coef if kept is None else coef * kept)

        return shrink

    def steepest(self, score: Array) -> Array:
        xp = namespace(score)
        best = xp.argmax(xp.where(self.always_active, 0, self.entry(score)))
        chosen = (xp.arange(len(score)) == best) & (self.l1 > 0)
        return xp.where(chosen, xp.sign(score) / self.l1, 0)

    @property
    def has_stiffness(self) -> bool:
        return self.l2 is not None

    def stiffness(self, coef: Array) -> Stiffness:
        return Stiffness(self.ridge + 0 * self.l1, namespace(coef).ones_like(coef))

    def minimize(self, pull: Array, curvature: Array, kink: Array) -> Array:
        """The b within bounds that minimises curvature b^2 / 2 - pull b + kink |b|."""
        return self.within_bounds((pull - clip(pull, -kink, kink)) / curvature)

    def within_bounds(self, coef: Array) -> Array:
        return clip(coef, self.lower, self.upper) if self._boxed else coef

    def face(self, lam: Array, side: Array) -> tuple[Array, Array]:
        """The interval on the given side of zero over which the penalty is smooth."""
        xp = namespace(side)
        kinked = lam * self.l1 > 0
        low = xp.where(kinked & (side >= 0), 0, self.lower)
        return low, xp.where(kinked & (side <= 0), 0, self.upper)

    def confine(self, lam: Array, coef: Array, side: Array) -> Array:
        return clip(coef, *self.face(lam, side))

    def bend(self, lam: Array, coef: Array) -> Array:
        low, high = self.face(lam, coef)
        return namespace(coef).where((low < coef) & (coef < high), lam * self.ridge, np.inf)

    @HostCached
    def _boxed(self) -> bool:
        """Whether there may be any bound. The host skips much work where there is none."""
        return not (surely(self.lower == -np.inf) and surely(self.upper == np.inf))

    @HostCached
    def _inverse_l1(self) -> Array:
        """Finite, so that a score of 0 gives 0."""
        xp = namespace(self.l1)
        return xp.where(self.l1 > 0, 1 / xp.where(self.l1 > 0, self.l1, 1), 1e30)

    def _held(self, coef: Array, score: Array) -> Array:
        """Where the score presses a coefficient against its bound."""
        return namespace(coef, score).where(score > 0, coef >= self.upper, coef <= self.lower)
