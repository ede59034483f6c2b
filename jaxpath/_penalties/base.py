"""What a penalty is."""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from jaxpath._input.arrays import as_parameter as as_parameter
from jaxpath._runtime.backend import Array, surely
from jaxpath._runtime.layout import Layout


class Penalty(eqx.Module):
    """A function P of the coefficients. Subclasses define `value`, and what abilities they have.

    Solvers ask for abilities and never for classes, so any subclass works like the built-in ones.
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
        return self.offers("prox") or self.is_separable

    @property
    def takes_bounds(self) -> bool:
        return self.offers("coordinate_weights") or self.offers("size_profile")

    @property
    def is_separable(self) -> bool:
        """Whether it is a sum over coefficients or groups, so that its terms are `SplitTerms`."""
        return self.takes_bounds or self.offers("weights_by_group")

    @property
    def shrinks_smoothly(self) -> bool:
        """Whether it makes no zeros, so that counting them says nothing of `df`."""
        return self.smooth

    def weights_by_group(self, features: int) -> Any:
        raise NotImplementedError(f"{type(self).__name__} does not split by groups.")

    def size_profile(self) -> tuple[Any, Array]:
        raise NotImplementedError(f"{type(self).__name__} is not a function of each size.")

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
