"""Special functions for likelihoods, which compile nothing for NumPy's arrays."""

import math
from typing import Any

import jax.scipy.special

from jaxpath._runtime.backend import Array, namespace, on_host

_STIRLING_FROM = 30  # from here up, three terms of the series leave less than 1e-13


def special(*arrays: Array) -> Any:
    """`scipy.special` on the host, otherwise `jax.scipy.special`."""
    from scipy import special

    return special if on_host(*arrays) else jax.scipy.special


def log_factorial_excess(x: Array) -> Array:
    """log(x!) - (x log x - x), without the cancellation of those terms at a large x."""
    xp, large = namespace(x), x >= _STIRLING_FROM
    low, high = xp.where(large, 1, x), xp.where(large, x, _STIRLING_FROM)
    direct = special(x).gammaln(low + 1) + low * (1 - xp.log(xp.where(low > 0, low, 1)))
    series = (1 / 12 - (1 / 360 - high**-2 / 1260) * high**-2) / high
    return xp.where(large, xp.log(2 * math.pi * high) / 2 + series, direct)
