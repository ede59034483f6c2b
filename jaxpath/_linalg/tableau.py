"""The sweep operator on the host: solves with a block of a Gram matrix, as that block changes.

With A the active and I the inactive indices of a Gram matrix M, the tableau T holds

    T[A, A] = -inv(M[A, A]),   T[A, I] = inv(M[A, A]) M[A, I],   T[I, I] = the Schur complement.

If v holds M x on A and x on I, then T v holds -x on A and M x on I. Moving an index in or out is a
rank-one change. Those wait, and are applied together by one matrix product.
"""

import contextlib

import numpy as np

from jaxpath._linalg.backend import pad

MOST_AT_ONCE = 32
_BLOCK = 64
_FLUSHED_ROWS = 256  # at a time, so that the product stays in cache
_LEAST_PIVOT = 1e-3  # of a Cholesky factor, relative to its column


class Tableau:
    """It changes in place, and owns `matrix`."""

    def __init__(self, matrix: np.ndarray, active: np.ndarray) -> None:
        self.active, self._matrix, self._waiting = active, matrix, 0
        self._left, self._right = np.empty((2, MOST_AT_ONCE + 1 + len(matrix) // 10, len(matrix)))

    @staticmethod
    def of(gram: np.ndarray, likely: np.ndarray) -> "Tableau":
        """With the `likely` indices active, but for blocks of them that are nearly dependent."""
        indices, active = np.flatnonzero(likely), np.zeros_like(likely)
        if not len(indices):
            return Tableau(gram.copy(), active)
        factor, units = gram.take(indices, axis=0), np.sqrt(abs(gram.diagonal()))
        for start in range(0, len(indices), _BLOCK):
            block, rows = indices[start : start + _BLOCK], factor[start : start + _BLOCK]
            if start:
                rows[:, active] = 0
                rows -= factor[:start, block].T @ factor[:start]
            root = sound_root(rows[:, block], _LEAST_PIVOT * units[block])
            if root is None:
                rows[:] = 0
                continue
            inverse = np.linalg.inv(root)
            rows[:] = inverse @ rows
            rows[:, block] = -inverse
            # Earlier rows have now given these columns all that they owe them.
            factor[:start, block], active[block] = 0, True
        matrix = -factor.T @ factor
        matrix[~active] += gram[~active] * ~active
        return Tableau(matrix, active)

    def column(self, index: int | np.ndarray) -> np.ndarray:
        """For several indices, one in each row."""
        count = self._waiting
        return self._matrix[index] - self._left[:count, index].T @ self._right[:count]

    def times(self, vector: np.ndarray) -> np.ndarray:
        product, count = self._matrix.dot(vector), self._waiting
        if count:
            product -= self._left[:count].dot(vector).dot(self._right[:count])
        return product

    def pivot(self, index: int, column: np.ndarray) -> None:
        """Move `index`, whose column is given, in or out."""
        left, right, count, leaves = self._left, self._right, self._waiting, self.active[index]
        self._matrix[index] = self._matrix[:, index] = left[:, index] = right[:, index] = 0
        right[count] = column
        right[count, index] = 1 if leaves else -1
        np.multiply(right[count], 1 / column[index], out=left[count])
        self.active[index], self._waiting = not leaves, count + 1
        if self._waiting == len(left):
            self._flush()

    def enter(self, indices: np.ndarray, columns: np.ndarray, root: np.ndarray) -> None:
        """Move in at most `MOST_AT_ONCE` indices. `root` is the Cholesky factor of their block."""
        if self._waiting + len(indices) >= len(self._left):
            self._flush()
        left, right, start = self._left, self._right, self._waiting
        self._matrix[indices] = self._matrix[:, indices] = 0
        left[:start, indices] = right[:start, indices] = 0
        inverse, self._waiting = np.linalg.inv(root), start + len(indices)
        rows = np.matmul(inverse, columns, out=right[start : self._waiting])
        rows[:, indices] = -inverse
        left[start : self._waiting], self.active[indices] = rows, True

    def replaced(self, slots: np.ndarray, border: np.ndarray) -> "Tableau":
        """With new inactive indices in `slots`, which are inactive or lie beyond the end.

        `border` has their rows of the new Gram matrix. This tableau is spent.
        """
        self._flush()
        k = border.shape[1]
        matrix, active = pad(self._matrix, (k, k)), pad(self.active, (k,))
        known = border * active
        edge = border - known - known @ matrix
        edge[:, slots] = border[:, slots] - known @ edge.T
        matrix[:, slots], matrix[slots] = edge.T, edge
        return Tableau(matrix, active)

    def _flush(self) -> None:
        count, self._waiting = self._waiting, 0
        left, right, step = self._left[:count].T, self._right[:count], _FLUSHED_ROWS
        for start in range(0, len(left) if count else 0, step):
            self._matrix[start : start + step] -= left[start : start + step] @ right


def sound_root(block: np.ndarray, least: np.ndarray) -> np.ndarray | None:
    """The Cholesky factor, if there is one whose diagonal exceeds `least`."""
    with contextlib.suppress(np.linalg.LinAlgError):
        root = np.linalg.cholesky(block)
        if (root.diagonal() > least).all():
            return root
    return None
