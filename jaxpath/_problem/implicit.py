"""Derivatives of exact solutions, from their optimality conditions on the support.

The iterations are never differentiated. A derivative costs one linear solve for each lambda, by
conjugate gradients on exact Hessian products. A window of lambdas shares one Gram matrix, whose
factors precondition the solves; for a quadratic loss they are exact.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import linalg

from jaxpath._linalg.backend import (
    Array,
    constant,
    epsilon,
    largest,
    row_dot,
    select_rows,
)
from jaxpath._linalg.hessian import Hessian, build_hessian
from jaxpath._problem.metrics import shared_metric
from jaxpath._problem.problem import Problem
from jaxpath._problem.terms import Terms

_WINDOW = 16
_FACTOR_ENTRIES = 1 << 25  # for all lambdas together


def differentiable(
    problem: Problem, lambdas: Array, coef: Array, intercept: Array, loss: Array
) -> tuple[Array, Array, Array]:
    """The same coefficients, intercepts and losses, as functions of the problem and the lambdas."""
    k, reached = coef.shape[1], jnp.isfinite(loss)
    points = jnp.nan_to_num(constant(jnp.concatenate([coef, intercept], axis=1)))
    inside, pinned = problem.terms.support(lambdas[:, None], points[:, :k])
    levels = jnp.full(intercept.shape, problem.intercept)
    moving = jnp.concatenate([inside, levels], axis=1) & reached[:, None]
    pinned = jnp.concatenate([pinned, 0 * points[:, k:]], axis=1)
    fixed, fixed_lambdas = constant((problem, lambdas))

    def losses(points: Array) -> Array:
        return jax.vmap(problem.fit.total)(problem.predictor(points[:, :k], points[:, k:]))

    def objective(points: Array) -> Array:
        points = jnp.where(moving, points, pinned)
        return (losses(points) + problem.terms.cost(lambdas, points[:, :k])).sum()

    def conditions(points: Array) -> Array:
        return jnp.where(moving, jax.grad(objective)(points), points - pinned)

    def solve(times: Callable[[Array], Array], right: Array) -> Array:
        approximate = _preconditioner(fixed, fixed_lambdas, points, moving)
        return lax.custom_linear_solve(
            times, right, lambda times, right: _solve(times, right, approximate), symmetric=True
        )

    # Never under a scan, where JAX forgets the rule and second derivatives come out wrong.
    root: Array = lax.custom_root(conditions, points, lambda _, solution: solution, solve)
    loss = _with_derivative_of(constant(loss), losses(root))
    root = select_rows(reached, root, jnp.nan)
    return root[:, :k], root[:, k:], loss


@jax.custom_jvp
def _with_derivative_of(value: Array, same: Array) -> Array:
    """`value`. Unless a derivative is asked for, `same` is never computed."""
    return value


@_with_derivative_of.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _with_derivative_of(*primals), tangents[1]


class _Factors(NamedTuple):
    """For one window."""

    columns: Array  # those most worth factoring
    hessian: Hessian  # on them
    roots: Array  # (B, c, c)
    diagonal: Array  # (B, k) for the other columns


def _preconditioner(
    problem: Problem, lambdas: Array, points: Array, moving: Array
) -> Callable[[Array], Array]:
    (n, k), count = problem.design.shape, len(lambdas)
    capacity = min(k, n + max(n // 2, 32), math.isqrt(_FACTOR_ENTRIES // count))
    size = min(_WINDOW, count)
    windows = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
    same = problem.fit.loss.quadratic and capacity == k
    shared = _curvature(problem, points[:1], capacity) if same else None

    def factor(rows: Array) -> _Factors:
        columns, hessian, diagonal = shared or _curvature(problem, points[rows], capacity)
        bend = constant(_penalty_bend(problem.terms, lambdas[rows], points[rows, :k]))
        diagonal = jnp.where(moving[rows, :k] & (diagonal > 0), diagonal + bend, 1)
        inside, eye = moving[rows][:, columns], jnp.eye(capacity, dtype=points.dtype)
        # The jitter covers columns that the others span.
        extra = jnp.where(inside, bend[:, columns] + epsilon(points) ** 0.6 * hessian.diagonal, 1)
        blocks = hessian.gram * (inside[:, None] & inside[..., None]) + extra[:, None] * eye
        roots = lax.linalg.cholesky(blocks, symmetrize_input=False)
        plain = jnp.sqrt(diagonal[:, None, columns]) * eye
        roots = select_rows(jnp.isfinite(roots[:, -1, -1]), roots, plain)
        return _Factors(columns, hessian._replace(gram=None), roots, diagonal)

    def divide(factors: _Factors, moving: Array, residual: Array) -> Array:
        columns, hessian, roots, diagonal = factors
        pull, level, inside = residual[:, :k], residual[:, k:], moving[:, columns]
        reduced = jnp.where(inside, hessian.reduce(pull[:, columns], level), pull[:, columns])
        step = linalg.cho_solve((roots, True), reduced[..., None])[..., 0]
        shift = jnp.where(moving[:, k:], hessian.intercept_step(level, step * inside), level)
        return jnp.concatenate([(pull / diagonal).at[:, columns].set(step), shift], axis=1)

    factors = lax.map(factor, windows)
    return lambda residual: jnp.concatenate(
        jax.vmap(divide)(factors, moving[windows], residual[windows])
    )[:count]


def _curvature(problem: Problem, points: Array, capacity: int) -> tuple[Array, Hessian, Array]:
    k = problem.design.shape[1]
    eta = problem.predictor(points[:, :k], points[:, k:])
    metric = shared_metric(problem.fit, eta, jnp.ones(len(eta), bool), 0 * eta[0, 0])[0]
    columns, design = jnp.arange(k), problem.design
    if capacity < k:
        columns = largest(abs(points[:, :k]).sum(axis=0), capacity)
        design = design.take(columns)
    hessian = build_hessian(design, metric, intercept=problem.intercept, as_gram=True)
    return columns, hessian, problem.design.gram_diagonal(metric.diagonal)


def _penalty_bend(terms: Terms, lambdas: Array, coef: Array) -> Array:
    """About the diagonal of the penalty's Hessian."""
    if hasattr(terms, "bend"):
        return jnp.nan_to_num(terms.bend(lambdas[:, None], coef), posinf=0)
    slope = jax.grad(lambda coef: terms.cost(lambdas, coef).sum())
    return jnp.maximum(jnp.nan_to_num(jax.jvp(slope, (coef,), (jnp.ones_like(coef),))[1]), 0)


