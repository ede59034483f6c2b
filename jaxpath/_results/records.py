"""Results as the named fields of a file, which stay the same whatever becomes of attributes."""

import collections
import dataclasses
from typing import Any

import jax
import numpy as np

from jaxpath._files.kinds import KINDS, Kind, plain_kind
from jaxpath._problem.coefficients import Coefficients
from jaxpath._results.consistency import check_about_path, check_choice, check_matrices, check_path
from jaxpath._results.cross_validation import CrossValidation, Curve
from jaxpath._results.debiased import Debiased
from jaxpath._results.matrix_path import MatrixPath
from jaxpath._results.path import Path
from jaxpath._results.points import POINTWISE, HazardSteps, Internal, Statistics
from jaxpath._results.resampled import Bootstrap, Stability
from jaxpath._results.tuning import Tuning
from jaxpath._runtime.layout import Layout

RESULTS = Path, CrossValidation, Bootstrap, Stability, Tuning, Debiased
_PUBLIC = *POINTWISE, "details", "classes", "feature_names"
_SINCE_2 = {"has_offset": False, "spread": None, "tolerance": None}  # and what version 1 meant
_INTERNAL = {"frame": "schema", "has_design": "predicts"} | {
    name: name for name in ("lambda_max", "loss", "df_counts", "by_step", "convex", *_SINCE_2)
}


@dataclasses.dataclass(frozen=True)
class Slot:
    """The place of one array in a tree of coefficients."""

    shape: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Items:
    """A list in such a tree, since a file's sequences are read as tuples."""

    items: tuple


def _write_path(path: Path) -> dict[str, Any]:
    stored, statistics, steps = (
        path.internal.coefficients,
        path.internal.statistics,
        path.internal.hazard_steps,
    )
    return {
        **{name: getattr(path, name) for name in _PUBLIC},
        **{field: getattr(path.internal, name) for field, name in _INTERNAL.items()},
        "values": stored.values,
        "support": stored.support,
        "width": stored.width,
        "structure": _outline(
            path.internal.layout.structure.unflatten(map(Slot, path.internal.layout.shapes))
        ),
        "deviance": statistics.deviance,
        "observations": statistics.observations,
        "n_intercepts": statistics.intercepts,
        "hazard_times": None if steps is None else steps.time,
        "hazard_strata": None if steps is None else steps.stratum,
    }


def _read_points(cls: type[Path], outer: Any, fields: dict[str, Any]) -> Path:
    fields = _SINCE_2 | fields
    slots, structure = jax.tree.flatten(_with_lists(fields["structure"]))
    points, times = np.shape(fields["lambdas"]), fields["hazard_times"]
    for name in (*POINTWISE, "values", "deviance"):
        if not points or np.shape(fields[name])[: len(points)] != points:
            raise ValueError(f"{name} does not have an entry for each point")
    internal = Internal(
        coefficients=Coefficients(fields["values"], fields["support"], fields["width"]),
        layout=Layout(structure, tuple(slot.shape for slot in slots)),
        statistics=Statistics(fields["deviance"], fields["observations"], fields["n_intercepts"]),
        hazard_steps=None if times is None else HazardSteps(times, fields["hazard_strata"]),
        outer=outer,
        **{name: fields[field] for field, name in _INTERNAL.items()},
    )
    return cls(_internal=internal, **{name: fields[name] for name in _PUBLIC})


def _read_path(**fields: Any) -> Path:
    check_path(fields, jax.tree.leaves(_with_lists(fields["structure"])))
    return _read_points(Path, None, fields)


def _write_matrices(path: Any) -> dict[str, Any]:
    return _write_path(path) | dict(zip(("left", "right"), path.internal.outer, strict=True))


def _read_matrices(**fields: Any) -> Path:
    check_matrices(fields)
    return _read_points(MatrixPath, (fields["left"], fields["right"]), fields)


def _read_choice(**fields: Any) -> CrossValidation:
    check_choice(fields)
    return CrossValidation(**fields)


def _about_a_path(cls: type, *names: str) -> Kind:
    def read(**fields: Any) -> Any:
        check_about_path(fields)
        return cls(**fields)

    return plain_kind(cls, "path", *names, read=read)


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


_CURVE = "penalty", "gamma", "lambdas", "mean", "se"
_CHOICE = "scores", "index_min", "index_1se", "path", "candidates", "measure", "maximize"
KINDS.update(
    path=Kind(Path, _write_path, _read_path),
    matrix_path=Kind(MatrixPath, _write_matrices, _read_matrices),
    cross_validation=plain_kind(
        CrossValidation, *_CURVE, *_CHOICE, "predictions", read=_read_choice
    ),
    bootstrap=_about_a_path(Bootstrap, "resamples"),
    stability=_about_a_path(Stability, "lambdas", "scores", "mean_selected", "_frequency"),
    tuning=_about_a_path(Tuning, "lam", "penalty", "history", "step"),
    debiased=_about_a_path(Debiased, "estimate", "se", "freedom", "robust"),
    coefficients=plain_kind(Coefficients, "values", "support", "width"),
    curve=plain_kind(Curve, *_CURVE),
    slot=plain_kind(Slot, "shape"),
    list=plain_kind(Items, "items"),
)
