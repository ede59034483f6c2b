"""Whether the fields of a record fit together. No checksum shows that a writer got them wrong."""

import math
from typing import Any

import numpy as np

from jaxpath._results.path import Path

_ONE_FOR_EACH_POINT = (
    *("lambdas", "gap", "kkt", "converged", "objective", "penalty_value", "deviance_ratio"),
    *("df", "deviance"),
)


def check_matrices(fields: dict[str, Any]) -> None:
    _check_points(fields)
    terms = (*np.shape(fields["lambdas"])[:-1], fields["width"])
    for name, side in zip(("left", "right"), fields["structure"].shape, strict=True):
        _require_shape(fields, name, (*terms, side))


def _check_points(fields: dict[str, Any]) -> None:
    points, width, support = np.shape(fields["lambdas"]), fields["width"], fields["support"]
    for name in _ONE_FOR_EACH_POINT:
        _require_shape(fields, name, points)
    _require_shape(fields, "values", (*points, width if support is None else support.shape[-1]))
    if support is not None:
        _require_positions(fields, "support", width)


def check_path(fields: dict[str, Any], slots: list) -> None:
    _check_points(fields)
    shapes = [slot.shape for slot in slots]
    if sum(map(math.prod, shapes)) != fields["width"]:
        raise ValueError("width does not match structure")
    names, frame = fields["feature_names"], fields["frame"]
    if frame is not None and not len(names) == len(frame.names) == shapes[0][0]:
        raise ValueError("feature_names do not match frame and structure")


def check_about_path(fields: dict[str, Any]) -> None:
    for name in fields.keys() & {"path", "resamples"}:
        if not isinstance(fields[name], Path):
            raise ValueError(f"{name} is not a path")
    for name in ("estimate", "se") if "estimate" in fields else ():
        _require_shape(fields, name, fields["path"].internal.layout.shape)


def check_choice(fields: dict[str, Any]) -> None:
    check_about_path(fields)
    points = fields["path"].lambdas.shape
    for name in ("lambdas", "mean", "se"):
        _require_shape(fields, name, points)
    for name in ("index_min", "index_1se"):
        _require_positions(fields, name, points[-1])


def _require_shape(fields: dict[str, Any], name: str, shape: tuple) -> None:
    array = fields[name]
    if not (isinstance(array, np.ndarray) and array.dtype.kind in "biuf" and array.shape == shape):
        raise ValueError(f"{name} is not an array of numbers of shape {shape}")


def _require_positions(fields: dict[str, Any], name: str, count: int) -> None:
    index = np.asarray(fields[name])
    if index.size and (index.dtype.kind not in "iu" or index.min() < 0 or index.max() >= count):
        raise ValueError(f"{name} does not hold positions from 0 to {count - 1}")
