"""Any function of each coefficient's size, convex or not, within bounds. It has no dual."""

import dataclasses
from collections.abc import Callable

import jax

from jaxpath._penalties.profiles import Profile
from jaxpath._problem.terms import SplitTerms, Stiffness
from jaxpath._runtime.backend import Array, epsilon, namespace


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ProfileTerms(SplitTerms):
    shape: Array
    factor: Array
    lower: Array
    upper: Array
    curvature: Array  # of the loss at the null model: whether a jump from zero pays depends on it
    profile: type[Profile] = dataclasses.field(metadata={"static": True})
    convex: bool = dataclasses.field(default=True, metadata={"static": True})

    @property
    def has_dual(self) -> bool:
        return False

    @property
    def has_profile(self) -> bool:
        return True

    @property
    def free(self) -> Array:
        return (self.factor == 0) & (self.lower < self.upper)

    @property
    def always_active(self) -> Array:
        return ((self.factor == 0) | ~self.profile.kinked(self.shape)) & (self.lower < self.upper)

    def value(self, coef: Array) -> Array:
        return self.profile.value(self.shape, self.factor, abs(coef)).sum(axis=-1)

    def cost(self, lambdas: Array, coef: Array) -> Array:
        return self.profile.value(self.shape, lambdas[..., None] * self.factor, abs(coef)).sum(
            axis=-1
        )

    def slopes(self, lam: Array, coef: Array) -> tuple[Array, Array]:
        return self.profile.slopes(self.shape, lam * self.factor, abs(coef))

    def violation(self, lam: Array, coef: Array, score: Array) -> Array:
        return self.beyond_kink(coef, score, self.slopes(lam, coef)[0])

    def prox(self, lam: Array, point: Array) -> Array:
        return self.minimize(lam, point, 1 + 0 * point)

    def proximal(self, lam: Array, length: Array) -> Callable[[Array], Array]:
        return lambda point: self.minimize(lam, point / length, 1 / length)

    def minimize(self, lam: Array, pull: Array, curvature: Array) -> Array:
        """The b within bounds that minimises curvature b^2 / 2 - pull b + p(b), globally."""
        xp, level, size = namespace(lam, pull), lam * self.factor, abs(pull)
        limit = xp.where(pull > 0, self.upper, -self.lower)
        best, lowest = xp.zeros_like(pull), xp.zeros_like(pull)
        for candidate in (
            *self.profile.candidates(self.shape, level, size, curvature),
            size / curvature,
        ):
            s = xp.minimum(candidate, limit)
            # A tie, to rounding, goes to zero.
            height = s * (curvature * s / 2 - size * (1 - 16 * epsilon(pull)))
            height += self.profile.value(self.shape, level, s)
            best, lowest = xp.where(height < lowest, s, best), xp.fmin(height, lowest)
        return xp.sign(pull) * best

    def entry(self, score: Array) -> Array:
        xp = namespace(score)
        pull = abs(score) * xp.where(score > 0, self.upper > 0, self.lower < 0)
        return self.profile.entry(self.shape, pull, self.curvature) / xp.where(
            self.factor > 0, self.factor, 1e-15
        )

    @property
    def has_stiffness(self) -> bool:
        return self.convex

    def stiffness(self, coef: Array) -> Stiffness:
        # A convex profile is a power, and proportional to its level. At zero it is rigid.
        size = namespace(coef).maximum(abs(coef), epsilon(coef) ** 2)
        return Stiffness(self.factor, self.profile.slopes(self.shape, 1.0, size)[1])

    def smooth_gain(self, score: Array) -> Array:
        return self.nearly_null(score, 1 + 0 * score[0])

    def nearly_null(self, score: Array, fall: Array) -> Array:
        # Only a bridge with a power q above 1 has any: b = (score / (lambda v q))^(1 / (q - 1)).
        xp, smooth = namespace(score), self.always_active & ~self.free
        rest = xp.maximum(self.shape.max() - 1, 1e-3)
        level = xp.where(smooth, abs(score) / (xp.where(smooth, self.factor, 1) * self.shape), 0)
        peak = level.max()
        gain = abs(score) @ (level / xp.where(peak > 0, peak, 1)) ** (1 / rest)
        return xp.where(peak > 0, peak * (gain / fall) ** rest, 0)

    def confine(self, lam: Array, coef: Array, side: Array) -> Array:
        xp = namespace(coef)
        return xp.clip(coef, self.lower, self.upper) * (self.always_active | (coef * side > 0))

    def bend(self, lam: Array, coef: Array) -> Array:
        return namespace(coef).where(coef != 0, abs(self.slopes(lam, coef)[1]), float("inf"))
