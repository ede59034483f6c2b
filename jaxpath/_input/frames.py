"""From a pandas or polars frame to numbers."""

import collections
import decimal
import itertools
import numbers
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxpath._design.blocks import Blocks
from jaxpath._design.dense import Dense
from jaxpath._design.sparse import Sparse
from jaxpath._input.arrays import as_numbers, is_missing
from jaxpath._input.schema import Schema, first_indicator, listed, refuse_repeats, row_index
from jaxpath._input.untidy import (
    MISSING_MARKS,
    warn_of_measurements,
    warn_of_row_numbers,
    warn_of_spellings,
)

_NUMBER_LIKE = re.compile(
    r"\s*[-+\u2212<>(]?\s*[$€£¥]?\s*[.,]?\d[\d.,' \xa0]*([eE][-+]?\d+)?[%€)]?\s*"
)
_BLANKS = MISSING_MARKS | {"none", "missing"}
_FEW_LEVELS = 20
_SPARSE_SHARE = 0.5  # with more non-zeros, their positions take the memory that the zeros save
_BLOCKS_SHARE = 0.1  # of the expanded entries, above which dense products are faster
_SMALL_ENTRIES = 1 << 18  # for which they are anyway


class _Column(NamedTuple):
    values: np.ndarray  # numbers, or positions among the levels with -1 for a missing one
    levels: tuple | None = None
    rows: np.ndarray | None = None  # of the values, if the column is sparse
    is_text: bool = False  # whether its type left it to us to make levels


def is_frame(value: Any) -> bool:
    """Told without importing any library of frames."""
    return hasattr(type(value), "columns") and not type(value).__module__.startswith("jaxpath.")


def read_frame(X: Any, known: Schema | None = None, *, warn: bool = False) -> tuple[Any, Schema]:
    """The features of a frame. With a `known` schema, those of its columns, found by name.

    Missing cells are NaN. Sparse columns and many levels give a matrix that is not expanded.
    `warn` is about untidy columns.
    """
    import narwhals.stable.v1 as nw

    if hasattr(type(X), "collect"):
        raise TypeError("X is a lazy frame; pass X.collect().")
    labels = list(X.column_names if hasattr(type(X), "column_names") else X.columns)
    names = [str(label) for label in labels]
    refuse_repeats(names, "X has more than one column named")
    label_of = dict(zip(names, labels, strict=True))
    if known is not None:
        if missing := [name for name in known.columns if name not in label_of]:
            raise ValueError(f"X lacks columns that the path was fitted to: {listed(missing)}.")
        names = list(known.columns)
    plain = Schema(tuple(names), (None,) * len(names))
    if known in (None, plain) and names == list(label_of) and _is_one_block(X):
        array = np.asarray(X, float)
        for name, values in zip(names, array.T, strict=True) if warn else ():
            warn_of_row_numbers(name, values)
        return array, plain
    frame = nw.from_native(X, eager_only=True)
    expected = plain.levels if known is None else known.levels
    columns = [
        _read_column(frame.get_column(label_of[name]), name, levels, fitting=known is None)
        for name, levels in zip(names, expected, strict=True)
    ]
    schema = Schema(tuple(names), tuple(column.levels for column in columns))
    refuse_repeats(schema.names, "Encoding X gives more than one feature named")
    for name, column in zip(names, columns, strict=True) if warn else ():
        _warn_if_untidy(name, column)
    return _encode(columns, (len(frame), len(schema.names))), schema


def stored_cells(Y: Any) -> Any:
    """A sparse frame whose absent cells are NaN, as a SciPy matrix. Any other stays as it is."""
    columns = [] if row_index(Y) is None else [series for _, series in Y.items()]
    if columns and all(_is_sparse_numbers(s) and is_missing(s.dtype.fill_value) for s in columns):
        return _encode_sparse([_stored(series.array) for series in columns], Y.shape)
    return Y


