"""The degree of a function as a polynomial, read from its jaxpr."""

import math
from collections.abc import Sequence
from typing import Any

from jax.extend.core import Literal

_LINEAR = frozenset(
    ("add", "sub", "neg", "copy", "reshape", "squeeze", "broadcast_in_dim", "reduce_sum")
)


def degrees(jaxpr: Any, given: Sequence[float]) -> list[float]:
    """Of each output, given those of the inputs; infinite for what is no polynomial."""
    known = dict(zip(jaxpr.invars, given, strict=True))

    def read(variable: Any) -> float:
        return 0 if isinstance(variable, Literal) else known.get(variable, 0)

    for equation in jaxpr.eqns:
        inputs = [read(variable) for variable in equation.invars]
        if equation.primitive.name in ("jit", "pjit"):
            outputs = degrees(equation.params["jaxpr"].jaxpr, inputs)
        else:
            outputs = len(equation.outvars) * [_degree(equation, inputs) if any(inputs) else 0]
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _degree(equation: Any, inputs: list[float]) -> float:
    name, last = equation.primitive.name, equation.invars[-1]
    if name in _LINEAR or (name == "div" and not inputs[1]):
        return max(inputs)
    if name == "mul":
        return sum(inputs)
    two = name == "pow" and isinstance(last, Literal) and last.val == 2
    if two or name == "square" or (name == "integer_pow" and equation.params["y"] == 2):
        return 2 * inputs[0]
    return math.inf
