"""What a loss is."""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jaxpath._linalg.backend import Array, epsilon, namespace, on_host, select_rows
from jaxpath._linalg.compiling import host_context
from jaxpath._linalg.logarithm import log_positive
from jaxpath._linalg.module import Module
from jaxpath._linalg.scalar_search import minimize_each

_SAFE_PREDICTOR = 40
DOMAIN_ROUNDING = 64  # machine epsilons by which a dual point may leave the domain


class Loss(Module):
    """A convex function of the linear predictor. Subclasses must define only `value`.

    Derivatives come from autodiff. A subclass that also defines `conjugate` gets a duality gap.
    Fields that hold floats or arrays are traced, so changing them compiles nothing.
    """

    quadratic: ClassVar[bool] = False
    """Whether the second derivative is constant, so that one Gram matrix serves a whole path."""

    max_curvature: ClassVar[float] = float("inf")
    """An upper bound on the second derivative. Gap-safe screening needs a finite one."""

    @abc.abstractmethod
    def value(self, y: Array, eta: Array) -> Array:
        """The loss of each row."""

    def conjugate(self, y: Array, slope: Array) -> Array:
        """For each row, the supremum over eta of `slope * eta - value(y, eta)`; may be inf."""
        raise NotImplementedError(f"{type(self).__name__} has no conjugate.")

    def mean(self, eta: Array) -> Array:
        """The response that `predict` gives for a linear predictor: the inverse link."""
        return eta

    def __call__(self, y: Array, eta: Array) -> Array:
        return self.value(y, eta)

    # The rest is the solvers' side of a loss.

    _convex: ClassVar[bool] = True
    _takes_labels: ClassVar[bool] = False
    _boundary: ClassVar[float] = 0.5  # the response above which the second class is predicted
    _takes_columns: ClassVar[bool] = False  # whether y may be a matrix
    _ignores_level: ClassVar[bool] = False  # whether adding a constant to eta changes nothing
    _coupling: ClassVar[str] = "none"  # or "within rows", or "rows": what the Hessian in eta links

    @property
    def _has_conjugate(self) -> bool:
        return type(self).conjugate is not Loss.conjugate

    def _response(self, eta: Array) -> Array:
        """`mean`, in double precision for NumPy input even if it is written with `jax.numpy`."""
        if not on_host(eta):
            return self.mean(eta)
        with host_context():
            return np.asarray(self.mean(eta))

    def _gather(self, y: Any) -> Any:
        """y as one array-like, if the loss takes it in parts."""
        return y

    def _without_index(self) -> tuple["Loss", dict[str, Any]]:
        """The loss without any pandas index that would make it compile anew, and those by name."""
        return self, {}

    def _for_data(self, y: Array, weights: Array) -> tuple["Loss", Array]:
        """The loss with whatever it works out once from the data, and y as it wants it."""
        return self, y

    def _responses(self, y: Array) -> int:
        """The number of linear predictors in a row, or 0 if eta is a vector."""
        return y.shape[1] if y.ndim == 2 else 0

    def _free_levels(self, responses: int) -> int:
        """How many of the intercepts count as parameters."""
        return responses

    def _encode(self, y: Array) -> tuple[Array, Array | None]:
        """y as numbers, and the class labels if there are any."""
        return y, None

    def _faults(self, y: Array, weights: Array, intercept: bool) -> Iterator[tuple[Array, str]]:
        """Pairs of where the encoded y is outside this loss's domain, and why."""
        yield from ()

    def _total(self, y: Array, eta: Array, weights: Array) -> Array:
        """The weighted sum. Rows without weight count for nothing, even if they overflow."""
        if self.max_curvature == float("inf"):
            eta = select_rows(weights > 0, eta, jnp.clip(eta, -_SAFE_PREDICTOR, _SAFE_PREDICTOR))
        return (weights @ self.value(y, eta)).sum()

    def _curvature_bound(self, y: Array, residual: Array, weights: Array) -> Array:
        """For a loss that couples rows: about the diagonal of its Hessian, to precondition with."""
        return jnp.ones_like(residual)

    def _saturated(self, y: Array, weights: Array) -> Array:
        """`_total` for a perfect fit."""
        zero = jnp.zeros_like(y)
        if self._has_conjugate:
            return -(weights @ self.conjugate(y, zero)).sum()
        return self._total(y, minimize_each(lambda eta: self.value(y, eta).sum(), zero), weights)

    def _fenchel_gap(self, y: Array, eta: Array, slope: Array) -> Array:
        """For each row, how far `slope` is from being the derivative at eta, in units of loss."""
        return self.value(y, eta) + self.conjugate(y, slope) - slope * eta

    def _deviance_in_criteria(self, y: Array, weights: Array, total: Array, n: Array) -> Array:
        """Minus twice the log-likelihood of `n` rows whose mean loss is `total`."""
        return 2 * n * total


def logistic(eta: Array) -> Array:
    xp = namespace(eta)
    return xp.exp(-xp.logaddexp(0, -eta))


def x_log_x(x: Array, scale: Array) -> Array:
    """x log x: zero at zero and within rounding (relative to `scale`) below it, then infinite."""
    positive = jnp.where(x > 0, x, 1)
    return jnp.where(
        x >= -DOMAIN_ROUNDING * epsilon(x) * scale, positive * log_positive(positive), jnp.inf
    )