def check_indexes(**arguments: Any) -> None:
    """Rows are paired by position, so pandas objects must agree on which row is which."""
    indexes = [
        (name, index)
        for name, value in arguments.items()
        for part in (value if isinstance(value, tuple | list) and len(value) < 4 else (value,))
        if (index := row_index(part)) is not None
    ]
    for name, index in indexes[1:]:
        first, ours = indexes[0]
        if len(index) == len(ours) and not index.equals(ours) and list(index) != list(ours):
            row, a, b = next(
                (row, a, b) for row, (a, b) in enumerate(zip(ours, index, strict=True)) if a != b
            )
            raise ValueError(
                f"The indexes of {first} and {name} disagree: row {row} is {a!r} in one and {b!r} "
                f"in the other. Align them with {name}.loc[{first}.index], or pass "
                f"{name}.to_numpy() to pair the rows by position."
            )


def _is_one_block(X: Any) -> bool:
    """Whether pandas can hand over all columns at once, often without a copy."""
    kinds = () if row_index(X) is None else set(X.dtypes)
    return bool(kinds) and all(isinstance(k, np.dtype) and k.kind in "biuf" for k in kinds)


def _warn_if_untidy(name: str, column: _Column) -> None:
    subject = f"Column {name!r} of X"
    if column.levels is not None:
        warn_of_spellings(subject, column.levels, column.values)
        if column.is_text:
            warn_of_measurements(subject, column.levels, column.values)
    elif column.rows is None:
        warn_of_row_numbers(name, column.values)


