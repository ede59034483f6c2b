"""What a file may hold. The names of kinds and fields here are the format: add, never change."""

import collections
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import equinox as eqx
import numpy as np

from jaxpath._design.dense import Dense
from jaxpath._design.sparse import Sparse
from jaxpath._input.schema import ByName, Schema
from jaxpath._linalg.differences import Chain, Graph, Grid, chain, graph, grid
from jaxpath._linalg.operators import MatrixOperator, as_operator
from jaxpath._losses.base import Loss
from jaxpath._losses.binomial import Binomial
from jaxpath._losses.cox import Cox
from jaxpath._losses.gaussian import Gaussian
from jaxpath._losses.huber import Huber
from jaxpath._losses.margin import Exponential, Hinge, SquaredHinge
from jaxpath._losses.multinomial import Multinomial
from jaxpath._losses.poisson import Poisson
from jaxpath._losses.positive import Gamma, NegativeBinomial, Tweedie
from jaxpath._losses.quantile import Quantile
from jaxpath._penalties.base import Penalty
from jaxpath._penalties.concave import MCP, SCAD, Bridge
from jaxpath._penalties.elastic_net import ElasticNet, Lasso, Ridge
from jaxpath._penalties.generalized_lasso import GeneralizedLasso
from jaxpath._penalties.group_lasso import GroupLasso, SparseGroupLasso
from jaxpath._penalties.overlapping import OverlappingGroupLasso
from jaxpath._penalties.sorted_l1 import SortedL1
from jaxpath._penalties.sums import Sum
from jaxpath._penalties.trace_norm import TraceNorm
from jaxpath._runtime.backend import Array
from jaxpath._runtime.memory import require_memory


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


def plain_kind(cls: type, *fields: str, read: Callable | None = None, **renamed: str) -> Kind:
    """A kind whose fields are attributes, and unless `read` is given, arguments of its class."""
    attributes = {name: name for name in fields} | renamed
    return Kind(cls, lambda it: {f: getattr(it, a) for f, a in attributes.items()}, read or cls)


def _read_cox(ties: str, strata: Any, levels: tuple | None) -> Cox:
    if levels is not None and np.ndim(strata) == 1:
        return Cox(ties, np.asarray(levels)[strata])
    loss = Cox(ties)  # the strata were traced, or are those of a batch
    object.__setattr__(loss, "strata", strata)
    object.__setattr__(loss, "strata_levels", levels)
    return loss


def _read_sparse(values: Array, rows: Array, columns: Array, shape: tuple) -> Any:
    from scipy import sparse

    require_memory(sum(shape), f"A matrix of shape {shape}", "it cannot be loaded")
    return sparse.coo_array((values, (rows, columns)), shape)


def _mapping(cls: type) -> Kind:
    return Kind(
        cls,
        lambda it: {"keys": tuple(it), "values": tuple(it.values())},
        lambda keys, values: cls(zip(keys, values, strict=True)),
    )


def _parts() -> dict[str, Kind]:
    return {
        "frame": plain_kind(Schema, "columns", "levels"),
        "by_name": plain_kind(ByName, "names", "values"),
        "dict": _mapping(dict),
        "fields": _mapping(collections.OrderedDict),
        "gaussian": plain_kind(Gaussian),
        "binomial": plain_kind(Binomial, "link"),
        "multinomial": plain_kind(Multinomial, "n_classes"),
        "poisson": plain_kind(Poisson),
        "gamma": plain_kind(Gamma),
        "tweedie": plain_kind(Tweedie, "power", read=_unchecked(Tweedie)),
        "negative_binomial": plain_kind(
            NegativeBinomial, "theta", read=_unchecked(NegativeBinomial)
        ),
        "huber": plain_kind(Huber, "delta", read=_unchecked(Huber)),
        "exponential": plain_kind(Exponential),
        "squared_hinge": plain_kind(SquaredHinge),
        "hinge": plain_kind(Hinge),
        "quantile": plain_kind(Quantile, "level", read=_unchecked(Quantile)),
        "cox": plain_kind(Cox, "ties", "strata", levels="strata_levels", read=_read_cox),
        "own_loss": plain_kind(AbsentLoss, "name", "identity_link"),
        "lasso": plain_kind(Lasso, "factors"),
        "ridge": plain_kind(Ridge, "factors"),
        "elastic_net": plain_kind(ElasticNet, "l1_ratio", "factors"),
        "group_lasso": plain_kind(GroupLasso, "groups", "factors", "norm"),
        "sparse_group_lasso": plain_kind(SparseGroupLasso, "groups", "l1_ratio", "factors"),
        "bridge": plain_kind(Bridge, "power", "factors"),
        "mcp": plain_kind(MCP, "gamma", "factors"),
        "scad": plain_kind(SCAD, "gamma", "factors"),
        "trace_norm": plain_kind(TraceNorm),
        "generalized_lasso": plain_kind(GeneralizedLasso, "D"),
        "sorted_l1": plain_kind(SortedL1, "weights"),
        "overlapping_group_lasso": plain_kind(OverlappingGroupLasso, "sets", "factors"),
        "sum": plain_kind(Sum, "multiples", "parts"),
        "own_penalty": plain_kind(AbsentPenalty, "name"),
        "chain": plain_kind(Chain, "n", "order", read=chain),
        "grid": plain_kind(Grid, shape="sides", read=grid),
        "graph": Kind(Graph, lambda it: {"edges": np.stack(it.ends(), axis=1), "n": it.n}, graph),
        "operator": plain_kind(MatrixOperator, "matrix", read=lambda matrix: as_operator(matrix)),
        "dense": plain_kind(Dense, values="array", read=lambda values: values),
        "sparse": plain_kind(Sparse, "rows", "columns", "shape", values="data", read=_read_sparse),
    }


def _unchecked(cls: type) -> Callable[..., Any]:
    """For a loss of one number, which in a batch is a vector that its class would refuse."""

    def read(**field: Any) -> Any:
        ((name, value),) = field.items()
        return eqx.tree_at(lambda loss: getattr(loss, name), cls(), value)

    return read


KINDS = _parts()
"""Results add theirs."""


def to_record(value: Any) -> tuple[str, dict[str, Any]]:
    for name, kind in KINDS.items():
        if type(value) is kind.type:
            return name, kind.write(value)
    name = getattr(getattr(value, "function", None), "__name__", type(value).__name__)
    if isinstance(value, Loss):
        return to_record(AbsentLoss(name, type(value).mean is Loss.mean))
    if isinstance(value, Penalty):
        return to_record(AbsentPenalty(name))
    raise TypeError(f"A {name} cannot be saved.")


def from_record(name: str, fields: dict[str, Any]) -> Any:
    if name not in KINDS:
        raise UnknownKind(repr(name))
    return KINDS[name].read(**fields)
