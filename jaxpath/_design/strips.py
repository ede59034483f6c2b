"""Long columns cut into strips of rows, so that work stays in cache and uses every core."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxpath._runtime.backend import empty, rung
from jaxpath._runtime.threads import map_shares

_SIZES_PER_DOUBLING = 4  # so that a tenth of the rows are padding, on average
# Long rows whose length is a multiple of a large power of two evict each other from the cache.
_LONG, _STAGGER = 1024, 8
# Rows of a strip. On shorter ones the calls cost too much, and longer ones leave the cache.
_SHORTEST, _LONGEST = 2048, 8192
_MOST_STRIPS = 32  # longer data get fewer lambdas at a time, so their strips can be longer
_FULLNESS = 8  # entries of a strip for each column, which repay adding up the strips' results
_THREADED = 1 << 18  # multiplications, which repay waking a thread
_FEW_VECTORS = 3  # SciPy's loop over several is slow to start, for each entry


def padded_length(n: int) -> int:
    """One of a few sizes, so that kernels seldom compile. It is a whole number of strips."""
    size = rung(n, _SIZES_PER_DOUBLING)
    return size + _STAGGER * (n > _LONG) * _count_strips(size)


def strip_places(n: int, p: int, stored: int) -> list[slice]:
    """Runs of one length that cover the n rows of a matrix with p columns and `stored` entries."""
    length = padded_length(n) // _count_strips(rung(n, _SIZES_PER_DOUBLING))
    while length < n and stored * length < _FULLNESS * p * n:
        length *= 2
    return [slice(start, start + length) for start in range(0, max(n, 1), length)]


def _count_strips(size: int) -> int:
    if size <= 2 * _SHORTEST:
        return 1
    return min(max(2, 1 << ((size - 1) // _LONGEST).bit_length()), _MOST_STRIPS)


class SparseStrip(NamedTuple):
    """Some rows of a SciPy matrix, for products alone."""

    by_row: Any  # CSR
    transposed: Any

    @property
    def shape(self) -> tuple[int, int]:
        return self.by_row.shape

    @property
    def is_sparse(self) -> bool:
        return True

    def times(self, vectors: np.ndarray) -> np.ndarray:
        return _apply(self.by_row, vectors)

    def correlate(self, vectors: np.ndarray) -> np.ndarray:
        return _apply(self.transposed, vectors)


class SparseStrips:
    """Of a CSR matrix A."""

    def __init__(self, matrix: Any, places: list[slice]) -> None:
        self.shape, self.size = matrix.shape, matrix.nnz
        strips = [matrix] if len(places) == 1 else [matrix[place] for place in places]
        self.parts = [(at, SparseStrip(a, a.T)) for at, a in zip(places, strips, strict=True)]

    @staticmethod
    def balanced(matrix: Any) -> "SparseStrips":
        """With equal shares of the entries, since the columns of X often come sorted by count."""
        n, p = matrix.shape
        count = len(strip_places(n, p, matrix.nnz))
        inner = np.searchsorted(matrix.indptr, np.arange(1, count) * matrix.nnz // count)
        edges = itertools.pairwise([0, *inner.tolist(), n])
        return SparseStrips(matrix, [slice(*pair) for pair in edges])

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """A v, for each v along the last axis."""
        product = empty((*vectors.shape[:-1], self.shape[0]), np.zeros(0))

        def fill(parts: list) -> None:
            for place, strip in parts:
                product[..., place] = strip.times(vectors)

        map_shares(fill, self.parts, self._repays_threads(vectors))
        return product

    def correlate(self, vectors: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """A' diag(weights) v, for each v along the last axis."""

        def cut(place: slice) -> np.ndarray:
            return vectors[..., place] if weights is None else vectors[..., place] * weights[place]

        def add(parts: list) -> Any:
            return sum(strip.correlate(cut(place)) for place, strip in parts)

        return np.ascontiguousarray(sum(map_shares(add, self.parts, self._repays_threads(vectors))))

    def _repays_threads(self, vectors: np.ndarray) -> bool:
        return self.size * math.prod(vectors.shape[:-1]) >= _THREADED


def _apply(matrix: Any, vectors: np.ndarray) -> np.ndarray:
    rows = vectors.reshape(math.prod(vectors.shape[:-1]), vectors.shape[-1])
    if 0 < len(rows) < _FEW_VECTORS:
        product = np.stack([matrix @ row for row in rows])
    else:
        product = (matrix @ rows.T).T
    return product.reshape(*vectors.shape[:-1], matrix.shape[0])
