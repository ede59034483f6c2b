"""A smooth function at many points, from its values at as few of them as will do."""

from collections.abc import Callable

import numpy as np

_DEGREES, _FIRST_KNOTS = (5, 7), 11
_SHARE = 0.25  # of the tolerance, since the two splines can err the same way


def evenly_spaced(items: np.ndarray, most: int) -> np.ndarray:
    """Up to `most` of them, from the first to the last."""
    return items[np.linspace(0, len(items) - 1, min(len(items), most)).round().astype(int)]


def sample_smooth(
    values_at: Callable[[np.ndarray], np.ndarray], points: np.ndarray, tolerance: float
) -> np.ndarray:
    """`values_at` takes positions among the `points`, which must rise strictly.

    Each new knot goes where splines of two degrees differ most. It ends once they agree within
    `tolerance`, and have foreseen a knot as well. Failing that, every point ends up as a knot.
    """
    from scipy.interpolate import make_interp_spline  # slow to import, and seldom needed

    knots = evenly_spaced(np.arange(len(points)), _FIRST_KNOTS)
    values = np.empty_like(points)
    values[knots], foreseen = values_at(knots), False
    while len(rest := np.setdiff1d(np.arange(len(points)), knots)):
        known = points[knots], values[knots]
        splines = (make_interp_spline(*known, degree, check_finite=False) for degree in _DEGREES)
        rough, values[rest] = (spline(points[rest]) for spline in splines)
        doubt = abs(values[rest] - rough)
        if foreseen and doubt.max() <= _SHARE * tolerance:
            break
        new = rest[[doubt.argmax()]]
        forecast, values[new], knots = values[new], values_at(new), np.union1d(knots, new)
        foreseen = abs(values[new] - forecast).max() <= tolerance
    return values
