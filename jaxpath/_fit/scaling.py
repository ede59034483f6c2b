"""From checked data to the scaled problem, and from its coefficients back to the user's units."""

from typing import NamedTuple

from jaxpath._fit.data import Data
from jaxpath._fit.settings import Settings
from jaxpath._linalg.backend import Array, namespace
from jaxpath._linalg.standardize import standardize
from jaxpath._losses.base import Loss
from jaxpath._penalties.base import Penalty
from jaxpath._problem.coefficients import Coefficients
from jaxpath._problem.coordinate_terms import CoordinateTerms
from jaxpath._problem.datafit import DataFit
from jaxpath._problem.problem import Problem


class Scaling(NamedTuple):
    """The problem's columns are (X - origin) / unit. The bounds are the user's."""

    origin: Array
    unit: Array
    lower: Array
    upper: Array

    def to_user(self, coef: Coefficients, intercept: Array) -> tuple[Coefficients, Array]:
        origin, unit, lower, upper = map(coef.restrict, self)
        xp, scaled = namespace(unit), coef.values
        # Dividing does not quite undo multiplying, and a coefficient at its bound must equal it.
        values = xp.where(scaled >= upper * unit, upper, xp.minimum(scaled / unit, upper))
        values = xp.where(scaled <= lower * unit, lower, xp.maximum(values, lower))
        return coef.with_values(values), intercept - values @ origin

    def from_user(self, coef: Array, intercept: Array) -> tuple[Array, Array]:
        return coef * self.unit, intercept + coef @ self.origin


def scale_problem(
    data: Data, loss: Loss, penalty: Penalty, settings: Settings
) -> tuple[Problem, Scaling]:
    xp = namespace(data.X)
    weights = data.weights / data.weights.max()  # so that the sum cannot overflow
    weights = weights / weights.sum()
    columns = standardize(data.X, weights, center=settings.intercept, scale=settings.standardize)
    ones = xp.ones_like(columns.unit)
    lower = -xp.inf * ones if data.lower is None else data.lower
    upper = xp.inf * ones if data.upper is None else data.upper

    l1, l2 = penalty.coordinate_weights()
    l1, ridge = (ones * (0 if weight is None else weight) for weight in (l1, l2))
    excluded = xp.isinf(l1) | xp.isinf(ridge) | (columns.design.norm == 0)
    # A penalty on standardised coefficients costs nothing for a column that has no spread.
    costless = excluded | (columns.constant & settings.standardize)
    terms = CoordinateTerms(
        l1=xp.where(costless, 0, l1),
        l2=None if l2 is None else xp.where(costless, 0, ridge),
        lower=xp.where(excluded, 0, lower * columns.unit),
        upper=xp.where(excluded, 0, upper * columns.unit),
    )
    fit = DataFit(loss, data.y, weights)
    problem = Problem(columns.design, fit, data.offset, terms, settings.intercept)
    return problem, Scaling(columns.origin, columns.unit, lower, upper)
