"""Each row's linear predictor without that row, by one Newton step on the support."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from jaxpath._design.design import Design
from jaxpath._design.hessian import Hessian, build_hessian
from jaxpath._linalg.cholesky import inverse_root
from jaxpath._linalg.factor import Factor
from jaxpath._problem.datafit import DataFit
from jaxpath._problem.hat_trace import Face, reach_by_rows, with_penalty
from jaxpath._problem.metrics import Diagonal
from jaxpath._problem.problem import Problem
from jaxpath._runtime.backend import WINDOW, Array, epsilon
from jaxpath._runtime.chunks import in_chunks
from jaxpath._runtime.compiling import kernel

_BLOCK_ENTRIES = 1 << 20  # of the rows that are made dense at a time


def leave_one_out(
    problem: Problem, lambdas: Array, coef: Array, intercept: Array
) -> tuple[Array, Array]:
    """On the host: (K, n) linear predictors, and the leverages that they rest on."""
    eta = problem.predictor(coef, intercept)
    residual, curvature = in_chunks(lambda eta: _derivatives(problem.fit, eta), eta, WINDOW)
    faces = Face.of(problem, lambdas, coef, curvature.sum(axis=1))
    if problem.fit.loss.quadratic and problem.terms.is_lasso:
        reach = _projected_reach(problem, curvature[0], faces.moving)
    else:
        groups = problem.terms.grouping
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
        return reach_by_rows(problem, design, Diagonal(weights), face, labels)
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


def _projected_reach(problem: Problem, weights: Array, supports: Array) -> Array:
    """For least squares with the lasso: each column that joins or leaves adds or takes a square."""
    design = cast(Design, problem.design)
    hessian = build_hessian(design, Diagonal(weights), intercept=problem.intercept, as_gram=True)
    factor, vectors, counts = Factor.empty(1, hessian.root), [], []
    for point, support in enumerate(supports):
        onward, active = 1.0 * (np.arange(len(supports)) >= point), factor.slots >= 0
        for column in np.flatnonzero(active & ~support):
            vectors.append(factor.own_part(column))
            counts.append(-onward)
            factor = factor.remove(column, np.True_)
        for column in np.flatnonzero(support & ~active):
            factor, added = factor.add(column, hessian.gram[column].take, hessian.root, True)
            if added:
                vectors.append(factor.own_part(column))
                counts.append(onward)
    reach = np.zeros((len(supports), design.shape[0]))
    for block, rows in _centred_times(design, hessian, np.array(vectors)):
        reach += np.transpose(counts[block]) @ np.square(rows, out=rows)
    return reach
