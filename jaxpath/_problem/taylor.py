"""The loss and its first two derivatives at one linear predictor.

One kernel serves the null model and the Hessian at any one point, so that it is compiled once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpath._design.hessian import level_rows
from jaxpath._problem.datafit import DataFit
from jaxpath._runtime.backend import Array, constant, namespace
from jaxpath._runtime.compiling import kernel

_YES, _NO = np.True_, np.False_  # as arrays, since each Python flag would compile anew


class Taylor(NamedTuple):
    loss: Array
    residual: Array
    products: Array  # of the Hessian with each of some changes


def level_changes(fit: DataFit, eta: Array) -> Array:
    """Changes whose products are the Hessian's diagonal, or its blocks within rows."""
    return level_rows(eta, 1 if fit.is_separable else len(eta) // len(fit.weights))


def taylor(fit: DataFit, eta: Array) -> Taylor:
    """Along `level_changes`."""
    return _taylor(fit, eta, off_ties=_YES, scaled=_NO)


def at_start(fit: DataFit, eta: Array) -> Taylor:
    """With one product, along eta itself. Leaving a tie must not hide a pole here."""
    xp, (loss, residual, parts) = namespace(eta), _taylor(fit, eta, off_ties=_YES, scaled=_YES)
    if not fit.loss.quadratic:
        exact = constant(_taylor(fit, constant(eta), off_ties=_NO, scaled=_NO))
        pole = ~xp.isfinite(exact.loss) | xp.isinf(exact.residual).any()
        loss, residual = xp.where(pole, exact.loss, loss), xp.where(pole, exact.residual, residual)
    return Taylor(loss, residual, parts.sum(axis=0))


@kernel
def _taylor(fit: DataFit, eta: Array, off_ties: Array, scaled: Array) -> Taylor:
    """If `scaled`, the changes are multiplied by eta, and so add up to it."""
    point = jnp.where(off_ties, fit.off_ties(eta), eta)
    (loss, gradient), tangents = jax.linearize(jax.value_and_grad(fit.total_exactly_at), point)
    changes = level_changes(fit, eta) * jnp.where(scaled, constant(eta), 1)
    return Taylor(loss, -gradient, jax.vmap(tangents)(changes)[1])
