"""What a closed form is."""

import abc
from typing import Any, ClassVar

import numpy as np

from jaxpath._losses.base import DOMAIN_ROUNDING

_DOUBLE = np.finfo(float)


class ClosedForm(abc.ABC):
    """The mean loss on given data. Predictors lie along the last axis, response by response."""

    steady: ClassVar[bool] = False
    """Whether each row's curvature has one peak at most, and changes no faster than its mean."""

    def __init__(self, loss: Any, y: np.ndarray, weights: np.ndarray) -> None:
        self.loss, self.y, self.weights = loss, y, weights

    @abc.abstractmethod
    def total_and_residual(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean loss, and minus its gradient."""

    @abc.abstractmethod
    def hessian_times(self, eta: np.ndarray, change: Any) -> np.ndarray:
        """The leading axes of the two broadcast."""

    def levels(self, offset: np.ndarray) -> np.ndarray:
        """The best intercepts, for a loss that has any."""
        raise NotImplementedError

    def conjugate(self, slope: np.ndarray) -> np.ndarray:
        """The weighted sum of `Loss.conjugate`, for a loss that has one."""
        raise NotImplementedError

    def fenchel_gap(self, eta: np.ndarray, dual: np.ndarray, total: np.ndarray) -> np.ndarray:
        return total + self.conjugate(self._slope(dual)) + np.vecdot(dual, eta)

    def saturated(self) -> np.ndarray:
        return -self.conjugate(np.zeros(self.y.size))

    def _slope(self, dual: np.ndarray) -> np.ndarray:
        """Of each row's own loss; zero for a row without weight."""
        inverse = np.where(self.weights > _DOUBLE.tiny, -1 / self.weights, 0)
        return dual * np.tile(inverse, dual.shape[-1] // len(inverse))


def x_log_x(x: np.ndarray, scale: float) -> np.ndarray:
    """As in `_losses.base`."""
    least, lowest = -DOMAIN_ROUNDING * _DOUBLE.eps * scale, x.min()
    result = np.log(x if lowest > 0 else np.maximum(x, _DOUBLE.tiny))
    result *= x
    if not lowest >= 0:
        outside = np.flatnonzero(~(x >= 0))
        result.flat[outside] = np.where(x.flat[outside] >= least, 0, np.inf)
    return result
