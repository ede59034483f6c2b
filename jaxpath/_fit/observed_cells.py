"""From a user's matrix with holes to its observed cells."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpath._design.sparse import Sparse
from jaxpath._fit.placement import Placement
from jaxpath._input.arrays import Checks, as_numbers, is_sparse
from jaxpath._input.frames import is_frame, stored_cells
from jaxpath._input.matrices import as_matrix
from jaxpath._problem.cells import Cells
from jaxpath._runtime.backend import Array, is_traced, namespace


def as_holed(Y: Any) -> Array | Sparse:
    """An array or a `Sparse`, in which NaN is unseen."""
    if np.ma.isMaskedArray(Y):
        Y = np.where(np.ma.getmaskarray(Y), np.nan, as_numbers(Y.data, "Y"))
    Y = stored_cells(Y) if is_frame(Y) else Y
    Y = Y if is_sparse(Y) else as_numbers(Y, "Y")
    if len(Y.shape) != 2 or 0 in Y.shape:
        raise ValueError(f"Y must have rows and columns, but has shape {Y.shape}.")
    if not is_sparse(Y):
        return Y
    if Y.dtype.kind == "c":
        raise TypeError(f"Y must hold real numbers, not {Y.dtype}.")
    matrix: Any = as_matrix(Y)
    if is_traced(matrix):  # its padding looks like stored zeros, until ones are stored instead
        (data, *indices), structure = jax.tree.flatten(Y)
        stored: Any = as_matrix(jax.tree.unflatten(structure, [jnp.ones_like(data), *indices]))
        return matrix.with_data(jnp.where(stored.data > 0, matrix.data, jnp.nan))
    return matrix


def read_cells(Y: Array | Sparse, placement: Placement, checks: Checks) -> Cells:
    """The observed cells of Y, or of its transpose if Y is wide."""
    if isinstance(Y, Sparse):
        values, rows, columns = placement.cast(Y.data), Y.rows, Y.columns
    else:
        Y = placement.cast(Y)
        everywhere = ~np.isnan(Y) if placement.on_host else np.ones(Y.shape, bool)
        rows, columns = np.nonzero(everywhere)
        values = Y[rows, columns]
    xp, shape = namespace(values), Y.shape
    observed, infinite = ~xp.isnan(values), xp.isinf(values)
    problem = "Y has an infinite value; mark unseen cells with NaN"
    if placement.on_host and infinite.any():
        first = infinite.argmax()
        raise ValueError(f"{problem} (found at row {rows[first]}, column {columns[first]}).")
    checks.refuse(infinite.any(), problem)
    checks.refuse(
        ~observed.any(), "Y has no seen cell: all are NaN, or absent from the sparse matrix"
    )
    if shape[0] < shape[1]:
        rows, columns, shape = columns, rows, shape[::-1]
    if not placement.on_host:
        values = jnp.where(observed, values, 0)
        return Cells(Sparse(values, jnp.asarray(rows), jnp.asarray(columns), shape), observed)
    order = np.flatnonzero(observed)[np.lexsort((rows[observed], columns[observed]))]
    # NumPy gathers fastest by its own integers, and SciPy then need not convert them.
    rows, columns = (index[order].astype(np.intp) for index in (rows, columns))
    return Cells(Sparse(values[order], rows, columns, shape), None)
