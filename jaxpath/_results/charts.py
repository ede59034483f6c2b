"""Pictures of certificates, cross-validation, intervals, tuning and survival."""

from typing import Any

import equinox as eqx
import numpy as np

from jaxpath._results.axes import (
    COLOURS,
    GREY,
    count_on_top,
    given_or_new,
    literal,
    places_of,
    set_axis,
)
from jaxpath._results.points import Points

_MOST_INTERVALS = 20
_MOST_NAMED_ROWS = 10


def plot_certificates(path: Points, ax: Any, x: str) -> Any:
    (order, at), ax = places_of(path, x), given_or_new(ax)
    set_axis(ax, x, at)
    gap, kkt, converged = (np.asarray(a)[order] for a in (path.gap, path.kkt, path.converged))
    positive = np.concatenate([gap[gap > 0], kkt[kkt > 0]])
    floor = positive.min() / 10 if len(positive) else np.finfo(float).eps
    for values, name in ((gap, "duality gap"), (kkt, "KKT residual")):
        if np.isfinite(values).any():
            ax.plot(at, np.maximum(values, floor), ".-", markersize=4, linewidth=1, label=name)
    if (tolerance := path.internal.tolerance) is not None and tolerance > 0:
        name = "tol, for the " + ("gap" if np.isfinite(gap).any() else "KKT residual")
        band = ax.get_yaxis_transform()
        ax.hlines(tolerance, 0, 1, GREY, "--", transform=band, linewidth=1, label=name)
        ax.update_datalim([(at[0], tolerance)])
    if not converged.all():
        marks = np.full((~converged).sum(), 0.98)
        band = ax.get_xaxis_transform()
        ax.plot(at[~converged], marks, "|", color="C3", transform=band, label="tol not met")
    ax.set_yscale("log")
    ax.set_ylabel("certificate" + " (zero is drawn lowest)" * bool(((gap == 0) | (kkt == 0)).any()))
    ax.legend(loc="center right", fontsize="small")  # the top holds the line of `tol`
    return ax


def plot_cross_validation(cv: Any, ax: Any = None) -> Any:
    (order, at), ax = places_of(cv.path, "lambda"), given_or_new(ax)
    set_axis(ax, "lambda", at)
    names = [_candidate_name(curve) for curve in cv.candidates]
    names = [f"{name} ({i})" if names.count(name) > 1 else name for i, name in enumerate(names)]
    best = None
    for i, (curve, name) in enumerate(zip(cv.candidates, names, strict=True)):
        if best is None and np.array_equal(curve.mean, cv.mean, equal_nan=True):
            best = name
        else:
            rising = np.argsort(np.asarray(curve.lambdas))
            points = (np.asarray(a)[rising] for a in (curve.lambdas, curve.mean))
            ax.plot(*points, color=COLOURS[1 + i % (len(COLOURS) - 1)], label=name, zorder=1)
    mean, se = np.asarray(cv.mean)[order], np.asarray(cv.se)[order]
    bars = {"markersize": 3, "color": "C0", "ecolor": "0.7", "elinewidth": 1}
    ax.errorbar(at, mean, se, fmt="o", label=best if len(names) > 1 else None, **bars)
    for name, style in (("lambda_min", "--"), ("lambda_1se", ":")):
        lam = float(getattr(cv, name))
        ax.axvline(lam, color=GREY, linestyle=style, linewidth=1.2, label=f"{name} = {lam:.3g}")
    count_on_top(ax, at, np.count_nonzero(cv.path.internal.coefficients.values, axis=1)[order])
    ax.set_ylabel(f"held-out {cv.measure}", parse_math=False)
    ax.legend(fontsize="small")
    return ax


def _candidate_name(curve: Any) -> str:
    return _penalty_name(curve.penalty) + (
        "" if curve.gamma is None else f", gamma {curve.gamma:g}"
    )


def _penalty_name(penalty: Any) -> str:
    if penalty.offers("summands"):
        return " + ".join(f"{c:g} " * (c != 1) + _penalty_name(p) for c, p in penalty.summands())
    numbers = (v for v in vars(penalty).values() if eqx.is_inexact_array_like(v) and not np.ndim(v))
    return (
        getattr(penalty, "name", type(penalty).__name__)
        + f"({', '.join(f'{v:g}' for v in numbers)})"
    )


def plot_intervals(columns: dict[str, np.ndarray], level: float, ax: Any) -> Any:
    """The first rows of a table of estimates."""
    ax, shown = given_or_new(ax), np.flatnonzero(np.isfinite(columns["se"]))[:_MOST_INTERVALS]
    estimate, places = columns["estimate"][shown], -np.arange(len(shown))
    ax.errorbar(estimate, places, xerr=columns["high"][shown] - estimate, fmt="o", markersize=4)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.set_yticks(places, labels=map(literal, columns["feature"][shown]))
    ax.set_xlabel(f"coefficient, with its {100 * level:g}% interval")
    return ax


def plot_history(history: np.ndarray, kept: int, ax: Any) -> Any:
    ax = given_or_new(ax)
    ax.plot(history, ".-")
    ax.axvline(kept, color=GREY, linestyle="--", linewidth=1.2, label="kept")
    ax.set(xlabel="step", ylabel="held-out deviance")
    ax.legend()
    return ax


def plot_survival(times: np.ndarray, curves: np.ndarray, names: Any, ax: Any) -> Any:
    """`curves` has a row for each name."""
    ax = given_or_new(ax)
    for curve, name in zip(curves, names, strict=True):
        ax.step(times, curve, where="post", label=literal(f"row {name}"))
    ax.set(xlabel="time", ylabel="chance of surviving", ylim=(0, 1.02))
    if len(curves) <= _MOST_NAMED_ROWS:
        ax.legend(frameon=False)
    return ax
