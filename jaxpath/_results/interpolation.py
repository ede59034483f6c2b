"""Where other lambdas lie among those of a path."""

from typing import NamedTuple

from jaxpath._linalg.arrays import Checks
from jaxpath._linalg.backend import Array, epsilon, is_traced, namespace, select_rows


class Bracket(NamedTuple):
    """Each wanted lambda lies `share` of the way from the point `below` to the point `above`."""

    below: Array
    above: Array
    share: Array

    def blend(self, values: Array) -> Array:
        low, high = values[self.below], values[self.above]
        if values.dtype == bool:
            return low
        share = self.share.reshape((-1,) + (1,) * (values.ndim - 1))
        return select_rows(self.share == 0, low, (1 - share) * low + share * high)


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
    above = xp.minimum(below + 1, last)
    width = rising[above] - rising[below]
    return Bracket(
        order[below], order[above], (inside - rising[below]) / xp.where(width > 0, width, 1)
    )
