"""The design matrix as solvers see it: centred and scaled, without being copied."""

from typing import NamedTuple

from jaxpath._linalg.backend import Array, namespace, on_host

_CHUNK_ENTRIES = 1 << 19  # a weighted block of rows that stays in cache


class Design(NamedTuple):
    """Z = (matrix - center) / scale. Every product with the data goes through this class."""

    matrix: Array  # (n, p)
    center: Array  # (p,)
    scale: Array  # (p,)
    norm: Array  # (p,) weighted root mean square of each column of Z
    averaging: Array  # (n,) the weights for which center = averaging @ matrix

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    def times(self, coef: Array, intercept: Array = 0) -> Array:
        """intercept + Z b for each b along the last axis: (..., p) -> (..., n)."""
        unscaled = coef / self.scale
        product = unscaled @ self.matrix.T
        product += (intercept - unscaled @ self.center)[..., None]
        return product

    def correlate(self, rows: Array) -> Array:
        """Z' r for each r along the last axis: (..., n) -> (..., p)."""
        total = rows.sum(axis=-1, keepdims=True)
        if self.shape[0] < self.shape[1]:  # centre on the shorter side
            product = (rows - total * self.averaging) @ self.matrix
        else:
            product = rows @ self.matrix - total * self.center
        product /= self.scale
        return product

    def take(self, columns: Array) -> "Design":
        matrix = self.matrix
        if on_host(matrix) and matrix.flags.c_contiguous:
            chosen = matrix.take(columns, axis=1)  # faster than indexing, but only in this order
        else:
            chosen = matrix[:, columns]
        return Design(
            chosen, self.center[columns], self.scale[columns], self.norm[columns], self.averaging
        )

    def gram(self, weights: Array) -> Array:
        """Z' diag(weights) Z, for weights that are not negative."""
        xp = namespace(self.matrix)
        gram = _weighted_gram(self.matrix, weights)
        shift = weights @ self.matrix - weights.sum() / 2 * self.center
        gram -= xp.stack([shift, self.center], axis=1) @ xp.stack([self.center, shift])
        gram /= self.scale
        gram /= self.scale[:, None]
        return gram

    def row_gram(self, weights: Array) -> Array:
        """Z diag(weights) Z', for weights that are not negative."""
        gram = _weighted_gram(self.matrix.T, weights / self.scale**2)
        weighted_center = weights * self.center / self.scale**2
        shift = self.matrix @ weighted_center - self.center @ weighted_center / 2
        return gram - shift - shift[:, None]

    def gram_diagonal(self, weights: Array) -> Array:
        xp = namespace(self.matrix)
        squares = xp.einsum("ij,ij,i->j", self.matrix, self.matrix, weights)
        squares -= self.center * (2 * weights @ self.matrix - weights.sum() * self.center)
        return squares / self.scale**2


def _weighted_gram(matrix: Array, weights: Array) -> Array:
    if not on_host(matrix):
        return (matrix.T * weights) @ matrix
    if weights.min() == weights.max():
        gram = matrix.T @ matrix
        gram *= weights[0]
        return gram
    n, p = matrix.shape
    step, gram = max(_CHUNK_ENTRIES // p, p), 0
    for start in range(0, n, step):
        block = matrix[start : start + step] * weights[start : start + step, None] ** 0.5
        gram += block.T @ block  # NumPy sees the symmetry, and does half the work
    return gram
