"""Groups that share columns."""

import numbers
from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np

from jaxpath._input.schema import Schema, listed, replaced
from jaxpath._linalg.group_norms import norms
from jaxpath._linalg.groups import Groups
from jaxpath._penalties.base import Penalty, as_parameter, factor_faults, may_be_zero
from jaxpath._penalties.group_lasso import GroupWeights
from jaxpath._penalties.strength import explains_strength
from jaxpath._runtime.backend import Array, epsilon, is_traced, namespace, put, while_loop
from jaxpath._runtime.caller import warn_caller
from jaxpath._runtime.layout import Layout

_MAX_STEPS = 10_000  # of `value`, which no fit needs


@explains_strength
class OverlappingGroupLasso(Penalty):
    """The least sum of v |u| over vectors u, each zero outside its set, that add up to beta.

    The columns that it selects are a union of sets. A column in no set stays at zero.

    Args:
        sets: lists of columns, by position or, for a frame, by name.
        factors: v, for each set. The default is the square root of its size. 0 frees a set and inf
            excludes it.

    Example:
        ```python
        path = jp.fit_path(X, y, penalty=jp.OverlappingGroupLasso([range(5), range(3, 8)]))
        ```
    """

    sets: tuple[tuple[int | str, ...], ...] = eqx.field(static=True)
    factors: Array | None

    mixes_coefficients: ClassVar[bool] = True

    def __init__(self, sets: Any, factors: Any = None) -> None:
        if is_traced(sets):
            raise TypeError("sets must be known before tracing: make the penalty outside jit.")
        self.sets = tuple(_read_set(members, i) for i, members in enumerate(sets))
        self.factors = as_parameter(factors)
        if not self.sets:
            raise ValueError("sets is empty.")

    def copies(self) -> np.ndarray:
        return np.concatenate(self.sets)

    def weights_by_group(self, features: int) -> GroupWeights:
        """For the `copies`."""
        sizes = np.array([len(members) for members in self.sets])
        label = np.arange(len(sizes)).repeat(sizes)
        factors = np.sqrt(sizes) if self.factors is None else self.factors + 0 * sizes
        return GroupWeights(label, factors[label], None, 2.0, Groups.of(label).width)

    def value(self, beta: Array) -> Array:
        """Each set takes a share of each of its coefficients, by its norm over its factor."""
        rows, (label, factors, *_) = beta.reshape(len(beta), -1), self.weights_by_group(0)
        xp, copies = namespace(beta, factors), self.copies()
        sets, columns = Groups.of(label), Groups.of(copies)
        sizes = ((rows**2).sum(axis=1) ** 0.5)[copies]
        factors = xp.clip(factors, epsilon(sizes) ** 2, 1 / epsilon(sizes) ** 2)

        def improve(state: tuple) -> tuple:
            total = columns.spread(columns.sum(state[0]))
            norm = norms(sets, sizes * state[0] / xp.where(total > 0, total, 1), 2)
            return sets.spread(norm) / factors, norm @ sets.max(factors), state[1], state[3] + 1

        def unfinished(state: tuple) -> Array:
            return ~(state[1] >= state[2] * (1 - epsilon(sizes))) & (state[3] < _MAX_STEPS)

        start = improve((1 / factors, xp.asarray(np.inf, sizes.dtype), None, xp.asarray(0)))
        left_out = put(np.ones(len(rows), bool), copies, False)
        return xp.where(rows[left_out].any(), np.inf, while_loop(unfinished, improve, start)[1])

    @property
    def is_norm(self) -> bool:
        return False  # steps would be taken on the copies

    @property
    def takes_bounds(self) -> bool:
        return False

    def may_leave_free(self) -> bool:
        return may_be_zero(self.factors)

    def with_names(self, schema: Schema | None) -> Penalty:
        """A categorical column, by name or by position, stands for all its levels."""
        places: dict[Any, list[int]] = {}
        if schema is not None:
            places = dict(schema.places)
            places |= {i: places[column] for i, column in enumerate(schema.columns)}
        for i, members in enumerate(self.sets):
            if unknown := [
                m for m in members if m not in places and (schema or isinstance(m, str))
            ]:
                raise ValueError(f"Set {i} has columns that X lacks: {listed(unknown)}.")
        sets = (sorted({j for m in members for j in places.get(m, [m])}) for members in self.sets)
        return replaced(self, sets=tuple(map(tuple, sets)))

    def for_layout(self, layout: Layout) -> Penalty:
        if not jax.tree_util.treedef_is_leaf(layout.structure) or not layout.shape:
            raise ValueError("OverlappingGroupLasso needs one array of coefficients.")
        features = layout.shape[0]
        for i, members in enumerate(self.sets):
            if outside := [m for m in members if not 0 <= int(m) < features]:
                raise ValueError(
                    f"Set {i} has the position {outside[0]}, but X has columns 0 to {features - 1}."
                )
        if len(left_out := np.setdiff1d(np.arange(features), self.copies())):
            warn_caller(
                f"The columns at {listed(left_out.tolist())} are in no set, so they stay at zero. "
                "To fit one, give it a set of its own."
            )
        return self

    def find_faults(self, shape: tuple[int, ...]) -> Iterator[tuple[Array, str]]:
        return factor_faults(self.factors, len(self.sets), "sets")


def _read_set(members: Any, index: int) -> tuple[int | str, ...]:
    def is_position(member: Any) -> bool:
        return isinstance(member, numbers.Integral) and not isinstance(member, bool)

    listable = hasattr(members, "__iter__") and not isinstance(members, str)
    found = list(members.tolist() if hasattr(members, "tolist") else members) if listable else []
    if not found or not all(is_position(member) or isinstance(member, str) for member in found):
        raise ValueError(f"Set {index} must list positions or names of columns, not {members!r}.")
    return tuple(member if isinstance(member, str) else int(member) for member in found)
