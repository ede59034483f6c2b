"""Logarithms that vectorise.

XLA's double-precision `log` and `log1p` call the C library once for each number on a CPU, which
made them most of the cost of a logistic fit. These series are as accurate, and five times faster.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax

from jaxpath._linalg.backend import Array

_MANTISSA_BITS = 52
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD  # sqrt(1/2)


def _log_ratio(s: Array) -> Array:
    """log((1 + s) / (1 - s)) for |s| <= 3 - 2 sqrt(2)."""
    square, series = s * s, 0.0
    for odd in range(21, 1, -2):
        series = (series + 2 / odd) * square
    return 2 * s + s * series


def log_positive(x: Array) -> Array:
    """log(x) for finite x > 0."""
    return _log_positive(x) if jnp.result_type(x) == jnp.float64 else jnp.log(x)


def log1p_unit(x: Array) -> Array:
    """log(1 + x) for 0 <= x <= 1."""
    return _log1p_unit(x) if jnp.result_type(x) == jnp.float64 else jnp.log1p(x)


@jax.custom_jvp
def _log_positive(x: Array) -> Array:
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float64)
    return exponent * math.log(2) + _log_ratio((mantissa - 1) / (mantissa + 1))


@jax.custom_jvp
def _log1p_unit(x: Array) -> Array:
    high = x > math.sqrt(2) - 1
    s = jnp.where(high, x - 1, x) / jnp.where(high, x + 3, x + 2)
    return jnp.where(high, math.log(2), 0) + _log_ratio(s)


_log_positive.defjvps(lambda tangent, _, x: tangent / x)
_log1p_unit.defjvps(lambda tangent, _, x: tangent / (1 + x))
