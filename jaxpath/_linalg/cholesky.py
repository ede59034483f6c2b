"""Small dense solves with a positive definite matrix. They give NaN for any other."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpath._runtime.backend import Array, on_host

_BLOCK = 48  # rows, up to which LAPACK is quicker than splitting again


def invert_positive(matrix: Array) -> Array:
    root = inverse_root(matrix)
    return root.T @ root


def inverse_root(matrix: Array) -> Array:
    """inv(L), where L L' is the matrix."""
    if not on_host(matrix):
        lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
        eye = jnp.eye(len(lower), dtype=lower.dtype)
        return jax.scipy.linalg.solve_triangular(lower, eye, lower=True)
    root = np.zeros_like(matrix)
    try:
        _by_halves(matrix, root)
    except np.linalg.LinAlgError:
        root[:] = np.nan
    return root


def _by_halves(matrix: np.ndarray, root: np.ndarray) -> None:
    """SciPy could do this in one call, but its BLAS threads would then spin beside NumPy's."""
    if len(matrix) <= _BLOCK:
        root[:] = np.linalg.inv(np.linalg.cholesky(matrix))
        return
    first, second = slice(len(matrix) // 2), slice(len(matrix) // 2, None)
    _by_halves(matrix[first, first], root[first, first])
    border = matrix[second, first] @ root[first, first].T
    _by_halves(matrix[second, second] - border @ border.T, root[second, second])
    root[second, first] = -root[second, second] @ (border @ root[first, first])
