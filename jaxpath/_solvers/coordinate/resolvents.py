"""Two ways to solve with I + H, one for each shape of working set.

Coefficients are in units in which the springs of `splitting` are 1. Each form's `correction(r, d)`
is inv(I + H) (r - H d): the Newton step from d, for a pull of r at zero.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxpath._design.hessian import Hessian, Metric
from jaxpath._design.stacked import join_responses, split_responses
from jaxpath._linalg.cholesky import inverse_root, invert_positive, lower_times
from jaxpath._problem.problem import Problem
from jaxpath._runtime.backend import Array, namespace, put
from jaxpath._runtime.compiling import favours_small_steps

# From this many entries a product with the matrix is most of a step, and single precision halves
# it. Each burst of steps works on the change from a point whose pull is exact, so nothing is lost.
_SINGLE_PRECISION_ENTRIES = 20_000


def precision(entries: int, like: Array) -> np.dtype:
    return np.dtype("float32") if entries >= _SINGLE_PRECISION_ENTRIES else like.dtype


def _plus_identity(matrix: Array) -> Array:
    return put(matrix, np.diag_indices(len(matrix)), matrix.diagonal() + 1)


def _square_root(metric: Metric) -> Array:
    """R, where R'R is all of W. That is singular, so Cholesky's method would fail by rounding."""
    xp, like = namespace(metric.diagonal), metric.diagonal
    values, vectors = xp.linalg.eigh(metric.times(xp.eye(len(like), dtype=like.dtype)))
    return (vectors * xp.sqrt(xp.maximum(values, 0))).T


class Inverse(NamedTuple):
    """From the Gram matrix."""

    matrix: Array  # (k, k)

    @staticmethod
    def of(hessian: Hessian, unit: Array) -> "Inverse":
        scaled = hessian.gram * unit
        scaled *= unit[:, None]
        scaled = scaled.astype(precision(scaled.size, unit))
        return Inverse(invert_positive(_plus_identity(scaled), by_panels=favours_small_steps(unit)))

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype

    def correction(self, pull: Array, step: Array) -> Array:
        return (pull + step) @ self.matrix - step


class Woodbury(NamedTuple):
    """For more columns than rows: the inverse is I - G'G, where G has a row for each of X's."""

    factor: Array  # (n, k) G

    @staticmethod
    def of(problem: Problem, hessian: Hessian, unit: Array) -> "Woodbury":
        design: Any = problem.design
        kind = precision(math.prod(design.shape), unit)
        weights, means = hessian.metric.diagonal, hessian.inverse_total @ hessian.coupling
        if problem.has_diagonal_metric:
            total = weights.sum()
            root = design.toarray(means, unit * total**0.5).astype(kind)
            root *= ((weights / total) ** 0.5).astype(kind)[:, None]
        else:
            rows = _square_root(hessian.metric)
            root = ((design.correlate(rows) - design.totals(rows) @ means) * unit).astype(kind)
        lower = inverse_root(_plus_identity(root @ root.T), by_panels=favours_small_steps(unit))
        return Woodbury(lower_times(lower, root))

    @property
    def dtype(self) -> np.dtype:
        return self.factor.dtype

    def correction(self, pull: Array, step: Array) -> Array:
        return pull - (self.factor @ (pull + step).T).T @ self.factor


class ByResponse(NamedTuple):
    """Responses that have the same Hessian and springs solve with one matrix, as further rows."""

    block: Inverse | Woodbury

    @property
    def dtype(self) -> np.dtype:
        return self.block.dtype

    def correction(self, pull: Array, step: Array) -> Array:
        m = step.shape[1] // self.block[0].shape[1]  # each form is one matrix, with k columns
        rows = self.block.correction(split_responses(pull, m), split_responses(step, m))
        return join_responses(rows, m)


Resolvent: TypeAlias = Inverse | Woodbury | ByResponse
