"""Finding corners, where the slope of a loss or of a supposedly smooth penalty jumps.

Values must be known, so traced code has no part in this.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpath._problem.datafit import DataFit, evaluate
from jaxpath._problem.problem import Problem
from jaxpath._runtime.backend import Array

_HALVINGS = 32  # they leave a smooth slope far less than `_SHARE` of its change
_LINE_HALVINGS = 20  # fewer, since a line passes only near the tip of a norm
_SHARE = 1e-3  # of the slopes around it, below which a jump is not worth blaming
_NEAR = 0.05  # how far a stalled fit may be from its corner, as a share of its size

_LOSS_CURE = (
    "Use jaxpath.Quantile for an absolute error, jaxpath.Hinge for a hinge, or a subclass of Loss "
    "that defines prox. Or round the corner off, as jaxpath.Huber and SquaredHinge do."
)
_PENALTY_CURE = (
    "Use jaxpath.Lasso for absolute values, GroupLasso for norms, GeneralizedLasso for "
    "differences, or a subclass of Penalty that defines prox and leaves smooth False."
)


class _Jump(NamedTuple):
    """The steepest rise of each of some slopes."""

    place: Array
    before: Array
    after: Array
    is_corner: Array


def corner_of_rows(fit: DataFit, eta: Array, reach: Array, null: Array) -> str | None:
    """Words about a corner within `reach` of eta, for a loss that couples nothing.

    Slopes at the predictor `null` say what size of jump matters.
    """
    jump = _bisect(lambda eta: row_slopes(fit, eta), eta - reach, eta + reach, _HALVINGS)
    rise = jump.after - jump.before
    found = jump.is_corner & (rise > _SHARE * np.median(abs(row_slopes(fit, null))))
    if not found.any():
        return None
    i = np.argmin(np.where(found, abs(jump.place - eta), np.inf))
    place = 0 if abs(jump.place[i]) <= reach / 2 ** (_HALVINGS - 2) else jump.place[i]
    return (
        f"The loss must be smooth, but has a corner: in row {i % len(fit.weights)}, its slope "
        f"jumps from {jump.before[i]:.3g} to {jump.after[i]:.3g} at eta = {place:.4g}. {_LOSS_CURE}"
    )


def corner_of_loss(problem: Problem, coef: Array, intercept: Array) -> str | None:
    """Words about a corner of the loss at or near a point, or None."""
    fit, eta = problem.fit, problem.predictor(coef, intercept)
    reach = _NEAR * (abs(eta).max() or 1)
    if fit.loss.hessian_coupling == "none":
        return corner_of_rows(fit, eta, reach, problem.offset)
    if not _has_corner(lambda eta: -evaluate(fit, eta)[1], eta, reach):
        return None
    return f"The loss must be smooth, but has a corner where the fit stopped. {_LOSS_CURE}"


def corner_of_penalty(problem: Problem, lam: Array, coef: Array) -> str | None:
    """The same for a penalty that claims to be smooth."""

    def gradient(coef: Array) -> Array:
        return -problem.terms.violation(np.ones((1, 1)), coef[None], 0 * coef[None])[0]

    size = abs(coef).max()
    # Coefficients that are all stuck at zero have no size of their own.
    if not any(_has_corner(gradient, coef, _NEAR * scale) for scale in (size, 1)):
        return None
    return (
        "A penalty that is a plain function, or sets smooth = True, must be smooth, but this one "
        f"has a corner where the fit stopped at lambda = {lam:.4g}, with coefficients between "
        f"{abs(coef).min():.2g} and {size:.2g} in size as penalised. {_PENALTY_CURE}"
    )


def row_slopes(fit: DataFit, eta: Array) -> Array:
    """The slope of each row's own loss; zero for a row without weight."""
    weights = fit.weights_like(eta)
    return -evaluate(fit, eta)[1] / np.where(weights > 0, weights, 1)


def _has_corner(gradient: Callable[[Array], Array], point: Array, reach: Array) -> bool:
    """Along one arbitrary line, which crosses whatever corner the point is on."""
    line = reach * np.random.default_rng(0).normal(size=len(point))
    jump = _bisect(lambda t: gradient(point + t * line) @ line, -1.0, 1.1, _LINE_HALVINGS)
    return bool(jump.is_corner)


def _bisect(slopes: Callable[[Array], Array], low: Array, high: Array, halvings: int) -> _Jump:
    """Keep the half in which the slope rises more. Only a jump outlasts that."""
    before, after = slopes(low), slopes(high)
    whole = abs(after - before)
    for _ in range(halvings):
        middle = (low + high) / 2
        slope = slopes(middle)
        left = slope - before > after - slope
        low, before = np.where(left, low, middle), np.where(left, before, slope)
        high, after = np.where(left, middle, high), np.where(left, slope, after)
    rounding = np.finfo(float).eps ** 0.5 * abs(after)
    is_corner = (after - before > np.maximum(_SHARE * whole, rounding)) & np.isfinite(whole)
    return _Jump((low + high) / 2, before, after, is_corner)
