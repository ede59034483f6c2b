"""A penalty with its bounds, bound to a problem's flat coefficients: what solvers see of it.

Coefficients and scores (minus the gradient of the loss) are (B, k), and `lam` is (B, 1). All
methods work on the host and inside kernels.
"""

import abc
from typing import NamedTuple, Self

import jax

from jaxpath._linalg.backend import Array, namespace
from jaxpath._linalg.groups import Groups


class Stiffness(NamedTuple):
    """The Hessian of P on the support: diag(weight * values), but flat along each group's ray."""

    weight: Array  # (k,) the same throughout a group
    values: Array  # (B, k)
    groups: Groups | None = None


class Terms(abc.ABC):
    """Subclasses are plain pytree dataclasses: a method of an Equinox module costs 50 us a call."""

    @abc.abstractmethod
    def value(self, coef: Array) -> Array:
        """P for each row."""

    def cost(self, lambdas: Array, coef: Array) -> Array:
        """What the penalty adds to the objective, for lambdas of shape (B,)."""
        return lambdas * self.value(coef)

    @abc.abstractmethod
    def violation(self, lam: Array, coef: Array, score: Array) -> Array:
        """The score minus the nearest subgradient of lambda P: zero at the optimum."""

    @property
    def has_dual(self) -> bool:
        """Whether `dual_scale` and `fenchel_gap` are known."""
        return True

    @abc.abstractmethod
    def dual_scale(self, lam: Array, coef: Array, score: Array) -> Array:
        """For each row, a factor within [0, 1] that makes the conjugate finite at the score."""

    @abc.abstractmethod
    def fenchel_gap(self, lam: Array, coef: Array, score: Array) -> Array:
        """lambda P(coef) + (lambda P)*(score) - score'coef, at a score where that is finite."""

    @abc.abstractmethod
    def prox(self, lam: Array, point: Array) -> Array:
        """The minimiser, within the bounds, of |b - point|^2 / 2 + lambda P(b)."""

    @abc.abstractmethod
    def lambda_max(self, score: Array) -> Array:
        """The smallest lambda that keeps at zero every coefficient that a lambda can keep there.

        For a norm, this is the dual norm of the score, leaving out the free coefficients.
        """

    def steepest(self, score: Array) -> Array:
        """For a norm and one score: the b with P(b) = 1 that maximises score'b. Inside kernels."""
        return jax.grad(self.lambda_max)(score)

    @property
    def is_differentiable(self) -> bool:
        """Whether `support` is known, so that solutions can be differentiated."""
        return False

    def support(self, lam: Array, coef: Array) -> tuple[Array, Array]:
        """Which coefficients the penalty is smooth in, and the kinks or bounds of the rest."""
        return namespace(coef).ones(coef.shape, bool), 0 * coef

    @property
    def has_stiffness(self) -> bool:
        """Whether P is convex and bends on the support, and `stiffness` says how."""
        return False

    def stiffness(self, coef: Array) -> Stiffness:
        raise NotImplementedError(f"{type(self).__name__} has no stiffness.")

    def smooth_gain(self, score: Array) -> Array:
        """The fall in the loss times a large lambda, from what no lambda keeps at zero."""
        return 0 * score.sum()

    def nearly_null(self, score: Array, fall: Array) -> Array:
        """The lambda at which those coefficients lower the loss by a small `fall`; 0 if none."""
        gain = self.smooth_gain(score)
        return gain / namespace(score).where(gain > 0, fall, 1)

    @property
    @abc.abstractmethod
    def free(self) -> Array:
        """Which coefficients are not penalised."""


class SplitTerms(Terms):
    """A sum over coefficients or groups of them, so that a working set can stand alone."""

    lower: Array
    upper: Array

    @abc.abstractmethod
    def entry(self, score: Array) -> Array:
        """For each coefficient at zero, the lambda below which this score would move it."""

    @property
    @abc.abstractmethod
    def always_active(self) -> Array:
        """Which coefficients no lambda keeps at zero."""

    @abc.abstractmethod
    def confine(self, lam: Array, coef: Array, side: Array) -> Array:
        """`coef`, stopped at the bounds and at any kink that it has crossed coming from `side`."""

    @abc.abstractmethod
    def allowance(self, lam: Array, share: Array, gap: Array) -> Array:
        """Violations this small scale the dual point by `share`, or add about `gap` in all."""

    def lambda_max(self, score: Array) -> Array:
        return namespace(score).where(self.always_active, 0, self.entry(score)).max(axis=-1)

    @property
    def is_differentiable(self) -> bool:
        return True

    def support(self, lam: Array, coef: Array) -> tuple[Array, Array]:
        xp, low, high = namespace(coef), coef <= self.lower, coef >= self.upper
        inside = ((coef != 0) | self.always_active | (lam == 0)) & ~low & ~high
        return inside, xp.where(low, self.lower, xp.where(high, self.upper, 0))

    def closure(self, mask: Array) -> Array:
        """The mask, widened to whole groups."""
        return mask

    def beyond_kink(self, coef: Array, pull: Array, kink: Array) -> Array:
        """`violation` for a penalty whose slope in each coefficient's size is `kink`."""
        xp = namespace(coef, pull)
        up = xp.where(coef < self.upper, pull - xp.where(coef < 0, -kink, kink), 0)
        down = xp.where(coef > self.lower, pull - xp.where(coef > 0, kink, -kink), 0)
        return xp.maximum(up, 0) + xp.minimum(down, 0)

    def reach(self, size: Array) -> Array:
        """The largest `entry` of any score whose entries are at most this large."""
        return namespace(size).maximum(self.entry(size), self.entry(-size))

    def take(self, columns: Array) -> Self:
        return jax.tree.map(lambda leaf: leaf[columns], self)
