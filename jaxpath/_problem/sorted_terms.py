"""Weights that go by the rank of each coefficient's size. A working set takes the first ones."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxpath._linalg.isotonic import falling_fit
from jaxpath._problem.terms import SplitTerms, Terms
from jaxpath._runtime.backend import Array, epsilon, namespace, put, row_dot

_TIED = 16  # rounding errors, by which a change of units may part equal sizes


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SortedTerms(SplitTerms):
    """The bounds are infinite."""

    weights: Array
    lower: Array
    upper: Array

    @property
    def free(self) -> Array:
        return self.weights < 0

    @property
    def always_active(self) -> Array:
        return self.free

    @property
    def has_ties(self) -> bool:
        return True

    def tie(self, coef: Array) -> Callable[[Array], Array]:
        def runs(sizes: Array) -> Array:
            before = jnp.roll(sizes, 1, axis=-1)
            return (before - sizes > _TIED * epsilon(coef) * before).cumsum(axis=-1)

        labels = _by_rank(coef, runs)
        rows, signs = jnp.arange(len(coef))[:, None], jnp.sign(coef)

        def sums(values: Array) -> Array:
            return jnp.zeros_like(coef).at[rows, labels].add(values)[rows, labels]

        counts = sums(jnp.ones_like(coef))
        return lambda point: jnp.where(coef == 0, point, signs * sums(signs * point) / counts)

    def value(self, coef: Array) -> Array:
        return namespace(coef).sort(abs(coef), axis=-1) @ self.weights[::-1]

    def violation(self, lam: Array, coef: Array, score: Array) -> Array:
        return self.move_of_prox(lam, coef, score)

    def dual_scale(self, lam: Array, coef: Array, score: Array) -> Array:
        norm = self.lambda_max(score)
        return namespace(score).where(norm > lam[:, 0], lam[:, 0] / norm, 1)

    def fenchel_gap(self, lam: Array, coef: Array, score: Array) -> Array:
        return lam[:, 0] * self.value(coef) - row_dot(score, coef)

    def prox(self, lam: Array, point: Array) -> Array:
        xp = namespace(lam, point)
        sizes = _by_rank(point, lambda sizes: falling_fit(sizes - lam * self.weights))
        return xp.sign(point) * xp.maximum(sizes, 0)

    def proximal(self, lam: Array, length: Array) -> Callable[[Array], Array]:
        return functools.partial(self.prox, lam * length[..., :1])

    def even(self, values: Array) -> Array:
        return Terms.even(self, values)

    def bend(self, lam: Array, coef: Array) -> Array:
        return namespace(coef).where(coef != 0, 0 * coef, float("inf"))

    def confine(self, lam: Array, coef: Array, side: Array) -> Array:
        return coef * (coef * side > 0)

    def entry(self, score: Array) -> Array:
        """The lambda at which some run of the largest scores that includes each one would move."""

        def entries(sizes: Array) -> Array:
            ratios = sizes.cumsum(axis=-1) / self.weights.cumsum()
            return namespace(sizes).maximum.accumulate(ratios[..., ::-1], axis=-1)[..., ::-1]

        return _by_rank(score, entries)

    def lambda_max(self, score: Array) -> Array:
        sizes = namespace(score).sort(abs(score), axis=-1)[..., ::-1]
        return (sizes.cumsum(axis=-1) / self.weights.cumsum()).max(axis=-1)

    def count_free(self, coef: Array) -> Array:
        xp = namespace(coef)
        return (xp.diff(xp.sort(abs(coef), axis=-1), axis=-1, prepend=0) > 0).sum(axis=-1)

    def take(self, columns: Array) -> "SortedTerms":
        return jax.tree.map(lambda leaf: leaf[: len(columns)], self)


def _by_rank(values: Array, function: Callable[[Array], Array]) -> Array:
    """`function` of the sizes in falling order, put back in the order of `values`."""
    xp = namespace(values)
    order = (*xp.indices(values.shape, sparse=True)[:-1], xp.argsort(-abs(values), axis=-1))
    result = function(abs(values)[order])
    return put(xp.empty_like(result), order, result)
