"""A path as a table: in text, in HTML and as a data frame."""

import html
import importlib.util
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxpath._input.schema import listed
from jaxpath._results.events import find_events
from jaxpath._results.points import Points
from jaxpath._runtime.backend import is_traced
from jaxpath._runtime.memory import require_memory

_SHOWN_ROWS = 11
_SHOWN_FEATURES = 8
_LONGEST_NAME = 40
_FORMATS = {
    "lambdas": ".4g",
    "df": ".4g",
    "deviance_ratio": "z.4f",
    "objective": ".6g",
    "gap": ".1e",
    "kkt": ".1e",
    "converged": "",
}
_IN_FRAME = (
    *("df", "deviance_ratio", "objective", "penalty_value", "aic", "bic", "gap", "kkt"),
    "converged",
)


def describe(path: Points) -> str:
    if not _is_known(path):
        return f"Path(points={getattr(path.lambdas, 'shape', None)})"
    return "\n".join([_title(path), *_aligned(_cells(path)), *modelled(path), *_first_in(path)])


def describe_in_html(path: Points) -> str:
    if not _is_known(path):
        return f"<pre>{html.escape(describe(path))}</pre>"
    head, *body = zip(*_cells(path), strict=True)

    def row(cells: tuple[str, ...], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{cell}</{tag}>" for cell in cells) + "</tr>"

    # Notebooks would typeset what lies between dollar signs, except in code.
    lines = *modelled(path), *_first_in(path)
    notes = "".join(f"<p><code>{html.escape(line)}</code></p>" for line in lines)
    return (
        f"<div><p>{_title(path)}</p><table><thead>{row(head, 'th')}</thead>"
        f"<tbody>{''.join(row(cells, 'td') for cells in body)}</tbody></table>{notes}</div>"
    )


def modelled(path: Points) -> list[str]:
    """A line that says which class the coefficients speak for, if there are classes."""
    if path.classes is None:
        return []
    first, *others = np.reshape(np.asarray(path.classes), (-1, path.classes.shape[-1])).tolist()
    if any(labels != first for labels in others):
        return ["Each member models its own classes; of two, the second."]
    if path.internal.layout.shape[1:]:
        return [f"Models the classes {listed(first)}, with a column of coefficients for each."]
    return [f"Models class {first[-1]!r} against {first[0]!r}."]


def to_frame(path: Points, coef: Callable[[], Any] | None, library: str | None) -> Any:
    """`coef` builds the coefficients, if they are wanted."""
    shape, rows = path.lambdas.shape, path.lambdas.size
    columns = {"member": np.arange(rows) // shape[-1]} if len(shape) > 1 else {}
    numbers = {"lambda": path.lambdas} | {name: getattr(path, name) for name in _IN_FRAME}
    numbers |= {name: value for name, value in path.details.items() if value.shape == shape}
    columns |= {name: np.ravel(value) for name, value in numbers.items()}
    if path.internal.predicts:
        names = [f"intercept{suffix}" for suffix in response_suffixes(path)]
        columns |= zip(names, np.reshape(np.asarray(path.intercept), (rows, -1)).T, strict=True)
    if coef is not None:
        size = path.internal.layout.size
        require_memory(2 * rows * size, "A table of every coefficient", "pass coef=False")
        flat = np.hstack([np.reshape(a, (rows, -1)) for a in jax.tree.leaves(coef())])
        for name, values in zip(coefficient_names(path, range(size)), flat.T, strict=True):
            while name in columns:
                name += "_"
            columns[name] = values
    return as_frame(columns, library)


def as_frame(columns: dict[str, Any], library: str | None) -> Any:
    library = library or ("pandas" if importlib.util.find_spec("pandas") else "polars")
    if library not in ("pandas", "polars"):
        raise ValueError(f"library must be 'pandas' or 'polars', not {library!r}.")
    if importlib.util.find_spec(library) is None:
        raise ImportError(f"A table needs pandas or polars, but {library} is not installed.")
    return importlib.import_module(library).DataFrame(columns)


def model_columns(point: Points) -> dict[str, np.ndarray]:
    """The intercepts and the non-zero coefficients of a path of one point."""
    internal, stored = point.internal, point.internal.coefficients
    if internal.outer is not None:
        raise ValueError("A path of matrices has no features to list; see factors.")
    used = np.flatnonzero(stored.values[0])
    coef, suffixes = np.asarray(stored.values[0])[used], response_suffixes(point)
    names = coefficient_names(point, np.asarray(stored.restrict(np.arange(stored.width)))[used])
    known = internal.predicts and internal.spread is not None
    spread = np.asarray(internal.spread)[used] if known else np.nan
    columns = {"feature": np.array(names, str), "coef": coef, "coef_per_sd": coef * spread}
    if ratio := getattr(internal.loss, "ratio", None):
        with np.errstate(over="ignore"):
            columns[ratio] = np.exp(coef)
    if not (internal.predicts and internal.statistics.intercepts > 0):
        return columns
    first = {"feature": [f"(intercept){s}" for s in suffixes], "coef": np.ravel(point.intercept)}
    blank = np.full(len(suffixes), np.nan)
    return {name: np.concatenate([first.get(name, blank), rest]) for name, rest in columns.items()}


def sorted_by(columns: dict[str, np.ndarray], name: str, sign: int = 1) -> dict[str, np.ndarray]:
    order = np.argsort(sign * columns[name], kind="stable")
    return {key: values[order] for key, values in columns.items()}


def excerpt(title: str, columns: dict[str, np.ndarray], path: Points) -> str:
    """The first rows of a table, as text."""

    def text(cell: Any) -> str:
        return cell[:_LONGEST_NAME] if isinstance(cell, str) else format(cell, ".4g")

    cells = [[name, *map(text, values[:_SHOWN_ROWS].tolist())] for name, values in columns.items()]
    rest = len(columns["feature"]) - _SHOWN_ROWS
    more = [f"and {rest} more; see to_frame()"] * (rest > 0)
    return "\n".join([title, *_aligned(cells), *more, *modelled(path)])


def read_level(level: Any) -> float:
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, not {level!r}.")
    return level


def _aligned(columns: list[list[str]]) -> list[str]:
    padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
    return ["  ".join(row) for row in zip(*padded, strict=True)]


def coefficient_names(path: Points, positions: Any) -> list[str]:
    """For some of the flat coefficients."""
    layout = path.internal.layout
    if path.internal.predicts:
        suffixes, names = response_suffixes(path), path.feature_names
        places = (divmod(int(position), len(suffixes)) for position in positions)
        return [(names[j] if names else f"x{j}") + suffixes[k] for j, k in places]
    leaves = jax.tree.leaves_with_path(layout.structure.unflatten(range(len(layout.shapes))))
    starts = np.cumsum([0, *map(math.prod, layout.shapes)])

    def name(position: int) -> str:
        leaf = int(np.searchsorted(starts, position, side="right")) - 1
        index = np.unravel_index(position - starts[leaf], layout.shapes[leaf])
        stem = jax.tree_util.keystr(leaves[leaf][0], simple=True, separator=".") or "coef"
        return f"{stem}[{', '.join(map(str, index))}]" if index else stem

    return [name(position) for position in positions]


def response_suffixes(path: Points) -> list[str]:
    if len(path.internal.layout.shape) < 2:
        return [""]
    count = path.internal.layout.shape[1]
    labels = range(count) if path.classes is None else np.asarray(path.classes).ravel()[:count]
    return [f"[{label}]" for label in labels]


def _is_known(path: Points) -> bool:
    arrays = isinstance(path.lambdas, np.ndarray | jax.Array)
    return arrays and path.lambdas.ndim > 0 and path.lambdas.size > 0 and not is_traced(path)


def _title(path: Points) -> str:
    *batch, count = path.lambdas.shape
    shape = path.internal.layout.shape or (1,)
    on = (
        f"{shape[0]} features"
        if path.internal.predicts
        else f"{' x '.join(map(str, shape))} coefficients"
    )
    kind = f"Batch of {' x '.join(map(str, batch))} paths" if batch else "Path"
    return f"{kind} of {count} points on {on}, {np.asarray(path.converged).sum()} converged"


def _cells(path: Points) -> list[list[str]]:
    """Columns of text under their headings: a row for some points, or some members of a batch."""
    values = {name: np.asarray(getattr(path, name)) for name in _FORMATS}
    heading, formats = "point", list(_FORMATS.values())
    if path.lambdas.ndim > 1:
        each = {name: a.reshape(-1, a.shape[-1]) for name, a in values.items()}
        worst = ("df", "deviance_ratio", "gap", "kkt")
        values = {f"largest {name}": np.fmax.reduce(each[name], axis=1) for name in worst}
        values["converged"] = each["converged"].sum(axis=1)
        heading, formats = "member", [*(_FORMATS[name] for name in worst), ""]
    count = len(values["converged"])
    shown = np.unique(np.linspace(0, count - 1, min(count, _SHOWN_ROWS)).round().astype(int))
    columns = [[heading, *map(str, shown)]]
    for (name, column), style in zip(values.items(), formats, strict=True):
        columns.append([name, *(format(value, style) for value in column[shown].tolist())])
    return columns


def _first_in(path: Points) -> list[str]:
    if path.feature_names is None or path.lambdas.ndim > 1:
        return []
    entered = list(
        dict.fromkeys(str(name) for _, name, kind in find_events(path) if kind == "enter")
    )
    more = ", ..." if len(entered) > _SHOWN_FEATURES else ""
    return [f"First to enter: {', '.join(entered[:_SHOWN_FEATURES])}{more}"] if entered else []