def _read_column(series: Any, name: str, levels: tuple | None, *, fitting: bool) -> _Column:
    import narwhals.stable.v1 as nw

    kind, native = series.dtype, series.to_native()
    if levels is None and _is_sparse_numbers(native):
        stored = native.array
        if is_missing(stored.fill_value) or stored.fill_value != 0:
            return _Column(as_numbers(stored, name))
        return _stored(stored)
    if levels is None and (kind.is_numeric() or kind == nw.Boolean):
        wide = kind in (nw.Int128, nw.UInt128)
        return _Column(as_numbers((series.cast(nw.Float64) if wide else series).to_numpy(), name))
    cells = series.to_list()
    for row in np.flatnonzero(np.asarray(series.is_null().to_numpy(), bool)).tolist():
        cells[row] = None
    if levels is not None:
        return _code(cells, name, levels)
    present = [cell for cell in cells if cell is not None]
    if fitting and present and kind in (nw.Categorical, nw.Enum):
        return _code(cells, name, _sorted_levels(present))
    for row, cell in enumerate(cells):
        if not isinstance(cell, str | numbers.Real | decimal.Decimal | np.bool_ | None):
            raise TypeError(
                f"Column {name!r} of X must hold numbers, text or categories, but has {cell!r} at "
                f"row {row}; convert it to numbers or drop it."
            )
    if not any(isinstance(cell, str) for cell in present):
        return _Column(np.array(cells, float))
    if not fitting or _meant_as_numbers(present):
        raise ValueError(_text_among_numbers(cells, name, fitting))
    levels = _sorted_levels(present)
    if len(levels) > max(len(cells) // 2, _FEW_LEVELS):
        raise ValueError(
            f"Column {name!r} of X has {len(levels)} different texts in {len(cells)} rows, like an "
            f"identifier ({listed(levels[:3])}, ...); drop it, convert it to numbers, or give it a "
            "categorical type to have it encoded."
        )
    return _code(cells, name, levels)._replace(is_text=True)


def _stored(array: Any) -> _Column:
    return _Column(array.sp_values.astype(float), rows=array.sp_index.indices)


def _is_sparse_numbers(series: Any) -> bool:
    return hasattr(getattr(series, "dtype", None), "fill_value") and series.dtype.kind in "biuf"


def _meant_as_numbers(cells: list) -> bool:
    counts = collections.Counter(cells)
    if not all(isinstance(cell, str) for cell in counts):
        return True
    filled = {text: count for text, count in counts.items() if text.strip().lower() not in _BLANKS}
    alike = sum(count for text, count in filled.items() if _NUMBER_LIKE.fullmatch(text))
    return 2 * alike > sum(filled.values())


def _text_among_numbers(cells: list, name: str, fitting: bool) -> str:
    def is_number(text: str) -> bool:
        try:
            return bool(np.isfinite(float(text)))
        except ValueError:
            return False

    texts = [row for row, cell in enumerate(cells) if isinstance(cell, str)]
    row = next((row for row in texts if not is_number(cells[row])), texts[0])
    found = f"has the text {cells[row]!r} at row {row}; convert the column to numbers"
    if not fitting:
        return f"Column {name!r} of X must hold numbers, as in the fit, but {found}."
    return (
        f"Column {name!r} of X looks like numbers, but {found}, or give it a categorical type to "
        "have it encoded."
    )


def _plain(cell: Any) -> Any:
    """A level as a value that a file can hold. Intervals and dates become their text."""
    cell = cell.item() if isinstance(cell, np.generic) else cell
    return cell if isinstance(cell, str | int | float) else str(cell)


def _sorted_levels(cells: list) -> tuple:
    try:
        return tuple(map(_plain, sorted(set(cells))))
    except TypeError:
        return tuple(map(_plain, sorted(set(cells), key=str)))


def _code(cells: list, name: str, levels: tuple) -> _Column:
    position = {level: i for i, level in enumerate(levels)}
    codes = {cell: position.get(_plain(cell), -1) for cell in dict.fromkeys(cells)} | {None: -1}
    if unseen := [cell for cell, code in codes.items() if code < 0 and cell is not None]:
        raise ValueError(
            f"Column {name!r} of X has levels that the fit did not see: {listed(unseen)} (first at "
            f"row {cells.index(unseen[0])}). It knows {listed(levels)}."
        )
    return _Column(np.fromiter(map(codes.__getitem__, cells), int, len(cells)), levels)


def _encode(columns: list[_Column], shape: tuple[int, int]) -> Any:
    (n, p), stored = shape, sum(len(column.values) for column in columns)
    if any(column.rows is not None for column in columns) and stored < _SPARSE_SHARE * n * p:
        return _encode_sparse(columns, shape)
    if n * p > max(_SMALL_ENTRIES, stored / _BLOCKS_SHARE):
        return _encode_blocks(columns, shape)
    array = np.zeros(shape, order="F")
    for values, rows, features in _entries(columns, n):
        array[rows, features] = values
    return array


def _encode_blocks(columns: list[_Column], shape: tuple[int, int]) -> Any:
    plain = [column.levels is None and column.rows is None for column in columns]
    if not any(plain):
        return _encode_sparse(columns, shape)
    dense = np.stack([c.values for c in itertools.compress(columns, plain)]).T
    rest = [column for column, is_number in zip(columns, plain, strict=True) if not is_number]
    sparse = _encode_sparse(rest, (shape[0], shape[1] - dense.shape[1]))
    widths = [1 if c.levels is None else len(c.levels) - first_indicator(c.levels) for c in columns]
    return Blocks.of(Dense(dense), Sparse.from_scipy(sparse), np.repeat(plain, widths))


def _encode_sparse(columns: list[_Column], shape: tuple[int, int]) -> Any:
    from scipy import sparse

    parts = (np.broadcast_arrays(*entries) for entries in _entries(columns, shape[0]))
    values, rows, features = map(np.concatenate, zip(*parts, strict=True))
    kind = np.int32 if max(len(values), *shape) < 2**31 else np.int64
    return sparse.csc_array((values, (rows.astype(kind), features.astype(kind))), shape)


def _entries(columns: list[_Column], n: int) -> Iterator[tuple[np.ndarray, np.ndarray, Any]]:
    """For each column: values, their rows, and their features. A missing level is one NaN."""
    start, everywhere = 0, np.arange(n)
    for values, levels, rows, _ in columns:
        if levels is None:
            yield values, everywhere if rows is None else rows, start
            start += 1
        else:
            skipped = first_indicator(levels)
            rows = np.flatnonzero((values >= skipped) | (values < 0))
            codes = values[rows]
            yield np.where(codes < 0, np.nan, 1), rows, start + np.maximum(codes - skipped, 0)
            start += len(levels) - skipped
