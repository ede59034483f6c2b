"""The sorted l1 norm, also known as SLOPE."""

import math
from collections.abc import Iterator

import equinox as eqx
import numpy as np

from jaxpath._penalties.base import Penalty, as_parameter
from jaxpath._penalties.strength import explains_strength
from jaxpath._runtime.backend import Array, namespace

_DISCOVERY_RATE = 0.1


@explains_strength
class SortedL1(Penalty):
    """The sum of w |b|, in which the largest coefficient has the first weight, and so on down.

    It selects like the lasso, and also ties similar coefficients to one size.

    Args:
        weights: one for each coefficient, none above the one before it. The default is Benjamini
            and Hochberg's sequence for a rate of 0.1: the normal quantiles of 1 - 0.1 j / (2 p).

    Example:
        ```python
        path = jp.fit_path(X, y, penalty=jp.SortedL1())
        ```
    """

    weights: Array | None = eqx.field(default=None, converter=as_parameter)

    def value(self, beta: Array) -> Array:
        sizes = namespace(beta).sort(abs(beta).ravel())
        return sizes[::-1] @ self.weights_by_rank(len(sizes))

    def weights_by_rank(self, count: int) -> Array:
        from scipy.special import ndtri

        if self.weights is not None:
            return self.weights
        return -ndtri(_DISCOVERY_RATE * np.arange(1, count + 1) / (2 * count))

    def find_faults(self, shape: tuple[int, ...]) -> Iterator[tuple[Array, str]]:
        if (weights := self.weights) is None:
            return
        if np.shape(weights) != (math.prod(shape),):
            raise ValueError(
                f"SortedL1's weights must have one entry for each of the {math.prod(shape)} "
                f"coefficients, but have shape {np.shape(weights)}."
            )
        usable = (weights >= 0) & (weights < np.inf)
        yield ~usable, "SortedL1's weights must be finite and not negative"
        yield (
            namespace(weights).diff(weights, prepend=np.inf) > 0,
            "SortedL1's weights must not rise",
        )
        yield weights[0] == 0, "SortedL1's weights are all zero"
