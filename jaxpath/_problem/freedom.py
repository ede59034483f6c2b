"""Degrees of freedom along a path: exact where that is cheap beside the fit, else estimated."""

import bisect
from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from jaxpath._linalg.groups import Groups
from jaxpath._linalg.splines import evenly_spaced, sample_smooth
from jaxpath._problem.coefficients import Coefficients
from jaxpath._problem.hat_trace import Face, hat_traces, narrowed, possible, smooth_traces
from jaxpath._problem.metrics import metric_at
from jaxpath._problem.probed_trace import probed_traces, suits_probes
from jaxpath._problem.problem import Problem
from jaxpath._problem.ridge_spectrum import ridge_traces
from jaxpath._runtime.backend import (
    Array,
    cond,
    constant,
    epsilon,
    namespace,
    on_host,
    put,
    row_dot,
    spaced_among,
    surely,
)
from jaxpath._runtime.chunks import map_rows
from jaxpath._runtime.derivatives import with_derivative_of

_ANCHORS = 6  # the exact points of a large path; the estimates then err by a few per cent
_COUPLED_ENTRY = 150.0  # operations that take as long as one entry of a product with Cox's Hessian


class _Effort(NamedTuple):
    entries: float  # of an X whose path is exact throughout,
    operations: float  # if that needs no more than this
    cheap: float  # what an anchor should cost, unless a pass over X for each lambda costs more
    dear: float  # and what it may cost, if too few are cheap
    side: int  # of the largest matrix to factor


_SPARSE = _Effort(1e5, 3e8, 2e8, 1e10, 1500)  # such a fit works on its support, and is quick
_SMOOTH = _Effort(np.inf, 2e10, np.inf, np.inf, 4096)


