"""Logarithms that vectorise.

XLA's double-precision `log` and `log1p` call the C library once for each number on a CPU, which
made them most of the cost of a logistic fit. These series are as accurate, and five times faster.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from jaxpath._runtime.backend import Array

T = TypeVar("T")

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


def with_fast_logs(function: Callable[..., T]) -> Callable[..., T]:
    """`function` of arrays, with these series for its logarithms. It loses custom derivatives."""

    def fast(*arrays: Array) -> T:
        closed, outline = jax.make_jaxpr(function, return_shape=True)(*arrays)
        return jax.tree.unflatten(jax.tree.structure(outline), _evaluate(closed, *arrays))

    return fast


def _evaluate(closed: core.ClosedJaxpr, *arrays: Array) -> list[Array]:
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arrays], strict=True))

    def read(atoms: Sequence) -> list[Array]:
        return [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in atoms]

    for step in jaxpr.eqns:
        name, inputs = step.primitive.name, read(step.invars)
        if name in _INLINED:
            outputs = _evaluate(step.params[_INLINED[name]], *inputs)
        elif name in _SERIES and step.outvars[0].aval.dtype == jnp.float64:
            outputs = [_SERIES[name](*inputs)]
        else:
            outputs = step.primitive.bind(*inputs, **step.primitive.get_bind_params(step.params))
            outputs = outputs if step.primitive.multiple_results else [outputs]
        values.update(zip(step.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def _log(x: Array) -> Array:
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), _log_positive(x), edge)


def _log1p(x: Array) -> Array:
    """With the part of x that 1 + x rounds away."""
    total = 1 + x
    lost = jnp.where((total > 0) & (total < 2), (x - (lax.max(total, 0.0) - 1)) / total, 0)
    return _log(total) + lost


_INLINED = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_SERIES = {"log": _log, "log1p": _log1p}
