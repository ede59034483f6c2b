"""The means and covariances of X and y, and a few rows that have the same.

Squared error sees nothing else of the data, so those rows can stand in for all.
"""

from typing import NamedTuple

import numpy as np

from jaxpath._design.dense import Dense
from jaxpath._design.design import Matrix
from jaxpath._design.standardize import SAFE_SPREADS, standardize

_MEAN_TO_SPREAD = 1e5  # beyond this, a new row could not hold ten digits of its deviation
_RAISING = 8  # times the jitter, after a factorisation has failed


class Moments(NamedTuple):
    """Of the columns of X, and then those of y."""

    mean: np.ndarray
    covariance: np.ndarray
    varies: np.ndarray  # even if the variance underflows

    @staticmethod
    def of(X: Matrix, y: np.ndarray, shares: np.ndarray) -> "Moments":
        """The rows' `shares` sum to one."""
        left, right = (standardize(a, shares, center=True, scale=False) for a in (X, Dense(y)))
        border = left.design.correlate(right.design.toarray().T * shares)
        blocks = [[left.design.gram(shares), border.T], [border, right.design.gram(shares)]]
        varies = ~np.r_[left.constant, right.constant]
        return Moments(np.r_[left.origin, right.origin], np.block(blocks), varies)

    def pooled(self, shares: np.ndarray) -> "Moments":
        """Of the sets of rows along a leading axis. Nothing is subtracted, so nothing cancels."""
        used, pivot = np.flatnonzero(shares), self.mean[shares.argmax()]
        apart = self.mean[used] - pivot
        varies = (self.varies[used] | (apart != 0)).any(axis=0)
        shift = shares[used] @ apart
        apart = (apart - shift) * shares[used, None] ** 0.5
        covariance = np.tensordot(shares, self.covariance, 1) + apart.T @ apart
        return Moments(pivot + shift, covariance, varies)

    def rows(self) -> np.ndarray | None:
        """None if rounding would spoil them."""
        spread, (low, high) = self.covariance.diagonal() ** 0.5, SAFE_SPREADS
        safe = (spread > low) & (spread < high) & (abs(self.mean) <= _MEAN_TO_SPREAD * spread)
        if not ((safe | ~self.varies).all() and np.isfinite(self.covariance).all()):
            return None
        inverse = np.where(self.varies, 1 / spread, 0)
        root = _root(self.covariance * inverse * inverse[:, None])
        return stand_in_rows(self.mean, root * np.where(self.varies, spread, 0))


def stand_in_rows(mean: np.ndarray, root: np.ndarray) -> np.ndarray:
    """One row more than `root` has. Under equal weights, their covariance is root' root."""
    size, total = (len(root) + 1) ** 0.5, root.sum(axis=0)
    # The reflection that takes a new row of zeros to the direction of a constant.
    return mean + np.vstack([total, size * root - total / (size - 1)])


def _root(correlation: np.ndarray) -> np.ndarray:
    """Of the matrix, raised by about its rounding error, since columns may be dependent."""
    jitter = len(correlation) ** 0.5 * np.finfo(float).eps
    while True:
        correlation[np.diag_indices_from(correlation)] = 1 + jitter
        try:
            return np.linalg.cholesky(correlation).T
        except np.linalg.LinAlgError:
            jitter *= _RAISING
