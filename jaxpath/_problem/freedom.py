"""Effective degrees of freedom where shrinkage is smooth: the trace of the hat matrix."""

import jax

from jaxpath._linalg.backend import Array, epsilon, map_rows, namespace, on_host
from jaxpath._linalg.compiling import kernel
from jaxpath._linalg.design import Design
from jaxpath._linalg.hessian import build_hessian
from jaxpath._problem.coordinate_terms import CoordinateTerms
from jaxpath._problem.metrics import Diagonal, metric_at
from jaxpath._problem.problem import Problem
from jaxpath._problem.terms import Terms

_MAX_SIDE = 4096  # of the matrix that is decomposed; beyond it the answer is NaN
_OPERATIONS = 2e10  # for a whole path
_MIN_SPECTRA = 4


def smooth_freedom(
    problem: Problem, lambdas: Array, coef: Array, intercept: Array, *, bounded: bool
) -> Array:
    """The trace at each point of a path, leaving out the intercept and coefficients at a bound.

    One spectrum serves a quadratic loss without bounds. Otherwise each point has its own, unless
    that is too costly: then evenly spaced points do, and the rest blend their two neighbours'.
    """
    xp, points = namespace(lambdas), len(lambdas)
    small, large = sorted(problem.design.shape)
    by_rows = isinstance(problem.design, Design) and problem.fit.loss._coupling == "none"
    small = small if by_rows else problem.design.shape[1]
    if small > _MAX_SIDE:
        return xp.full_like(lambdas, xp.nan)
    if not isinstance(problem.terms, CoordinateTerms):
        if problem.design.shape[1] > _MAX_SIDE:
            return xp.full_like(lambdas, xp.nan)
        return map_rows(lambda point: _general_trace(problem, *point), (lambdas, coef, intercept))
    affordable = max(_MIN_SPECTRA, int(_OPERATIONS / (small**2 * (large + 10 * small))))
    count = 1 if problem.fit.loss.quadratic and not bounded else min(points, affordable)
    own = xp.round(xp.linspace(0, points - 1, count)).astype(int)
    free, spectra = map_rows(lambda point: _spectrum(problem, *point), (coef[own], intercept[own]))

    def trace(which: Array) -> Array:
        values = spectra[which]
        return free[which] + xp.where(values > 0, values / (values + lambdas[:, None]), 0).sum(
            axis=1
        )

    place = xp.interp(xp.arange(points), own, xp.arange(count))
    before, share = xp.floor(place).astype(int), (place % 1).astype(lambdas.dtype)
    return (1 - share) * trace(before) + share * trace(xp.minimum(before + 1, count - 1))


def _general_trace(problem: Problem, lam: Array, coef: Array, intercept: Array) -> Array:
    metric = metric_at(problem.fit, problem.predictor(coef, intercept))
    gram = build_hessian(problem.design, metric, intercept=problem.intercept, as_gram=True).gram
    values, vectors = _eigen(gram + lam * _penalty_hessian(problem.terms, coef))
    return (
        namespace(coef)
        .where(values > 0, (vectors * (gram @ vectors)).sum(axis=0) / values, 0)
        .sum()
    )


@kernel
def _penalty_hessian(terms: Terms, coef: Array) -> Array:
    return jax.hessian(terms.value)(coef)


def _spectrum(problem: Problem, coef: Array, intercept: Array) -> tuple[Array, Array]:
    """The rank of the free columns, and the eigenvalues of what they leave of the others."""
    design, terms, xp = problem.design, problem.terms, namespace(coef)
    metric = metric_at(problem.fit, problem.predictor(coef, intercept))
    weights = metric.diagonal
    inside = (terms.lower < coef) & (coef < terms.upper)
    free = inside & (terms.l2 == 0)
    softness = xp.where(inside & ~free, 1 / terms.l2, 0)
    any_free = not on_host(free) or free.any()
    rank = xp.zeros((), coef.dtype)
    if design.shape[1] <= design.shape[0] or not (
        isinstance(design, Design) and isinstance(metric, Diagonal)
    ):
        hessian = build_hessian(design, metric, intercept=problem.intercept, as_gram=True)
        gram = hessian.gram
        if any_free:
            unit = free / xp.sqrt(hessian.diagonal)
            values, vectors = _eigen(gram * unit * unit[:, None])
            spanned = (gram * unit) @ vectors * xp.where(values > 0, values**-0.5, 0)
            gram, rank = gram - spanned @ spanned.T, rank + (values > 0).sum()
        matrix = gram * xp.sqrt(softness) * xp.sqrt(softness)[:, None]
    else:
        root = xp.sqrt(weights)
        keep = xp.diag(root) - problem.intercept * xp.outer(root, weights / weights.sum())
        if any_free:
            unit = xp.where(free & (design.norm > 0), design.norm**-2, 0)
            values, vectors = _eigen(keep @ design.row_gram(unit) @ keep.T)
            keep, rank = (vectors * (values == 0)).T @ keep, rank + (values > 0).sum()
        matrix = keep @ design.row_gram(softness) @ keep.T
    return rank, _without_noise(xp.linalg.eigvalsh(matrix))


def _eigen(matrix: Array) -> tuple[Array, Array]:
    values, vectors = namespace(matrix).linalg.eigh(matrix)
    return _without_noise(values), vectors


def _without_noise(values: Array) -> Array:
    floor = 8 * len(values) ** 0.5 * epsilon(values) * values.max()
    return namespace(values).where(values > floor, values, 0)
