"""Where other lambdas lie among those of a path."""

from typing import NamedTuple

from jaxpath._input.arrays import Checks
from jaxpath._runtime.backend import Array, constant, epsilon, is_traced, namespace


class Bracket(NamedTuple):
    """Each wanted lambda lies `share` of the way from the point `below` to the point `above`.

    The highest point has the one beneath it for `above`, so that it has a slope too.
    """

    below: Array
    above: Array
    share: Array

    def blend(self, values: Array) -> Array:
        low, high = values[self.below], values[self.above]
        if values.dtype == bool:
            return low
        share = self.share.reshape((-1,) + (1,) * (values.ndim - 1))
        xp = namespace(values, share)
        finite = xp.isfinite(low) & xp.isfinite(high)
        line = (1 - share) * xp.where(finite, low, 0) + share * xp.where(finite, high, 0)
        return xp.where(finite, line, xp.where(share == 0, low, low + high))


def bracket(lambdas: Array, wanted: Array, lambda_max: Array, by_step: bool) -> Bracket:
    """A path that reaches `lambda_max` is known above it too, since nothing changes there.

    A path of steps may meet a lambda many times; the first counts.
    """
    xp = namespace(lambdas, wanted)
    lambdas = xp.asarray(lambdas)
    if by_step:
        earlier = xp.concatenate([lambdas[:1] + xp.inf, xp.minimum.accumulate(lambdas)[:-1]])
        lambdas = xp.where(lambdas < earlier, lambdas, xp.nan)
    order = xp.argsort(lambdas)  # NaN comes last
    rising, last = lambdas[order], (~xp.isnan(lambdas)).sum() - 1
    low, high = rising[0], rising[last]
    blur = 4 * epsilon(lambdas)
    known = (wanted >= low * (1 - blur)) & ((wanted <= high * (1 + blur)) | (high >= lambda_max))
    known |= last < 0  # a path of bad input is NaN everywhere, and must spare its batch
    span = "" if is_traced(rising) else f", {low:.6g} to {high:.6g}"
    checks = Checks()
    checks.refuse(
        ~known, f"lambda is outside the path's range{span}; fit a path that has it", wanted
    )
    inside = xp.where(checks.passed(throw=True), xp.clip(wanted, low, high), xp.nan)
    below = xp.searchsorted(rising, inside, side="right") - 1
    above = xp.where(below < last, below + 1, xp.maximum(xp.searchsorted(rising, high) - 1, 0))
    # Clipping is for rounding, and leaves the slope alone. Only past the end is the path flat.
    drift = xp.where(wanted > high * (1 + blur), 0, wanted - rising[below])
    distance = constant(inside - rising[below]) + (drift - constant(drift))
    width = rising[above] - rising[below]
    return Bracket(order[below], order[above], distance / xp.where(width == 0, 1, width))
