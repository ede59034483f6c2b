"""Any number of classes."""

from collections.abc import Iterator
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxpath._linalg.logarithm import log_positive
from jaxpath._losses.base import Loss, x_log_x
from jaxpath._runtime.backend import Array, constant, epsilon, is_traced, namespace


class Multinomial(Loss):
    """The softmax negative log-likelihood, with one column of coefficients for each class.

    y holds a label for each row, or a row of proportions that sum to one. Traced labels cannot be
    counted: they must run from 0, and `n_classes` must say how many there are.

    Example:
        ```python
        path = jp.fit_path(X, np.minimum(counts, 2), loss=jp.Multinomial(), n_lambdas=4)
        ```
    """

    n_classes: int | None = eqx.field(default=None, static=True)

    max_curvature: ClassVar[float] = 0.5
    least_term: ClassVar[float] = 1.0  # the odds of the likeliest class
    takes_labels: ClassVar[bool] = True
    takes_columns: ClassVar[bool] = True
    hessian_coupling: ClassVar[str] = "within rows"
    convex: ClassVar[bool] = True

    def value(self, y: Array, eta: Array) -> Array:
        shifted = eta - constant(eta.max(axis=-1, keepdims=True))
        return log_positive(jnp.exp(shifted).sum(axis=-1)) - (y * shifted).sum(axis=-1)

    def conjugate(self, y: Array, slope: Array) -> Array:
        balanced = abs(slope.sum(axis=-1)) <= 1e3 * epsilon(slope)
        return jnp.where(balanced, x_log_x(y + slope, 1).sum(axis=-1), jnp.inf)

    def mean(self, eta: Array) -> Array:
        odds = namespace(eta).exp(eta - constant(eta.max(axis=-1, keepdims=True)))
        return odds / odds.sum(axis=-1, keepdims=True)

    def fenchel_gaps(self, y: Array, eta: Array, slope: Array) -> Array:
        return self.value(y, eta) + self.conjugate(y, slope) - (slope * eta).sum(axis=-1)

    def free_levels(self, responses: int) -> int:
        return responses - 1

    def encode_y(self, y: Array) -> tuple[Array, Array | None]:
        if y.ndim == 2:
            if y.dtype.kind not in "biuf" or y.shape[1] < 2:
                raise ValueError(
                    "y must be a vector of labels, or proportions with a column for each class."
                )
            return 1.0 * y, np.arange(y.shape[1])
        if self.n_classes is None and is_traced(y):
            raise ValueError(
                "Traced labels need loss=Multinomial(n_classes), or y as one-hot rows."
            )
        classes = np.unique(y) if self.n_classes is None else np.arange(self.n_classes)
        if len(classes) < 2:
            raise ValueError("y has only one class; this loss needs at least two.")
        if classes.dtype.kind == "f" and len(classes) > max(len(y) // 2, 20):
            raise ValueError(f"y has {len(classes)} classes in {len(y)} rows; is it a measurement?")
        return 1.0 * (y[:, None] == classes[None]), classes

    def find_faults(self, y: Array, weights: Array, intercept: bool) -> Iterator[tuple[Array, str]]:
        yield y < 0, "y must not hold negative proportions"
        yield (
            abs(y.sum(axis=1) - 1) > 1e-5,
            "each row of y must be a known label, or proportions that sum to one",
        )
        if intercept:
            yield (
                weights @ y == 0,
                "a class of y, counted in sorted order, has no row with positive weight",
            )

    def for_data(self, y: Array, weights: Array) -> tuple[Loss, Array]:
        return self, y / y.sum(axis=1, keepdims=True)  # the gap needs sums of one to rounding
