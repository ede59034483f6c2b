"""From a penalty to the `Terms` that solvers see, by its abilities."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxpath._linalg.groups import Groups
from jaxpath._penalties.base import Penalty
from jaxpath._problem.coordinate_terms import CoordinateTerms
from jaxpath._problem.group_terms import GroupTerms
from jaxpath._problem.operator_terms import bind_operator
from jaxpath._problem.penalty_terms import PenaltyTerms
from jaxpath._problem.profile_terms import ProfileTerms
from jaxpath._problem.shares import Part
from jaxpath._problem.sorted_terms import SortedTerms
from jaxpath._problem.sum_terms import SumTerms
from jaxpath._problem.terms import Terms
from jaxpath._runtime.backend import Array, namespace, surely
from jaxpath._runtime.layout import Layout


class Columns(NamedTuple):
    """What the data and the bounds say of each flat coefficient."""

    lower: Array
    upper: Array
    empty: Array  # its column is zero
    costless: Array  # it has no spread, so a penalty on standardised coefficients does not see it
    may_stand_alone: bool  # whether a column may be costless and not empty
    bounded: bool  # whether the user gave any bounds
    curvature: Callable[[], Array]  # of the loss at the null model


def bind(penalty: Penalty, layout: Layout, columns: Columns) -> Terms:
    if penalty.offers("coordinate_weights"):
        return _coordinate_terms(*penalty.coordinate_weights(), layout, columns)
    if penalty.offers("weights_by_group"):
        if columns.bounded:  # they clip a group unevenly
            return _bind_sum(1.0 * penalty, layout, columns)
        return _bind_groups(penalty, layout, columns)
    if penalty.offers("summands") and not penalty.smooth:
        return _bind_sum(penalty, layout, columns)
    if penalty.offers("weights_by_rank"):
        weights = namespace(columns.lower).asarray(penalty.weights_by_rank(layout.size))
        return SortedTerms(weights.astype(columns.lower.dtype), columns.lower, columns.upper)
    if penalty.offers("size_profile"):
        return _bind_profile(penalty, layout, columns)
    if penalty.offers("operator"):
        return bind_operator(penalty, layout, columns.lower)
    return PenaltyTerms(penalty, namespace(columns.empty).zeros_like(columns.empty), layout)


def per_coefficient(values: Array, layout: Layout, like: Array) -> Array:
    """One number, or one for each feature, as one for each flat coefficient."""
    xp, features = namespace(like), (*layout.shape, 1)[0]
    column = xp.asarray(values, like.dtype).reshape(-1, 1)
    return xp.broadcast_to(column, (features, layout.size // features)).ravel()


def _coordinate_terms(
    l1: Array | None, l2: Array | None, layout: Layout, columns: Columns
) -> CoordinateTerms:
    xp = namespace(columns.lower)
    kink, ridge = (per_coefficient(0 if w is None else w, layout, columns.lower) for w in (l1, l2))
    excluded = xp.isinf(kink) | xp.isinf(ridge) | columns.empty
    costless = excluded | columns.costless
    return CoordinateTerms(
        l1=xp.where(costless, 0, kink),
        l2=None if l2 is None else xp.where(costless, 0, ridge),
        lower=xp.where(excluded, 0, columns.lower),
        upper=xp.where(excluded, 0, columns.upper),
        selects=l1 is not None,
    )


def _bind_groups(penalty: Penalty, layout: Layout, columns: Columns) -> Terms:
    xp, features = namespace(columns.lower), layout.shape[0]
    label, weight, l1, q, width, l2 = penalty.weights_by_group(features)
    plain = _coordinate_terms(weight, None, layout, columns)
    extra = _coordinate_terms(l1, l2, layout, columns)
    bounds = xp.maximum(plain.lower, extra.lower), xp.minimum(plain.upper, extra.upper)
    if q == 1:
        return CoordinateTerms(plain.l1 + extra.l1, extra.l2, *bounds)
    label = xp.repeat(xp.asarray(label), layout.size // features)
    if columns.may_stand_alone:
        alone, width = columns.costless & ~columns.empty, 0
        label = xp.where(alone, features + xp.arange(layout.size), label)
    groups = Groups.of(label, width * layout.size // features)
    l1, l2 = None if l1 is None else extra.l1, None if l2 is None else extra.l2
    l2 = None if l2 is None else groups.spread(groups.max(l2))
    return GroupTerms(groups, groups.max(plain.l1), l1, *bounds, q, l2)


def _bind_sum(penalty: Any, layout: Layout, columns: Columns) -> SumTerms:
    xp = namespace(columns.lower)
    l1, l2 = penalty.coordinate_weights()
    plain = _coordinate_terms(l1, l2, layout, columns)
    far = xp.full_like(columns.lower, xp.inf)
    alone = columns._replace(lower=-far, upper=far, bounded=False)
    parts = [Part(c, bind(part, layout, alone)) for c, part in penalty.other_parts()]
    for _, terms in parts:  # what one part excludes, all do
        if terms.has_bounds:
            lower, upper = (
                xp.maximum(plain.lower, terms.lower),
                xp.minimum(plain.upper, terms.upper),
            )
            plain = dataclasses.replace(plain, lower=lower, upper=upper)
    terms = SumTerms(plain, tuple(sorted(parts, key=lambda part: part.terms.block_size)))
    bare = all(part.offers("operator") for _, part in penalty.summands())
    return dataclasses.replace(terms, covered=not (bare or surely(terms.left_to_operators.any())))


def _bind_profile(penalty: Any, layout: Layout, columns: Columns) -> ProfileTerms:
    (profile, shape), factors = penalty.size_profile(), penalty.factors
    plain = _coordinate_terms(1 if factors is None else factors, None, layout, columns)
    shape = per_coefficient(shape, layout, columns.lower)
    return ProfileTerms(
        shape, plain.l1, plain.lower, plain.upper, columns.curvature(), profile, penalty.is_convex
    )
