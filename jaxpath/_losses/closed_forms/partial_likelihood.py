"""Cox's loss. Each death's risk is a linear map of the hazards, and its transpose does the rest."""

import functools
from typing import Any

import numpy as np

from jaxpath._losses.closed_forms.base import ClosedForm


class PartialLikelihood(ClosedForm):
    """Inside, rows are in the order of the loss's `RiskSets`."""

    def total_and_residual(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sets, (deaths, shared, _) = self.loss._risk_sets, self._deaths
        level, hazard, risk = self._hazards(eta)
        total = np.log(risk) @ shared + shared.sum() * sets.log_weight - level @ deaths
        residual = deaths - hazard * self._exposure(shared / risk)
        # A risk set that has underflowed gives an infinite loss, which no step accepts.
        return np.where(np.isfinite(total), total, np.inf), self._unsorted(residual)

    def hessian_times(self, eta: np.ndarray, change: Any) -> np.ndarray:
        _, hazard, risk = self._hazards(eta)
        rate, change = self._deaths[1] / risk, change.take(self.loss._risk_sets.order, axis=-1)
        product = change * self._exposure(rate)
        product -= self._exposure(self._risks(hazard * change) / risk * rate)
        product *= hazard
        return self._unsorted(product)

    def saturated(self) -> np.ndarray:
        return self.loss._saturated(self.y, self.weights)

    def log_hazard(self, eta: np.ndarray) -> np.ndarray:
        """As `Cox._log_hazard`."""
        sets, (level, _, risk) = self.loss._risk_sets, self._hazards(eta)
        heaviest = self.weights[sets.order].argmax()
        peak = eta[..., sets.order[heaviest], None] - level[..., heaviest, None]
        total = self._running_sum(self._deaths[1] / risk, reverse=True)
        return np.log(total.take(sets.first, axis=-1)) - peak

    def _hazards(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """eta less its largest, the hazards, and the risk at each death (elsewhere 1)."""
        order = self.loss._risk_sets.order
        weights, level = self.weights[order], eta.take(order, axis=-1)
        if not weights.all():
            level = np.where(weights > 0, level, level[..., weights.argmax(), None])
        level -= level.max(axis=-1, keepdims=True)
        hazard, dies = weights * np.exp(level), self._deaths[0] > 0
        return level, hazard, self._risks(hazard) * dies + ~dies

    def _risks(self, hazard: np.ndarray) -> np.ndarray:
        total = self._running_sum(hazard)
        if not self._tied:
            return total
        deaths, _, fraction = self._deaths
        total = total.take(self.loss._risk_sets.last, axis=-1)
        return (
            total - fraction * self.loss._tie_sum(hazard * (deaths > 0))
            if fraction.any()
            else total
        )

    def _exposure(self, rate: np.ndarray) -> np.ndarray:
        """The transpose of `_risks`."""
        total = self._running_sum(rate, reverse=True)
        if not self._tied:
            return total
        deaths, _, fraction = self._deaths
        total = total.take(self.loss._risk_sets.first, axis=-1)
        return (
            total - (deaths > 0) * self.loss._tie_sum(fraction * rate) if fraction.any() else total
        )

    @functools.cached_property
    def _tied(self) -> bool:
        return bool((self.loss._risk_sets.first < self.loss._risk_sets.last).any())

    @functools.cached_property
    def _deaths(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if self._tied:
            return self.loss._deaths(self.y, self.weights)
        deaths = (self.weights * self.y[:, 1])[self.loss._risk_sets.order]
        return deaths, deaths, 0 * deaths

    def _running_sum(self, values: np.ndarray, *, reverse: bool = False) -> np.ndarray:
        total, step = np.empty_like(values), -1 if reverse else 1
        edges = [*np.flatnonzero(self.loss._risk_sets.new_stratum), len(self.weights)]
        for rows in map(slice, edges, edges[1:]):
            np.cumsum(values[..., rows][..., ::step], -1, out=total[..., rows][..., ::step])
        return total

    def _unsorted(self, values: np.ndarray) -> np.ndarray:
        order = self.loss._risk_sets.order
        inverse = np.empty_like(order)
        inverse[order] = np.arange(len(order))
        return values.take(inverse, axis=-1)
