"""A sum of penalties that has no prox in closed form, or a group penalty within bounds.

The `shares` that give its prox also split a score among the parts, which gives the gap.
"""

import dataclasses
from collections.abc import Callable

import jax

from jaxpath._problem.coordinate_terms import CoordinateTerms
from jaxpath._problem.shares import Part, Search, Start
from jaxpath._problem.terms import Terms
from jaxpath._runtime.backend import (
    Array,
    constant,
    epsilon,
    namespace,
    row_dot,
    while_loop,
)

_MAX_RATIO_STEPS = 50
_SHARE_OF_TOL = 1e-3  # a change of the shares that is small enough, though many may be left
# Powers of the machine epsilon:
_ZERO = 0.7  # below this, what the shares leave is zero
_ABOVE = 0.5  # by which `lambda_max` is raised, so that the shares have some room


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SumTerms(Terms):
    plain: CoordinateTerms  # the bounds, and all that splits by coordinates
    parts: tuple[Part, ...]  # smaller groups first
    # Whether anything but an operator can take the last bit of a score, as a gap needs.
    covered: bool = dataclasses.field(default=True, metadata={"static": True})
    start: Start | None = None  # without one, each search goes on until only rounding is left

    @property
    def lower(self) -> Array:
        return self.plain.lower

    @property
    def upper(self) -> Array:
        return self.plain.upper

    @property
    def free(self) -> Array:
        free = self.plain.free
        for part in self.parts:
            free = free & _spares(part)
        return free

    @property
    def left_to_operators(self) -> Array:
        """Which coefficients no other part penalises, if there is any operator."""
        others = tuple(part for part in self.parts if part.operator is None)
        return SumTerms(self.plain, others).free & ~self.free

    @property
    def has_bounds(self) -> bool:
        return True

    @property
    def has_dual(self) -> bool:
        return self.covered and all(part.terms.has_dual for part in self.parts)

    @property
    def is_differentiable(self) -> bool:
        return all(terms.is_differentiable and not terms.has_ties for _, terms in self.parts)

    @property
    def ridge(self) -> Array:
        return self.plain.ridge

    def value(self, coef: Array) -> Array:
        return self.plain.value(coef) + sum(c * terms.value(coef) for c, terms in self.parts)

    def violation(self, lam: Array, coef: Array, score: Array) -> Array:
        exact = self.plain.violation(lam, coef, score)  # the gap needs it for free coefficients
        return namespace(coef).where(self.free, exact, self.move_of_prox(lam, coef, score))

    def prox(self, lam: Array, point: Array) -> Array:
        return self._prox_from(lam, point, self.start)[0]

    def cold_start(self, coef: Array, tol: Array) -> Start:
        xp, slopes = namespace(coef), [0 * part.see(coef) for part in self.parts]
        precision = xp.full_like(coef[:, :1], _SHARE_OF_TOL * tol)
        return Start(coef, slopes, precision < 0, precision)

    def warmed(self, start: Start | None) -> "SumTerms":
        return dataclasses.replace(self, start=start)

    def warm_proximal(self, lam: Array, length: Array) -> Callable[[Array, Start], tuple]:
        xp, strength = namespace(lam, length), lam * length[..., :1]

        def shrink(point: Array, start: Start) -> tuple[Array, Start]:
            coef, shares = self._prox_from(strength, point, start)
            slopes = [share / xp.where(strength > 0, strength, 1) for share in shares]
            return coef, Start(coef, slopes, start.is_known | True, start.precision)

        return shrink

    def _prox_from(self, lam: Array, point: Array, start: Start | None) -> tuple[Array, list]:
        """And the shares. It is zero where only rounding is left, or a part's own prox is zero."""
        xp, (coef, shares) = namespace(point), self._search.split(lam, point, start)
        kept = abs(coef) > epsilon(point) ** _ZERO * abs(point).max(axis=-1, keepdims=True)
        for part, share in zip(self.parts, shares, strict=True):
            if start is not None and part.operator is None and not part.terms.is_smooth:
                kept &= part.terms.prox(lam * part.multiple, coef + share) != 0
        return xp.where(kept | self.free, coef, 0), shares

    def dual_gap(self, lam: Array, coef: Array, score: Array) -> tuple[Array, Array]:
        xp, length = namespace(coef, score), self.step_length(coef, score)
        shares = self._search.split(lam * length, coef + length * score, self.start)[1]
        shares = [share / length for share in shares]
        # What the others leave of each score goes to a part that penalises its coefficient.
        rest = score - sum(map(Part.push, self.parts, shares))
        kept = ~self.plain.free | xp.where(rest > 0, coef >= self.upper, coef <= self.lower)
        for i, part in enumerate(self.parts):
            if part.operator is None:
                taken = ~kept & ~_spares(part)
                shares[i], rest, kept = shares[i] + rest * taken, rest * ~taken, kept | taken
        scale = self.plain.dual_scale(lam, coef, rest)
        for part, share in zip(self.parts, shares, strict=True):
            if part.operator is None:
                scale = xp.minimum(scale, part.terms.dual_scale(lam * part.multiple, coef, share))
        gap = self.plain.fenchel_gap(lam, coef, scale[:, None] * rest)
        for part, share in zip(self.parts, shares, strict=True):
            strength, share = lam * part.multiple, scale[:, None] * share
            if part.operator is None:
                gap = gap + part.terms.fenchel_gap(strength, coef, share)
            else:
                gap = gap + strength[:, 0] * part.terms.value(coef) - row_dot(share, part.see(coef))
        return scale, gap

    def lambda_max(self, score: Array) -> Array:
        """The largest ratio of score'b to P(b), to which a few proxes climb (Dinkelbach)."""
        xp, kinked = namespace(score), self._kinked()
        pull = xp.atleast_2d(score) * ~kinked.free
        pull = pull - kinked.unchecked(pull)
        fixed, known = constant((kinked, pull))
        least = epsilon(pull) ** _ZERO * fixed.value(known)

        def ratio(terms: Terms, pull: Array, coef: Array) -> Array:
            size = terms.value(coef)
            return xp.where(size > least, row_dot(pull, coef) / xp.where(size > least, size, 1), 0)

        def climb(state: tuple) -> tuple:
            coef = fixed.prox(state[0][:, None], known)
            lam = ratio(fixed, known, coef)
            better = lam > state[0] * (1 + epsilon(pull) ** _ZERO)
            best = xp.where(better[:, None], coef, state[1])
            return xp.where(better, lam, state[0]), best, better.any(), state[3] + 1

        start = 0 * known[:, 0], 0 * known, xp.asarray(True), xp.asarray(0)
        best = while_loop(lambda s: s[2] & (s[3] < _MAX_RATIO_STEPS), climb, start)[1]
        return (ratio(kinked, pull, best) * (1 + epsilon(pull) ** _ABOVE)).reshape(score.shape[:-1])

    def smooth_gain(self, score: Array) -> Array:
        """From what no lambda keeps at zero, as if those coefficients were alone."""
        xp, moving = namespace(score), self._kinked().unchecked(score[None])[0] * ~self.free
        energy = moving @ moving
        unit = moving / xp.where(energy > 0, energy**0.5, 1)
        values = self.value(xp.stack([2 * unit, unit, 0 * unit]))
        curvature = values[0] - 2 * values[1] + values[2]
        curved = curvature > epsilon(score) ** 0.5 * values[0]
        return xp.where(curved, energy / xp.where(curved, curvature, 1), 0)

    def support(self, lam: Array, coef: Array) -> tuple[Array, Array]:
        inside, pinned = self.plain.support(lam, coef)
        for multiple, terms in self.parts:
            inside = inside & terms.support(lam * multiple, coef)[0]
        return inside, pinned

    def confine(self, lam: Array, coef: Array, side: Array) -> Array:
        return self.plain.confine(lam, coef, side)

    def unchecked(self, score: Array) -> Array:
        """For a sum of norms: the part of each score that no lambda holds back."""
        terms, score = constant((self, score))
        return terms.prox(abs(score).max(axis=-1, keepdims=True) / epsilon(score) ** _ABOVE, score)

    @property
    def _search(self) -> Search:
        return Search(self.plain, self.parts)

    def _kinked(self) -> "SumTerms":
        """What counts near zero: the norms, and the bounds that are at zero."""
        xp, plain = namespace(self.lower), self.plain
        parts = tuple(part for part in self.parts if not part.terms.is_smooth)
        cone = [xp.where(b == 0, b, xp.copysign(xp.inf, b)) for b in (plain.lower, plain.upper)]
        return SumTerms(CoordinateTerms(plain.l1, None, *cone), parts)


def _spares(part: Part) -> Array:
    """Which coefficients it does not penalise."""
    return part.terms.free | (part.multiple == 0)
