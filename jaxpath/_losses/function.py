"""A user's plain function as a loss."""

from collections.abc import Callable
from typing import ClassVar

from jaxpath._losses.base import Loss
from jaxpath._runtime.backend import Array


class FunctionLoss(Loss):
    """`function(y, eta)`. Nothing is known of it, so fits are certified by their KKT residual."""

    function: Callable[[Array, Array], Array]

    def value(self, y: Array, eta: Array) -> Array:
        return self.function(y, eta)

    def as_quadratic(self) -> Loss:
        return (ConvexQuadraticFunction if self.convex else QuadraticFunction)(self.function)


class ConvexFunction(FunctionLoss):
    convex: ClassVar[bool] = True


class QuadraticFunction(FunctionLoss):
    """One that has been found to be a parabola in each row."""

    quadratic: ClassVar[bool] = True


class ConvexQuadraticFunction(QuadraticFunction):
    convex: ClassVar[bool] = True


def convex(function: Callable[[Array, Array], Array]) -> Loss:
    """Mark `function(y, eta)` as convex in eta, so that its fits have a duality gap.

    It works as a decorator, and the result can still be called. A fit that finds the function
    curving down raises a ValueError.

    Returns:
        A `Loss`.

    Example:
        ```python
        @jp.convex
        def log_cosh(y, eta):
            return jnp.logaddexp(y - eta, eta - y)

        path = jp.fit_path(X, y, loss=log_cosh, n_lambdas=4)
        ```
    """
    if isinstance(function, Loss):
        if function.is_convex:
            return function
        raise TypeError(f"To mark {type(function).__name__} as convex, set convex = True in it.")
    if not callable(function) or isinstance(function, type):
        raise TypeError(f"convex takes a function of y and eta, not {function!r}.")
    return ConvexFunction(function)
