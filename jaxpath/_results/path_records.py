"""A path as the named fields of a file, which stay the same whatever becomes of its attributes."""

import collections
import dataclasses
from typing import Any

import jax
import numpy as np

from jaxpath._linalg.layout import Layout
from jaxpath._problem.coefficients import Coefficients
from jaxpath._results.matrix_path import MatrixPath
from jaxpath._results.path import Path, Statistics
from jaxpath._results.survival import Steps

_PER_POINT = (
    *("lambdas", "intercept", "gap", "kkt", "converged", "objective", "penalty_value"),
    *("deviance_ratio", "df"),
)
_ATTRIBUTES = {name: name for name in (*_PER_POINT, "details", "classes", "feature_names")} | {
    "lambda_max": "_lambda_max",
    "frame": "_schema",
    "loss": "_loss",
    "df_counts": "_df_counts",
    "by_step": "_by_step",
    "convex": "_convex",
    "has_design": "_predicts",
    "has_offset": "_has_offset",
}


@dataclasses.dataclass(frozen=True)
class Slot:
    """The place of one array in a tree of coefficients."""

    shape: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Items:
    """A list in such a tree, since a file's sequences are read as tuples."""

    items: tuple


def write_path(path: Path) -> dict[str, Any]:
    stored, statistics, steps = path._coefficients, path._statistics, path._hazard_steps
    return {field: getattr(path, name) for field, name in _ATTRIBUTES.items()} | {
        "values": stored.values,
        "support": stored.support,
        "width": stored.width,
        "structure": _outline(path._layout.structure.unflatten(map(Slot, path._layout.shapes))),
        "deviance": statistics.deviance,
        "observations": statistics.observations,
        "n_intercepts": statistics.intercepts,
        "hazard_times": None if steps is None else steps.time,
        "hazard_strata": None if steps is None else steps.stratum,
    }


def read_path(cls: type[Path] = Path, more: dict | None = None, /, **fields: Any) -> Path:
    fields.setdefault("has_offset", False)  # version 1 did not record it
    slots, structure = jax.tree.flatten(_with_lists(fields["structure"]))
    points, times = np.shape(fields["lambdas"]), fields["hazard_times"]
    for name in (*_PER_POINT, "values", "deviance"):
        if not points or np.shape(fields[name])[: len(points)] != points:
            raise ValueError(f"{name} does not have an entry for each point")
    return cls(
        **{name: fields[field] for field, name in _ATTRIBUTES.items()},
        _coefficients=Coefficients(fields["values"], fields["support"], fields["width"]),
        _layout=Layout(structure, tuple(slot.shape for slot in slots)),
        _statistics=Statistics(fields["deviance"], fields["observations"], fields["n_intercepts"]),
        _hazard_steps=None if times is None else Steps(times, fields["hazard_strata"]),
        **(more or {}),
    )


def write_matrices(path: MatrixPath) -> dict[str, Any]:
    return write_path(path) | {"left": path._left, "right": path._right}


def read_matrices(left: Any, right: Any, **fields: Any) -> Path:
    return read_path(MatrixPath, {"_left": left, "_right": right}, **fields)


def _outline(node: Any) -> Any:
    """The tree in plain containers. Any other class becomes its fields, in their order."""
    if node is None or isinstance(node, Slot):
        return node
    if type(node) in (tuple, list):
        parts = tuple(map(_outline, node))
        return parts if type(node) is tuple else Items(parts)
    if type(node) is dict and all(isinstance(key, str | int) for key in node):
        return {key: _outline(part) for key, part in node.items()}
    children = jax.tree.leaves_with_path(node, is_leaf=lambda part: part is not node)
    return collections.OrderedDict(
        (jax.tree_util.keystr(keys, simple=True), _outline(part)) for keys, part in children
    )


def _with_lists(outline: Any) -> Any:
    def restore(node: Any) -> Any:
        return list(map(_with_lists, node.items)) if isinstance(node, Items) else node

    return jax.tree.map(restore, outline)
