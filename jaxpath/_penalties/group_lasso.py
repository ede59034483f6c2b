"""Penalties that select whole groups of columns."""

import functools
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxpath._input.arrays import Checks, read_labels
from jaxpath._input.schema import ByName, is_named, replaced
from jaxpath._linalg.group_norms import norms
from jaxpath._linalg.groups import Groups
from jaxpath._penalties.base import Penalty, as_parameter, factor_faults, may_be_zero, ratio_faults
from jaxpath._penalties.strength import explains_strength
from jaxpath._runtime.backend import Array, is_traced, namespace, put
from jaxpath._runtime.layout import Layout


class GroupWeights(NamedTuple):
    """P = sum of weight * (l_q norm of a group) + sum of l1 |b|. One entry for each feature."""

    label: Array  # integers from zero up
    weight: Array
    l1: Array | None
    q: float
    width: int  # of every group, if they are known to be alike and in order; else 0
    l2: Array | None = None  # one number, for l2 b^2 / 2


class _Grouped(Penalty):
    groups: Array | None
    """The position of each column's label among the sorted labels."""
    factors: Array | None
    count: int = eqx.field(static=True)
    _by_size: tuple[int, ...] = eqx.field(static=True, repr=False)  # groups left out of `factors`
    _width: int = eqx.field(default=0, static=True, repr=False, kw_only=True)

    def _read(self, groups: Any, factors: Any) -> tuple[Any, Any, int, tuple[int, ...]]:
        if groups is None:
            return None, as_parameter(factors), 0, ()
        if is_traced(groups):
            raise TypeError("groups must be known before tracing: make the penalty outside jit.")
        if is_named(groups):
            names = tuple(str(name) for name, _ in groups.items())
            groups = ByName(names, [label for _, label in groups.items()])
        labels, index = read_labels(_in_order(groups), "groups", "column")
        by_size: tuple[int, ...] = ()
        if is_named(factors):
            given, known = dict(factors.items()), labels.tolist()
            if unknown := set(given) - set(known):
                raise ValueError(
                    f"factors names groups that do not exist: {sorted(map(str, unknown))}."
                )
            usual = np.sqrt(np.bincount(index))
            factors = [given.get(label, v) for label, v in zip(known, usual, strict=True)]
            by_size = tuple(i for i, label in enumerate(known) if label not in given)
        groups = ByName(groups.names, index) if isinstance(groups, ByName) else index
        return groups, as_parameter(factors), len(labels), by_size

    def regrouped(self, groups: Array) -> Penalty:
        """With a group for each feature. A default factor follows the size of its group."""
        factors, by_size = self.factors, list(self._by_size)
        if by_size and len(groups) != len(before := _in_order(self.groups)):
            growth = np.ones(self.count)
            growth[by_size] = (np.bincount(groups) / np.bincount(before))[by_size]
            factors = factors * np.sqrt(growth)
        return replaced(self, groups=groups, factors=factors, _by_size=())

    def for_layout(self, layout: Layout) -> Penalty:
        groups = _in_order(self.groups)
        return replaced(self, _width=1 if groups is None else Groups.of(groups).width)

    def value(self, beta: Array) -> Array:
        label, weight, l1, q, *_ = self.weights_by_group(len(beta))
        xp, rows = namespace(beta, label, weight), beta.reshape(len(beta), -1)
        groups = Groups.of(xp.repeat(label, rows.shape[1]))
        sizes = norms(groups, rows.ravel(), q)
        total = xp.where(sizes == 0, 0, groups.max(xp.repeat(weight, rows.shape[1]))) @ sizes
        return (
            total if l1 is None else total + (xp.where(rows == 0, 0, l1[:, None]) * abs(rows)).sum()
        )

    def factors_and_sizes(self, features: int) -> tuple[Array, Array, Array]:
        """For each feature: its group, that group's factor, and its default."""
        groups = _in_order(self.groups)
        xp = namespace(groups, self.factors)
        label = xp.arange(features) if groups is None else xp.asarray(groups)
        usual = xp.sqrt(xp.zeros(features) + _sizes(label, features))
        if self.factors is None:
            return label, usual, usual
        return label, xp.broadcast_to(self.factors, (self.count or features,))[label], usual

    def may_leave_free(self) -> bool:
        return may_be_zero(self.factors)

    def find_faults(self, shape: tuple[int, ...]) -> Iterator[tuple[Array, str]]:
        if self.groups is not None and len(self.groups) != shape[0]:
            raise ValueError(
                f"groups must have one label for each of the {shape[0]} columns, "
                f"but has {len(self.groups)}."
            )
        return factor_faults(self.factors, self.count or shape[0], "groups")


