"""Each row's linear predictor without that row, by one Newton step on the support."""

from collections.abc import Iterator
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
    if problem.fit.loss.quadratic and problem.terms.is_lasso:
        reach = _Projection(problem, curvature[0]).reach(faces.moving)
    else:
        groups = problem.terms.stiffness(coef[:1]).groups
        labels = np.arange(coef.shape[1]) if groups is None else groups.index
        reach = np.array(
            [_reach(problem, w, faces.pick(i), labels) for i, w in enumerate(curvature)]
        )
    reach += problem.intercept / curvature.sum(axis=1, keepdims=True)
    leverage = reach * curvature
    return eta - reach * residual / np.maximum(1 - leverage, epsilon(eta)), leverage


@kernel
def _derivatives(fit: DataFit, eta: Array) -> tuple[Array, Array]:
    return fit.total_and_residual(eta)[1], fit.positive(abs(fit.curvature(eta)))


def _reach(problem: Problem, weights: Array, face: Face, labels: Array) -> Array:
    """z' inv(H + lambda P'') z for each centred row z."""
    design, columns = cast(Design, problem.design), np.flatnonzero(face.moving)
    if not len(columns):
        return 0 * weights
    if len(columns) < len(labels):
        design, face, labels = design.take(columns), face.pick(columns), labels[columns]
    if len(columns) > len(weights):
        return reach_by_rows(problem, design, weights, face, labels)
    hessian = build_hessian(design, Diagonal(weights), intercept=problem.intercept, as_gram=True)
    root = inverse_root(with_penalty(hessian.gram, face, labels)[1])
    return sum(
        np.einsum("ij,ij->j", rows, rows) for _, rows in _centred_times(design, hessian, root)
    )


def _centred_times(design: Design, hessian: Hessian, coef: Array) -> Iterator[tuple[slice, Array]]:
    """The centred design times each row of `coef`, a block of them at a time."""
    step = max(_BLOCK_ENTRIES // design.shape[0], 1)
    for block in (slice(start, start + step) for start in range(0, len(coef), step)):
        yield block, design.times(coef[block], hessian.intercept_step(0, coef[block]))


class _Projection:
    """For least squares with the lasso: a basis of the support, kept as columns come and go."""

    def __init__(self, problem: Problem, weights: Array) -> None:
        self._design = cast(Design, problem.design)
        self._hessian = build_hessian(
            self._design, Diagonal(weights), intercept=problem.intercept, as_gram=True
        )
        self._basis = np.zeros((0, problem.design.shape[1]))  # orthonormal in H
        self._columns: set[int] = set()

    def reach(self, supports: Array) -> Array:
        """(K, n). Each vector that joins or leaves the basis adds or takes away its square."""
        vectors, counts = [], []
        for point, support in enumerate(supports):
            wanted, onward = (
                set(np.flatnonzero(support).tolist()),
                np.arange(len(supports)) >= point,
            )
            leaving, entering = self._columns - wanted, sorted(wanted - self._columns)
            vectors += [*map(self._remove, leaving), *map(self._add, entering)]
            counts += len(leaving) * [-1.0 * onward] + len(entering) * [1.0 * onward]
        reach = np.zeros((len(supports), self._design.shape[0]))
        for block, rows in _centred_times(self._design, self._hessian, np.array(vectors)):
            reach += np.transpose(counts[block]) @ np.square(rows, out=rows)
        return reach

    def _add(self, column: int) -> Array:
        gram = self._hessian.gram
        vector = -(self._basis @ gram[column]) @ self._basis
        vector[column] += 1
        vector -= (self._basis @ (gram @ vector)) @ self._basis  # removes the rounding of the first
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
