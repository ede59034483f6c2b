"""The l1 norm of a linear map of the coefficients."""

import math
from collections.abc import Iterator
from typing import Any

import jax

from jaxpath._linalg.operators import Operator, as_operator
from jaxpath._penalties.base import Penalty
from jaxpath._runtime.backend import Array, is_traced, namespace


class GeneralizedLasso(Penalty):
    """The l1 norm of D beta.

    Args:
        D: `chain`, `grid` or `graph`, or a dense or sparse matrix, with a column for each
            coefficient. Coefficients of several responses count row by row, as in `beta.ravel()`.

    Example:
        ```python
        path = jp.fit_path(X, y, penalty=jp.GeneralizedLasso(jp.chain(8)), n_lambdas=4)
        ```
    """

    D: Operator

    def __init__(self, D: Any) -> None:
        self.D = as_operator(D)

    def value(self, beta: Array) -> Array:
        leaves = jax.tree.leaves(beta)
        flat = namespace(*leaves).concatenate([leaf.ravel() for leaf in leaves])
        return abs(self.D.times(flat)).sum()

    def operator(self) -> Operator:
        return self.D

    def find_faults(self, shape: tuple[int, ...]) -> Iterator[tuple[Array, str]]:
        if self.D.shape[1] != math.prod(shape):
            raise ValueError(
                f"D must have one column for each of the {math.prod(shape)} coefficients (of shape "
                f"{shape}), but has {self.D.shape[1]} columns."
            )
        if is_traced(size := self.D.sums()[1]):
            yield ~namespace(size).isfinite(size), "D has a missing (NaN) or infinite value"