def _solve(times: Callable, right: Array, approximate: Callable) -> Array:
    """Conjugate gradients on each row. A row with no solution, so no derivative, gives NaN."""
    scaled = approximate(right)
    energy = row_dot(right, scaled)
    enough = energy * epsilon(right) ** 1.25

    def step(state: tuple) -> tuple:
        solution, residual, direction, energy, count = state
        product, running = times(direction), energy > enough
        length = jnp.where(running, energy / row_dot(direction, product), 0)[:, None]
        residual = residual - length * product
        scaled = approximate(residual)
        left = row_dot(residual, scaled)
        turn = jnp.where(running, left / energy, 0)[:, None]
        return solution + length * direction, residual, scaled + turn * direction, left, count + 1

    def unfinished(state: tuple) -> Array:
        return (state[3] > enough).any() & (state[4] < 100 + 2 * min(right.shape[1], 1000))

    end = lax.while_loop(unfinished, step, (0 * right, right, scaled, energy, 0))
    return select_rows(end[3] <= energy * epsilon(right) ** 0.5, end[0], jnp.nan)


def refuse_derivatives(tree: Any, reason: str) -> Any:
    """The same arrays, which raise if anything tries to differentiate them."""

    @jax.custom_jvp
    def guard(value: Array) -> Array:
        return value

    @guard.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        raise NotImplementedError(reason)

    return jax.tree.map(lambda a: guard(a) if isinstance(a, jax.Array) else a, tree)
