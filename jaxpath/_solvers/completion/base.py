"""What the solvers of matrix completion return."""

from typing import NamedTuple

from jaxpath._problem.assess import Summary
from jaxpath._runtime.backend import Array


class Completion(NamedTuple):
    """Point k is the sum over s of weights[k, s] times the outer product of left[s], right[s]."""

    lambdas: Array
    weights: Array  # (K, S)
    left: Array  # (S, rows)
    right: Array  # (S, columns)
    size: Array  # the trace norm
    rank: Array
    summary: Summary
    details: dict[str, Array]
