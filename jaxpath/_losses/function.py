"""A user's plain function as a loss."""

from collections.abc import Callable

from jaxpath._linalg.backend import Array
from jaxpath._losses.base import Loss


class FunctionLoss(Loss):
    """`function(y, eta)`. It has no conjugate, so its fits are certified by their KKT residual."""

    function: Callable[[Array, Array], Array]

    def value(self, y: Array, eta: Array) -> Array:
        return self.function(y, eta)
