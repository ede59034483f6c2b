"""Penalties that shrink large coefficients less than the lasso does, or not at all."""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from jaxpath._penalties.base import Penalty, as_parameter, factor_faults, may_be_zero
from jaxpath._penalties.elastic_net import Lasso, Ridge
from jaxpath._penalties.profiles import BridgeProfile, McpProfile, Profile, ScadProfile
from jaxpath._penalties.strength import explains_strength
from jaxpath._runtime.backend import Array, is_traced, namespace
from jaxpath._runtime.devices import to_host
from jaxpath._runtime.layout import Layout


class _Profiled(Penalty):
    factors: Array | None = eqx.field(default=None, converter=as_parameter, kw_only=True)

    is_convex: ClassVar[bool] = False

    def value(self, beta: Array) -> Array:
        """At lambda = 1."""
        (profile, shape), size = self.size_profile(), abs(beta).T
        xp, factors = namespace(beta, self.factors), 1.0 if self.factors is None else self.factors
        return profile.value(
            shape, xp.where(xp.isinf(factors) & (size == 0), 0, factors), size
        ).sum()

    def may_leave_free(self) -> bool:
        return may_be_zero(self.factors)

    def find_faults(self, shape: tuple[int, ...]) -> Iterator[tuple[Array, str]]:
        parameter = self.size_profile()[1]
        if parameter is None or np.ndim(parameter):
            raise ValueError(f"{self._rule}, not {parameter!r}.")
        yield np.True_ ^ self._allows(parameter), self._rule
        yield from factor_faults(self.factors, (*shape, 1)[0], "columns")

    _rule: ClassVar[str]

    @abc.abstractmethod
    def _allows(self, parameter: Array) -> Array: ...


@explains_strength
class Bridge(_Profiled):
    """The sum of v |b|^power, for a power from 0 (the number of non-zeros) to 2.

    Args:
        power: below 1 the penalty is not convex.
        factors: v, for each column or by name.

    Example:
        ```python
        path = jp.fit_path(X, y, penalty=jp.Bridge(0.5), n_lambdas=4)
        ```
    """

    power: Array = eqx.field(converter=as_parameter)
    _above_one: bool = eqx.field(static=True)

    _rule: ClassVar[str] = "power must be one number from 0 to 2"

    def __init__(self, power: Any, *, factors: Any = None) -> None:
        self.power, self.factors = power, factors
        self._above_one = not is_traced(power) and bool(np.all(to_host(as_parameter(power)) > 1))

    @property
    def is_convex(self) -> bool:  # type: ignore[override]
        return self._above_one

    @property
    def shrinks_smoothly(self) -> bool:
        return self._above_one

    def size_profile(self) -> tuple[type[Profile], Array]:
        return BridgeProfile, self.power

    def _allows(self, parameter: Array) -> Array:
        return (parameter >= 0) & (parameter <= 2)

    def for_layout(self, layout: Layout) -> Penalty:
        """Two powers have faster methods, and a gap."""
        if is_traced(self.power) or np.ndim(self.power) or self.power not in (1, 2):
            return self
        if self.power == 1:
            return Lasso(factors=self.factors)
        return Ridge(factors=2 * (1 if self.factors is None else self.factors))


@explains_strength
class MCP(_Profiled):
    """The minimax concave penalty: its slope falls from lambda v to nothing at gamma lambda v.

    Args:
        gamma: above 1; a larger one is nearer to the lasso.
        factors: v, for each column or by name.

    Example:
        ```python
        path = jp.fit_path(X, y, penalty=jp.MCP(3.0), n_lambdas=4)
        ```
    """

    gamma: Array = eqx.field(default=3.0, converter=as_parameter)

    _rule: ClassVar[str] = "gamma must be one finite number above 1"

    def size_profile(self) -> tuple[type[Profile], Array]:
        return McpProfile, self.gamma

    def _allows(self, parameter: Array) -> Array:
        return (parameter > 1) & (parameter < np.inf)


@explains_strength
class SCAD(_Profiled):
    """Its slope is lambda v up to a size of lambda v, and falls to nothing at gamma times that.

    Args:
        gamma: above 2; a larger one is nearer to the lasso.
        factors: v, for each column or by name.

    Example:
        ```python
        path = jp.fit_path(X, y, penalty=jp.SCAD(3.7), n_lambdas=4)
        ```
    """

    gamma: Array = eqx.field(default=3.7, converter=as_parameter)

    _rule: ClassVar[str] = "gamma must be one finite number above 2"

    def size_profile(self) -> tuple[type[Profile], Array]:
        return ScadProfile, self.gamma

    def _allows(self, parameter: Array) -> Array:
        return (parameter > 2) & (parameter < np.inf)
