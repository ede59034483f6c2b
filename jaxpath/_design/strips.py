"""A SciPy matrix cut along its longer side, so that products stay in cache and use every core."""

import math
from typing import Any

import numpy as np

from jaxpath._runtime.backend import empty
from jaxpath._runtime.threads import map_shares

_STRIP = 4096  # rows; twenty vectors of this length fit in a core's own cache
_THREADED = 1 << 18  # multiplications, which repay waking a thread
_FEW_VECTORS = 3  # SciPy's loop over several is slow to start, for each entry


class Strips:
    """Of a CSR matrix A that has at least as many rows as columns."""

    def __init__(self, matrix: Any) -> None:
        (n, p), self.shape, self.size = matrix.shape, matrix.shape, matrix.nnz
        count = -(-n // max(_STRIP, p))
        count += count % 2 if count > 1 else 0  # so that two cores get equal shares
        step = -(-n // count) if n else 1
        places = [slice(start, start + step) for start in range(0, max(n, 1), step)]
        strips = [matrix] if len(places) == 1 else [matrix[place] for place in places]
        self.parts = [(place, strip, strip.T) for place, strip in zip(places, strips, strict=True)]

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """A v, for each v along the last axis."""
        flat = _flat(vectors)
        product = empty((len(flat), self.shape[0]), np.zeros(0))

        def fill(parts: list) -> None:
            for place, strip, _ in parts:
                product[:, place] = _apply(strip, flat)

        map_shares(fill, self.parts, self.size * len(flat) >= _THREADED)
        return product.reshape(*vectors.shape[:-1], self.shape[0])

    def correlate(self, vectors: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """A' diag(weights) v, for each v along the last axis."""
        flat = _flat(vectors)

        def strip_of(place: slice) -> np.ndarray:
            return flat[:, place] if weights is None else flat[:, place] * weights[place]

        def add(parts: list) -> Any:
            return sum(_apply(transposed, strip_of(place)) for place, _, transposed in parts)

        product = sum(map_shares(add, self.parts, self.size * len(flat) >= _THREADED))
        return np.ascontiguousarray(product).reshape(*vectors.shape[:-1], self.shape[1])


def _flat(vectors: np.ndarray) -> np.ndarray:
    return vectors.reshape(math.prod(vectors.shape[:-1]), vectors.shape[-1])


def _apply(matrix: Any, rows: np.ndarray) -> np.ndarray:
    if 0 < len(rows) < _FEW_VECTORS:
        return np.stack([matrix @ row for row in rows])
    return (matrix @ rows.T).T
