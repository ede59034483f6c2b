"""Inverses of a positive definite matrix, and of its factor. They give NaN for any other.

LAPACK could do each in one call, but its BLAS threads would then spin beside NumPy's or XLA's, and
slow all that follows. So the host works by halves, and traced code on a CPU may work `by_panels`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpath._runtime.backend import Array, cond, cross, namespace, on_host
from jaxpath._runtime.compiling import favours_small_steps

_BLOCK = 48  # rows, up to which LAPACK is quicker than splitting again
_SERIAL = 30  # rows, up to which OpenBLAS solves with a triangle on one thread
_PANEL = 6 * _SERIAL  # rows, whose product costs more than the pass over the matrix that adds it
_NEGLIGIBLE = 1e-60  # of the largest weight; it stands in for zero under a division
_FULL = 192  # rows of a triangle, up to which multiplying its zeros is quicker than skipping them


def invert_positive(matrix: Array, *, by_panels: bool = False) -> Array:
    if by_panels and not on_host(matrix):
        return _by_panels(matrix)[0]
    root = inverse_root(matrix)
    if not on_host(root):
        return cross(root, root)
    inverse = np.empty_like(root)
    _square(root, inverse)
    return inverse


def inverse_root(matrix: Array, *, by_panels: bool = False) -> Array:
    """inv(L), where L L' is the matrix."""
    if by_panels and not on_host(matrix) and len(matrix) > _SERIAL:
        return _by_panels(matrix)[1]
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


def invert_similar(symmetric: Array, weights: Array) -> Array:
    """inv(I + diag(weights) symmetric), for weights that are not negative, definite or not."""
    xp = namespace(symmetric, weights)
    eye = xp.eye(len(weights), dtype=weights.dtype)

    def generally() -> Array:
        return xp.linalg.inv(eye + weights[:, None] * symmetric)

    if len(eye) <= _SERIAL or not favours_small_steps(weights):
        return generally()
    root = xp.sqrt(xp.maximum(weights, _NEGLIGIBLE * (weights.max() + _NEGLIGIBLE)))
    inverse = invert_positive(eye + root[:, None] * symmetric * root, by_panels=True)
    return cond(xp.isfinite(inverse[-1, -1]), lambda: root[:, None] * inverse / root, generally)


def _by_panels(matrix: Array) -> tuple[Array, Array]:
    """The inverse and `inverse_root`, by Gauss and Jordan's elimination of a few rows at a time."""
    k, unit = len(matrix), lax.rsqrt(jnp.diag(matrix))
    count = -(-k // (_SERIAL if k <= 2 * _PANEL else _PANEL))
    size = -(-k // count)
    index = jnp.arange(count * size)
    eye = (index[:, None] == index).astype(matrix.dtype)
    scaled = jnp.pad(matrix * unit * unit[:, None], (0, len(index) - k)) + eye * (index >= k)

    def eliminate(rest: Array, start: Array) -> tuple[Array, Array]:
        """Where both row and column are done, `rest` is 2 I less the inverse."""
        rows = lax.dynamic_slice_in_dim(rest, start, size)
        own = (start + index[:size, None] == index).astype(rest.dtype)
        root = inverse_root(lax.dynamic_slice_in_dim(rows, start, size, axis=1), by_panels=True)
        half = root @ (rows - own)
        return rest - cross(half, half), root @ jnp.where(index < start, -rows, own)

    rest, root = lax.scan(eliminate, scaled, index[::size])
    return (2 * eye - rest)[:k, :k] * unit * unit[:, None], root.reshape(eye.shape)[:k, :k] * unit


def _halves(matrix: np.ndarray) -> tuple[slice, slice]:
    return slice(len(matrix) // 2), slice(len(matrix) // 2, None)


def _by_halves(matrix: np.ndarray, root: np.ndarray) -> None:
    if len(matrix) <= _BLOCK:
        root[:] = np.linalg.inv(np.linalg.cholesky(matrix))
        return
    first, second = _halves(matrix)
    _by_halves(matrix[first, first], root[first, first])
    border = lower_times(root[first, first], matrix[first, second])
    _by_halves(matrix[second, second] - border.T @ border, root[second, second])
    pushed = _upper_times(root[first, first].T, border).T
    np.negative(lower_times(root[second, second], pushed), out=root[second, first])


def _square(root: np.ndarray, out: np.ndarray) -> None:
    """root' root, for a lower triangular root."""
    if len(root) <= _FULL:
        np.matmul(root.T, root, out=out)
        return
    first, second = _halves(root)
    _square(root[first, first], out[first, first])
    _square(root[second, second], out[second, second])
    out[first, first] += root[second, first].T @ root[second, first]
    out[second, first] = _upper_times(root[second, second].T, root[second, first])
    out[first, second] = out[second, first].T


def lower_times(lower: Array, matrix: Array) -> Array:
    """The product with a lower triangle."""
    if not on_host(lower, matrix):
        return lower @ matrix
    product = np.empty(matrix.shape, matrix.dtype)
    for start in range(0, len(lower), _FULL):
        end = start + _FULL
        np.matmul(lower[start:end, :end], matrix[:end], out=product[start:end])
    return product


def _upper_times(upper: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    product = np.empty(matrix.shape, matrix.dtype)
    for start in range(0, len(upper), _FULL):
        end = start + _FULL
        np.matmul(upper[start:end, start:], matrix[start:], out=product[start:end])
    return product
