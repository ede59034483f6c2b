"""Many small solves on the host, each on its own block of a matrix."""

import numpy as np


def solve_on(
    matrix: np.ndarray, active: np.ndarray, right: np.ndarray, ridge: np.ndarray | None = None
) -> np.ndarray:
    """For each row, the solve with its `active` block plus its `ridge`, and zeros elsewhere.

    `matrix` is one for all rows, or one for each.
    """
    used = np.flatnonzero(active.any(axis=0))
    on, places = active[:, used], np.arange(len(used))
    blocks = matrix.take(used, axis=-2).take(used, axis=-1) * on[..., None]
    blocks[:, places, places] += ~on if ridge is None else np.where(on, ridge[:, used], 1)
    solution = np.zeros_like(right)
    solution[:, used] = np.linalg.solve(blocks, (right[:, used] * on)[..., None])[..., 0] * on
    return solution
