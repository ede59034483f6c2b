"""Any penalty, through the abilities that it defines. It takes no bounds."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxpath._linalg.smooth_prox import smooth_prox
from jaxpath._penalties.base import Penalty
from jaxpath._problem.terms import Terms
from jaxpath._runtime.backend import Array, epsilon, namespace
from jaxpath._runtime.compiling import kernel
from jaxpath._runtime.layout import Layout


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PenaltyTerms(Terms):
    penalty: Penalty
    unpenalised: Array
    layout: Layout = dataclasses.field(metadata={"static": True})

    @property
    def free(self) -> Array:
        return self.unpenalised

    @property
    def has_dual(self) -> bool:
        return self.penalty.offers("dual_norm") or self.penalty.offers("conjugate")

    @property
    def is_differentiable(self) -> bool:
        return self.penalty.smooth

    @property
    def is_smooth(self) -> bool:
        return self.penalty.smooth

    def by_slopes(self) -> Terms:
        known = self.has_dual or self.penalty.has_prox
        return self if known else SlopeTerms(self.penalty, self.unpenalised, self.layout)

    def value(self, coef: Array) -> Array:
        return _scalars(self, "value", coef)

    def violation(self, lam: Array, coef: Array, score: Array) -> Array:
        xp = namespace(coef, score)
        if self.penalty.smooth:
            return score - lam * _gradients(self, coef)
        if self.penalty.offers("prox"):
            return self.move_of_prox(lam, coef, score)
        # With a dual norm alone: by what share the score is too long, or points the wrong way.
        norm, cost = self.lambda_max(score)[:, None], lam * self.value(coef)[:, None]
        long = xp.where(norm > lam, 1 - lam / norm, 0)
        askew = xp.where(cost > 0, abs(1 - (score * coef).sum(axis=-1, keepdims=True) / cost), 0)
        return xp.maximum(long, askew) * score

    def dual_scale(self, lam: Array, coef: Array, score: Array) -> Array:
        xp, lambdas = namespace(score), lam[:, 0]
        if not self.penalty.offers("dual_norm"):
            return xp.where((lambdas > 0) | ~score.any(axis=-1), xp.ones_like(lambdas), 0)
        norm = self.lambda_max(score)
        return xp.where(norm > lambdas, lambdas / norm, 1)

    def fenchel_gap(self, lam: Array, coef: Array, score: Array) -> Array:
        xp, size = namespace(score), self.value(coef)
        if not self.penalty.offers("dual_norm"):
            size = size + _scalars(self, "conjugate", score / xp.where(lam > 0, lam, 1))
        return lam[:, 0] * size - (score * coef).sum(axis=-1)

    def prox(self, lam: Array, point: Array) -> Array:
        return _proxes(self, lam, point)

    def lambda_max(self, score: Array) -> Array:
        if self.penalty.offers("dual_norm"):
            return _scalars(self, "dual_norm", score)
        return 0 * score.sum(axis=-1) if self.penalty.smooth else _threshold(self, score)

    def steepest(self, score: Array) -> Array:
        if not self.penalty.offers("steepest"):
            return super().steepest(score)
        return self.layout.flatten(self.penalty.steepest(self.layout.unflatten(score)))

    def smooth_gain(self, score: Array) -> Array:
        if not self.penalty.smooth:
            return super().smooth_gain(score)
        xp, energy = namespace(score), score @ score
        unit = score / xp.where(energy > 0, energy**0.5, 1)
        up, level, down = self.value(xp.stack([unit, 0 * unit, -unit]))
        curvature = up - 2 * level + down
        return energy / xp.where(curvature > 0, curvature, 1)


@kernel
def _scalars(terms: PenaltyTerms, ability: str, flat: Array) -> Array:
    def one(row: Array) -> Array:
        if terms.penalty.smooth and ability == "value":
            row = _off_zero(row)
        return getattr(terms.penalty, ability)(terms.layout.unflatten(row))

    return jnp.vectorize(one, signature="(k)->()")(flat)


def _off_zero(coef: Array) -> Array:
    """Zeros moved by next to nothing, since autodiff of abs, maximum or a norm is wrong there.

    Each moves by another amount, so that their differences are not zero either.
    """
    least = jnp.finfo(coef.dtype).tiny ** 0.25  # a norm's Hessian holds its inverse cube
    nudge = least * np.random.default_rng(0).uniform(1, 2, len(coef)).astype(coef.dtype)
    return coef + jax.lax.stop_gradient(jnp.where(abs(coef) < least, nudge - coef, 0))


@kernel
def _gradients(terms: PenaltyTerms, coef: Array) -> Array:
    return jnp.vectorize(jax.grad(terms.value), signature="(k)->(k)")(coef)


@kernel
def _proxes(terms: PenaltyTerms, lam: Array, point: Array) -> Array:
    def one(strength: Array, row: Array) -> Array:
        if not terms.penalty.offers("prox"):
            return smooth_prox(lambda coef: strength[0] * terms.value(coef), row)
        return terms.layout.flatten(terms.penalty.prox(terms.layout.unflatten(row), strength[0]))

    return jnp.vectorize(one, signature="(1),(k)->(k)")(lam, point)


@kernel
def _threshold(terms: PenaltyTerms, score: Array) -> Array:
    """By bisection, the strength from which the prox of the score stops changing."""
    scale = abs(score).max()
    far = terms.prox(1e8 * scale[None], score)

    def narrow(_: Array, bounds: Array) -> Array:
        middle = jnp.sqrt(bounds[0]) * jnp.sqrt(bounds[1])
        settled = abs(terms.prox(middle[None], score) - far).max() <= 1e-6 * scale
        return bounds.at[settled.astype(int)].set(middle)

    return jax.lax.fori_loop(0, 40, narrow, scale * jnp.array([1e-8, 1e8], score.dtype))[1]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SlopeTerms(PenaltyTerms):
    """Known only by its value. At a kink at zero, the slope is taken on the side of the score."""

    def violation(self, lam: Array, coef: Array, score: Array) -> Array:
        return _slope_violation(self, lam, coef, score)

    def lambda_max(self, score: Array) -> Array:
        return _slope_lambda_max(self, score)


def _slopes(terms: SlopeTerms, coef: Array, score: Array) -> Array:
    beside = jnp.where(coef == 0, jnp.where(score < 0, -1, 1) * epsilon(coef) ** 2, coef)
    return jnp.vectorize(jax.grad(terms.value), signature="(k)->(k)")(beside)


@kernel
def _slope_violation(terms: SlopeTerms, lam: Array, coef: Array, score: Array) -> Array:
    left = score - lam * _slopes(terms, coef, score)
    return jnp.where((coef == 0) & (left * score <= 0), 0, left)


@kernel
def _slope_lambda_max(terms: SlopeTerms, score: Array) -> Array:
    slopes = abs(_slopes(terms, jnp.zeros_like(score), score))
    return jnp.where(slopes > 0, abs(score) / slopes, 0).max(axis=-1)
