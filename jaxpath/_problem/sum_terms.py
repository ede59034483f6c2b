"""A sum of penalties that has no prox in closed form, or a group penalty within bounds.

Its prox is found on the dual: each part takes a share of the shrinkage, within its own dual ball.
The first guess applies the parts one after another, which is exact for nested groups. The shares
also split a score among the parts, which gives the gap.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpath._problem.coordinate_terms import CoordinateTerms
from jaxpath._problem.terms import Terms
from jaxpath._runtime.backend import (
    WINDOW,
    Array,
    clip,
    constant,
    epsilon,
    namespace,
    on_host,
    row_dot,
    surely,
    while_loop,
)
from jaxpath._runtime.chunks import in_chunks
from jaxpath._runtime.compiling import loop_kernel

_MAX_STEPS = 5000
_MAX_RATIO_STEPS = 50
# Powers of the machine epsilon:
_SETTLED = 0.85  # a change of the shares that is too small to count
_ZERO = 0.7  # below this, what the shares leave is zero
_ABOVE = 0.5  # by which `lambda_max` is raised, so that the shares have some room


class Part(NamedTuple):
    multiple: Array
    terms: Any

    @property
    def operator(self) -> Any:
        """D, if the part is the l1 norm of D b."""
        return getattr(self.terms, "operator", None)

    def see(self, coef: Array) -> Array:
        return coef if self.operator is None else self.operator.times(coef)

    def push(self, share: Array) -> Array:
        return share if self.operator is None else self.operator.correlate(share)

    def gain(self) -> Array:
        """A bound on the square of the largest singular value of `see`."""
        if self.operator is None:
            return 1
        rows, column = self.operator.sums()
        return (rows.max() if np.ndim(rows) else rows) * column

    def share(self, lam: Array, point: Array, length: Array) -> Array:
        """The prox of `length` times the conjugate of lambda times the part."""
        strength = lam * self.multiple
        if self.operator is not None:
            return clip(point, -strength, strength)
        return point - length * self.terms.prox(strength / length, point / length)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SumTerms(Terms):
    plain: CoordinateTerms  # the bounds, and all that splits by coordinates
    parts: tuple[Part, ...]  # smaller groups first
    # Whether anything but an operator can take the last bit of a score, as a gap needs.
    covered: bool = dataclasses.field(default=True, metadata={"static": True})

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
        xp, coef = namespace(point), self._split(lam, point)[0]
        least = epsilon(point) ** _ZERO * abs(point).max(axis=-1, keepdims=True)
        return xp.where((abs(coef) > least) | self.free, coef, 0)

    def dual_gap(self, lam: Array, coef: Array, score: Array) -> tuple[Array, Array]:
        xp, length = namespace(coef, score), self.step_length(coef, score)
        shares = [share / length for share in self._split(lam * length, coef + length * score)[1]]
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

    def _kinked(self) -> "SumTerms":
        """What counts near zero: the norms, and the bounds that are at zero."""
        xp, plain = namespace(self.lower), self.plain
        parts = tuple(part for part in self.parts if not part.terms.is_smooth)
        cone = [xp.where(b == 0, b, xp.copysign(xp.inf, b)) for b in (plain.lower, plain.upper)]
        return SumTerms(CoordinateTerms(plain.l1, None, *cone), parts)

    def _split(self, lam: Array, point: Array) -> tuple[Array, list[Array]]:
        """The prox, and each part's share."""
        xp = namespace(lam, point)
        left, shares = dataclasses.replace(self.plain, l2=None).prox(lam, point), []
        for part in self.parts:
            seen = part.see(left)
            shares.append(part.share(lam, seen, 1.0) if part.operator is None else 0 * seen)
            left = left - part.push(shares[-1])
        if self.parts and not surely(~self.ascend(lam, point, shares)[1]):
            rows = xp.broadcast_to(lam, (len(point), 1)), point, shares
            size = WINDOW if on_host(point) else len(point)
            shares = in_chunks(lambda rows: _accelerate(self, *rows), rows, size)
        return self._left_by(lam, point, shares), shares

    def ascend(self, lam: Array, point: Array, shares: list[Array]) -> tuple[list[Array], Array]:
        """A gradient step on the shares, and whether it has changed them."""
        coef, new = self._left_by(lam, point, shares), []
        least = epsilon(point) ** _SETTLED * abs(point).max(axis=-1, keepdims=True)
        for part, share in zip(self.parts, shares, strict=True):
            length = 1 / (len(self.parts) * part.gain())
            new.append(part.share(lam, share + length * part.see(coef), length))
        moving = [(abs(a - b) > least).any() for a, b in zip(new, shares, strict=True)]
        return new, namespace(point).stack(moving).any()

    def _left_by(self, lam: Array, point: Array, shares: list[Array]) -> Array:
        return self.plain.prox(lam, point - sum(map(Part.push, self.parts, shares)))


@loop_kernel
def _accelerate(terms: SumTerms, lam: Array, point: Array, shares: list[Array]) -> list[Array]:
    """Nesterov's steps, which start afresh wherever they turn back."""

    def step(state: tuple) -> tuple:
        shares, ahead, age, _, count = state
        new, moving = terms.ascend(lam, point, ahead)
        moves, turns = ([a - b for a, b in zip(new, old, strict=True)] for old in (ahead, shares))
        age = jnp.where(jnp.stack([*map(row_dot, moves, turns)]).sum(0)[:, None] < 0, 0, age + 1)
        ahead = [share + age / (age + 3) * turn for share, turn in zip(new, turns, strict=True)]
        return new, ahead, age, moving, count + 1

    start = shares, shares, jnp.zeros_like(point[:, :1]), jnp.asarray(True), 0
    return while_loop(lambda state: state[3] & (state[4] < _MAX_STEPS), step, start)[0]


def _spares(part: Part) -> Array:
    """Which coefficients it does not penalise."""
    return part.terms.free | (part.multiple == 0)
