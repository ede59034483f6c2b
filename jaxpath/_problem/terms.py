"""A penalty with its bounds, bound to a problem's flat coefficients: what solvers see of it.

Coefficients and scores (minus the gradient of the loss) are (B, k), and `lam` is (B, 1). All
methods work on the host and inside kernels.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax

from jaxpath._linalg.groups import Groups
from jaxpath._runtime.backend import Array, namespace, row_dot


class Stiffness(NamedTuple):
    """The Hessian of P on the support: diag(weight * values), but flat along each group's ray."""

    weight: Array  # (k,) the same throughout a group
    values: Array  # (B, k)
    ridge: Array = 0.0  # more on the diagonal, along the rays too


class Terms(abc.ABC):
    """Subclasses are plain pytree dataclasses: a method of an Equinox module costs 50 us a call."""

    @abc.abstractmethod
    def value(self, coef: Array) -> Array:
        """P for each row."""

    def cost(self, lambdas: Array, coef: Array) -> Array:
        """What the penalty adds to the objective, for lambdas of shape (B,)."""
        return lambdas * self.value(coef)

    def for_rows(self, rows: Array) -> Self:
        """For those rows of a window. Most terms are the same for all."""
        return self

    @abc.abstractmethod
    def violation(self, lam: Array, coef: Array, score: Array) -> Array:
        """The score minus the nearest subgradient of lambda P: zero at the optimum."""

    @property
    def has_dual(self) -> bool:
        """Whether `dual_gap` is known."""
        return True

    @property
    def has_violation(self) -> bool:
        return True

    def move_of_prox(self, lam: Array, coef: Array, score: Array) -> Array:
        """As `violation`: the move of a proximal gradient step, for each unit of its length."""
        length = self.step_length(coef, score)
        return (self.prox(length * lam, coef + length * score) - coef) / length

    @staticmethod
    def step_length(coef: Array, score: Array) -> Array:
        """One for each row that does not depend on units."""
        size, pull = (abs(a).max(axis=-1, keepdims=True) for a in (coef, score))
        return namespace(coef, score).where((size > 0) & (pull > 0), size / pull, 1)

    def dual_gap(self, lam: Array, coef: Array, score: Array) -> tuple[Array, Array]:
        """`dual_scale`, and `fenchel_gap` at the score that it has scaled."""
        scale = self.dual_scale(lam, coef, score)
        return scale, self.fenchel_gap(lam, coef, scale[:, None] * score)

    def dual_scale(self, lam: Array, coef: Array, score: Array) -> Array:
        """For each row, a factor within [0, 1] that makes the conjugate finite at the score."""
        raise NotImplementedError(f"{type(self).__name__} has no dual.")

    def fenchel_gap(self, lam: Array, coef: Array, score: Array) -> Array:
        """lambda P(coef) + (lambda P)*(score) - score'coef, at a score where that is finite."""
        raise NotImplementedError(f"{type(self).__name__} has no dual.")

    @abc.abstractmethod
    def prox(self, lam: Array, point: Array) -> Array:
        """The minimiser, within the bounds, of |b - point|^2 / 2 + lambda P(b)."""

    def proximal(self, lam: Array, length: Array) -> Callable[[Array], Array]:
        """`prox` for |b - point|^2 / (2 length), where `length` is `even`."""
        return functools.partial(self.prox, lam * length[..., :1])

    def cold_start(self, coef: Array, tol: Array) -> Any:
        """If the prox needs a search, its state for each row before any has been made."""
        return None

    def warmed(self, start: Any) -> Self:
        """With searches that go on from that state, and only as far as their answers need."""
        return self

    def warm_proximal(self, lam: Array, length: Array) -> Callable[[Array, Any], tuple[Array, Any]]:
        """`proximal`, which also takes that state and gives the next."""
        shrink = self.proximal(lam, length)
        return lambda point, start: (shrink(point), start)

    def even(self, values: Array) -> Array:
        """Values that are the same wherever the prox needs one step length: their means."""
        return values.mean() + 0 * values

    def bend(self, lam: Array, coef: Array) -> Array:
        """About the curvature of lambda P in each coefficient; infinite where a kink holds it."""
        across = lam * (self.value(coef) / row_dot(coef, coef))[:, None]  # as of one group's norm
        return namespace(coef).where(coef != 0, across, float("inf"))

    def margin(self, lam: Array, score: Array) -> Array:
        """The share of lambda by which each score falls short of moving a coefficient off zero."""
        return 0 * score

    def confine(self, lam: Array, coef: Array, side: Array) -> Array:
        """`coef`, stopped at the bounds and at any kink that it has crossed coming from `side`."""
        return coef

    @property
    def block_size(self) -> int:
        """How many coefficients enter together, on average."""
        return 1

    @property
    def group_width(self) -> int:
        """The size of every group, if they are known to be alike and in order; otherwise 0."""
        return 0

    @property
    def grouping(self) -> Groups | None:
        """The groups, if P is a sum of their norms."""
        return None

    def smooth_at(self, lam: Array) -> Array:
        """Which coefficients have no kink and no bound."""
        return (lam == 0) | (self.free & False)

    @property
    def ridge(self) -> Array:
        """The curvature that P has everywhere, in each coefficient."""
        return 0.0

    @property
    def convex(self) -> bool:
        return True

    @property
    def is_separable(self) -> bool:
        """Whether it has the abilities of `SplitTerms`."""
        return False

    @property
    def has_bounds(self) -> bool:
        """Whether it has `lower` and `upper`, and so may leave some coefficients `free`."""
        return self.is_separable

    @property
    def is_smooth(self) -> bool:
        """Whether it is known only as a function with two derivatives."""
        return False

    def by_slopes(self) -> "Terms":
        """Itself, or if it has neither a dual nor a prox, terms that work from its slopes."""
        return self

    @property
    def selects(self) -> bool:
        """Whether it may hold coefficients at zero. Traced code can ask this too."""
        return True

    @property
    def is_lasso(self) -> bool:
        return False

    @property
    def is_piecewise_quadratic(self) -> bool:
        """Whether it has the `l1`, `l2` and `face` of an elastic net."""
        return False

    @property
    def has_profile(self) -> bool:
        """Whether it is any function of each coefficient's size, with `slopes` and `minimize`."""
        return False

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
    def has_ties(self) -> bool:
        """Whether coefficients of equal size move as one."""
        return False

    def tie(self, coef: Array) -> Callable[[Array], Array]:
        """The orthogonal projection on the points that have the same ties as `coef`."""
        return lambda point: point

    @property
    def has_stiffness(self) -> bool:
        """Whether P is convex and bends on the support, and `stiffness` says how."""
        return False

    def stiffness(self, coef: Array) -> Stiffness:
        raise NotImplementedError(f"{type(self).__name__} has no stiffness.")

    def smooth_gain(self, score: Array) -> Array:
        """The fall in the loss times a large lambda, from what no lambda keeps at zero."""
        return 0 * score.sum()

    def constant_from(self, top: Any) -> Array:
        """The lambda from which the solution is the `Point` at the top of the path."""
        return namespace(top.lam).where(self.smooth_gain(top.score) > 0, float("inf"), top.lam)

    def count_free(self, coef: Array) -> Array | None:
        """The degrees of freedom at each point, if it ties coefficients together."""
        return None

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

    @property
    def is_separable(self) -> bool:
        return True

    @abc.abstractmethod
    def entry(self, score: Array) -> Array:
        """For each coefficient at zero, the lambda below which this score would move it."""

    @property
    @abc.abstractmethod
    def always_active(self) -> Array:
        """Which coefficients no lambda keeps at zero."""

    def proximal(self, lam: Array, length: Array) -> Callable[[Array], Array]:
        return functools.partial(self.prox, lam * length)

    def even(self, values: Array) -> Array:
        return values

    def margin(self, lam: Array, score: Array) -> Array:
        return namespace(lam, score).fmax(1 - self.entry(score) / lam, 0)

    def smooth_at(self, lam: Array) -> Array:
        unbounded = (self.lower == -float("inf")) & (self.upper == float("inf"))
        return unbounded & (self.always_active | (lam == 0))

    def lambda_max(self, score: Array) -> Array:
        return namespace(score).where(self.always_active, 0, self.entry(score)).max(axis=-1)

    @property
    def is_differentiable(self) -> bool:
        return True

    def support(self, lam: Array, coef: Array) -> tuple[Array, Array]:
        xp, low, high = namespace(coef), coef <= self.lower, coef >= self.upper
        inside = ((coef != 0) | self.always_active | (lam == 0)) & ~low & ~high
        return inside, xp.where(low, self.lower, xp.where(high, self.upper, 0))

    def smooth_gain(self, score: Array) -> Array:
        # At a large lambda, b is score / (lambda l2), and the loss falls by score'b.
        xp, smooth = namespace(score), self.always_active & ~self.free
        return xp.where(smooth, score**2 / xp.where(smooth, self.ridge, 1), 0).sum()

    def closure(self, mask: Array) -> Array:
        """The mask, widened to whole groups."""
        return mask

    def beyond_kink(self, coef: Array, pull: Array, kink: Array) -> Array:
        """`violation` for a penalty whose slope in each coefficient's size is `kink`."""
        xp = namespace(coef, pull)
        up = xp.where(coef < self.upper, pull - xp.where(coef < 0, -kink, kink), 0)
        down = xp.where(coef > self.lower, pull - xp.where(coef > 0, kink, -kink), 0)
        return xp.maximum(up, 0) + xp.minimum(down, 0)

    def take(self, columns: Array) -> Self:
        return jax.tree.map(lambda leaf: leaf[columns], self)
