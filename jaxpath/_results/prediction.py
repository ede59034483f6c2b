"""Predictions for new rows, from the stored coefficients alone."""

import math
from typing import Any

import jax
import numpy as np

from jaxpath._input.arrays import Checks, read_offset
from jaxpath._input.frames import check_indexes
from jaxpath._input.matrices import read_matrix
from jaxpath._input.missing import Holes
from jaxpath._results.points import Points
from jaxpath._runtime.backend import Array, is_traced, namespace, on_host, put


def linear_predictor(path: Points, X: Any, offset: Any) -> Array:
    """(K, n) or (K, n, m)."""
    if not path.internal.predicts:
        raise ValueError(
            "This path was not fitted to a design matrix, so it cannot predict; see coef."
        )
    check_indexes(X=X, offset=offset)
    stored, checks, (matrix, schema) = (
        path.internal.coefficients,
        Checks(),
        read_matrix(X, path.internal.schema),
    )
    if path.internal.schema is None and schema is not None and schema.is_encoded:
        raise ValueError("X has text or categories, but the path was not fitted to a data frame.")
    p, *responses = path.internal.layout.shape
    n, m = matrix.shape[0], stored.width // p
    if matrix.shape[1] != p:
        raise ValueError(f"X must have shape (rows, {p}), but has shape {matrix.shape}.")
    holes = Holes(checks)
    holes.in_matrix(matrix, path.internal.schema or schema)
    holes.refuse()
    offset = read_offset(offset, (n, *responses), checks)
    xp = namespace(*jax.tree.leaves(matrix), offset, stored.values)
    values = xp.asarray(stored.values)
    lead = values.shape[:-1]
    if stored.support is not None:
        features, place = (
            (stored.support, None)
            if m == 1
            else np.unique(stored.support // m, return_inverse=True)
        )
        matrix = matrix if len(features) == p else matrix.take(features)
        if place is not None:
            whole = xp.zeros((*lead, len(features) * m), values.dtype)
            values = put(whole, (..., place * m + stored.support % m), values)
    by_response = values.reshape(math.prod(lead), matrix.shape[1], m).swapaxes(1, 2)
    eta = matrix.times(by_response.reshape(math.prod(lead) * m, matrix.shape[1])).reshape(
        *lead, m, n
    )
    eta += path.intercept.reshape(*lead, m, 1)
    eta = eta.swapaxes(-1, -2).reshape(*lead, n, *responses)
    eta += offset
    return eta.astype(values.dtype, copy=False)


def likeliest_class(path: Points, response: Array) -> Array:
    classes, loss = path.classes, path.internal.loss
    assert classes is not None
    assert loss is not None
    if not is_traced(response) and np.isnan(response).any():
        raise ValueError(
            "Points that were not reached are NaN and have no class; take the others first, or use "
            "kind='response'."
        )
    several = path.internal.layout.shape[1:] != ()
    choice = response.argmax(axis=-1) if several else (response > loss.class_boundary).astype(int)
    if on_host(classes) and classes.dtype.kind not in "biuf":
        return classes[np.asarray(choice)]
    return namespace(choice, classes).asarray(classes)[choice]