def count_freedom(problem: Problem, coef: Coefficients, counted: Array) -> Array:
    """How many of the `counted` coefficients the data can tell apart."""
    xp, m, count = namespace(counted), problem.design.responses, counted.sum(axis=1)
    if problem.fit.loss.free_levels(m) < m:
        # A feature that has a coefficient for every class can shift them all, and change nothing.
        features = Groups.of(coef.restrict(np.arange(coef.width)) // m)
        count -= (features.sum(1 * counted) == m).sum(axis=1)
    return xp.minimum(count, _dimension(problem))


def ridge_freedom(problem: Problem, lambdas: Array, coef: Array, intercept: Array) -> Array:
    """For a quadratic loss without bounds."""
    block = problem.block
    k = block.design.shape[1]
    if (_side(block, k) if block.has_diagonal_metric else k) > _SMOOTH.side:
        return np.nan * lambdas
    traces = ridge_traces(*constant((problem, lambdas)))
    if on_host(traces):
        return traces

    @jax.checkpoint  # so that a derivative of anything else pays nothing for it
    def alone(point: tuple[Array, Array, Array]) -> Array:
        lam, coef, intercept = (part[None] for part in point)
        face = Face.of(problem, lam, coef, _curvature(problem, coef, intercept))
        return hat_traces(problem, face, coef, intercept)[0]

    # Eigenvalues that tie, as the zeros do, have no derivatives.
    return with_derivative_of(traces, lax.map(alone, (lambdas, coef, intercept)))


def smooth_freedom(problem: Problem, lambdas: Array, coef: Array, intercept: Array) -> Array:
    """For any penalty that is smooth on its support."""
    if possible(coef != 0).sum(axis=1).max() > _SMOOTH.side:
        return np.nan * lambdas
    return smooth_traces(problem, lambdas, coef, intercept)


def support_freedom(
    problem: Problem,
    lambdas: Array,
    stored: Coefficients,
    intercept: Array,
    *,
    smooth: bool,
    tol: Array | None,
) -> Array:
    """For terms that have a `stiffness`. `smooth` says that they make no zeros.

    `tol` is given if the points are known to solve their lambdas that closely.
    """
    whole, coef, columns = problem, stored.values, stored.restrict(np.arange(stored.width))
    used = possible(coef != 0).any(axis=0) | smooth
    if not used.any():
        return 0 * lambdas
    if used.sum() < stored.width:
        problem, coef = narrowed(problem, columns[used]), coef[:, used]
    face = Face.of(problem, lambdas, coef, _curvature(problem, coef, intercept))
    active, effort = possible(face.moving).sum(axis=1), _SMOOTH if smooth else _SPARSE
    own = _affordable_points(whole, active, effort)
    if not len(own) and smooth:
        return np.nan * lambdas

    def traces(points: Array, most: int | None = None) -> Array:
        return hat_traces(problem, face.pick(points), coef[points], intercept[points], most)

    def estimate(points: Array, most: int | None = None) -> Array:
        return _estimate(problem, face, coef, points, traces(points, most) if len(points) else None)

    if len(own) < len(lambdas):
        if smooth and suits_probes(problem, face, _operations(problem, active).max()):
            guesses = _estimate(problem, face, coef, own, None)[own]
            etas = problem.predictor(coef[own], intercept[own])
            probed = probed_traces(problem, face.pick(own), etas, guesses)
            if np.isfinite(probed).all():
                return _estimate(problem, face, coef, own, np.minimum(probed, _dimension(problem)))
        most, count = _cheap_support(whole, effort, len(lambdas)), face.moving.sum(axis=1)
        if most >= active.max() or len(lambdas) < _ANCHORS:
            return estimate(own)
        cheap = (count > 0) & (count <= most)
        return cond(
            cheap.sum() >= _ANCHORS,
            lambda: estimate(spaced_among(cheap, _ANCHORS), most),
            lambda: estimate(own),
        )
    dear = smooth and _operations(whole, active).sum() > _SPARSE.operations
    if dear and tol is not None and _is_one_curve(problem, face, lambdas):
        # The coefficients themselves are only right to about the root of `tol`.
        return np.exp(sample_smooth(lambda at: np.log(traces(at)), -np.log(lambdas), tol**0.5))
    return traces(own)


def _is_one_curve(problem: Problem, face: Face, lambdas: Array) -> bool:
    """Whether the trace is known to be a smooth function of the logarithm of lambda."""
    falling = surely(lambdas[1:] < lambdas[:-1]) and surely(lambdas > 0)
    return (
        falling and not problem.fit.loss.curves_abruptly and surely(face.moving == face.moving[0])
    )


def _operations(problem: Problem, active: Array) -> Array:
    """For the exact trace at each point."""
    side = _side(problem, active)
    n, coupled = problem.design.shape[0], problem.fit.loss.hessian_coupling == "rows"
    return side**2.0 * (3 * side + np.maximum(active, n)) + coupled * _COUPLED_ENTRY * n * side


def _affordable_points(problem: Problem, active: np.ndarray, effort: _Effort) -> np.ndarray:
    (n, k), side, cost = problem.design.shape, _side(problem, active), _operations(problem, active)
    if n * k <= effort.entries and cost.sum() <= effort.operations:
        return np.arange(len(active))
    allowed = (active > 0) & (side <= effort.side) & (cost <= max(effort.dear, len(active) * n * k))
    return evenly_spaced(np.flatnonzero(allowed), _ANCHORS)


def _cheap_support(problem: Problem, effort: _Effort, points: int) -> int:
    """The most non-zeros of a cheap anchor."""
    n, k = problem.design.shape

    def is_dear(size: int) -> bool:
        beyond = _operations(problem, size) > max(effort.cheap, points * n * k)
        return bool(beyond or _side(problem, size) > effort.side)

    return bisect.bisect_left(range(1, k + 1), True, key=is_dear)


def _estimate(problem: Problem, face: Face, coef: Array, own: Array, exact: Array | None) -> Array:
    """The trace for independent random columns, with its shrinkage tuned to the `exact` ones.

    Flat directions count one each. If there are m others in the n rows that those leave, their
    trace x solves (m - x) (n - x) = g x, where g is the rows times the bend of P over that of H.
    """
    xp, tiny = namespace(coef), epsilon(coef) ** 0.5
    rows, soft = xp.asarray(_dimension(problem), coef.dtype), face.bend > 0
    m = soft.sum(axis=1).astype(coef.dtype)
    kept = row_dot(soft * face.size, 1 / (face.size + face.bend))
    if face.ray is not None:  # a group is flat along itself
        rays = row_dot(face.weight * face.ray, face.ray / xp.where(soft, face.bend, 1))
        m, kept = m - rays, kept * (1 - rays / xp.maximum(m, 1))
    flat = xp.minimum(face.moving.sum(axis=1) - m, rows)
    n, g = rows - flat, rows * xp.maximum(m - kept, 0) / xp.where(kept > 0, kept, 1)
    if exact is not None:
        x = exact - flat[own]
        known = (x > tiny) & (x < xp.minimum(m[own], n[own]) - tiny) & (g[own] > 0)
        ratio = (m[own] - x) * (n[own] - x) / xp.where(known, x * g[own], 1)
        hats = (_hats(own, len(coef), coef.dtype) + tiny) * known[:, None]
        total = xp.where(known.any(), hats.sum(axis=0), 1)
        g = g * xp.exp(xp.log(xp.where(known, ratio, 1)) @ hats / total)
    root = xp.sqrt((m - n) ** 2 + g * (2 * (m + n) + g) + tiny**2)
    trace = flat + 2 * m * n / (m + n + g + root)
    return trace if exact is None else put(trace, own, exact)


def _side(problem: Problem, columns: Array) -> Array:
    return np.minimum(columns, problem.design.shape[0])


def _dimension(problem: Problem) -> Array:
    """Of the linear predictors that the loss can tell apart, beyond the intercepts."""
    loss, m = problem.fit.loss, problem.design.responses
    rows = (problem.fit.weights > 0).sum() - (problem.intercept or loss.ignores_level)
    return rows * loss.free_levels(m)


def _curvature(problem: Problem, coef: Array, intercept: Array) -> Array:
    """For each point, about the second derivative of a row's loss."""
    xp, points = namespace(coef), len(coef)
    own = evenly_spaced(np.arange(points), 1 if problem.fit.loss.quadratic else 2 * _ANCHORS)

    def typical(eta: Array) -> Array:
        # Uneven rows tell less than their mean suggests, so it is the mean of the roots.
        each = abs(metric_at(problem.fit, eta).diagonal) * problem.fit.weights_like(eta)
        roots = xp.where(each > 0, xp.sqrt(xp.where(each > 0, each, 1)), 0)
        return (roots.sum() / problem.design.responses) ** 2

    totals = map_rows(typical, problem.predictor(coef[own], intercept[own]))
    return xp.where(totals > 0, totals, 1) @ _hats(own, points, coef.dtype)


def _hats(own: Array, points: int, kind: np.dtype) -> Array:
    """The weight of each of the `own` points in a linear interpolation at every point."""
    xp = namespace(own)
    passed = (xp.arange(points) - own[:-1, None]).astype(kind) / xp.diff(own)[:, None].astype(kind)
    ones = xp.ones((1, points), kind)
    return -xp.diff(xp.concat([ones, passed.clip(0, 1), 0 * ones]), axis=0)
