"""What Efron's rule adds to the conjugate of Breslow's likelihood. See docs/certificates.md."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxpath._linalg.logarithm import log_positive
from jaxpath._runtime.backend import Array, epsilon

_MAX_STEPS = 12  # of Newton's method, which mostly takes two


class _Search(NamedTuple):
    ratio: Array  # r
    miss: Array  # x / V, which is also Newton's step as a share of r
    mending: Array  # x^2 / V
    steps: Array


def conjugate_surplus(
    tie_sum: Callable[[Array], Array], shared: Array, kept: Array, expected: Array, earlier: Array
) -> Array:
    """An upper bound that is tight to rounding. The arrays have an entry for each tied row.

    Args:
        tie_sum: the sum over each row's tie.
        shared: the weight of a death's term; zero for any other row.
        kept: the share of the tied deaths that this term keeps at risk.
        expected: a death's expected deaths under the dual point; zero for any other row.
        earlier: the deaths that its risk set is expected to have at earlier times.
    """
    deaths = tie_sum(shared)
    flow = earlier + deaths
    unit = 1 / jnp.where(deaths > 0, flow, jnp.inf)
    own, passed = shared * unit, jnp.where(deaths > 0, earlier * unit, 1)
    dying = jnp.clip(tie_sum(expected) * unit, 0, 1)
    # A tie's own terms are shared among its deaths.
    weight = flow * shared / jnp.where(deaths > 0, deaths, 1)

    def blend(ratio: Array) -> Array:
        return 1 + (ratio - 1) * dying

    def improve(last: _Search) -> _Search:
        ratio = last.ratio * (1 + last.miss)
        outer, inner = 1 / blend(ratio), 1 / blend(kept * ratio)
        short = passed * (1 - ratio) * outer + tie_sum(own * (1 - kept * ratio) * inner)
        rate = ratio * (passed * outer**2 + tie_sum(own * kept * inner**2))
        mending = weight * dying * (1 - dying) * short**2 / rate
        return _Search(ratio, short / rate, mending, last.steps + 1)

    def unfinished(last: _Search) -> Array:
        loose = (last.mending.sum() > epsilon(own) * shared.sum()) | (abs(last.miss) > 1).any()
        return (loose | (last.steps == 0)) & (last.steps < _MAX_STEPS)

    start = _Search(1 / (passed + tie_sum(own * kept)), 0 * own, 0 * own, 0)
    ratio, miss, mending, _ = lax.while_loop(unfinished, improve, start)
    terms = weight * (dying * log_positive(ratio) - passed * log_positive(blend(ratio)))
    terms += mending - shared * log_positive(blend(kept * ratio))
    return jnp.where(abs(miss) <= 1, terms, jnp.inf).sum()
