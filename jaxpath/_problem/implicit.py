"""Derivatives of exact solutions, from their optimality conditions on the support.

The iterations are never differentiated. A derivative costs one linear solve for each lambda, by
conjugate gradients on exact Hessian products. A window of lambdas shares one Gram matrix, whose
factors precondition the solves; for a quadratic loss they are exact.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy import linalg

from jaxpath._linalg.backend import (
    Array,
    constant,
    epsilon,
    in_chunks,
    largest,
    row_dot,
    select_rows,
)
from jaxpath._linalg.hessian import build_hessian
from jaxpath._problem.metrics import shared_metric
from jaxpath._problem.problem import Problem
from jaxpath._problem.terms import Terms

_WINDOW = 16
_MAX_FACTORED = 1024


def differentiable(
    problem: Problem, lambdas: Array, coef: Array, intercept: Array, loss: Array
) -> tuple[Array, Array, Array]:
    """The same coefficients, intercepts and losses, as functions of the problem and the lambdas."""
    k, reached = coef.shape[1], jnp.isfinite(loss)
    points = jnp.nan_to_num(lax.stop_gradient(jnp.concatenate([coef, intercept], axis=1)))
    fixed, shared = constant(problem), None
    if problem.fit.loss.quadratic and k <= _capacity(problem):
        shared = _curvature(fixed, points[:1])

    def window(rows: tuple[Array, Array, Array]) -> Array:
        return _window(problem, fixed, shared, *rows)

    points = in_chunks(window, (lambdas, points, reached), min(_WINDOW, len(lambdas)))
    again = jax.vmap(problem.fit.total)(problem.predictor(points[:, :k], points[:, k:]))
    points = select_rows(reached, points, jnp.nan)
    return points[:, :k], points[:, k:], _with_derivative_of(lax.stop_gradient(loss), again)


@jax.custom_jvp
def _with_derivative_of(value: Array, same: Array) -> Array:
    """`value`. Unless a derivative is asked for, `same` is never computed."""
    return value


@_with_derivative_of.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _with_derivative_of(*primals), tangents[1]


def _window(
    problem: Problem, fixed: Problem, shared: Any, lambdas: Array, points: Array, reached: Array
) -> Array:
    k, fixed_lambdas = problem.design.shape[1], lax.stop_gradient(lambdas)
    inside, pinned = problem.terms.support(lambdas[:, None], points[:, :k])
    levels = jnp.full(points[:, k:].shape, problem.intercept)
    moving = jnp.concatenate([inside, levels], axis=1) & reached[:, None]
    pinned = jnp.concatenate([pinned, 0 * points[:, k:]], axis=1)

    def objective(points: Array) -> Array:
        points = jnp.where(moving, points, pinned)
        losses = jax.vmap(problem.fit.total)(problem.predictor(points[:, :k], points[:, k:]))
        return (losses + problem.terms.cost(lambdas, points[:, :k])).sum()

    def conditions(points: Array) -> Array:
        return jnp.where(moving, jax.grad(objective)(points), points - pinned)

    def solve(times: Callable[[Array], Array], right: Array) -> Array:
        approximate = _preconditioner(fixed, shared, fixed_lambdas, points, moving)
        return lax.custom_linear_solve(
            times, right, lambda times, right: _solve(times, right, approximate), symmetric=True
        )

    return lax.custom_root(conditions, points, lambda _, solution: solution, solve)


def _capacity(problem: Problem) -> int:
    n, k = problem.design.shape
    return min(k, n + max(n // 2, 32), _MAX_FACTORED)


def _curvature(problem: Problem, points: Array) -> tuple[Array, Any, Array]:
    """The columns most worth factoring, their Hessian, and the diagonal of every column's."""
    k = problem.design.shape[1]
    eta = problem.predictor(points[:, :k], points[:, k:])
    metric = shared_metric(problem.fit, eta, jnp.ones(len(eta), bool), 0 * eta[0, 0])[0]
    columns, design = jnp.arange(k), problem.design
    if _capacity(problem) < k:
        columns = largest(abs(points[:, :k]).sum(axis=0), _capacity(problem))
        design = design.take(columns)
    hessian = build_hessian(design, metric, intercept=problem.intercept, as_gram=True)
    return columns, hessian, problem.design.gram_diagonal(metric.diagonal)


def _preconditioner(
    problem: Problem, shared: Any, lambdas: Array, points: Array, moving: Array
) -> Callable[[Array], Array]:
    k = problem.design.shape[1]
    columns, hessian, diagonal = shared or _curvature(problem, points)
    bend = lax.stop_gradient(_penalty_bend(problem.terms, lambdas, points[:, :k]))
    diagonal = jnp.where(moving[:, :k] & (diagonal > 0), diagonal + bend, 1)
    inside = moving[:, columns]
    # The jitter covers columns that the others span.
    extra = jnp.where(inside, bend[:, columns] + epsilon(points) ** 0.6 * hessian.diagonal, 1)
    blocks = hessian.gram * (inside[:, None] & inside[..., None])
    roots = jnp.linalg.cholesky(blocks + extra[:, None] * jnp.eye(len(columns), dtype=extra.dtype))
    factored = jnp.isfinite(roots).all(axis=(1, 2))

    def approximate(residual: Array) -> Array:
        pull, level = residual[:, :k], residual[:, k:]
        reduced = jnp.where(inside, hessian.reduce(pull[:, columns], level), pull[:, columns])
        step = linalg.cho_solve((roots, True), reduced[..., None])[..., 0]
        step = select_rows(factored, step, reduced / diagonal[:, columns])
        shift = jnp.where(moving[:, k:], hessian.intercept_step(level, step * inside), level)
        return jnp.concatenate([(pull / diagonal).at[:, columns].set(step), shift], axis=1)

    return approximate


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
