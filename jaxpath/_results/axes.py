"""What all pictures share: their Axes, the axis along a path, and colours."""

from typing import Any

import numpy as np

from jaxpath._results.batches import require_single
from jaxpath._results.points import Points

_AXES = {
    "lambda": ("lambdas", "lambda"),
    "norm": ("penalty_value", "value of the penalty"),
    "deviance": ("deviance_ratio", "share of deviance explained"),
}
GREY = "0.45"
# Matplotlib's own without its grey, then darker ones that differ from all of those.
COLOURS = (
    *("C0", "C1", "C2", "C3", "C4", "C5", "C6", "C8", "C9"),
    *("#1b1b6f", "#00594c", "#8a0f54", "#b8860b", "black"),
)
_COUNTS = 7
_PANELS_IN_A_ROW, _PANEL_INCHES = 3, (4.6, 3.4)


def given_or_new(ax: Any) -> Any:
    if ax is None:
        return new_panels(1)[0]
    if not hasattr(ax, "plot"):
        raise TypeError(f"ax must be a matplotlib Axes, not {ax!r}; the other options go by name.")
    return ax


def new_panels(count: int) -> list[Any]:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib.") from error
    across = min(count, _PANELS_IN_A_ROW)
    down = -(-count // across)
    size = None if count == 1 else np.multiply(_PANEL_INCHES, (across, down))
    figure = pyplot.figure(figsize=size, layout="constrained")
    panels = [figure.add_subplot(down, across, place + 1) for place in range(count)]
    for ax in panels:
        ax.spines[["top", "right"]].set_visible(False)
    return panels


def literal(text: Any) -> str:
    """A label that matplotlib will not take for mathematics."""
    return str(text).replace("$", r"\$")


def count_on_top(ax: Any, at: np.ndarray, counts: np.ndarray) -> None:
    """The number of non-zeros at some of the points in view."""
    across = (ax.transScale + ax.transLimits).transform(np.c_[at, at * 0 + ax.get_ylim()[0]])[:, 0]
    wanted = np.linspace(max(across.min(), 0), min(across.max(), 1), _COUNTS)
    shown = np.unique(abs(across - wanted[:, None]).argmin(axis=1))
    top = ax.secondary_xaxis("top")
    top.set_xticks(at[shown], labels=counts[shown].astype(str))
    top.set_xticks([], minor=True)
    top.set_xlabel("non-zero coefficients")


def places_of(path: Points, x: str) -> tuple[np.ndarray, np.ndarray]:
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


def set_axis(ax: Any, x: str, at: np.ndarray) -> bool:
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
