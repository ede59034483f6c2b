"""A convex loss's share of the duality gap, without its conjugate. See docs/certificates.md."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxpath._linalg.logarithm import with_fast_logs
from jaxpath._runtime.backend import Array, epsilon, namespace

_FIRST_REACH = 2  # Newton steps, which nearly always pass the wanted slope
_FURTHER, _TRIES = 16, 6  # for rows where the loss is flatter on the way than at the start
_SLOPE_ROUNDING = 16  # machine epsilons


def bracketed_gaps(residual_at: Callable[[Array], Array], eta: Array, dual: Array) -> Array:
    """For a sum of convex functions of single predictors: a bound on each one's share.

    If the dual point lies between the residuals at eta and at t, the supremum that defines the
    conjugate is reached between them, and the share is at most |dual - residual| |t - eta|.
    """
    residual, bend = with_fast_logs(lambda t: jax.jvp(residual_at, (t,), (jnp.ones_like(t),)))(eta)
    miss = residual - dual
    typical = abs(residual).mean(axis=-1, keepdims=True)
    blur = _SLOPE_ROUNDING * epsilon(eta) * (abs(residual) + abs(bend * eta) + typical)
    flat = epsilon(eta) ** 0.5 * abs(bend).mean(axis=-1, keepdims=True)
    reach = _FIRST_REACH * miss / jnp.where(bend < 0, -bend, flat)

    def widen(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        reach, unbracketed, tries = state
        beyond = with_fast_logs(residual_at)(eta + reach) - dual
        unbracketed &= ~(jnp.sign(miss) * beyond <= blur)
        return jnp.where(unbracketed, _FURTHER * reach, reach), unbracketed, tries + 1

    reach, unbracketed, _ = lax.while_loop(
        lambda state: state[1].any() & (state[2] < _TRIES), widen, (reach, abs(miss) > blur, 0)
    )
    gaps = jnp.where(abs(miss) > blur, miss * reach, 0)
    return jnp.where(unbracketed | (bend > flat), jnp.inf, gaps)  # the latter is not convex


def log_sum_exp_gap(counted: Array, shift: Array, change: Array, push: Array) -> Array:
    """For a sum of log-sum-exps: a bound on the share at eta of the residual minus `push`.

    `push` is the Hessian at eta + `shift` times `change`. Only the `counted` predictors matter.
    """
    xp = namespace(change)

    def span(values: Array) -> Array:
        high, low = xp.where(counted, values, -xp.inf), xp.where(counted, values, xp.inf)
        return high.max(axis=-1) - low.min(axis=-1)

    ratio = xp.exp(span(shift))
    return xp.where(ratio * span(change) <= 1, ratio * abs(xp.vecdot(change, push)), xp.inf)
