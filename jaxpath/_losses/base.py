"""What a loss is."""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp

from jaxpath._linalg.logarithm import log_positive
from jaxpath._linalg.scalar_search import minimize_each
from jaxpath._runtime.backend import Array, epsilon, namespace, select_rows, unfused
from jaxpath._runtime.compiling import call_on

_SAFE_PREDICTOR = 40
_SHORT_OF_OVERFLOW = 0.999
DOMAIN_ROUNDING = 64  # machine epsilons by which a dual point may leave the domain


class Loss(eqx.Module):
    """A function of the linear predictor. Subclasses must define only `value`, if it is smooth.

    Derivatives come from autodiff. A subclass that sets `convex` gets a duality gap; one that
    defines `conjugate` gets a slightly tighter one.
    Fields that hold floats or arrays are traced, so changing them compiles nothing.

    Example:
        ```python
        class Expectile(jp.Loss):
            level: float
            convex = True

            def value(self, y, eta):
                return jnp.where(y > eta, self.level, 1 - self.level) * (y - eta) ** 2

        path = jp.fit_path(X, y, loss=Expectile(0.9), n_lambdas=4)
        ```
    """

    convex: ClassVar[bool] = False
    """Whether each row's loss is convex in eta. A fit that finds this false raises an error."""

    quadratic: ClassVar[bool] = False
    """Whether the second derivative is constant, so that one Gram matrix serves a whole path."""

    max_curvature: ClassVar[float] = float("inf")
    """An upper bound on the second derivative. A loss without one is taken to overflow."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "value" in vars(cls) and "convex" not in vars(cls):  # the parent's word was for its own
            cls.convex = False
        if "is_squared_error" not in vars(cls):  # any member of a subclass may see more of the data
            cls.is_squared_error = False

    @abc.abstractmethod
    def value(self, y: Array, eta: Array) -> Array:
        """The loss of each row."""

    def conjugate(self, y: Array, slope: Array) -> Array:
        """For each row, the supremum over eta of `slope * eta - value(y, eta)`; may be inf."""
        raise NotImplementedError(f"{type(self).__name__} has no conjugate.")

    def prox(self, y: Array, eta: Array, strength: Array) -> Array:
        """For each row, the z that minimises (z - eta)^2 / 2 + strength value(y, z).

        A convex loss with corners must define it, and is then fitted exactly.
        """
        raise NotImplementedError(f"{type(self).__name__} has no prox.")

    def mean(self, eta: Array) -> Array:
        """The response that `predict` gives for a linear predictor: the inverse link."""
        return eta

    def __call__(self, y: Array, eta: Array) -> Array:
        return self.value(y, eta)

    # The rest is the solvers' side of a loss.

    may_have_many_minima: ClassVar[bool] = False
    curves_abruptly: ClassVar[bool] = False  # so that a Hessian serves only where it was taken
    is_squared_error: ClassVar[bool] = False  # so it sees only means and covariances
    least_term: ClassVar[float] = 0.0  # a smaller `value` still has the rounding error of this
    is_likelihood: ClassVar[bool] = False  # minus its log, with no dispersion to estimate
    ratio: ClassVar[str | None] = None  # what exp(coefficient) is called, if it means anything
    takes_labels: ClassVar[bool] = False
    class_boundary: ClassVar[float] = 0.5  # the response above which the second class is predicted
    takes_columns: ClassVar[bool] = False  # whether y may be a matrix
    takes_events: ClassVar[bool] = False  # whether y ends in a time and an event
    sums_log_sum_exps: ClassVar[bool] = False  # plus a linear part, which gives coupled rows a gap
    ignores_level: ClassVar[bool] = False  # whether adding a constant to eta changes nothing
    hessian_coupling: ClassVar[str] = "none"  # what its Hessian links: or "within rows", or "rows"

    @property
    def has_conjugate(self) -> bool:
        return type(self).conjugate is not Loss.conjugate

    @property
    def has_corners(self) -> bool:
        return type(self).prox is not Loss.prox

    @property
    def is_convex(self) -> bool:
        return self.convex or self.has_conjugate or self.has_corners

    def mean_response(self, eta: Array) -> Array:
        """`mean`, in double precision for NumPy input even if it is written with `jax.numpy`."""
        return call_on(self.mean, eta)

    def gather_y(self, y: Any) -> Any:
        """y as one array-like, if the loss takes it in parts."""
        return y

    def without_index(self) -> tuple["Loss", dict[str, Any]]:
        """The loss without any pandas index that would make it compile anew, and those by name."""
        return self, {}

    def for_data(self, y: Array, weights: Array) -> tuple["Loss", Array]:
        """The loss with whatever it works out once from the data, and y as it wants it."""
        return self, y

    def for_rows(self, rows: Array) -> "Loss | None":
        """The loss for those rows of its data, in that order; None if it cannot say."""
        return None if self.hessian_coupling == "rows" else self

    def as_quadratic(self) -> "Loss":
        """The same loss, marked as `quadratic` if it can be, once it has been found to be so."""
        return self

    def count_responses(self, y: Array) -> int:
        """The number of linear predictors in a row, or 0 if eta is a vector."""
        return y.shape[1] if y.ndim == 2 else 0

    def free_levels(self, responses: int) -> int:
        """How many of the intercepts count as parameters."""
        return responses

    def encode_y(self, y: Array) -> tuple[Array, Array | None]:
        """y as numbers, and the class labels if there are any."""
        return y, None

    def find_faults(self, y: Array, weights: Array, intercept: bool) -> Iterator[tuple[Array, str]]:
        """Pairs of where the encoded y is outside this loss's domain, and why."""
        yield from ()

    def weighted_total(self, y: Array, eta: Array, weights: Array) -> Array:
        """The weighted sum. Rows without weight count for nothing, even if they overflow."""
        if self.max_curvature == float("inf"):
            eta = select_rows(weights > 0, eta, jnp.clip(eta, -_SAFE_PREDICTOR, _SAFE_PREDICTOR))
        return weighted_sum(weights, self.value(y, eta))

    def curvature_bound(self, y: Array, residual: Array, weights: Array) -> Array:
        """For a loss that couples rows: about the diagonal of its Hessian, to precondition with."""
        return namespace(residual).ones_like(residual)

    def saturated_total(self, y: Array, weights: Array) -> Array:
        """`weighted_total` for a perfect fit."""
        zero = jnp.zeros_like(y)
        if self.has_conjugate:
            return -weighted_sum(weights, self.conjugate(y, zero))
        found = minimize_each(lambda eta: self.value(y, eta).sum(), zero)
        # Toward an infimum at infinity, the search may end just where the formula overflows.
        # And a loss that levels off, as Tukey's does, has no slope to lead it to y.
        best = found
        for other in (_SHORT_OF_OVERFLOW * found, y):
            new = self.value(y, other)
            best = select_rows(jnp.isfinite(new) & ~(self.value(y, best) <= new), other, best)
        return self.weighted_total(y, best, weights)

    @property
    def has_total_conjugate(self) -> bool:
        return False

    def total_conjugate(self, y: Array, slope: Array, weights: Array) -> Array:
        """For a loss that couples rows: the conjugate of `weighted_total`."""
        raise NotImplementedError(f"{type(self).__name__} has no conjugate.")

    def fenchel_gaps(self, y: Array, eta: Array, slope: Array) -> Array:
        """For each row, how far `slope` is from being the derivative at eta, in units of loss."""
        return self.value(y, eta) + self.conjugate(y, slope) - slope * eta

    def deviance_in_criteria(self, y: Array, weights: Array, total: Array, n: Array) -> Array:
        """Minus twice the log-likelihood of `n` rows whose mean loss is `total`."""
        return 2 * n * total


def weighted_sum(weights: Array, values: Array) -> Array:
    """XLA adds a sum in a tree. A product adds in a row, and drifts by n / 200 rounding errors."""
    return unfused(weights * values.T).sum()


def logistic(eta: Array) -> Array:
    xp = namespace(eta)
    return xp.exp(-xp.logaddexp(0, -eta))


def x_log_x(x: Array, scale: Array) -> Array:
    """x log x: zero at zero and within rounding (relative to `scale`) below it, then infinite."""
    positive = jnp.where(x > 0, x, 1)
    return jnp.where(
        x >= -DOMAIN_ROUNDING * epsilon(x) * scale, positive * log_positive(positive), jnp.inf
    )
