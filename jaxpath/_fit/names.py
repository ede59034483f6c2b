"""Factors, groups and bounds that speak of a frame's columns, put in terms of its features."""

from typing import Any

import numpy as np

from jaxpath._fit.data import Data
from jaxpath._input.arrays import as_numbers, as_parameter
from jaxpath._input.schema import ByName, Schema, is_named, listed, refuse_repeats, replaced
from jaxpath._penalties.base import Penalty
from jaxpath._runtime.backend import Array
from jaxpath._runtime.caller import warn_caller


def resolve_bounds(data: Data, schema: Schema | None) -> Data:
    def resolve(bound: Any, name: str, default: float) -> Array | None:
        if bound is None:
            return None
        bound = as_parameter(bound) if is_named(bound) else as_numbers(bound, name)
        return _for_features(bound, name, schema, default)

    return data._replace(
        lower=resolve(data.lower, "lower", -np.inf), upper=resolve(data.upper, "upper", np.inf)
    )


def resolve_penalty(penalty: Penalty, schema: Schema | None) -> Penalty:
    """A penalty of the user's own class sees the features as they are."""
    if penalty.offers("summands"):
        parts = tuple(resolve_penalty(part, schema) for _, part in penalty.summands())
        return replaced(penalty, parts=parts)
    if penalty.offers("with_names"):
        return penalty.with_names(schema)
    if not type(penalty).__module__.startswith("jaxpath.") or not hasattr(penalty, "factors"):
        return penalty
    if penalty.offers("weights_by_group"):
        return _resolve_groups(penalty, schema)
    factors = _for_features(penalty.factors, "factors", schema, 1.0)
    return penalty if factors is penalty.factors else replaced(penalty, factors=factors)


def _resolve_groups(penalty: Any, schema: Schema | None) -> Penalty:
    factors = penalty.factors
    if penalty.groups is not None:
        return penalty.regrouped(_group_of_each(penalty.groups, schema))
    if isinstance(factors, ByName):
        schema = _need_names(schema, "factors")
        places = {column: i for i, column in enumerate(schema.columns)}
        factors = factors.place("factors", places, np.sqrt(np.bincount(schema.owners)))
    if schema is None or not schema.is_encoded:
        return replaced(penalty, factors=factors)
    return replaced(penalty, groups=schema.owners, factors=factors, count=len(schema.columns))


def _group_of_each(groups: Any, schema: Schema | None) -> Array:
    if not isinstance(groups, ByName):
        return _for_features(groups, "groups", schema, 0)
    if schema is None or set(groups.names).isdisjoint(schema.columns + schema.names):
        warn_caller(
            f"groups is given by name, but X has no columns named {listed(groups.names)}, so they "
            "are paired by position. Name the columns of X alike, or pass groups as an array."
        )
        return _for_features(groups.values, "groups", schema, 0)
    refuse_repeats(groups.names, "groups has more than one label for")
    labels = np.asarray(_for_features(groups, "groups", schema, -1), int)
    if (labels < 0).any():
        raise ValueError(
            f"groups has no label for {listed(np.array(schema.names)[labels < 0].tolist())}."
        )
    return labels


def _for_features(value: Any, argument: str, schema: Schema | None, default: float) -> Any:
    """One entry for each feature, from entries by name or one for each column of the frame."""
    if isinstance(value, ByName):
        schema = _need_names(schema, argument)
        return value.place(argument, schema.places, np.full(len(schema.names), default))
    if schema is not None and schema.is_encoded and np.shape(value) == (len(schema.columns),):
        return value[schema.owners]
    return value


def _need_names(schema: Schema | None, argument: str) -> Schema:
    if schema is None:
        raise ValueError(
            f"{argument} is given by name, but X has no column names; pass X as a data frame, or "
            f"{argument} as an array."
        )
    return schema
