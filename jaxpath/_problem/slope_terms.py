"""A penalty that is known only by its value, and by its slopes from autodiff."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxpath._linalg.backend import Array, epsilon
from jaxpath._linalg.compiling import kernel
from jaxpath._problem.penalty_terms import PenaltyTerms
from jaxpath._problem.terms import Terms


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SlopeTerms(PenaltyTerms):
    """It may have a kink at zero, where the slope is taken just to the side of the score."""

    @staticmethod
    def where_needed(terms: Terms) -> Terms:
        if not isinstance(terms, PenaltyTerms) or terms.has_dual or terms.penalty._has_prox:
            return terms
        return SlopeTerms(*(getattr(terms, field.name) for field in dataclasses.fields(terms)))

    def violation(self, lam: Array, coef: Array, score: Array) -> Array:
        return _violation(self, lam, coef, score)

    def lambda_max(self, score: Array) -> Array:
        return _lambda_max(self, score)


def _slopes(terms: SlopeTerms, coef: Array, score: Array) -> Array:
    beside = jnp.where(coef == 0, jnp.where(score < 0, -1, 1) * epsilon(coef) ** 2, coef)
    return jnp.vectorize(jax.grad(terms.value), signature="(k)->(k)")(beside)


@kernel
def _violation(terms: SlopeTerms, lam: Array, coef: Array, score: Array) -> Array:
    left = score - lam * _slopes(terms, coef, score)
    return jnp.where((coef == 0) & (left * score <= 0), 0, left)


@kernel
def _lambda_max(terms: SlopeTerms, score: Array) -> Array:
    slopes = abs(_slopes(terms, jnp.zeros_like(score), score))
    return jnp.where(slopes > 0, abs(score) / slopes, 0).max(axis=-1)
