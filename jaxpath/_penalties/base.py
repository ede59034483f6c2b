"""What a penalty is."""

import abc
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxpath._linalg.backend import Array


class Penalty(eqx.Module):
    """A function P of the coefficients. Subclasses define `value`, and what abilities they have.

    Solvers ask for abilities and never for classes, so any subclass works like the built-in ones.
    """

    @abc.abstractmethod
    def value(self, beta: Array) -> Array:
        """P(beta)."""

    def coordinate_weights(self) -> tuple[Array | None, Array | None]:
        """(l1, l2) such that P = sum of l1 |b| + l2 b^2 / 2. Coordinate descent needs this.

        Each is a scalar, one weight for each column, or None if P never has that part. A column
        with an infinite weight is excluded.
        """
        raise NotImplementedError(f"{type(self).__name__} does not split by coordinates.")

    def __call__(self, beta: Array) -> Array:
        return self.value(beta)

    def _offers(self, ability: str) -> bool:
        return getattr(type(self), ability) is not getattr(Penalty, ability)

    def _faults(self, n_features: int) -> Iterator[tuple[Array, str]]:
        """Pairs of where a parameter is invalid, and why."""
        yield from ()


def as_parameter(value: Any) -> Array:
    """Numbers and lists as floats, so that a new value compiles nothing. None stays None."""
    if value is None or isinstance(value, jax.Array):
        return value
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"A penalty's parameters must be numbers, not {value!r}.") from error
    return float(array) if array.ndim == 0 else array


def factor_faults(factors: Array | None, count: int, unit: str) -> Iterator[tuple[Array, str]]:
    if factors is None:
        return
    if np.shape(factors) not in ((), (count,)):
        raise ValueError(
            f"factors must have one entry for each of the {count} {unit}, "
            f"but has shape {np.shape(factors)}."
        )
    yield np.True_ ^ (factors >= 0), "factors must not be negative or NaN"
