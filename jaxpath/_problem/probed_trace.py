"""The trace of `hat_trace` from products with X alone, by Hutchinson's (1990) random signs.

For a diagonal B = lambda P'' with root R, it is the mean over signs z of z'z - z'R inv(H + B) R z.
One z has a variance of at most twice the trace, and usually under half of that.
"""

import math

import numpy as np

from jaxpath._design.hessian import build_hessian
from jaxpath._linalg.conjugate_gradients import conjugate_gradients
from jaxpath._problem.hat_trace import Face
from jaxpath._problem.metrics import metric_at
from jaxpath._problem.problem import Problem
from jaxpath._runtime.backend import surely

_ERROR, _SHARE = 0.8, 0.015  # the standard error that is allowed, or its share of a large trace
_OF_ERROR = 0.3  # that a solve may add
_FIRST_PROBES = 4  # which show how many are needed
# What a point costs, in the operations of a factorisation, for each of these of X.
_PER_ENTRY, _PER_ROW_OR_COLUMN = 3000, 250_000


def suits_probes(problem: Problem, face: Face, exact_cost: float) -> bool:
    """Whether they cost less. The penalty must have no groups, and bend wherever it moves."""
    cost = _PER_ENTRY * problem.design.stored + _PER_ROW_OR_COLUMN * sum(problem.design.shape)
    return exact_cost > cost and face.ray is None and surely((face.bend > 0) == face.moving)


def probed_traces(
    problem: Problem, face: Face, etas: np.ndarray, guesses: np.ndarray
) -> np.ndarray:
    """On the host, with the same signs each time. NaN where a solve fails."""
    points = enumerate(zip(etas, guesses, strict=True))
    return np.array([_probe(problem, face.pick(index), *rest) for index, rest in points])


def _probe(problem: Problem, face: Face, eta: np.ndarray, guess: float) -> float:
    design, moving, bend = problem.design, face.moving, face.bend
    metric = metric_at(problem.fit, eta)
    hessian = build_hessian(design, metric, intercept=problem.intercept, as_gram=False)
    diagonal, rng = hessian.diagonal + bend, np.random.default_rng(0)
    # A solve misses by at most the energy of its residual over the least of these.
    shares = (bend / diagonal)[moving]
    steadiness = shares.min(initial=1) / shares.sum()

    def times(steps: np.ndarray) -> np.ndarray:
        return hessian.times(design, steps) + bend * steps

    traces: list[float] = []
    trace, count = guess, _FIRST_PROBES
    while count > 0:
        right = rng.choice([-1, 1], (count, len(bend))) * bend**0.5
        left = (_OF_ERROR * _allowed(trace) * steadiness) ** 0.5
        solved, reached = conjugate_gradients(times, diagonal, right, moving, left)
        if not reached.all():
            return np.nan
        traces.extend(moving.sum() - np.vecdot(right, solved))
        trace = max(sum(traces) / len(traces), 0)
        count = math.ceil(trace / _allowed(trace) ** 2) - len(traces)
    return trace


def _allowed(trace: float) -> float:
    return max(_ERROR, _SHARE * trace)
