"""The multinomial loss."""

from typing import Any

import numpy as np

from jaxpath._linalg.backend import epsilon
from jaxpath._losses.closed_forms.base import ClosedForm, x_log_x

_MAX_CYCLES = 10_000


class Softmax(ClosedForm):
    def total_and_residual(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shifted, means, total = self._means(eta)
        y = np.ascontiguousarray(self.y.T)
        value = np.log(total[..., 0, :]) - (y * shifted).sum(axis=-2)
        residual = np.subtract(y, means, out=means)
        residual *= self.weights
        return value @ self.weights, residual.reshape(eta.shape)

    def hessian_times(self, eta: np.ndarray, change: Any) -> np.ndarray:
        means, change = self._means(eta)[1], self._by_class(change)
        product = means * (change - (means * change).sum(axis=-2, keepdims=True)) * self.weights
        return product.reshape(*product.shape[:-2], -1)

    def levels(self, offset: np.ndarray) -> np.ndarray:
        """By scaling each class to its share. Without an offset, once is enough."""
        shares, levels = self.weights @ self.y, -self._by_class(offset) @ self.weights
        last = np.inf
        for _ in range(_MAX_CYCLES):
            fitted = self._means(offset + np.repeat(levels, len(self.weights)))[1] @ self.weights
            step = np.log(shares / np.maximum(fitted, epsilon(offset) ** 2))
            levels, size = levels + step, abs(step).max()
            if not size > 0 or last <= size < epsilon(offset) ** 0.5:  # only rounding is left
                break
            last = size
        return levels - levels.mean()  # a softmax ignores a common level

    def conjugate(self, slope: np.ndarray) -> np.ndarray:
        slope = self._by_class(slope)
        balanced = (abs(slope.sum(axis=-2)) <= 1e3 * epsilon(slope)).all(axis=-1)
        entropy = x_log_x(slope + np.ascontiguousarray(self.y.T), 1.0) @ self.weights
        return np.where(balanced, entropy.sum(axis=-1), np.inf)

    def _means(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The predictors less each row's largest, the probabilities, and the sum of the odds."""
        eta = self._by_class(eta)
        shifted = eta - eta.max(axis=-2, keepdims=True)
        odds = np.exp(shifted)
        total = odds.sum(axis=-2, keepdims=True)
        odds /= total
        return shifted, odds, total

    def _by_class(self, flat: np.ndarray) -> np.ndarray:
        return flat.reshape(*flat.shape[:-1], -1, len(self.weights))
