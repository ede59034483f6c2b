"""Weighted l_q norms of groups, plus an optional l1 norm and an optional ridge."""

import dataclasses
from collections.abc import Callable

import jax

from jaxpath._linalg.group_norms import dual_exponent, norms, shrink, subgradient
from jaxpath._linalg.groups import Groups
from jaxpath._linalg.roots import rise
from jaxpath._problem.terms import SplitTerms, Stiffness
from jaxpath._runtime.backend import Array, HostCached, clip, constant, epsilon, namespace, surely


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GroupTerms(SplitTerms):
    """The bounds only mark excluded groups, for which both are zero."""

    groups: Groups
    weight: Array  # for each group
    l1: Array | None  # for each coefficient
    lower: Array
    upper: Array
    q: float = dataclasses.field(metadata={"static": True})
    l2: Array | None = None  # for each coefficient, and the same throughout a group

    @property
    def ridge(self) -> Array:
        return 0.0 if self.l2 is None else self.l2

    @property
    def free(self) -> Array:
        return self.always_active & (self.ridge == 0)

    @property
    def always_active(self) -> Array:
        weightless = self.groups.spread(self.weight) == 0
        return weightless & (self.upper > 0) & (True if self.l1 is None else self.l1 == 0)

    @property
    def is_differentiable(self) -> bool:
        return self.q < float("inf")

    def value(self, coef: Array) -> Array:
        total = norms(self.groups, coef, self.q) @ self.weight
        total = total if self.l1 is None else total + abs(coef) @ self.l1
        return total if self.l2 is None else total + coef**2 @ self.l2 / 2

    def violation(self, lam: Array, coef: Array, score: Array) -> Array:
        xp, groups, radius = namespace(coef, score), self.groups, lam * self.weight
        if self.l2 is not None:
            score = score - lam * self.l2 * coef
        if self.l1 is not None:
            kink = lam * self.l1
            score = score - xp.where(coef == 0, xp.clip(score, -kink, kink), kink * xp.sign(coef))
        dual = norms(groups, score, dual_exponent(self.q))
        beyond = score * groups.spread(xp.where(dual > radius, 1 - radius / dual, 0))
        active = score - subgradient(groups, coef, self.q, radius, score)
        return self._allowed(xp.where(self.closure(coef != 0), active, beyond))

    def dual_scale(self, lam: Array, coef: Array, score: Array) -> Array:
        score = score if self.l2 is None else score * (lam * self.l2 == 0)
        xp, norm = namespace(score), self._entries(score).max(axis=-1)
        return xp.where(norm > lam[:, 0], lam[:, 0] / norm, 1)

    def fenchel_gap(self, lam: Array, coef: Array, score: Array) -> Array:
        xp = namespace(coef, score)
        gap = lam[:, 0] * self.value(coef) - xp.vecdot(score, coef)
        if self.l2 is None:
            return gap
        beyond, ridge = dataclasses.replace(self, l2=None).prox(lam, score), lam * self.l2
        return gap + xp.vecdot(beyond, beyond / xp.where(ridge > 0, 2 * ridge, xp.inf))

    def prox(self, lam: Array, point: Array) -> Array:
        return self.proximal(lam, namespace(point).ones_like(self.upper))(point)

    def proximal(self, lam: Array, length: Array) -> Callable[[Array], Array]:
        kink = None if self.l1 is None else lam * length * self.l1
        radius = lam * self.groups.max(length) * self.weight
        kept = None if self.l2 is None else 1 / (1 + lam * length * self.l2)

        def apply(point: Array) -> Array:
            point = point if kink is None else point - clip(point, -kink, kink)
            point = shrink(self.groups, self._allowed(point), self.q, radius)
            return point if kept is None else point * kept

        return apply

    def entry(self, score: Array) -> Array:
        return self.groups.spread(self._entries(score))

    def steepest(self, score: Array) -> Array:
        xp, groups = namespace(score), self.groups
        entries = self._entries(score * ~self.free)
        best = xp.argmax(entries)
        pull = score * (groups.index == best) * ~self.free * (self.upper > 0)
        if self.l1 is not None:
            beyond = xp.maximum(abs(pull) - entries[best] * self.l1, 0)
            largest = xp.arange(len(pull)) == xp.argmax(abs(pull))
            direction = xp.sign(pull) * xp.where(self.weight[best] > 0, beyond, largest)
        else:
            ones = xp.ones_like(self.weight)
            direction = subgradient(groups, pull, dual_exponent(self.q), ones, pull)
        size = self.value(direction)
        return direction / xp.where(size > 0, size, 1)

    def closure(self, mask: Array) -> Array:
        return self.groups.spread(self.groups.max(mask.astype("int8")) > 0)

    def confine(self, lam: Array, coef: Array, side: Array) -> Array:
        kept = self.groups.spread(self.groups.dot(coef, side)) > 0
        if self.l1 is not None:
            kept = kept & (coef * side > 0)
        return coef * (kept | self.always_active)

    def bend(self, lam: Array, coef: Array) -> Array:
        """About the curvature of lambda P across each group; infinite where the group is zero."""
        size = norms(self.groups, coef, 2)
        cost = self.weight * norms(self.groups, coef, self.q)
        across = namespace(coef).where(size > 0, lam * cost / size**2, float("inf"))
        return self.groups.spread(across) + lam * self.ridge

    @property
    def has_stiffness(self) -> bool:
        return True

    def stiffness(self, coef: Array) -> Stiffness:
        xp, groups, eps = namespace(coef), self.groups, epsilon(coef)
        size = norms(groups, coef, self.q)
        size = groups.spread(xp.where(size > 0, size, 1))
        if self.q == 2:
            shape = 1.0
        elif self.q < float("inf"):
            shape = (self.q - 1) * xp.maximum(abs(coef) / size, eps) ** (self.q - 2)
        else:  # the largest move as one, and the rest are free
            shape = xp.where(abs(coef) >= size * (1 - eps**0.5), 1 / eps, xp.zeros_like(coef))
        return Stiffness(groups.spread(self.weight), shape / size, self.ridge)

    def even(self, values: Array) -> Array:
        """Values that are the same throughout each group: their means."""
        count = self.groups.sum(namespace(values).ones_like(values))
        return self.groups.spread(self.groups.sum(values) / count)

    def take(self, columns: Array) -> "GroupTerms":
        groups = Groups.of(self.groups.index[columns], self.groups.width)
        weight = groups.max(self.groups.spread(self.weight)[columns])
        l1, l2 = (None if part is None else part[columns] for part in (self.l1, self.l2))
        return GroupTerms(groups, weight, l1, self.lower[columns], self.upper[columns], self.q, l2)

    @property
    def block_size(self) -> int:
        return self.groups.width or max(len(self.lower) // self.groups.count, 1)

    @property
    def group_width(self) -> int:
        return self.groups.width

    @property
    def grouping(self) -> Groups:
        return self.groups

    def _allowed(self, values: Array) -> Array:
        """With zeros for excluded groups."""
        return values if self._excludes_none else values * (self.upper > 0)

    @HostCached
    def _excludes_none(self) -> bool:
        return surely(self.upper > 0)

    def _entries(self, score: Array) -> Array:
        xp, groups, score = namespace(score), self.groups, self._allowed(score)
        weight = xp.where(self.weight > 0, self.weight, 1e-15)
        if self.l1 is None:
            return norms(groups, score, dual_exponent(self.q)) / weight

        def newton(lam: Array) -> Array:
            """On |soft-threshold(score, lambda l1)| - lambda weight, which is convex and falls."""
            beyond = xp.maximum(abs(score) - groups.spread(lam) * self.l1, 0)
            size = norms(groups, beyond, 2)
            return lam + (size - lam * weight) / (
                groups.sum(beyond * self.l1) / xp.where(size > 0, size, 1) + weight
            )

        # Newton steps from the root give its derivatives, which the loop cannot.
        return newton(newton(constant(rise(newton, 0 * groups.sum(score)))))
