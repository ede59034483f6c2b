"""Squared, logistic and Poisson loss."""

import abc
from typing import Any

import numpy as np

from jaxpath._linalg.scalar_search import find_roots
from jaxpath._losses.closed_forms.base import ClosedForm, x_log_x

_CHUNK_ENTRIES = 1 << 14  # so that temporary arrays stay in cache


class _Elementwise(ClosedForm):
    @abc.abstractmethod
    def _value_and_residual(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...

    @abc.abstractmethod
    def _curvature(self, eta: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def _mean(self, eta: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def _link(self, mean: np.ndarray) -> np.ndarray: ...

    def total_and_residual(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = eta.reshape(-1, eta.shape[-1])
        total, residual = np.empty(len(rows), eta.dtype), np.empty(rows.shape, eta.dtype)
        step = max(_CHUNK_ENTRIES // rows.shape[1], 1)
        for start in range(0, len(rows), step):
            part = slice(start, start + step)
            value, unweighted = self._value_and_residual(self._counted(rows[part]))
            total[part] = value @ self.weights
            np.multiply(unweighted, self.weights, out=residual[part])
        return total.reshape(eta.shape[:-1])[()], residual.reshape(eta.shape)

    def residual(self, eta: np.ndarray) -> np.ndarray:
        """Quickly, and exact only to the rounding of y."""
        residual = self.y - self._mean(self._counted(eta))
        residual *= self.weights
        return residual

    def hessian_times(self, eta: np.ndarray, change: Any) -> np.ndarray:
        return self._curvature(self._counted(eta)) * (self.weights * change)

    def levels(self, offset: np.ndarray) -> np.ndarray:
        def derivatives(level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            slope = -self.total_and_residual(offset + level)[1]
            curvature = self.hessian_times(offset + level, 1.0)
            return slope.sum(keepdims=True), curvature.sum(keepdims=True)

        start = np.array([self._link(self.weights @ self.y) - self.weights @ offset])
        if np.isfinite(start) and (self.loss.quadratic or offset.min() == offset.max()):
            slope, curvature = derivatives(start)
            return start - slope / curvature  # which takes out the rounding of the mean
        return find_roots(derivatives, np.where(np.isfinite(start), start, 0))

    def _counted(self, eta: np.ndarray) -> np.ndarray:
        """Rows without weight count for nothing, even if they would overflow."""
        return eta if self.weights.all() else np.where(self.weights > 0, eta, 0)


class Squares(_Elementwise):
    def fenchel_gap(self, eta: np.ndarray, dual: np.ndarray, total: np.ndarray) -> np.ndarray:
        return self.loss._fenchel_gap(self.y, self._counted(eta), self._slope(dual)) @ self.weights

    def conjugate(self, slope: np.ndarray) -> np.ndarray:
        return self.loss.conjugate(self.y, slope) @ self.weights

    def _value_and_residual(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residual = self.y - eta
        return residual**2 / 2, residual

    def _curvature(self, eta: np.ndarray) -> np.ndarray:
        return np.ones_like(eta)

    def _mean(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def _link(self, mean: np.ndarray) -> np.ndarray:
        return mean


class Logistic(_Elementwise):
    steady = True

    def conjugate(self, slope: np.ndarray) -> np.ndarray:
        total = x_log_x(self.y + slope, 1.0) @ self.weights
        return total + x_log_x((1 - self.y) - slope, 1.0) @ self.weights

    def _value_and_residual(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Both are written about the likelier class, which keeps the tails exact.
        odds, surprise = _lesser_odds(eta), np.signbit(eta) + (self.y - 1)
        total = odds + 1
        value = np.log(total)
        value += (odds - (total - 1)) / total  # as exact as log1p, and quicker
        value -= surprise * eta
        odds /= total
        surprise += np.copysign(odds, eta, out=odds)
        return value, surprise

    def _curvature(self, eta: np.ndarray) -> np.ndarray:
        odds = _lesser_odds(eta)
        odds /= np.square(odds + 1)
        return odds

    def _mean(self, eta: np.ndarray) -> np.ndarray:
        return 1 / (1 + np.exp(-eta))

    def _link(self, mean: np.ndarray) -> np.ndarray:
        return np.log(mean / (1 - mean))

    def _counted(self, eta: np.ndarray) -> np.ndarray:
        return eta  # nothing here overflows


class Counts(_Elementwise):
    steady = True

    def conjugate(self, slope: np.ndarray) -> np.ndarray:
        rate = self.y + slope
        return (x_log_x(rate, self.y.mean()) - rate) @ self.weights

    def _value_and_residual(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rate = np.exp(eta)
        return rate - self.y * eta, self.y - rate

    def _curvature(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(eta)

    def _mean(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(eta)

    def _link(self, mean: np.ndarray) -> np.ndarray:
        return np.log(mean)


def _lesser_odds(eta: np.ndarray) -> np.ndarray:
    power = abs(eta)
    return np.exp(np.negative(power, out=power), out=power)
