"""A smooth function at many points, from its values at as few of them as will do."""

from collections.abc import Callable

import numpy as np

_DEGREE, _FIRST_KNOTS = 5, 9
_GAIN = 8  # the least by which halving the spacing should cut the error; in the limit it is 64


def evenly_spaced(items: np.ndarray, most: int) -> np.ndarray:
    """Up to `most` of them, from the first to the last."""
    return items[np.linspace(0, len(items) - 1, min(len(items), most)).round().astype(int)]


def sample_smooth(
    values_at: Callable[[np.ndarray], np.ndarray], points: np.ndarray, tolerance: float
) -> np.ndarray:
    """`values_at` takes positions among the `points`, which must rise strictly.

    Knots are added half way between the old ones, until the last spline has foreseen them so well
    that the next should be within `tolerance`. Failing that, every point ends up as a knot.
    """
    from scipy.interpolate import make_interp_spline  # slow to import, and seldom needed

    knots = evenly_spaced(np.arange(len(points)), _FIRST_KNOTS)
    values = np.empty_like(points)
    values[knots], foreseen = values_at(knots), False
    while len(knots) < len(points):
        spline = make_interp_spline(points[knots], values[knots], _DEGREE, check_finite=False)
        if foreseen:
            rest = np.setdiff1d(np.arange(len(points)), knots)
            values[rest] = spline(points[rest])
            break
        new = np.setdiff1d((knots[:-1] + knots[1:]) // 2, knots)
        values[new], knots = values_at(new), np.union1d(knots, new)
        foreseen = (abs(values[new] - spline(points[new])) <= _GAIN * tolerance).all()
    return values
