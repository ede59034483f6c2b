"""From a pandas or polars frame to numbers."""

import collections
import decimal
import numbers
import re
from typing import Any, NamedTuple

import numpy as np

from jaxpath._linalg.memory import require_room
from jaxpath._linalg.schema import Schema, first_indicator, listed, refuse_repeats, row_index

_NUMBER_LIKE = re.compile(
    r"\s*[-+\u2212<>(]?\s*[$€£¥]?\s*[.,]?\d[\d.,' \xa0]*([eE][-+]?\d+)?[%€)]?\s*"
)
_BLANKS = frozenset(
    ("", "-", "--", ".", "?", "n/a", "#n/a", "na", "nan", "none", "null", "missing")
)
_FEW_LEVELS = 20


class _Column(NamedTuple):
    values: np.ndarray  # numbers, or positions among the levels
    levels: tuple | None


def is_frame(value: Any) -> bool:
    """Told without importing any library of frames."""
    return hasattr(type(value), "columns") and not type(value).__module__.startswith("jaxpath.")


def read_frame(X: Any, known: Schema | None = None) -> tuple[np.ndarray, Schema]:
    """The features of a frame. With a `known` schema, those of its columns, found by name."""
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
        if np.isfinite(array).all():
            return array, plain
    frame = nw.from_native(X, eager_only=True)
    expected = plain.levels if known is None else known.levels
    columns = [
        _read_column(frame.get_column(label_of[name]), name, levels, fitting=known is None)
        for name, levels in zip(names, expected, strict=True)
    ]
    schema = Schema(tuple(names), tuple(column.levels for column in columns))
    refuse_repeats(schema.names, "Encoding X gives more than one feature named")
    return _encode(columns, len(frame), len(schema.names)), schema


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


def _read_column(series: Any, name: str, levels: tuple | None, *, fitting: bool) -> _Column:
    import narwhals.stable.v1 as nw

    kind = series.dtype
    _refuse_missing(np.asarray(series.is_null().to_numpy(), bool), name)
    if levels is not None:
        return _code(series.to_list(), name, levels)
    if kind.is_numeric() or kind == nw.Boolean:
        return _numbers(series.to_numpy(), name)
    cells = series.to_list()
    if fitting and kind in (nw.Categorical, nw.Enum):
        return _code(cells, name, _sorted_levels(cells))
    for row, cell in enumerate(cells):
        if not isinstance(cell, str | numbers.Real | decimal.Decimal | np.bool_):
            raise TypeError(
                f"Column {name!r} of X must hold numbers, text or categories, but has {cell!r} at "
                f"row {row}; convert it to numbers or drop it."
            )
    if not any(isinstance(cell, str) for cell in cells):
        return _numbers(cells, name)
    if not fitting or _meant_as_numbers(cells):
        raise ValueError(_text_among_numbers(cells, name, fitting))
    levels = _sorted_levels(cells)
    if len(levels) > max(len(cells) // 2, _FEW_LEVELS):
        raise ValueError(
            f"Column {name!r} of X has {len(levels)} different texts in {len(cells)} rows, like an "
            "identifier; drop it, or give it a categorical type to have it encoded."
        )
    return _code(cells, name, levels)


def _refuse_missing(missing: np.ndarray, name: str) -> None:
    if missing.any():
        raise ValueError(
            f"Column {name!r} of X has a missing (NaN) or infinite value at row "
            f"{missing.argmax()}; drop or fill it."
        )


def _numbers(cells: Any, name: str) -> _Column:
    values = np.asarray(cells, float)
    _refuse_missing(~np.isfinite(values), name)
    return _Column(values, None)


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
    codes = {cell: position.get(_plain(cell), -1) for cell in dict.fromkeys(cells)}
    if unseen := [cell for cell, code in codes.items() if code < 0]:
        raise ValueError(
            f"Column {name!r} of X has levels that the fit did not see: {listed(unseen)} (first at "
            f"row {cells.index(unseen[0])}). It knows {listed(levels)}."
        )
    return _Column(np.fromiter(map(codes.__getitem__, cells), int, len(cells)), levels)


def _encode(columns: list[_Column], rows: int, width: int) -> np.ndarray:
    cure = "merge rare levels, or encode the frame as a SciPy sparse matrix"
    require_room(rows * width, f"X, encoded as {rows:,} rows of {width:,} features,", cure)
    array, start = np.zeros((rows, width), order="F"), 0
    for values, levels in columns:
        if levels is None:
            array[:, start], start = values, start + 1
        else:
            skipped = first_indicator(levels)
            marked = np.flatnonzero(values >= skipped)
            array[marked, start + values[marked] - skipped] = 1
            start += len(levels) - skipped
    return array
