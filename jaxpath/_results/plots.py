"""Pictures of the coefficients along a path."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxpath._results.axes import (
    COLOURS,
    count_on_top,
    given_or_new,
    literal,
    new_panels,
    places_of,
    set_axis,
)
from jaxpath._results.events import find_events
from jaxpath._results.points import Points
from jaxpath._results.tables import coefficient_names, response_suffixes

_MOST_LINES = 300
_MOST_PANELS = 12
_MOST_BANDS = 6
_LABEL_GAP = 0.05  # of the height
_LABEL_LENGTH = 28
_STRAIGHT_RATIO = 1.3  # between lambdas, up to which a straight line looks so on a log axis
_UNNAMED = {"color": "0.75", "zorder": 1.8}
_FLAT = 0.01  # of the height: a tail in which no line moves more is not shown,
_LONG_TAIL = 0.15  # if it has this share of the points


class Lines(NamedTuple):
    """What a plot draws of a path."""

    path: Points
    positions: np.ndarray  # of the lines that leave zero
    values: np.ndarray
    size: int  # of all lines
    unit: str
    names: Callable[[np.ndarray], list[str]]

    def standardized(self) -> "Lines":
        spread = self.path.internal.spread
        if spread is None or not self.path.internal.predicts:
            raise ValueError(
                "standardize needs the columns' spreads, which this path does not have."
            )
        values = self.values * np.asarray(spread)
        return self._replace(values=values, unit="coefficient per standard deviation")

    def of_response(self, response: int, count: int) -> "Lines":
        own, features = self.positions % count == response, self.path.feature_names

        def names(positions: np.ndarray) -> list[str]:
            return [features[j] if features else f"x{j}" for j in positions]

        positions, values = self.positions[own] // count, self.values[:, own]
        return Lines(self.path, positions, values, self.size // count, self.unit, names)


class Style(NamedTuple):
    x: str = "lambda"
    labels: bool = True
    knots: bool = False
    whole: bool = False
    counts: bool = True


def plot_responses(lines: list[Lines], ax: Any, style: Style) -> Any:
    """A panel for each response or class, unless one Axes is given. Returns the first."""
    path = lines[0].path
    titles = response_suffixes(path) if path.internal.predicts else [""]
    listed = isinstance(ax, list | tuple | np.ndarray)
    if not listed and (ax is not None or not 1 < len(titles) <= _MOST_PANELS):
        return plot_path(lines, ax, style)
    panels = list(np.ravel(ax)) if listed else new_panels(len(titles))
    if len(panels) != len(titles):
        raise ValueError(f"ax must be one Axes, or {len(titles)} of them, not {len(panels)}.")
    for response, (panel, title) in enumerate(zip(panels, titles, strict=True)):
        plot_path([each.of_response(response, len(titles)) for each in lines], panel, style)
        panel.set_title(literal(title[1:-1]))
    return panels[0]


def plot_path(lines: list[Lines], ax: Any, style: Style) -> Any:
    """The first of `lines`, over any second."""
    path, places = lines[0].path, [places_of(each.path, style.x) for each in lines]
    (order, at), (shown, total), ax = places[0], _choose(lines), given_or_new(ax)
    log = set_axis(ax, style.x, np.concatenate([at for _, at in places]))
    drawn = [
        _refine(at, _columns(found.positions, found.values, shown)[order], log)
        for found, (order, at) in zip(lines, places, strict=True)
    ]
    edge, ends = max(
        ((at[-1], values[-1]) for at, values in drawn),
        key=lambda end: end[0] * (-1 if style.x == "lambda" else 1),
    )
    largest = np.sort(np.argsort(-abs(ends), kind="stable")[: len(COLOURS)])
    names, colours = lines[0].names(shown), dict(zip(largest, COLOURS, strict=False))
    # The other path is a pale band, so that it shows whether or not the two agree.
    looks = {"linewidth": 1.4}, {"linewidth": 4.5, "alpha": 0.25, "zorder": 1.5}
    for (along, values), look, named in zip(drawn, looks, (True, False), strict=False):
        for line, (column, name) in enumerate(zip(values.T, names, strict=True)):
            own: dict[str, Any] = {"color": colours[line]} if line in colours else dict(_UNNAMED)
            own |= {"label": literal(name) if named else None, "marker": "o" * (len(along) == 1)}
            ax.plot(along, column, **look | own)
    if style.knots:
        changes = at[np.isin(np.asarray(path.lambdas)[order], [e[0] for e in find_events(path)])]
        band = ax.get_xaxis_transform()
        ax.vlines(changes, 0, 1, transform=band, colors="0.8", linewidth=0.7, zorder=1)
    if log and len(lines) == 1 and not (style.whole or path.internal.by_step):
        edge = _hide_flat_tail(ax, *drawn[0])
    if style.labels:
        _label_ends(ax, edge, {line: ends[line] for line in largest if ends[line]}, names, colours)
    if style.counts:
        count_on_top(ax, at, np.count_nonzero(lines[0].values, axis=1)[order])
    ax.set_ylabel(lines[0].unit + (f" (largest {len(shown)} of {total})" * (total > len(shown))))
    return ax


def plot_bands(path: Points, positions: np.ndarray, low: Any, high: Any, ax: Any) -> Any:
    """The largest coefficients, between bounds that have a column for each of `positions`."""
    (order, at), ax, stored = (
        places_of(path, "lambda"),
        given_or_new(ax),
        path.internal.coefficients,
    )
    set_axis(ax, "lambda", at)
    own = np.asarray(stored.restrict(np.arange(stored.width)))
    values = _columns(own, np.asarray(stored.values), positions)
    largest = np.sort(np.argsort(-abs(values).max(axis=0), kind="stable")[:_MOST_BANDS])
    names, colours = coefficient_names(path, positions), dict(zip(largest, COLOURS, strict=False))
    for line, colour in colours.items():
        ax.plot(at, values[order, line], color=colour, label=literal(names[line]))
        ax.fill_between(
            at, low[order, line], high[order, line], color=colour, alpha=0.15, linewidth=0
        )
    _label_ends(ax, at[-1], {line: values[order[-1], line] for line in largest}, names, colours)
    ax.set_ylabel("coefficient")
    return ax


def _hide_flat_tail(ax: Any, at: np.ndarray, values: np.ndarray) -> float:
    """Returns where the view ends."""
    height = values.max(initial=0) - values.min(initial=0)
    moving = np.flatnonzero((abs(values - values[-1]) > _FLAT * height).any(axis=1))
    if not len(moving) or moving[-1] + 1 > (1 - _LONG_TAIL) * len(at):
        return at[-1]
    ax.set_xlim(ax.get_xlim()[0], at[moving[-1] + 1])
    return at[moving[-1] + 1]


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


def _label_ends(ax: Any, edge: float, ends: dict, names: list[str], colours: dict) -> None:
    """Name lines in the right margin, moved apart as little as keeps them legible."""
    from scipy.optimize import isotonic_regression

    if not ends:
        return
    lines, (low, high) = sorted(ends, key=ends.__getitem__), ax.get_ylim()
    offsets = _LABEL_GAP * np.arange(len(lines))
    heights = isotonic_regression((np.sort([*ends.values()]) - low) / (high - low) - offsets).x
    for line, height in zip(lines, np.clip(heights, 0, 1 - offsets[-1]) + offsets, strict=True):
        name, colour = names[line], colours[line]
        name = name if len(name) <= _LABEL_LENGTH else name[: _LABEL_LENGTH - 1] + "…"
        text = {"fontsize": "small", "va": "center", "parse_math": False, "usetex": False}
        tie = {
            "arrowstyle": "-",
            "color": colour,
            "linewidth": 0.6,
            "linestyle": ":",
            "relpos": (0, 0.5),
        }
        ax.annotate(
            name,
            (edge, ends[line]),
            (1.04, height),
            textcoords="axes fraction",
            color=colour,
            arrowprops=tie,
            annotation_clip=False,
            **text,
        )
