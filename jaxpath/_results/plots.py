"""Pictures of paths, of their certificates and of cross-validation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxpath._results.batches import require_single
from jaxpath._results.events import find_events
from jaxpath._results.points import Points

_AXES = {
    "lambda": ("lambdas", "lambda"),
    "norm": ("penalty_value", "value of the penalty"),
    "deviance": ("deviance_ratio", "share of deviance explained"),
}
_MOST_LINES = 300
_MOST_LABELS = 14
_LABEL_GAP = 0.05  # of the height
_LABEL_LENGTH = 28
_STRAIGHT_RATIO = 1.3  # between lambdas, up to which a straight line looks so on a log axis
_GREY = "0.45"


class Lines(NamedTuple):
    """What a plot draws of a path."""

    path: Points
    positions: np.ndarray  # of the lines that leave zero
    values: np.ndarray
    size: int  # of all lines
    unit: str
    names: Callable[[np.ndarray], list[str]]


def plot_path(lines: list[Lines], ax: Any, x: str, labels: bool, knots: bool) -> Any:
    """The first of `lines`, over any second."""
    path, places = lines[0].path, [_places(each.path, x) for each in lines]
    shown, total = _choose(lines)
    ax = _axes(ax)
    log = _set_axis(ax, x, np.concatenate([at for _, at in places]))
    drawn = [
        _refine(at, _columns(found.positions, found.values, shown)[order], log)
        for found, (order, at) in zip(lines, places, strict=True)
    ]
    names, colours = lines[0].names(shown), [f"C{position % 10}" for position in shown]
    # The other path is a pale band, so that it shows whether or not the two agree.
    styles = {"linewidth": 1.4}, {"linewidth": 4.5, "alpha": 0.25, "zorder": 1.5}
    for (at, values), style, named in zip(drawn, styles, (True, False), strict=False):
        marker = "o" if len(at) == 1 else None
        for column, name, colour in zip(values.T, names, colours, strict=True):
            label = name.replace("$", r"\$") if named else None
            ax.plot(at, column, color=colour, label=label, marker=marker, **style)
    if knots:
        order, at = places[0]
        changes = at[np.isin(np.asarray(path.lambdas)[order], [e[0] for e in find_events(path)])]
        band = ax.get_xaxis_transform()
        ax.vlines(changes, 0, 1, transform=band, colors="0.8", linewidth=0.7, zorder=1)
    if labels:
        furthest = max(drawn, key=lambda each: each[0][-1] * (-1 if x == "lambda" else 1))
        _label_ends(ax, furthest[1][-1], names, colours)
    ax.set_ylabel(lines[0].unit + (f" (largest {len(shown)} of {total})" * (total > len(shown))))
    return ax


def plot_certificates(path: Points, ax: Any, x: str) -> Any:
    (order, at), ax = _places(path, x), _axes(ax)
    _set_axis(ax, x, at)
    gap, kkt, converged = (np.asarray(a)[order] for a in (path.gap, path.kkt, path.converged))
    positive = np.concatenate([gap[gap > 0], kkt[kkt > 0]])
    floor = positive.min() / 10 if len(positive) else np.finfo(float).eps
    for values, name in ((gap, "duality gap"), (kkt, "KKT residual")):
        if np.isfinite(values).any():
            ax.plot(at, np.maximum(values, floor), ".-", markersize=4, linewidth=1, label=name)
    if not converged.all():
        marks = np.full((~converged).sum(), 0.98)
        band = ax.get_xaxis_transform()
        ax.plot(at[~converged], marks, "|", color="C3", transform=band, label="tol not met")
    ax.set_yscale("log")
    ax.set_ylabel("certificate" + " (zero is drawn lowest)" * bool(((gap == 0) | (kkt == 0)).any()))
    ax.legend(frameon=False)
    return ax


def plot_cross_validation(cv: Any, ax: Any = None) -> Any:
    (order, at), ax = _places(cv.path, "lambda"), _axes(ax)
    _set_axis(ax, "lambda", at)
    for curve in cv.candidates if len(cv.candidates) > 1 else ():
        rising = np.argsort(np.asarray(curve.lambdas))
        ax.plot(
            *(np.asarray(a)[rising] for a in (curve.lambdas, curve.mean)), color="0.8", zorder=1
        )
    mean, se = np.asarray(cv.mean)[order], np.asarray(cv.se)[order]
    ax.errorbar(at, mean, se, fmt="o", markersize=3, color="C0", ecolor="0.7", elinewidth=1)
    for name, style in (("lambda_min", "--"), ("lambda_1se", ":")):
        lam = float(getattr(cv, name))
        ax.axvline(lam, color=_GREY, linestyle=style, linewidth=1.2, label=f"{name} = {lam:.3g}")
    ax.set_ylabel(f"held-out {cv.measure}", parse_math=False)
    ax.legend()
    return ax


def _axes(ax: Any) -> Any:
    if ax is not None:
        if not hasattr(ax, "plot"):
            raise TypeError(
                f"ax must be a matplotlib Axes, not {ax!r}; the other options go by name."
            )
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install 'jaxpath[plot]'.") from error
    ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def require_comparable(path: Points, other: Any) -> None:
    if type(other) is not type(path):
        raise TypeError(f"over must be a path of the same kind, not {type(other).__name__}.")
    if other.internal.layout.shapes != path.internal.layout.shapes:
        raise ValueError(
            f"over must have coefficients of shape {path.internal.layout.shape}, but has "
            f"{other.internal.layout.shape}."
        )
    if len({path.feature_names, other.feature_names} - {None}) > 1:
        raise ValueError("over must have the same features, in the same order.")


def _places(path: Points, x: str) -> tuple[np.ndarray, np.ndarray]:
    """The points that were reached, from the most penalised on, and where each is drawn."""
    require_single(path, "A plot")
    if x not in _AXES:
        raise ValueError(f"x must be one of {', '.join(map(repr, _AXES))}, not {x!r}.")
    at = np.asarray(getattr(path, _AXES[x][0]), float)
    order = np.flatnonzero(np.isfinite(at) & np.isfinite(np.asarray(path.penalty_value)))
    if not len(order):
        raise ValueError(f"No point of this path has a finite {_AXES[x][0]}, so none can be drawn.")
    if not path.internal.by_step:
        order = order[np.argsort(-np.asarray(path.lambdas)[order], kind="stable")]
    return order, at[order]


def _set_axis(ax: Any, x: str, at: np.ndarray) -> bool:
    """Fits loosen from left to right. True if the scale is logarithmic."""
    least = at[at > 0].min(initial=np.inf)
    if x == "lambda" and at.max() > 10 * least:
        if at.min() > 0:
            _set_log_scale(ax, short=at.max() < 100 * least)
        else:
            ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(least)), linscale=0.3)
    ax.xaxis.set_inverted(x == "lambda")
    ax.set_autoscalex_on(True)
    ax.set_xlabel(_AXES[x][1])
    return ax.get_xscale() != "linear"


def _set_log_scale(ax: Any, short: bool) -> None:
    from matplotlib import ticker

    ax.set_xscale("log")
    if short:  # matplotlib's own labels would run into each other
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(ticker.NullFormatter())


def _choose(lines: list[Lines]) -> tuple[np.ndarray, int]:
    """Every line if there are few, or else the largest; and how many deserved one."""
    count = lines[0].size
    if count <= _MOST_LINES:
        return np.arange(count), count
    size = np.zeros(count)
    for _, positions, values, *_ in lines:
        size[positions] = np.fmax(size[positions], np.fmax.reduce(abs(values), axis=0))
    used = np.flatnonzero(size)
    return np.sort(used[np.argsort(-size[used], kind="stable")[:_MOST_LINES]]), len(used)


def _columns(positions: np.ndarray, values: np.ndarray, shown: np.ndarray) -> np.ndarray:
    result = np.zeros((len(values), len(shown)))
    result[:, np.isin(shown, positions)] = values[:, np.isin(positions, shown)]
    return result


def _refine(at: np.ndarray, values: np.ndarray, log: bool) -> tuple[np.ndarray, np.ndarray]:
    """Points are joined by lines that are straight in lambda, which a log axis bends."""
    if not log or len(at) < 2:
        return at, values
    positive = (at[:-1] > 0) & (at[1:] > 0)
    ratios = np.divide(at[1:], at[:-1], out=np.ones(len(positive)), where=positive)
    pieces = np.ceil(abs(np.log(ratios)) / np.log(_STRAIGHT_RATIO)).astype(int)
    pieces = np.where(pieces > 1, 3 * pieces, 1)
    start = np.repeat(np.arange(len(pieces)), pieces)
    along = np.concatenate([np.arange(count) / count for count in pieces])
    first, second = at[start], at[start + 1]
    fine = first * ratios[start] ** along
    share = ((fine - first) / np.where(second == first, 1, second - first))[:, None]
    blended = (1 - share) * values[start] + share * values[start + 1]
    return np.append(fine, at[-1]), np.vstack([blended, values[-1:]])


def _label_ends(ax: Any, ends: np.ndarray, names: list[str], colours: list[str]) -> None:
    """Name the largest lines in the right margin, moved apart as little as keeps them legible."""
    from scipy.optimize import isotonic_regression

    chosen = np.argsort(-abs(ends), kind="stable")[: min(_MOST_LABELS, np.count_nonzero(ends))]
    if not len(chosen):
        return
    chosen, (low, high) = chosen[np.argsort(ends[chosen])], ax.get_ylim()
    offsets = _LABEL_GAP * np.arange(len(chosen))
    heights = isotonic_regression((ends[chosen] - low) / (high - low) - offsets).x
    for line, height in zip(chosen, np.clip(heights, 0, 1 - offsets[-1]) + offsets, strict=True):
        name = names[line]
        name = name if len(name) <= _LABEL_LENGTH else name[: _LABEL_LENGTH - 1] + "…"
        text = {"fontsize": "small", "va": "center", "parse_math": False, "usetex": False}
        ax.text(1.01, height, name, transform=ax.transAxes, color=colours[line], **text)
