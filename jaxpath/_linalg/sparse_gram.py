"""Products with the Gram matrix of a sparse design, on the host.

A few common columns hold most of the entries of a bag of words. Their rows of the Gram matrix are
stored densely, which BLAS multiplies far faster than SciPy can go through those entries.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxpath._linalg.design import Design
from jaxpath._linalg.sparse import Sparse

_DENSE_PER_SPARSE = 16  # entries of a stored row that cost as much as one of the design


class SparseGram(NamedTuple):
    """rare' rare + left' right + right' left, where `left` starts with unit rows at `common`."""

    rare: Sparse  # (n, k), empty in the common columns
    common: np.ndarray  # (k,)
    left: np.ndarray  # (2, k) its other rows
    right: np.ndarray  # (c + 2, k)

    @staticmethod
    def of(design: Design, weights: np.ndarray, minus: np.ndarray) -> "SparseGram":
        """Z' diag(weights) Z - minus' minus, for weights that are not negative."""
        matrix: Any = design.matrix
        k, center = design.shape[1], design.center / design.scale
        rooted = matrix.data * np.sqrt(weights)[matrix.rows] / design.scale[matrix.columns]
        whole = matrix.with_data(rooted).scipy
        is_common = _DENSE_PER_SPARSE * np.diff(whole.indptr) > k
        common, kept = np.flatnonzero(is_common), ~is_common[matrix.columns]
        rows = (whole[:, common].T @ whole).toarray()
        rows[:, common] /= 2
        shift = matrix.correlate(weights) / design.scale - weights.sum() / 2 * center
        return SparseGram(
            Sparse(rooted[kept], matrix.rows[kept], matrix.columns[kept], matrix.shape),
            is_common,
            np.vstack([-center, -minus / 2]),
            np.vstack([rows, shift, minus]),
        )

    def times(self, step: np.ndarray) -> np.ndarray:
        product = self.rare.gram_times(step)
        product += np.concatenate([step[..., self.common], step @ self.left.T], -1) @ self.right
        along = (self.right @ step.T).T
        product[..., self.common] += along[..., :-2]
        product += along[..., -2:] @ self.left
        return product

    def rounded(self, unit: np.ndarray) -> "SparseGram":
        """In single precision, with each column of the design multiplied by its `unit`."""
        rare, rows = self.rare, np.append(unit[self.common], [1, 1])[:, None]
        parts = rare.data * unit[rare.columns], self.left * unit, self.right * unit * rows
        data, left, right = (part.astype("float32") for part in parts)
        return SparseGram(rare.with_data(data), self.common, left, right)

    def take(self, columns: np.ndarray) -> "SparseGram":
        """For columns in increasing order."""
        common, count = self.common[columns], len(self.right)
        rows = [*(self.common.cumsum() - 1)[columns[common]], count - 2, count - 1]
        left, right = (a.take(columns, axis=1) for a in (self.left, self.right[rows]))
        return SparseGram(self.rare.take(columns), common, left, right)
