"""The lasso, ridge, and their mixtures."""

from collections.abc import Iterator
from typing import ClassVar

import equinox as eqx

from jaxpath._penalties.base import Penalty, as_parameter, factor_faults, may_be_zero, ratio_faults
from jaxpath._penalties.strength import explains_strength
from jaxpath._runtime.backend import Array, namespace


class _Coordinatewise(Penalty):
    factors: Array | None = eqx.field(default=None, converter=as_parameter, kw_only=True)

    def value(self, beta: Array) -> Array:
        l1, l2 = self.coordinate_weights()
        xp, beta = namespace(beta, l1, l2), beta.T  # factors run along the features
        total = 0
        for weight, size in ((l1, abs(beta)), (l2, beta**2 / 2)):
            if weight is not None:
                total += xp.sum(xp.where(xp.isinf(weight) & (beta == 0), 0, weight) * size)
        return total

    def _weights(self, share: Array = 1.0) -> Array:
        """The factors times `share`. An excluded column stays excluded when the share is zero."""
        if self.factors is None:
            return share
        xp = namespace(self.factors, share)
        return self.factors * xp.where(xp.isinf(self.factors), 1, share)

    def may_leave_free(self) -> bool:
        return may_be_zero(self.factors)

    def find_faults(self, shape: tuple[int, ...]) -> Iterator[tuple[Array, str]]:
        return factor_faults(self.factors, shape[0] if shape else 1, "columns")


@explains_strength
class Lasso(_Coordinatewise):
    """The sum of v |b|. The `factors` v default to 1; 0 frees a column and inf excludes it.

    Args:
        factors: v, for each column or by name.

    Example:
        ```python
        path = jp.fit_path(X, y, penalty=jp.Lasso(factors=[0, 1, 1, 1, 1, 1, 1, 2]))
        ```
    """

    def coordinate_weights(self) -> tuple[Array, None]:
        return self._weights(), None


@explains_strength
class Ridge(_Coordinatewise):
    """The sum of v b^2 / 2. The `factors` v default to 1; 0 frees a column and inf excludes it.

    Args:
        factors: v, for each column or by name.

    Example:
        ```python
        path = jp.fit_path(X, y, penalty=jp.Ridge())
        ```
    """

    smooth: ClassVar[bool] = True

    def coordinate_weights(self) -> tuple[None, Array]:
        return None, self._weights()


@explains_strength
class ElasticNet(_Coordinatewise):
    """`l1_ratio` times `Lasso` plus the rest times `Ridge`, both with the same `factors`.

    Args:
        l1_ratio: from 0, which is ridge, to 1, which is the lasso.
        factors: v, for each column or by name.

    Example:
        ```python
        path = jp.fit_path(X, y, penalty=jp.ElasticNet(0.5))
        ```
    """

    l1_ratio: Array = eqx.field(converter=as_parameter)

    def coordinate_weights(self) -> tuple[Array, Array]:
        return self._weights(self.l1_ratio), self._weights(1 - self.l1_ratio)

    def find_faults(self, shape: tuple[int, ...]) -> Iterator[tuple[Array, str]]:
        yield from ratio_faults(self.l1_ratio)
        yield from super().find_faults(shape)
