"""What a file may hold. The names of kinds and fields here are the format: add, never change."""

import collections
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import equinox as eqx
import numpy as np

from jaxpath._linalg.backend import Array
from jaxpath._linalg.dense import Dense
from jaxpath._linalg.differences import Chain, Graph, Grid, chain, graph, grid
from jaxpath._linalg.memory import require_room
from jaxpath._linalg.operators import MatrixOperator, as_operator
from jaxpath._linalg.schema import ByName, Schema
from jaxpath._linalg.sparse import Sparse
from jaxpath._losses.base import Loss
from jaxpath._losses.binomial import Binomial
from jaxpath._losses.cox import Cox
from jaxpath._losses.gaussian import Gaussian
from jaxpath._losses.huber import Huber
from jaxpath._losses.margin import Exponential, SquaredHinge
from jaxpath._losses.multinomial import Multinomial
from jaxpath._losses.poisson import Poisson
from jaxpath._losses.positive import Gamma, NegativeBinomial, Tweedie
from jaxpath._penalties.base import Penalty
from jaxpath._penalties.concave import MCP, SCAD, Bridge
from jaxpath._penalties.elastic_net import ElasticNet, Lasso, Ridge
from jaxpath._penalties.generalized_lasso import GeneralizedLasso
from jaxpath._penalties.group_lasso import GroupLasso, SparseGroupLasso
from jaxpath._penalties.trace_norm import TraceNorm
from jaxpath._results import path_records
from jaxpath._results.matrix_path import MatrixPath
from jaxpath._results.path import Path
from jaxpath._results.path_records import Slot
from jaxpath._selection.result import CrossValidation, Curve


class UnknownKind(Exception):
    """A file names a kind that is not in the table."""


class AbsentLoss(Loss):
    """Stands for a user's own loss, whose code no file holds."""

    name: str = eqx.field(static=True)
    identity_link: bool = eqx.field(static=True)

    def value(self, y: Array, eta: Array) -> NoReturn:
        raise ValueError(
            f"This needs your own loss, which a file does not hold: use jaxpath.load(file, "
            f"loss={self.name}(...)), or predict with kind='link'."
        )

    def mean(self, eta: Array) -> Array:
        return eta if self.identity_link else self.value(None, eta)


class AbsentPenalty(Penalty):
    """Stands for a user's own penalty."""

    name: str = eqx.field(static=True)

    def value(self, beta: Array) -> NoReturn:
        raise ValueError(f"A file does not hold your own penalty, {self.name}; pass it again.")


class Kind(NamedTuple):
    type: type
    write: Callable[[Any], dict[str, Any]]
    read: Callable[..., Any]


def _plain(cls: type, *fields: str, read: Callable | None = None, **renamed: str) -> Kind:
    """A kind whose fields are attributes, and unless `read` is given, arguments of its class."""
    attributes = {name: name for name in fields} | renamed
    return Kind(cls, lambda it: {f: getattr(it, a) for f, a in attributes.items()}, read or cls)


def _read_cox(ties: str, strata: Any, levels: tuple | None) -> Cox:
    if levels is not None and np.ndim(strata) == 1:
        return Cox(ties, np.asarray(levels)[strata])
    loss = Cox(ties)  # the strata were traced, or are those of a batch
    object.__setattr__(loss, "strata", strata)
    object.__setattr__(loss, "_levels", levels)
    return loss


def _read_sparse(values: Array, rows: Array, columns: Array, shape: tuple) -> Any:
    from scipy import sparse

    require_room(sum(shape), f"A matrix of shape {shape}", "it cannot be loaded")
    return sparse.coo_array((values, (rows, columns)), shape)


def _mapping(cls: type) -> Kind:
    return Kind(
        cls,
        lambda it: {"keys": tuple(it), "values": tuple(it.values())},
        lambda keys, values: cls(zip(keys, values, strict=True)),
    )


