"""A path as a short table."""

from typing import TYPE_CHECKING

import numpy as np

from jaxpath._linalg.backend import is_traced

if TYPE_CHECKING:
    from jaxpath._results.path import Path

_SHOWN_POINTS = 11
_FORMATS = {
    "lambdas": ".4g",
    "df": ".4g",
    "deviance_ratio": ".4f",
    "objective": ".6g",
    "gap": ".1e",
    "kkt": ".1e",
    "converged": "",
}


def describe(path: "Path") -> str:
    shape = getattr(path.lambdas, "shape", None)
    if shape is None or len(shape) != 1 or is_traced(path):
        return f"Path(points={shape})"
    count = shape[0]
    shown = np.unique(np.linspace(0, count - 1, min(count, _SHOWN_POINTS)).round().astype(int))
    columns = [["point", *map(str, shown)]]
    for name, style in _FORMATS.items():
        values = np.asarray(getattr(path, name))[shown].tolist()
        columns.append([name, *(format(value, style) for value in values)])
    columns = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
    converged = int(np.sum(np.asarray(path.converged)))
    title = (
        f"Path of {count} points on {(*path._layout.shape, 1)[0]} features, {converged} converged"
    )
    return "\n".join([title, *("  ".join(row) for row in zip(*columns, strict=True))])
