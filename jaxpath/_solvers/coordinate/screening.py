"""What earlier windows say about the next: which columns it needs, and where to start."""

from typing import NamedTuple

from jaxpath._problem.problem import Point, Problem
from jaxpath._problem.terms import Terms
from jaxpath._runtime.backend import Array, epsilon, namespace

_TINY = 1e-30  # stands in for a lambda of zero under a division
_FARTHEST = 12  # times the distance between two points, that the line through them is followed
_LEAST_POWER = 0.02  # as good as the logarithm
FIRST_POWER = 0.5  # between the two extremes, until three points show better
_SURPRISE = 0.15  # how much faster than forecast a score may grow, as lambda falls by one
_STEADYING = 0.3  # the power of a group's size by which its norm surprises less
_TIED = 1e-3  # of lambda: nearer than this to entering, columns are ranked by their speed alone
_COPY_DIGITS = 1 / 3  # the share of its digits to which a score is known, at the usual tolerances
_MOST_URGENT = 1e6  # keeps a priority apart from its limit in single precision
_SPARE_PLACES = 32  # beyond the forecast, for the surprises that it missed
_GROWTH = 160  # columns by which any working set may grow in a window
_GROWTH_AFTER_MISS = 480  # columns in groups, once a window has outgrown its working set
_SPARSE_GROWTH = 2000  # columns, beyond which a working set at most doubles
_GROUP_GROWTH = 16  # groups


class Outlook(NamedTuple):
    anchor: Point  # the last accepted point, or the latest try at a lambda that failed
    probe: Point  # another point, to draw a line through
    missed: Array  # (p,) entry / lambda at the first lambda that failed
    power: Array  # of lambda, in which the path has lately been straightest
    outgrown: Array  # the size of the last working set, if that served few of its lambdas; or 0

    @staticmethod
    def at(start: Point) -> "Outlook":
        xp = namespace(start.coef)
        return Outlook(
            start, start, xp.zeros_like(start.coef), FIRST_POWER + 0 * start.loss, xp.asarray(0)
        )


def extrapolate(terms: Terms, lambdas: Array, anchor: Point, probe: Point, power: Array) -> Point:
    """A guess for each lambda, on a line that is drawn in a `power` of lambda.

    Paths run between straight in lambda (least squares) and straight in its logarithm (separable
    classes). Where there can be local minima, each lambda must start from the one before instead.
    """
    xp = namespace(lambdas)
    along = (
        _toward_probe(anchor.lam**power, probe.lam**power, lambdas**power)[:, None] * terms.convex
    )
    ends = ((p.coef, p.intercept, p.score) for p in (anchor, probe))
    line, intercept, score = (a + along * (b - a) for a, b in zip(*ends, strict=True))
    side = xp.where((anchor.coef == 0) & (along > 0), probe.coef, anchor.coef)
    return Point(lambdas, terms.confine(lambdas[:, None], line, side), intercept, None, score)


def straightest_power(lambdas: Array, coef: Array) -> Array:
    """From three points whose lambdas fall by about equal factors."""
    xp, (first, second) = namespace(coef), coef[1:] - coef[:-1]
    second = second * (first != 0)  # a column that has just entered says nothing
    power = xp.log(second @ first / (first @ first)) / xp.log(lambdas[2] / lambdas[1])
    return xp.where(xp.isfinite(power), xp.clip(power, _LEAST_POWER, 1), FIRST_POWER)


def rank_columns(problem: Problem, outlook: Outlook, last: Array) -> tuple[Array, Array]:
    """For the lambdas down to `last`: each column's priority, and how many are worth taking."""
    terms, (anchor, probe, missed, _, outgrown) = problem.terms, outlook
    xp, block = namespace(anchor.coef), problem.terms.block_size
    along = _toward_probe(anchor.lam, probe.lam, last)
    entry, fall = terms.entry(anchor.score), xp.maximum(anchor.lam - last, 0)
    forecast = terms.entry(anchor.score + along * (probe.score - anchor.score))
    # How much of its distance from entering each column may cover. A long norm is steadier.
    covered = xp.maximum(fall + forecast - entry, 0) + _SURPRISE * fall / block**_STEADYING
    distance = xp.maximum(anchor.lam - entry, _TIED * anchor.lam + _TINY)
    priority = xp.minimum((covered + xp.maximum(entry - anchor.lam, 0)) / distance, _MOST_URGENT)
    # A copy of an active column stays on the verge of entering, and would crowd out those that do.
    blur = epsilon(entry) ** _COPY_DIGITS * anchor.lam
    priority *= (abs(entry - anchor.lam) > blur) | (abs(forecast - last) >= xp.minimum(blur, fall))
    needed = terms.closure((anchor.coef != 0) | terms.always_active)
    count, likely = needed.sum(), (((priority > 1) | (missed > 1)) & ~needed).sum()
    # Columns known to be needed come before any forecast.
    priority = priority / (1 + priority) + (missed > 1) * (2 - 1 / (1 + missed))

    if block > 1:  # groups enter many columns at a time, and outgrow the number of rows
        least = xp.where(missed.any(), _GROWTH_AFTER_MISS, _GROWTH)
        least = xp.maximum(least, _GROUP_GROWTH * block)
        most = xp.maximum(xp.maximum(count // 2, outgrown), least)
    elif problem.design.is_sparse:  # more columns cost little
        most = xp.maximum(xp.clip(4 * count, _GROWTH, xp.maximum(count, _SPARSE_GROWTH)), outgrown)
    else:  # a lasso stays within the number of rows, but a ridge lets the support grow far beyond
        half = problem.design.shape[0] // 2
        limit = xp.maximum(count - half, max(half, _SPARE_PLACES))
        most = xp.clip(xp.maximum(2 * count, outgrown), _GROWTH, limit)
    return xp.where(needed, 4, priority), count + xp.minimum(likely, most) + _SPARE_PLACES


def _toward_probe(anchor: Array, probe: Array, target: Array) -> Array:
    """Where `target` lies on the line from the anchor (0) to the probe (1), within reason."""
    xp = namespace(anchor, target)
    along = xp.clip((target - anchor) / (probe - anchor), -_FARTHEST, _FARTHEST)
    return xp.where(probe != anchor, along, 0)
