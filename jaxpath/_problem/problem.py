"""The problem after checking and scaling."""

from typing import NamedTuple

from jaxpath._linalg.backend import Array
from jaxpath._linalg.design import Design
from jaxpath._problem.datafit import DataFit, expand
from jaxpath._problem.terms import Terms


class Point(NamedTuple):
    """Coefficients that solve, or nearly solve, the problem at one lambda."""

    lam: Array
    coef: Array
    intercept: Array
    loss: Array
    score: Array  # minus the gradient of the loss in the coefficients


class Problem(NamedTuple):
    """Minimise fit(offset + b0 + design b) + lambda terms(b), with b0 = 0 unless `intercept`."""

    design: Design
    fit: DataFit
    offset: Array
    terms: Terms
    intercept: bool

    def predictor(self, coef: Array, intercept: Array) -> Array:
        eta = self.design.times(coef, intercept)
        eta += self.offset
        return eta

    def scores(self, residual: Array) -> tuple[Array, Array]:
        """Minus the gradient of the loss in the coefficients, and in the intercept."""
        return self.design.correlate(residual), residual.sum(axis=-1) * self.intercept

    def point(self, lam: Array, coef: Array, intercept: Array) -> Point:
        loss, residual, _ = expand(self.fit, self.predictor(coef, intercept))
        return Point(lam, coef, intercept, loss, self.design.correlate(residual))

    def take(self, columns: Array) -> "Problem":
        """The problem with every other coefficient held at zero."""
        return self._replace(design=self.design.take(columns), terms=self.terms.take(columns))
