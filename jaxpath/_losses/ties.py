"""Times that are equal but for rounding, as 0.1 + 0.2 and 0.3 are."""

from jaxpath._runtime.backend import Array, constant, namespace

# A duration is often a difference of far larger dates, which loses digits. Double precision can
# spare half of them; in single precision that would tie times that were measured apart.
_DOUBLE_SLACK = 2.0**-26
_SINGLE_SLACK = 2.0**-16
_LAST_BITS = 2.0**-50
_SINGLE_BITS = 24


def no_later(first: Array, second: Array, times: Array) -> Array:
    """Whether `first <= second`, to within the rounding that `times` may have suffered."""
    first, second, times = constant((first, second, times))
    xp = namespace(first, second, times)
    # The values tell their precision, which their dtype may have forgotten.
    single = (xp.frexp(times)[0] * 2.0**_SINGLE_BITS % 1 == 0).all()
    size = xp.minimum(first, times.max() - times.min())  # dates lie close, far from zero
    slack = xp.where(single, _SINGLE_SLACK, _DOUBLE_SLACK) * size + _LAST_BITS * first
    exact = (first == xp.round(first)) & (second == xp.round(second))
    return first - second <= xp.where(exact, 0, xp.maximum(slack, 0))


def tied(times: Array) -> Array:
    """Each run of times that differ only by rounding, as its earliest."""
    xp = namespace(times)
    order = xp.argsort(times)
    rising = times[order]
    run = xp.cumsum(~no_later(rising, xp.roll(rising, 1), times))
    first, last = (
        rising[xp.searchsorted(run, run)],
        rising[xp.searchsorted(run, run, side="right") - 1],
    )
    # Small steps that add up to more than rounding are finely measured times.
    return xp.where(no_later(last, first, times), first, rising)[xp.argsort(order)]
