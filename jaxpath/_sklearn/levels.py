"""Levels that a categorical column declares, but that the rows of a fit, such as a fold, lack."""

import dataclasses
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np

from jaxpath._input.frames import is_frame
from jaxpath._input.matrices import read_matrix
from jaxpath._input.schema import Schema, listed
from jaxpath._runtime.caller import warn_caller


def absent_levels(X: Any, schema: Schema | None) -> dict[str, set]:
    if schema is None or not schema.is_encoded:
        return {}
    seen = dict(zip(schema.columns, schema.levels, strict=True))
    absent = {
        name: _levels(column.cat.get_categories()) - set(seen[name] or ())
        for name, column in _columns(X).items()
        if column.dtype in (nw.Categorical, nw.Enum)
    }
    return {name: levels for name, levels in absent.items() if levels}


def without_absent_levels(X: Any, schema: Schema, absent: dict[str, set]) -> Any:
    """X; or if it has such a level, its features, in which that level sets no indicator."""
    if not is_frame(X):
        return X
    columns, levels = _columns(X), list(schema.levels)
    for name in [name for name in absent if name in columns]:
        if met := sorted(absent[name] & _levels(columns[name].unique()), key=str):
            warn_caller(
                f"Column {name!r} of X has levels that no row of the fit had: {listed(met)}. "
                "Their coefficients are taken as zero."
            )
            # In front, where the first of two levels loses its indicator.
            place = schema.columns.index(name)
            levels[place] = (*met, *(levels[place] or ()))
    if tuple(levels) == schema.levels:
        return X
    wider = dataclasses.replace(schema, levels=tuple(levels))
    features = read_matrix(X, wider)[0]
    position = {name: i for i, name in enumerate(wider.names)}
    return features.take(np.array([position[name] for name in schema.names]))


def _columns(X: Any) -> dict[str, Any]:
    frame = nw.from_native(X, eager_only=True)
    return {str(label): frame.get_column(label) for label in frame.columns}


def _levels(cells: Any) -> set:
    """As a `Schema` holds them."""
    return {c if isinstance(c, str | int | float) else str(c) for c in cells.to_list()}
