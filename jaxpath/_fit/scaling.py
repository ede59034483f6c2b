"""From checked data to the scaled problem, and from its coefficients back to the user's units."""

from typing import NamedTuple

import jax
import numpy as np

from jaxpath._design.hessian import build_hessian
from jaxpath._design.selection import add_copies
from jaxpath._design.stacked import stack
from jaxpath._design.standardize import standardize
from jaxpath._fit.data import Data
from jaxpath._fit.settings import Settings
from jaxpath._losses.base import Loss
from jaxpath._penalties.base import Penalty
from jaxpath._problem.binding import Columns, bind
from jaxpath._problem.coefficients import Coefficients
from jaxpath._problem.datafit import DataFit
from jaxpath._problem.metrics import metric_at
from jaxpath._problem.null import NullModel, fit_null_model
from jaxpath._problem.problem import Problem
from jaxpath._runtime.backend import Array, constant, namespace, on_host, opaque, pad
from jaxpath._runtime.layout import Layout


class Scaling(NamedTuple):
    """For each flat coefficient: its column is (X - origin) / unit. The bounds are the user's."""

    origin: Array
    unit: Array
    lower: Array
    upper: Array

    def to_user(self, coef: Coefficients, intercept: Array) -> tuple[Coefficients, Array]:
        _, unit, lower, upper = map(coef.restrict, self)
        xp, scaled = namespace(unit), coef.values
        # Dividing does not quite undo multiplying, and a coefficient at its bound must equal it.
        values = scaled / unit
        exact = xp.where((scaled >= upper * unit) | (values > upper), upper, values)
        exact = xp.where((scaled <= lower * unit) | (values < lower), lower, exact)
        coef = coef.with_values(values + constant(exact - values))
        return coef, intercept - self.level(coef, intercept.shape[-1])

    def from_user(self, coef: Coefficients, intercept: Array) -> tuple[Array, Array]:
        return coef.dense() * self.unit, intercept + self.level(coef, intercept.shape[-1])

    def level(self, coef: Coefficients, responses: int) -> Array:
        """The linear predictor at the origin, for each response."""
        xp = namespace(self.unit)
        response = coef.restrict(xp.arange(coef.width)) % responses
        return coef.values @ (
            coef.restrict(self.origin)[:, None] * (response[:, None] == xp.arange(responses))
        )


class Scaled(NamedTuple):
    problem: Problem
    null: NullModel
    scaling: Scaling
    layout: Layout
    observations: Array  # the sum of the user's weights
    bounded: bool
    spread: Array  # of each column of X
    originals: np.ndarray | None = None  # if coefficients are copies, the one that each adds to

    def from_user(self, coef: Coefficients, intercept: Array) -> tuple[Array, Array]:
        """Copies share a coefficient evenly."""
        if self.originals is not None:
            shares = coef.dense()[..., self.originals] / np.bincount(self.originals)[self.originals]
            coef = Coefficients.from_dense(shares.astype(intercept.dtype))
        return self.scaling.from_user(coef, intercept)

    def merged(self, coef: Coefficients) -> Coefficients:
        """With the copies of each coefficient added up."""
        if self.originals is None:
            return coef
        support, place = np.unique(coef.restrict(self.originals), return_inverse=True)
        merged = Coefficients(
            add_copies(coef.values, place, len(support)), support, self.layout.size
        )
        return merged if on_host(coef.values) else Coefficients.from_dense(merged.dense())


def scale_problem(
    data: Data, loss: Loss, penalty: Penalty, layout: Layout, settings: Settings
) -> Scaled:
    xp, responses = namespace(data.weights), loss.count_responses(data.y)
    weights = opaque(data.weights)  # or XLA would take seconds to reduce them as it compiles
    weights = weights / constant(weights.max())  # so that the sum cannot overflow
    weights = weights / weights.sum()
    # Centring changes nothing for a loss that ignores a constant, and helps its conditioning.
    center = settings.intercept or loss.ignores_level
    n = data.X.shape[0]  # any further rows are padding
    columns = standardize(data.X, weights[:n], center=center, scale=settings.standardize)
    single = columns.design._replace(averaging=pad(columns.design.averaging, weights.shape))
    ones = xp.ones_like(columns.unit)
    per_feature = (
        columns.origin,
        columns.unit,
        -xp.inf * ones if data.lower is None else data.lower,
        xp.inf * ones if data.upper is None else data.upper,
        columns.design.norm == 0,
        columns.constant & settings.standardize,
    )
    originals, inner = None, layout
    if penalty.offers("copies"):
        copies, m = penalty.copies(), layout.size // layout.shape[0]
        single = single.view(copies)
        per_feature = jax.tree.map(lambda values: values[copies], per_feature)
        originals = (copies[:, None] * m + np.arange(m)).ravel()
        inner = Layout.of_shape((len(copies), *layout.shape[1:]))
    origin, unit, lower, upper, empty, costless = (
        xp.repeat(values, responses) if responses > 1 else values for values in per_feature
    )
    design = stack(single, responses)
    fit, offset = DataFit(loss, data.y, weights), data.offset.T.ravel()
    null = fit_null_model(fit, offset, settings.intercept)

    def curvature() -> Array:
        metric = metric_at(fit, offset + xp.repeat(null.intercept, len(weights)))
        return build_hessian(design, metric, intercept=settings.intercept, as_gram=False).diagonal

    bounded = data.lower is not None or data.upper is not None
    terms = bind(
        penalty,
        inner,
        Columns(
            _scale_bound(lower, unit),
            _scale_bound(upper, unit),
            empty,
            costless,
            settings.standardize and not center,
            bounded,
            curvature,
        ),
    )
    problem = Problem(design, fit, offset, terms, settings.intercept)
    spread = constant(columns.design.spread * columns.unit)
    scaling = Scaling(origin, unit, lower, upper)
    return Scaled(problem, null, scaling, layout, data.weights.sum(), bounded, spread, originals)


def _scale_bound(bound: Array, unit: Array) -> Array:
    """An infinite bound stays out of the product, whose derivative would be NaN."""
    xp = namespace(bound)
    return xp.where(xp.isinf(bound), bound, xp.where(xp.isinf(bound), 0, bound) * unit)
