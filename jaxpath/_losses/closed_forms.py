"""The commonest losses and their derivatives in NumPy, so that a host fit compiles nothing.

Autodiff defines every loss, and the tests hold these against it. Predictors are (..., n).
"""

import abc

import numpy as np

from jaxpath._losses.base import DOMAIN_ROUNDING, Loss
from jaxpath._losses.binomial import Binomial
from jaxpath._losses.gaussian import Gaussian
from jaxpath._losses.poisson import Poisson

_DOUBLE = np.finfo(float)


class ClosedForm(abc.ABC):
    @abc.abstractmethod
    def value_and_residual(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The loss of each row, and minus its slope."""

    @abc.abstractmethod
    def curvature(self, eta: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def conjugate(self, y: np.ndarray, slope: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def link(self, mean: np.ndarray) -> np.ndarray:
        """The predictor that fits this mean."""


class _Squares(ClosedForm):
    def value_and_residual(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residual = y - eta
        return residual**2 / 2, residual

    def curvature(self, eta: np.ndarray) -> np.ndarray:
        return np.ones_like(eta)

    def conjugate(self, y: np.ndarray, slope: np.ndarray) -> np.ndarray:
        return slope * (y + slope / 2)

    def link(self, mean: np.ndarray) -> np.ndarray:
        return mean


class _Logistic(ClosedForm):
    def value_and_residual(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Both are written about the likelier class, which keeps the tails exact.
        odds, surprise = _lesser_odds(eta), np.signbit(eta) + (y - 1)
        value = np.log1p(odds)
        value -= surprise * eta
        odds /= odds + 1
        surprise += np.copysign(odds, eta, out=odds)
        return value, surprise

    def curvature(self, eta: np.ndarray) -> np.ndarray:
        odds = _lesser_odds(eta)
        odds /= np.square(odds + 1)
        return odds

    def conjugate(self, y: np.ndarray, slope: np.ndarray) -> np.ndarray:
        total = _x_log_x(y + slope, 1.0)
        total += _x_log_x((1 - y) - slope, 1.0)
        return total

    def link(self, mean: np.ndarray) -> np.ndarray:
        return np.log(mean / (1 - mean))


class _Counts(ClosedForm):
    def value_and_residual(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rate = np.exp(eta)
        return rate - y * eta, y - rate

    def curvature(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(eta)

    def conjugate(self, y: np.ndarray, slope: np.ndarray) -> np.ndarray:
        rate = y + slope
        total = _x_log_x(rate, y.mean())
        total -= rate
        return total

    def link(self, mean: np.ndarray) -> np.ndarray:
        return np.log(mean)


_FORMS = {Gaussian: _Squares(), Binomial: _Logistic(), Poisson: _Counts()}


def closed_form(loss: Loss) -> ClosedForm | None:
    """None for a subclass too, which may have changed anything."""
    return _FORMS.get(type(loss)) if getattr(loss, "link", "logit") == "logit" else None


def _lesser_odds(eta: np.ndarray) -> np.ndarray:
    power = np.copysign(eta, -1.0)
    return np.exp(power, out=power)


def _x_log_x(x: np.ndarray, scale: float) -> np.ndarray:
    least, lowest = -DOMAIN_ROUNDING * _DOUBLE.eps * scale, x.min()
    result = np.log(x if lowest > 0 else np.maximum(x, _DOUBLE.tiny))
    result *= x
    if not lowest >= 0:
        np.copyto(result, np.where(x >= least, 0, np.inf), where=~(x >= 0))
    return result
