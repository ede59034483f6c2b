"""Each row's linear predictor without that row, by one Newton step on the support."""

from typing import cast

import numpy as np

from jaxpath._design.design import Design
from jaxpath._design.hessian import Hessian, build_hessian
from jaxpath._linalg.cholesky import inverse_root
from jaxpath._problem.datafit import DataFit
from jaxpath._problem.hat_trace import Face, reach_by_rows, with_penalty
from jaxpath._problem.metrics import Diagonal
from jaxpath._problem.problem import Problem
from jaxpath._runtime.backend import Array, epsilon, in_chunks
from jaxpath._runtime.compiling import kernel

_POINTS_AT_ONCE = 20
_BLOCK_ENTRIES = 1 << 20  # of the rows that are made dense at a time


def leave_one_out(
    problem: Problem, lambdas: Array, coef: Array, intercept: Array
) -> tuple[Array, Array]:
    """On the host: (K, n) linear predictors, and the leverages that they rest on."""
    eta = problem.predictor(coef, intercept)
    residual, curvature = in_chunks(
        lambda eta: _derivatives(problem.fit, eta), eta, _POINTS_AT_ONCE
    )
    faces = Face.of(problem, lambdas, coef, curvature.sum(axis=1))
    groups = problem.terms.stiffness(coef[:1]).groups
    labels = np.arange(coef.shape[1]) if groups is None else groups.index
    projects = problem.fit.loss.quadratic and problem.terms.is_lasso
    projection = _Projection(problem, curvature[0]) if projects else None
    reach = np.zeros_like(eta)
    for point, weights in enumerate(curvature):
        columns = np.flatnonzero(faces.moving[point])
        face = faces.pick(point).pick(columns)
        if projection is not None:
            reach[point] = projection.onto(columns)
        elif len(columns):
            design = cast(Design, problem.design.take(columns))
            by = reach_by_rows if len(columns) > len(weights) else _reach_by_columns
            reach[point] = by(problem, design, weights, face, labels[columns])
    reach += problem.intercept / curvature.sum(axis=1, keepdims=True)
    leverage = reach * curvature
    return eta - reach * residual / np.maximum(1 - leverage, epsilon(eta)), leverage


@kernel
def _derivatives(fit: DataFit, eta: Array) -> tuple[Array, Array]:
    return fit.total_and_residual(eta)[1], fit.positive(abs(fit.curvature(eta)))


def _reach_by_columns(
    problem: Problem, design: Design, weights: Array, face: Face, labels: Array
) -> Array:
    """z' inv(H + lambda P'') z for each centred row z."""
    hessian = build_hessian(design, Diagonal(weights), intercept=problem.intercept, as_gram=True)
    root = inverse_root(with_penalty(hessian.gram, face, labels)[1])
    step, reach = max(_BLOCK_ENTRIES // len(weights), 1), np.zeros(len(weights))
    for start in range(0, len(root), step):
        rows = _centred_times(design, hessian, root[start : start + step])
        reach += np.einsum("ij,ij->j", rows, rows)
    return reach


def _centred_times(design: Design, hessian: Hessian, coef: Array) -> Array:
    return design.times(coef, hessian.intercept_step(0, coef))


class _Projection:
    """For least squares with the lasso: a basis of the support, kept as columns come and go."""

    def __init__(self, problem: Problem, weights: Array) -> None:
        self._design = cast(Design, problem.design)
        self._hessian = build_hessian(
            self._design, Diagonal(weights), intercept=problem.intercept, as_gram=True
        )
        self._basis = np.zeros((0, problem.design.shape[1]))  # orthonormal in H
        self._columns: set[int] = set()
        self._reach = 0 * weights

    def onto(self, columns: Array) -> Array:
        wanted = set(columns.tolist())
        leaving, entering = self._columns - wanted, sorted(wanted - self._columns)
        changes = [*map(self._remove, leaving), *map(self._add, entering)]
        signs = len(leaving) * [-1] + len(entering) * [1]
        if changes:
            rows = _centred_times(self._design, self._hessian, np.array(changes))
            self._reach = self._reach + np.array(signs) @ rows**2
        return self._reach

    def _add(self, column: int) -> Array:
        gram, vector = self._hessian.gram, 1.0 * (np.arange(self._basis.shape[1]) == column)
        for _ in range(2):  # the second pass removes the rounding of the first
            vector -= (self._basis @ (gram @ vector)) @ self._basis
        energy = vector @ gram @ vector
        if energy <= epsilon(gram) ** 0.75 * gram[column, column]:  # the others span it
            return 0 * vector
        self._basis = np.vstack([self._basis, vector / energy**0.5])
        self._columns.add(column)
        return self._basis[-1]

    def _remove(self, column: int) -> Array:
        """A reflection gathers the column into the last vector, which is dropped."""
        normal = self._basis[:, column].copy()
        normal[-1] += np.copysign(np.linalg.norm(normal), normal[-1])
        turned = self._basis - np.outer(normal, 2 / (normal @ normal) * (normal @ self._basis))
        self._basis = turned[:-1]
        self._columns.remove(column)
        return turned[-1]
