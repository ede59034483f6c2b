"""Where a path starts, and the default lambdas."""

from jaxpath._linalg.backend import Array, namespace
from jaxpath._problem.coordinate_terms import CoordinateTerms

STOP_DEVIANCE_RATIO = 0.999
_NULL_DEVIANCE_RATIO = 1e-3  # "practically null", for penalties that never give exact zeros
_SMOOTH_RANGE = 1e-6


def lambda_max(terms: CoordinateTerms, score: Array) -> Array:
    """The smallest lambda that keeps at zero every coefficient that a lambda can keep there."""
    return namespace(score).where(terms.l1 > 0, terms.entry(score), 0).max()


def default_grid(
    terms: CoordinateTerms, score: Array, excess: Array, count: int, ratio: Array | None, tall: bool
) -> Array:
    """`count` lambdas falling geometrically from the top, given the null fit's score and loss."""
    xp = namespace(score)
    smooth = (terms.l1 == 0) & (terms.ridge > 0) & (terms.lower < terms.upper)
    # At a large lambda, b is score / (lambda l2), and the loss falls by score'b.
    gain = xp.where(smooth, score**2 / xp.where(smooth, terms.ridge, 1), 0).sum()
    nearly_null = xp.where(gain > 0, gain / (_NULL_DEVIANCE_RATIO * excess), 0)
    top = xp.maximum(lambda_max(terms, score), nearly_null)
    if ratio is None:
        ratio = xp.where(smooth.any(), _SMOOTH_RANGE, 1e-4 if tall else 1e-2)
    exponents = xp.linspace(0, 1, count, dtype=score.dtype)
    return xp.where(top > 0, top, 1) * ratio**exponents
