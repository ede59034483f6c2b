"""From a user's X, dense or sparse, to a `Matrix`."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxpath._design.dense import Dense
from jaxpath._design.design import Matrix
from jaxpath._design.sparse import Sparse
from jaxpath._input.arrays import as_numbers, is_sparse
from jaxpath._input.frames import is_frame, read_frame
from jaxpath._input.schema import Schema
from jaxpath._runtime.backend import is_traced, on_host


def read_matrix(
    X: Any, known: Schema | None = None, *, warn: bool = False
) -> tuple[Matrix, Schema | None]:
    """X, and its schema if it is a data frame. A frame is matched by name to a `known` one."""
    if not is_frame(X):
        return as_matrix(X), None
    array, schema = read_frame(X, known, warn=warn)
    return as_matrix(array), schema


def as_matrix(X: Any) -> Matrix:
    X = read_frame(X)[0] if is_frame(X) else X
    if isinstance(X, Matrix):
        return X
    X = X if is_sparse(X) else as_numbers(X, "X")
    if len(X.shape) != 2:
        cure = " For one column, use X.reshape(-1, 1)." if len(X.shape) == 1 else ""
        raise ValueError(f"X must have rows and columns, but has shape {X.shape}.{cure}")
    if is_sparse(X):
        if X.dtype.kind == "c":
            raise TypeError(f"X must hold real numbers, not {X.dtype}.")
        return _from_jax(X) if hasattr(X, "nse") else _from_scipy(X)
    if on_host(X) and not (X.flags.c_contiguous or X.flags.f_contiguous):
        X = np.ascontiguousarray(X)  # BLAS needs this, and would copy for each product
    return Dense(X)


def _from_scipy(X: Any) -> Sparse:
    from scipy import sparse

    matrix = sparse.csc_array(X).astype(float, copy=False)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()  # it may share the user's arrays
        matrix.sum_duplicates()
    return Sparse.from_scipy(matrix)


def _from_jax(X: Any) -> Sparse:
    from jax.experimental import sparse

    if isinstance(X, sparse.COO):
        X = sparse.BCOO((X.data, jnp.stack([X.row, X.col], axis=1)), shape=X.shape)
    elif isinstance(X, sparse.CSR):
        X = sparse.BCSR((X.data, X.indices, X.indptr), shape=X.shape)
    elif isinstance(X, sparse.CSC):
        X = sparse.BCSR((X.data, X.indices, X.indptr), shape=X.shape[::-1]).to_bcoo().T
    X = X.to_bcoo() if isinstance(X, sparse.BCSR) else X
    X = X.update_layout(n_batch=0, n_dense=0) if X.n_batch or X.n_dense else X
    X = X.astype(jnp.result_type(X.dtype, float))
    by_column = X.T.sum_duplicates(nse=X.nse)
    # What is left over from the duplicates is padding: zeros beyond the last row and column.
    (n, p), (columns, rows) = X.shape, by_column.indices.T
    if not is_traced(by_column):
        real = columns < p
        return Sparse(by_column.data[real], rows[real], columns[real], X.shape)
    return Sparse(
        jnp.where(columns < p, by_column.data, 0),
        jnp.minimum(rows, n - 1),
        jnp.minimum(columns, p - 1),
        X.shape,
    )
