"""The user's arrays, checked."""

from typing import Any, NamedTuple

import numpy as np

from jaxpath._design.design import Matrix
from jaxpath._fit.placement import Placement
from jaxpath._input.arrays import Checks, as_array, as_numbers, read_offset
from jaxpath._input.missing import Holes
from jaxpath._input.schema import Schema
from jaxpath._losses.base import Loss
from jaxpath._losses.habits import explain_labels, explain_shape
from jaxpath._runtime.backend import Array, namespace


class Data(NamedTuple):
    X: Matrix
    y: Array
    weights: Array
    offset: Array
    lower: Array | None
    upper: Array | None


def read_data(
    given: Data,
    loss: Loss,
    intercept: bool,
    placement: Placement,
    checks: Checks,
    schema: Schema | None = None,
) -> tuple[Data, Loss, Array | None]:
    """The data in the working precision, the loss made ready for them, and any class labels."""
    X, (n, p) = given.X, given.X.shape
    if n == 0 or p == 0:
        raise ValueError(f"X is empty: it has {n} rows and {p} columns.")
    names = None if schema is None else schema.names

    weights = _one_for_each(1.0 if given.weights is None else given.weights, "weights", n, "rows")
    checks.finite(weights, "weights")
    checks.refuse(weights < 0, "weights must not be negative", weights)
    checks.refuse((weights == 0).all(), "weights are all zero")

    holes = Holes(checks, None if given.weights is None else weights)
    X, y = holes.in_matrix(X, schema), holes.in_rows(read_response(given.y, n, loss), "y")
    offset = as_numbers(0.0 if given.offset is None else given.offset, "offset")
    offset = holes.in_rows(offset, "offset") if offset.shape[:1] == (n,) else offset
    holes.refuse()

    y, classes = loss.encode_y(_read_objects(y, checks) if y.dtype.kind == "O" else y)
    for bad, problem in loss.find_faults(y, weights, intercept):
        checks.refuse(bad, problem)
    loss, y = loss.for_data(y, weights)
    responses = loss.count_responses(y)
    offset = read_offset(offset, (n, responses) if responses else (n,), checks)

    lower, upper = (
        _read_bound(given.lower, "lower", -1, p, checks, names),
        _read_bound(given.upper, "upper", 1, p, checks, names),
    )
    rest = (None if a is None else placement.cast(a) for a in (y, weights, offset, lower, upper))
    return Data._make([placement.cast_matrix(X), *rest]), loss, classes


def _one_for_each(value: Any, name: str, count: int, unit: str) -> Array:
    array = as_numbers(value, name)
    if array.shape not in ((), (count,)):
        raise ValueError(
            f"{name} must have one entry for each of the {count} {unit} of X, "
            f"but has shape {array.shape}."
        )
    return array if array.ndim else namespace(array).full(count, array)


def read_response(value: Any, n: int, loss: Loss) -> Array:
    """y in the right shape, with its labels and holes as they are."""
    value = loss.gather_y(value)
    y = as_array(value, "y")
    if y.ndim == 0 or len(y) != n:
        found = f"has {len(y)}" if y.ndim else f"is {value!r}"
        raise ValueError(
            f"y must have one entry for each of the {n} rows of X, but {found}."
            + explain_shape(y.T, n, loss)
        )
    if y.ndim > 1 + loss.takes_columns or y.size == 0:
        kind = "a vector or a matrix" if loss.takes_columns else "a vector"
        raise ValueError(
            f"y must be {kind} for this loss, but has shape {y.shape}." + explain_shape(y, n, loss)
        )
    if loss.takes_labels and y.dtype.kind != "c":
        return y
    try:
        return as_numbers(y, "y")
    except ValueError as error:
        raise ValueError(f"{error}{explain_labels(y)}") from None


def _read_objects(labels: np.ndarray, checks: Checks) -> np.ndarray:
    """Python objects as an array of strings or of numbers."""
    text = np.array([isinstance(label, str) for label in labels.flat]).reshape(labels.shape)
    if text.any():
        checks.refuse(~text, "y has a label that is not text like the rest", labels)
        return labels.astype(str)
    numbers, plain = as_numbers(labels, "y"), np.array(labels.tolist())
    return numbers if plain.dtype.kind == "O" else plain


def _read_bound(
    value: Any, name: str, side: int, p: int, checks: Checks, names: tuple[str, ...] | None
) -> Array | None:
    if value is None:
        return None
    bound = _one_for_each(value, name, p, "columns")
    checks.refuse(
        ~(side * bound >= 0),
        f"{name} must be {'at least' if side > 0 else 'at most'} zero, where paths start. To keep "
        "a coefficient away from zero, move that much of its column into offset",
        bound,
        names,
    )
    return bound
