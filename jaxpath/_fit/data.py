"""The user's arrays, checked."""

from typing import Any, NamedTuple

import numpy as np

from jaxpath._fit.placement import Placement
from jaxpath._linalg.arrays import Checks, as_array, as_numbers
from jaxpath._linalg.backend import Array, namespace, on_host
from jaxpath._losses.base import Loss


class Data(NamedTuple):
    X: Array
    y: Array
    weights: Array
    offset: Array
    lower: Array | None
    upper: Array | None


def read_data(
    given: Data, loss: Loss, intercept: bool, placement: Placement, checks: Checks
) -> tuple[Data, Array | None]:
    """The data in the working precision, and the class labels if there are any."""
    X = as_numbers(given.X, "X")
    if X.ndim != 2:
        cure = " For one column, use X.reshape(-1, 1)." if X.ndim == 1 else ""
        raise ValueError(f"X must have rows and columns, but has shape {X.shape}.{cure}")
    n, p = X.shape
    if n == 0 or p == 0:
        raise ValueError(f"X is empty: it has {n} rows and {p} columns.")
    if on_host(X) and not (X.flags.c_contiguous or X.flags.f_contiguous):
        X = np.ascontiguousarray(X)  # BLAS needs this, and would copy for each product
    checks.finite(X, "X")

    weights = _one_for_each(1.0 if given.weights is None else given.weights, "weights", n, "rows")
    checks.finite(weights, "weights")
    checks.refuse(weights < 0, "weights must not be negative", weights)
    checks.refuse((weights == 0).all(), "weights are all zero")
    offset = _one_for_each(0.0 if given.offset is None else given.offset, "offset", n, "rows")
    checks.finite(offset, "offset")

    y, classes = _read_response(given.y, n, loss, checks)
    for bad, problem in loss._faults(y, weights, intercept):
        checks.refuse(bad, problem)

    lower, upper = (
        _read_bound(given.lower, "lower", -1, p, checks),
        _read_bound(given.upper, "upper", 1, p, checks),
    )
    arrays = (
        None if a is None else placement.cast(a) for a in (X, y, weights, offset, lower, upper)
    )
    return Data._make(arrays), classes


def _one_for_each(value: Any, name: str, count: int, unit: str) -> Array:
    array = as_numbers(value, name)
    if array.shape not in ((), (count,)):
        raise ValueError(
            f"{name} must have one entry for each of the {count} {unit} of X, "
            f"but has shape {array.shape}."
        )
    return array if array.ndim else namespace(array).full(count, array)


def _read_response(value: Any, n: int, loss: Loss, checks: Checks) -> tuple[Array, Array | None]:
    y = as_array(value, "y") if loss._takes_labels else as_numbers(value, "y")
    if y.ndim == 0 or len(y) != n:
        found = f"has {len(y)}" if y.ndim else f"is {value!r}"
        raise ValueError(f"y must have one entry for each of the {n} rows of X, but {found}.")
    if y.ndim != 1:
        raise ValueError(
            f"y must be a vector, but has shape {y.shape}; for one column, use y.ravel()."
        )
    if y.dtype.kind == "O":
        y = _read_objects(y, checks)
    if y.dtype.kind in "fc":
        checks.finite(as_numbers(y, "y"), "y")
    return loss._encode(y)


def _read_objects(labels: np.ndarray, checks: Checks) -> np.ndarray:
    """Python objects as an array of strings or of numbers."""
    text = np.array([isinstance(label, str) for label in labels])
    if text.any():
        checks.refuse(~text, "y has a missing label, or one that is not text like the rest", labels)
        return labels.astype(str)
    numbers, plain = as_numbers(labels, "y"), np.array(labels.tolist())
    return numbers if plain.dtype.kind == "O" else plain


def _read_bound(value: Any, name: str, side: int, p: int, checks: Checks) -> Array | None:
    if value is None:
        return None
    bound = _one_for_each(value, name, p, "columns")
    checks.refuse(
        ~(side * bound >= 0),
        f"{name} must be {'at least' if side > 0 else 'at most'} zero, where paths start. To keep "
        "a coefficient away from zero, move that much of its column into offset",
        bound,
    )
    return bound
