"""A user's plain smooth function as a penalty."""

from collections.abc import Callable
from typing import Any, ClassVar

from jaxpath._penalties.base import Penalty
from jaxpath._runtime.backend import Array


class FunctionPenalty(Penalty):
    function: Callable[[Any], Array]

    smooth: ClassVar[bool] = True

    def value(self, beta: Any) -> Array:
        return self.function(beta)