def _in_order(groups: Any) -> Any:
    return groups.values if isinstance(groups, ByName) else groups


def _sizes(label: Array, features: int) -> Array:
    if isinstance(label, jax.Array):
        return jax.numpy.bincount(label, length=features)[label]
    return np.bincount(label)[label]


@explains_strength
class GroupLasso(_Grouped):
    """The sum over groups of v times the norm of the group's coefficients.

    Args:
        groups: a label for each column, numbers or text, in any order; for a frame, they may be
            given by name. By default each column is a group, which with several responses selects
            a feature for all of them at once.
        factors: v, for the groups in the order of their sorted labels, or as a mapping from some
            labels. The default is the square root of the number of columns. 0 frees a group and
            inf excludes it.
        norm: q of the l_q norm, from 1 to inf; or one for each group, in the order of `factors`.

    Example:
        ```python
        groups = [0, 0, 1, 1, 2, 2, 3, 3]
        path = jp.fit_path(X, y, penalty=jp.GroupLasso(groups))
        ```
    """

    norm: Any = eqx.field(static=True)

    def __init__(self, groups: Any = None, factors: Any = None, norm: Any = 2) -> None:
        each = np.ravel(norm).tolist()
        if np.ndim(norm) > 1 or not all(isinstance(q, int | float) and q >= 1 for q in each or [0]):
            raise ValueError(
                f"norm must be a number from 1 to inf, or one for each group, not {norm!r}."
            )
        self.groups, self.factors, self.count, self._by_size = self._read(groups, factors)
        self.norm = tuple(map(float, each)) if np.ndim(norm) else float(norm)

    def value(self, beta: Array) -> Array:
        if isinstance(self.norm, float):
            return super().value(beta)
        return self.for_layout(Layout.of_shape(beta.shape)).value(beta)

    def for_layout(self, layout: Layout) -> Penalty:
        """With several norms, a sum in which each part leaves the others' groups free."""
        if isinstance(self.norm, float):
            return super().for_layout(layout)
        count, each = self.count or layout.shape[0], np.array(self.norm)
        if len(each) != count:
            raise ValueError(
                f"norm must have one entry for each of {count} groups, not {len(each)}."
            )
        plain = replaced(self, norm=2.0)
        for bad, problem in plain.find_faults(layout.shape):
            Checks().refuse(bad, problem)
        label, factors, _ = plain.factors_and_sizes(layout.shape[0])
        xp = namespace(factors)
        factors = put(xp.zeros(count, factors.dtype), label, factors)
        parts = (
            replaced(self, norm=q, factors=xp.where(each == q, factors, 0))
            for q in sorted(set(self.norm))
        )
        return functools.reduce(operator.add, parts).for_layout(layout)

    def weights_by_group(self, features: int) -> GroupWeights:
        label, factors, _ = self.factors_and_sizes(features)
        return GroupWeights(label, factors, None, self.norm, self._width)


@explains_strength
class SparseGroupLasso(_Grouped):
    """`l1_ratio` times `Lasso` plus the rest times `GroupLasso`.

    `groups` and `factors` are as in `GroupLasso`. A factor that is some multiple of its default
    multiplies both parts of that group's penalty, so 0 still frees it.

    Example:
        ```python
        groups = [0, 0, 1, 1, 2, 2, 3, 3]
        path = jp.fit_path(X, y, penalty=jp.SparseGroupLasso(groups, 0.5))
        ```
    """

    l1_ratio: Array

    def __init__(self, groups: Any, l1_ratio: Any, factors: Any = None) -> None:
        self.groups, self.factors, self.count, self._by_size = self._read(groups, factors)
        self.l1_ratio = as_parameter(l1_ratio)

    def weights_by_group(self, features: int) -> GroupWeights:
        label, factors, usual = self.factors_and_sizes(features)
        xp = namespace(factors, self.l1_ratio)
        excluded = xp.isinf(factors)
        weight = factors * xp.where(excluded, 1, 1 - self.l1_ratio)
        return GroupWeights(
            label, weight, xp.where(excluded, 0, factors) / usual * self.l1_ratio, 2.0, self._width
        )

    def find_faults(self, shape: tuple[int, ...]) -> Iterator[tuple[Array, str]]:
        yield from ratio_faults(self.l1_ratio)
        yield from super().find_faults(shape)