@functools.cache
def _kinds() -> dict[str, Kind]:
    curve = "penalty", "gamma", "lambdas", "mean", "se"
    choice = "scores", "index_min", "index_1se", "path", "candidates", "measure", "maximize"
    return {
        "path": Kind(Path, path_records.write_path, path_records.read_path),
        "matrix_path": Kind(MatrixPath, path_records.write_matrices, path_records.read_matrices),
        "cross_validation": _plain(CrossValidation, *curve, *choice),
        "curve": _plain(Curve, *curve),
        "frame": _plain(Schema, "columns", "levels"),
        "by_name": _plain(ByName, "names", "values"),
        "slot": _plain(Slot, "shape"),
        "list": _plain(path_records.Items, "items"),
        "dict": _mapping(dict),
        "fields": _mapping(collections.OrderedDict),
        "gaussian": _plain(Gaussian),
        "binomial": _plain(Binomial, "link"),
        "multinomial": _plain(Multinomial, "n_classes"),
        "poisson": _plain(Poisson),
        "gamma": _plain(Gamma),
        "tweedie": _plain(Tweedie, "power", read=_unchecked(Tweedie)),
        "negative_binomial": _plain(NegativeBinomial, "theta", read=_unchecked(NegativeBinomial)),
        "huber": _plain(Huber, "delta", read=_unchecked(Huber)),
        "exponential": _plain(Exponential),
        "squared_hinge": _plain(SquaredHinge),
        "cox": _plain(Cox, "ties", "strata", levels="_levels", read=_read_cox),
        "own_loss": _plain(AbsentLoss, "name", "identity_link"),
        "lasso": _plain(Lasso, "factors"),
        "ridge": _plain(Ridge, "factors"),
        "elastic_net": _plain(ElasticNet, "l1_ratio", "factors"),
        "group_lasso": _plain(GroupLasso, "groups", "factors", "norm"),
        "sparse_group_lasso": _plain(SparseGroupLasso, "groups", "l1_ratio", "factors"),
        "bridge": _plain(Bridge, "power", "factors"),
        "mcp": _plain(MCP, "gamma", "factors"),
        "scad": _plain(SCAD, "gamma", "factors"),
        "trace_norm": _plain(TraceNorm),
        "generalized_lasso": _plain(GeneralizedLasso, "D"),
        "own_penalty": _plain(AbsentPenalty, "name"),
        "chain": _plain(Chain, "n", "order", read=chain),
        "grid": _plain(Grid, shape="sides", read=grid),
        "graph": Kind(Graph, lambda it: {"edges": np.stack(it.ends(), axis=1), "n": it.n}, graph),
        "operator": _plain(MatrixOperator, "matrix", read=lambda matrix: as_operator(matrix)),
        "dense": _plain(Dense, values="array", read=lambda values: values),
        "sparse": _plain(Sparse, "rows", "columns", "shape", values="data", read=_read_sparse),
    }


def _unchecked(cls: type) -> Callable[..., Any]:
    """For a loss of one number, which in a batch is a vector that its class would refuse."""

    def read(**field: Any) -> Any:
        ((name, value),) = field.items()
        return eqx.tree_at(lambda loss: getattr(loss, name), cls(), value)

    return read


def to_record(value: Any) -> tuple[str, dict[str, Any]]:
    for name, kind in _kinds().items():
        if type(value) is kind.type:
            return name, kind.write(value)
    name = getattr(getattr(value, "function", None), "__name__", type(value).__name__)
    if isinstance(value, Loss):
        return to_record(AbsentLoss(name, type(value).mean is Loss.mean))
    if isinstance(value, Penalty):
        return to_record(AbsentPenalty(name))
    raise TypeError(f"A {name} cannot be saved.")


def from_record(name: str, fields: dict[str, Any]) -> Any:
    if name not in _kinds():
        raise UnknownKind(repr(name))
    return _kinds()[name].read(**fields)
