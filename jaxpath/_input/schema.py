"""The names of columns, and numbers that are given by name."""

import collections
import copy
import dataclasses
import difflib
import functools
from collections.abc import Iterable, Mapping
from typing import Any, NoReturn, TypeVar

import equinox as eqx
import numpy as np

from jaxpath._runtime.backend import Array, namespace, put

T = TypeVar("T")

_LISTED = 8


@dataclasses.dataclass(frozen=True)
class Schema:
    """The columns of a data frame, and the features that they became."""

    columns: tuple[str, ...]
    levels: tuple[tuple | None, ...]  # of each categorical column; None for numbers

    @property
    def is_encoded(self) -> bool:
        return any(levels is not None for levels in self.levels)

    @functools.cached_property
    def _features(self) -> list[tuple[int, str]]:
        return [
            (owner, column if levels is None else f"{column}={level}")
            for owner, (column, levels) in enumerate(zip(self.columns, self.levels, strict=True))
            for level in ((None,) if levels is None else levels[first_indicator(levels) :])
        ]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for _, name in self._features)

    @property
    def owners(self) -> np.ndarray:
        """The column that each feature came from."""
        return np.array([owner for owner, _ in self._features], int)

    @property
    def places(self) -> dict[str, list[int]]:
        """The features that the name of a feature, or of a categorical column, stands for."""
        places = {name: [i] for i, name in enumerate(self.names)}
        for i, (owner, _) in enumerate(self._features):
            if self.levels[owner] is not None:
                places.setdefault(self.columns[owner], []).append(i)
        return places


def first_indicator(levels: tuple) -> int:
    """Every level has an indicator, except the first of two, which would repeat the second's."""
    return int(len(levels) == 2)


class ByName(eqx.Module):
    """Numbers for some columns, until a fit says where those columns are."""

    names: tuple[str, ...] = eqx.field(static=True)
    values: Array

    def place(self, argument: str, places: Mapping[str, Any], default: Array) -> Array:
        """`default`, with each value at the positions that its name stands for."""
        if unknown := [name for name in self.names if name not in places]:
            near = difflib.get_close_matches(unknown[0], places, n=1)
            hint = f" Did you mean {near[0]!r}?" if near else ""
            raise ValueError(f"{argument} names columns that X lacks: {listed(unknown)}.{hint}")
        result = namespace(self.values).array(default, float)
        # A single level overrides its whole column.
        for i in sorted(range(len(self.names)), key=lambda i: -np.size(places[self.names[i]])):
            result = put(result, np.asarray(places[self.names[i]]), self.values[i])
        return result

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("Only factors and bounds may be given by name, and only to fit a frame.")


@dataclasses.dataclass(frozen=True, eq=False)
class Rows:
    """A pandas index in a form that JAX can hold static."""

    index: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rows) and self.index.equals(other.index)

    def __hash__(self) -> int:
        return len(self.index)


def replaced(module: T, **fields: Any) -> T:
    """A copy with other fields, which its constructor need not take."""
    changed = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(changed, name, value)
    return changed


def is_named(value: Any) -> bool:
    """Whether it is a mapping, or a pandas Series with an index of its own."""
    index = row_index(value)
    if index is None or value.ndim != 1:
        return isinstance(value, Mapping)
    return index.tolist() != list(range(len(index)))


def row_index(value: Any) -> Any:
    """The index of a pandas object, or None."""
    index = getattr(value, "index", None)
    return index if hasattr(index, "equals") else None


def refuse_repeats(names: Iterable[str], problem: str) -> None:
    if repeats := [name for name, count in collections.Counter(names).items() if count > 1]:
        raise ValueError(f"{problem} {listed(repeats)}; rename them.")


def listed(names: Iterable[Any]) -> str:
    names = list(names)
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return ", ".join(map(repr, names[:_LISTED])) + more
