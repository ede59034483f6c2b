"""Approximate solves with the Hessian on the support, at every lambda of a path at once.

A window of lambdas shares one `tableau`, at the support of its middle point. Each lambda then
factors only the small block in which its own support differs. For the lasso with a quadratic loss,
that is exact. A `Rescaling` then allows for the penalty's curvature at that lambda.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import linalg

from jaxpath._design.hessian import Hessian, Metric, build_hessian
from jaxpath._linalg.cholesky import inverse_root
from jaxpath._problem.metrics import shared_metric
from jaxpath._problem.problem import Problem
from jaxpath._problem.rescaling import Rescaling
from jaxpath._runtime.backend import Array, cross, epsilon, largest, select_rows
from jaxpath._runtime.compiling import favours_small_steps

_WINDOWS = 6
_TABLEAU_ENTRIES = 1 << 25  # for all windows together
_LEAST_BLOCK = 32


class _Factors(NamedTuple):
    """For one window, with c of the k columns."""

    columns: Array  # those most worth factoring
    hessian: Hessian  # on them
    diagonal: Array  # (k,) for the columns that no factor covers
    rescaling: Rescaling
    tableau: Array  # (c, c)
    base: Array  # (c,) the columns that are active in it
    index: Array  # (B, d) where each support differs from that, and padding
    real: Array  # (B, d) which of those are not padding
    blocks: tuple[Array, Array]  # the LU factors of the tableau there


def constant_hessian(problem: Problem, points: Array) -> Hessian | None:
    """The one at all points, if the loss is quadratic and the `preconditioner` needs all of it."""
    k = problem.design.shape[1]
    if problem.terms.has_ties or not problem.fit.loss.quadratic or _capacity(problem, points) < k:
        return None
    return _curvature(problem, points[:1], k)[1]


def _capacity(problem: Problem, points: Array) -> int:
    (n, k), windows = problem.design.shape, min(len(points), _WINDOWS)
    return min(k, n + max(n // 2, 32), math.isqrt(_TABLEAU_ENTRIES // windows))


def preconditioner(
    problem: Problem,
    lambdas: Array,
    points: Array,
    moving: Array,
    tied: Callable[[Array], Array],
    known: Hessian | None,
) -> Callable[[Array], Array]:
    """`points` and `moving` have the coefficients and then the intercepts of each lambda.

    `tied` projects them on the penalty's ties, and `known` is their `constant_hessian`.
    """
    if problem.terms.has_ties:  # its support may outnumber the rows, and then has no factor
        diagonal = jnp.where(moving, _diagonal(problem, points), 1)
        return lambda residual: tied(tied(residual) / diagonal - residual) + residual
    k, count, capacity = problem.design.shape[1], len(lambdas), _capacity(problem, points)
    size, groups = -(-count // _WINDOWS), problem.terms.grouping
    windows = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
    shared = known and (jnp.arange(k), known, known.root**2)

    def factor(rows: Array) -> _Factors:
        columns, hessian, diagonal = shared or _curvature(problem, points[rows], capacity)
        coef, free = points[rows, :k], moving[rows, :k]
        rescaling = Rescaling.of(problem, lambdas[rows], coef, free, diagonal)
        diagonal = jnp.where(diagonal > 0, diagonal + rescaling.usual, 1)
        # The jitter covers columns that the others span.
        bend = rescaling.usual[columns] + epsilon(points) ** 0.75 * hessian.diagonal
        tableau = _factor(hessian.gram + jnp.diag(bend), free[:, columns])
        return _Factors(columns, hessian._replace(gram=None), diagonal, rescaling, *tableau)

    def divide(factors: _Factors, moving: Array, residual: Array) -> Array:
        columns, hessian, diagonal, rescaling = factors[:4]
        pull, level, inside = residual[:, :k], residual[:, k:], moving[:, columns]

        def with_columns(whole: Array, part: Array) -> Array:
            return part if capacity == k else whole.at[:, columns].set(part)

        reduced = jnp.where(inside, hessian.reduce(pull[:, columns], level), pull[:, columns])
        pull = rescaling.transposed.times(groups, with_columns(pull, reduced))
        plain = jnp.where(moving[:, :k], pull / diagonal, pull)
        step = with_columns(plain, _solve(factors, inside, pull[:, columns], plain[:, columns]))
        step = rescaling.times(groups, step)
        shift = hessian.intercept_step(level, step[:, columns] * inside)
        return jnp.concatenate([step, jnp.where(moving[:, k:], shift, level)], axis=1)

    def approximate(residual: Array) -> Array:
        steps = jax.vmap(divide)(factors, moving[windows], residual[windows])
        return jnp.concatenate(steps)[:count]

    factors = lax.map(factor, windows)
    return approximate


def _factor(gram: Array, inside: Array) -> tuple[Array, Array, Array, Array, tuple[Array, Array]]:
    base, eye = inside[len(inside) // 2], jnp.eye(len(gram), dtype=gram.dtype)
    block = jnp.where(base & base[:, None], gram, eye)
    root = inverse_root(block, by_panels=favours_small_steps(gram))
    sound = jnp.isfinite(root[-1, -1])
    base, root = base & sound, jnp.where(sound, root, eye)
    rows = root @ (jnp.where(base, -eye, gram) * base[:, None])
    tableau = jnp.where(base | base[:, None], 0, gram) - cross(rows, rows)

    differs = (inside != base) & sound
    depth = min(len(gram), max(len(gram) // 4, _LEAST_BLOCK))
    index = lax.top_k(differs.astype(jnp.float32), depth)[1]
    real = jnp.take_along_axis(differs, index, axis=1)
    blocks = tableau[index[:, :, None], index[:, None]]
    blocks = jnp.where(real[:, :, None] & real[:, None], blocks, eye[:depth, :depth])
    blocks, _, order = lax.linalg.lu(blocks)
    sound = abs(jnp.diagonal(blocks, axis1=1, axis2=2)).min(axis=1) > 0
    blocks = select_rows(sound, blocks, eye[:depth, :depth])
    return tableau, base, index, real & sound[:, None], (blocks, order)


def _solve(factors: _Factors, inside: Array, right: Array, fallback: Array) -> Array:
    """Solve on each support. Where one differs in too many places, `fallback` stands in."""
    tableau, base, index, real, (blocks, order) = factors[4:]
    rows = jnp.arange(len(index))[:, None]
    differs = jnp.zeros_like(inside).at[rows, index].set(real)
    covered = inside & (base != differs)
    given = jnp.where(covered & base, right, 0)
    product = given @ tableau
    missing = ((jnp.where(covered, right, 0) - product)[rows, index] * real)[rows, order, None]
    missing = linalg.solve_triangular(blocks, missing, lower=True, unit_diagonal=True)
    missing = linalg.solve_triangular(blocks, missing)[..., 0] * real
    missing = jnp.zeros_like(right).at[rows, index].set(missing)
    return jnp.where(covered, jnp.where(base, -product - missing @ tableau, missing), fallback)


def _mean_metric(problem: Problem, points: Array) -> Metric:
    k = problem.design.shape[1]
    eta = problem.predictor(points[:, :k], points[:, k:])
    return shared_metric(problem.fit, 0.0, eta, jnp.ones(len(eta), bool), 0 * eta[0, 0])[0]


def _diagonal(problem: Problem, points: Array) -> Array:
    """Of a Hessian that stands for all points, intercepts included."""
    weights = _mean_metric(problem, points).diagonal
    both = jnp.concatenate([problem.design.gram_diagonal(weights), problem.design.totals(weights)])
    return jnp.where(both > 0, both, 1)


def _curvature(problem: Problem, points: Array, capacity: int) -> tuple[Array, Hessian, Array]:
    k, metric = problem.design.shape[1], _mean_metric(problem, points)
    columns, design = jnp.arange(k), problem.design
    if capacity < k:
        columns = largest(abs(points[:, :k]).sum(axis=0), capacity)
        design = design.take(columns)
    hessian = build_hessian(design, metric, intercept=problem.intercept, as_gram=True)
    return columns, hessian, problem.design.gram_diagonal(metric.diagonal)
