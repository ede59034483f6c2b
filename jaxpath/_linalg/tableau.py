"""The sweep operator on the host: solves with any block of a Gram matrix near a chosen one.

With A the active and I the inactive indices of a Gram matrix M, the tableau T holds

    T[A, A] = -inv(M[A, A]),   T[A, I] = inv(M[A, A]) M[A, I],   T[I, I] = the Schur complement.

If v holds M x on A and x on I, then T v holds -x on A and M x on I. Another active set needs only a
solve with the block of T in which the two sets differ.
"""

import contextlib
from typing import NamedTuple

import numpy as np

_BLOCK = 64
_LEAST_PIVOT = 1e-3  # of a Cholesky factor, relative to its column
_WORST_CONDITION = 1e9
_SIZE_STEP = 12
_SMALL = 160


class Tableau(NamedTuple):
    matrix: np.ndarray  # T
    active: np.ndarray
    units: np.ndarray  # (k,) the root of the size of T's diagonal, if no columns are alike

    @staticmethod
    def of(gram: np.ndarray, diagonal: np.ndarray) -> "Tableau":
        return Tableau(gram, np.zeros(len(gram), bool), np.sqrt(diagonal))

    def toward(self, active: np.ndarray) -> "Tableau":
        """With that active set, but for blocks of columns that are nearly dependent."""
        leaving, entering = self.active & ~active, active & ~self.active
        return self._sweep(np.flatnonzero(leaving), -1)._sweep(np.flatnonzero(entering), 1)

    def solve(
        self, active: np.ndarray, known: np.ndarray, ridge: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each row, x and M x, where `known` is M x on `active` and x itself elsewhere.

        A row is NaN if its active columns are nearly dependent. If the tableau has no active
        set of its own, `known` may include each row's `ridge` times x.
        """
        differs = active != self.active
        given = np.where(differs, 0, known)
        product = _times(given, self.matrix)
        if differs.any():
            missing = self._solve_blocks(differs, np.where(active, known, -known) - product, ridge)
            given += missing
            product += _times(missing, self.matrix)
        return np.where(self.active, -product, given), np.where(self.active, given, product)

    def _solve_blocks(
        self, chosen: np.ndarray, right: np.ndarray, ridge: np.ndarray | None
    ) -> np.ndarray:
        """For each row, the solve with the block of T at its `chosen` indices."""
        counts, order = chosen.sum(axis=1), (~chosen).argsort(axis=1, kind="stable")
        solution, k = np.zeros(right.shape), len(self.matrix)
        for rows in _by_size(counts):
            places = np.arange(counts[rows].max())
            index, real = order[rows, : len(places)], places < counts[rows, None]
            blocks = self.matrix.take(k * index[:, :, None] + index[:, None])
            if ridge is not None:
                blocks[:, places, places] += ridge[rows[:, None], index]
            block, place = (~real).nonzero()
            blocks[block, place], blocks[block, place, place] = 0, 1
            # A second, arbitrary right-hand side shows how near to singular each block is.
            units, sides = self.units[index], np.empty((*index.shape, 2))
            sides[..., 0], sides[..., 1] = right[rows[:, None], index], units * np.cos(places**2)
            found = _solve_each(blocks, sides * real[..., None])
            solution[rows[:, None], index] = found[..., 0] * real
            solution[rows[~(abs(found[..., 1] * units).max(axis=1) < _WORST_CONDITION)]] = np.nan
        return solution

    def _sweep(self, indices: np.ndarray, sign: int) -> "Tableau":
        """Move `indices` in (sign 1) or out (-1), by a Cholesky factor of their block."""
        if not len(indices):
            return self
        factor, units = sign * self.matrix[indices], self.units
        moved = np.zeros_like(self.active)
        for start in range(0, len(indices), _BLOCK):
            block, rows = indices[start : start + _BLOCK], factor[start : start + _BLOCK]
            rows[:, moved] = 0
            if start:
                rows -= factor[:start, block].T @ factor[:start]
            root = _cholesky(rows[:, block], units[block])
            if root is None:
                rows[:] = 0
                continue
            rows[:, block] = -np.eye(len(block))
            rows[:] = np.linalg.inv(root) @ rows
            # Earlier rows have now given these columns all that they owe them.
            factor[:start, block], moved[block] = 0, True
        matrix = factor.T @ factor
        matrix *= -sign
        if 2 * len(indices) > len(matrix):
            matrix[~moved] += self.matrix[~moved] * ~moved
        else:
            rows = matrix[moved]
            matrix += self.matrix
            matrix[moved], matrix[:, moved] = rows, rows.T
        return Tableau(matrix, self.active ^ moved, np.where(moved, 1 / units, units))


def _times(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """The product, for rows that are often zero in most columns."""
    if len(matrix) > _SMALL and 3 * len(used := np.flatnonzero(rows.any(axis=0))) < len(matrix):
        return rows[:, used] @ matrix[used]
    return rows @ matrix


def _by_size(counts: np.ndarray) -> list[np.ndarray]:
    """Sets of rows whose blocks are of nearly one size, or small, and so are solved together."""
    if counts.max() <= 2 * _SIZE_STEP:
        return [counts.nonzero()[0]]
    sizes = np.maximum(-(-counts // _SIZE_STEP), 2 * (counts > 0))
    return [np.flatnonzero(sizes == size) for size in set(sizes.tolist()) - {0}]


def _cholesky(block: np.ndarray, units: np.ndarray) -> np.ndarray | None:
    with contextlib.suppress(np.linalg.LinAlgError):
        root = np.linalg.cholesky(block)
        if (root.diagonal() > _LEAST_PIVOT * units).all():
            return root
    return None


def _solve_each(matrices: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """NumPy refuses a whole stack for one singular matrix. Here that one gives NaN."""
    try:
        return np.linalg.solve(matrices, sides)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full_like(sides, np.nan)
        pairs = zip(matrices[:, None], sides[:, None], strict=True)
        return np.concatenate([_solve_each(*pair) for pair in pairs])
