"""Missing and infinite cells: all reported at once, unless their rows do not count."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpath._design.blocks import Blocks
from jaxpath._design.dense import Dense
from jaxpath._design.design import Matrix
from jaxpath._input.arrays import Checks, is_missing
from jaxpath._input.schema import Schema, listed
from jaxpath._runtime.backend import Array, is_traced, namespace, on_host, select_rows
from jaxpath._runtime.devices import to_host

_PROBLEM = "has a missing (NaN) or infinite value"
_SHOWN_COLUMNS = 100


class Holes:
    """Fills the holes in arrays, and notes those in rows that count. `refuse` then raises."""

    def __init__(self, checks: Checks, weights: Array | None = None) -> None:
        self._checks, self._weights = checks, weights
        self._reports: list[str] = []

    def in_matrix(self, X: Matrix, schema: Schema | None) -> Matrix:
        """Holes become zeros whatever the weights, so that members of a batch still share X."""
        if isinstance(X, Blocks):
            whole = on_host(X.sparse.data) and np.isfinite(
                X.dense.array.sum() + X.sparse.data.sum()
            )
            return X if whole else self.in_matrix(X.as_sparse(), schema)
        entries = X.array if isinstance(X, Dense) else X.data
        if on_host(entries) and np.isfinite(np.ones(len(entries)) @ entries).all():
            return X  # a sum shows it in one fast pass
        xp = namespace(entries)
        holes = ~xp.isfinite(entries)
        if not (is_traced(holes) or holes.any()):
            return X
        if isinstance(X, Dense):  # a product is far quicker, and half a mean cannot overflow
            shares = xp.full(X.shape[1], 0.5 / X.shape[1], xp.result_type(entries, 0.5))
            bad = self._counted(~xp.isfinite(entries @ shares))
        else:
            bad = self._counted(holes, X.rows)
        if is_traced(bad):
            self._checks.refuse(bad, f"X {_PROBLEM}; drop or fill it")
        elif bad.any():
            found, bad, values, *places = to_host((holes, bad, entries, *jax.tree.leaves(X)[1:]))
            where = np.nonzero(found & bad[:, None] if isinstance(X, Dense) else bad)
            rows, columns = [place[where] for place in places] or where
            self._reports.append(_by_column(values[where][0], rows, columns, schema))
        if self._weights is None:
            return X
        entries = xp.where(holes, 0, entries)
        return Dense(entries) if isinstance(X, Dense) else X.with_data(entries)

    def in_rows(self, values: Array, name: str) -> Array:
        """A row with a hole takes the values of a whole one, which suit the loss."""
        holes = incomplete_rows(values)
        if not (is_traced(holes) or holes.any()):
            return values
        if is_traced(bad := self._counted(holes)):
            self._checks.refuse(bad, f"{name} {_PROBLEM}; drop or fill it")
        elif bad.any():
            self._reports.append(
                f"{name} {_PROBLEM} at {_places('position', np.flatnonzero(bad))}."
            )
        return values if self._weights is None else filled(values)

    def refuse(self) -> None:
        if self._reports:
            raise ValueError("\n".join([*self._reports, "Drop those rows, or fill the cells."]))

    def _counted(self, holes: Array, rows: Any = slice(None)) -> Array:
        if self._weights is None:
            return holes
        return holes & (namespace(holes, self._weights).asarray(self._weights)[rows] != 0)


def incomplete_rows(values: Array) -> Array:
    if values.dtype.kind == "O":
        holes = np.vectorize(lambda cell: is_missing(cell) or cell in (np.inf, -np.inf), [bool])(
            values
        )
    elif values.dtype.kind in "biuSUTMm":
        holes = np.zeros(values.shape, bool)
    else:
        holes = ~namespace(values).isfinite(values)
    return holes.any(axis=tuple(range(1, values.ndim)))


def filled(values: Array) -> Array:
    """With the first whole row in the place of each that has a hole."""
    holes = incomplete_rows(values)
    if on_host(values):
        return select_rows(holes, values[holes.argmin(), None], values)
    # A gather would fail on sharded rows.
    first = ~holes & (jnp.arange(len(holes)) == holes.argmin())
    zeros = jnp.zeros_like(values)
    donor = select_rows(first, values, zeros).sum(axis=0, keepdims=True).astype(values.dtype)
    return select_rows(holes, zeros + donor, values)


def _by_column(first: Any, rows: Array, columns: Array, schema: Schema | None) -> str:
    rows, columns = np.asarray(rows), np.asarray(columns)
    columns = columns if schema is None else schema.owners[columns]

    def name(column: int) -> str:
        return f"column {column if schema is None else repr(schema.columns[column])}"

    each = np.unique(columns)
    lines = [f"X {_PROBLEM} (found {first} at row {rows[0]}, {name(columns[0])}). In all:"]
    for column in each[:_SHOWN_COLUMNS]:
        places = _places("row", np.unique(rows[columns == column]))
        lines.append(f"  {name(column)} is missing or infinite at {places}")
    if len(each) > _SHOWN_COLUMNS:
        lines.append(f"  and so are {len(each) - _SHOWN_COLUMNS} more columns")
    return "\n".join(lines)


def _places(unit: str, positions: np.ndarray) -> str:
    first, *rest = positions.tolist()
    return f"{unit} {first}" + (f" (and at {listed(rest)})" if rest else "")
