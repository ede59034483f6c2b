"""What a penalty is."""

import abc
import importlib
from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from jaxpath._input.arrays import as_parameter as as_parameter
from jaxpath._input.schema import Schema
from jaxpath._runtime.backend import Array, surely
from jaxpath._runtime.layout import Layout

_SEPARABLE = "coordinate_weights", "size_profile", "weights_by_group"


class Penalty(eqx.Module):
    """A function P of the coefficients. Subclasses define `value`, and what abilities they have.

    Solvers ask for abilities and never for classes, so any subclass works like the built-in ones.

    Example:
        ```python
        groups = [0, 0, 1, 1, 2, 2, 3, 3]
        path = jp.fit_path(X, y, penalty=jp.GroupLasso(groups) + 0.5 * jp.Ridge())
        ```
    """

    smooth: ClassVar[bool] = False
    """Whether P has two derivatives everywhere."""

    is_convex: ClassVar[bool] = True
    mixes_coefficients: ClassVar[bool] = False  # whether raising one |b| can lower P

    @abc.abstractmethod
    def value(self, beta: Array) -> Array:
        """P(beta)."""

    def prox(self, beta: Array, strength: Array) -> Array:
        """The b that minimises |b - beta|^2 / 2 + strength P(b)."""
        raise NotImplementedError(f"{type(self).__name__} has no prox.")

    def dual_norm(self, gradient: Array) -> Array:
        """If P is a norm: the largest `gradient . b` with P(b) <= 1. It also buys a gap."""
        raise NotImplementedError(f"{type(self).__name__} has no dual norm.")

    def steepest(self, gradient: Array) -> Array:
        """The b that attains `dual_norm`. Without it, autodiff of `dual_norm` supplies one."""
        raise NotImplementedError(f"{type(self).__name__} has no steepest direction.")

    def conjugate(self, gradient: Array) -> Array:
        """The largest `gradient . b - P(b)`, if that is always finite. It buys a gap."""
        raise NotImplementedError(f"{type(self).__name__} has no conjugate.")

    def coordinate_weights(self) -> tuple[Array | None, Array | None]:
        """(l1, l2) such that P = sum of l1 |b| + l2 b^2 / 2. Coordinate descent needs this.

        Each is a scalar, one weight for each column, or None if P never has that part. A column
        with an infinite weight is excluded.
        """
        raise NotImplementedError(f"{type(self).__name__} does not split by coordinates.")

    def operator(self) -> Any:
        """D such that P is the l1 norm of D beta."""
        raise NotImplementedError(f"{type(self).__name__} is not the l1 norm of an operator.")

    def __call__(self, beta: Array) -> Array:
        return self.value(beta)

    # NumPy's numbers must leave products to `__rmul__`.
    __array_ufunc__: ClassVar[None] = None

    def __add__(self, other: Any) -> "Penalty":
        if isinstance(other, int) and other == 0:  # where Python's `sum` starts
            return self
        return _sums().add(self, other) if callable(other) else NotImplemented

    def __mul__(self, multiple: Any) -> "Penalty":
        return NotImplemented if callable(multiple) else _sums().multiply(multiple, self)

    __radd__, __rmul__ = __add__, __mul__

    def offers(self, ability: str) -> bool:
        return getattr(type(self), ability) is not getattr(Penalty, ability)

    @property
    def is_norm(self) -> bool:
        """Whether its `Terms` have `steepest`."""
        if self.offers("coordinate_weights"):
            return self.coordinate_weights()[1] is None
        return self.offers("dual_norm") or self.offers("weights_by_group")

    @property
    def has_prox(self) -> bool:
        """Whether its `Terms` have `prox`."""
        return self.offers("prox") or self.offers("weights_by_rank") or self.is_separable

    @property
    def takes_bounds(self) -> bool:
        return self.is_separable

    @property
    def is_separable(self) -> bool:
        """Whether it is a sum over coefficients or groups, so that its terms are `SplitTerms`."""
        return any(map(self.offers, _SEPARABLE))

    @property
    def shrinks_smoothly(self) -> bool:
        """Whether it makes no zeros, so that counting them says nothing of `df`."""
        return self.smooth

    def weights_by_group(self, features: int) -> Any:
        raise NotImplementedError(f"{type(self).__name__} does not split by groups.")

    def size_profile(self) -> tuple[Any, Array]:
        raise NotImplementedError(f"{type(self).__name__} is not a function of each size.")

    def weights_by_rank(self, count: int) -> Array:
        raise NotImplementedError(f"{type(self).__name__} is not a sorted l1 norm.")

    def copies(self) -> np.ndarray:
        """If P is the least penalty on copies of the features that add up: the feature of each."""
        raise NotImplementedError(f"{type(self).__name__} does not copy features.")

    def summands(self) -> list[tuple[Array, "Penalty"]]:
        """The multiples and the penalties that it adds up."""
        return [(1.0, self)]

    def with_names(self, schema: Schema | None) -> "Penalty":
        """With positions of features for whatever speaks of a frame's columns."""
        return self

    def may_leave_free(self) -> bool:
        """False if every column is surely penalised, which spares compiling a fit of the rest."""
        if not self.offers("coordinate_weights"):
            return False
        return may_be_zero(sum(w for w in self.coordinate_weights() if w is not None))

    def for_layout(self, layout: Layout) -> "Penalty":
        """The penalty with whatever it works out once from the shape of the coefficients."""
        return self

    def find_faults(self, shape: tuple[int, ...]) -> Iterator[tuple[Array, str]]:
        """Pairs of where a parameter is invalid, and why."""
        yield from ()


def _sums() -> Any:
    """Sums are penalties themselves, so they cannot be imported before this class is made."""
    return importlib.import_module("jaxpath._penalties.sums")


def ratio_faults(ratio: Array) -> Iterator[tuple[Array, str]]:
    if ratio is None or np.ndim(ratio):
        raise ValueError(f"l1_ratio must be one number between 0 and 1, not {ratio!r}.")
    yield np.True_ ^ ((ratio >= 0) & (ratio <= 1)), "l1_ratio must be between 0 and 1"


def may_be_zero(factors: Array | None) -> bool:
    return factors is not None and not surely(factors > 0)


def factor_faults(factors: Array | None, count: int, unit: str) -> Iterator[tuple[Array, str]]:
    if factors is None:
        return
    if np.shape(factors) not in ((), (count,)):
        raise ValueError(
            f"factors must have one entry for each of the {count} {unit}, "
            f"but has shape {np.shape(factors)}."
        )
    yield np.True_ ^ (factors >= 0), "factors must not be negative or NaN"
