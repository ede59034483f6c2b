"""From a penalty to the `Terms` that solvers see, by its abilities."""

from typing import NamedTuple

from jaxpath._linalg.backend import Array, namespace
from jaxpath._linalg.layout import Layout
from jaxpath._penalties.base import Penalty
from jaxpath._problem.coordinate_terms import CoordinateTerms
from jaxpath._problem.operator_terms import bind_operator
from jaxpath._problem.penalty_terms import PenaltyTerms
from jaxpath._problem.terms import Terms


class Columns(NamedTuple):
    """What the data and the bounds say of each flat coefficient."""

    lower: Array
    upper: Array
    empty: Array  # its column is zero
    costless: Array  # it has no spread, so a penalty on standardised coefficients does not see it


def bind(penalty: Penalty, layout: Layout, columns: Columns) -> Terms:
    if penalty._offers("coordinate_weights"):
        return _bind_coordinates(penalty, layout, columns)
    if penalty._offers("operator"):
        return bind_operator(penalty, layout, columns.lower)
    return PenaltyTerms(penalty, namespace(columns.empty).zeros_like(columns.empty), layout)


def per_coefficient(values: Array, layout: Layout, like: Array) -> Array:
    """One number, or one for each feature, as one for each flat coefficient."""
    xp, features = namespace(like), (*layout.shape, 1)[0]
    column = xp.asarray(values, like.dtype).reshape(-1, 1)
    return xp.broadcast_to(column, (features, layout.size // features)).ravel()


def _bind_coordinates(penalty: Penalty, layout: Layout, columns: Columns) -> CoordinateTerms:
    xp, weights = namespace(columns.lower), penalty.coordinate_weights()
    l1, l2 = (per_coefficient(0 if w is None else w, layout, columns.lower) for w in weights)
    excluded = xp.isinf(l1) | xp.isinf(l2) | columns.empty
    costless = excluded | columns.costless
    return CoordinateTerms(
        l1=xp.where(costless, 0, l1),
        l2=None if weights[1] is None else xp.where(costless, 0, l2),
        lower=xp.where(excluded, 0, columns.lower),
        upper=xp.where(excluded, 0, columns.upper),
    )
