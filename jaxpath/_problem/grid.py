"""The default lambdas."""

from jaxpath._problem.terms import Terms
from jaxpath._runtime.backend import Array, namespace

STOP_DEVIANCE_RATIO = 0.999
_NULL_DEVIANCE_RATIO = 1e-3  # "practically null", for penalties that never give exact zeros
_SMOOTH_RANGE = 1e-6


def default_grid(
    terms: Terms,
    lambda_max: Array,
    score: Array,
    excess: Array,
    count: int,
    ratio: Array | None,
    tall: bool,
) -> Array:
    """`count` lambdas falling geometrically from the top, given the null fit's score and loss."""
    xp, smooth = namespace(score), terms.nearly_null(score, _NULL_DEVIANCE_RATIO * excess)
    top = xp.where(smooth > lambda_max, smooth, lambda_max)
    if ratio is None:
        ratio = xp.where(smooth > 0, _SMOOTH_RANGE, 1e-4 if tall else 1e-2)
    exponents = xp.linspace(0, 1, count, dtype=score.dtype)
    return xp.where(top > 0, top, 1) * ratio**exponents
