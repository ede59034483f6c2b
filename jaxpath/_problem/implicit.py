"""Derivatives of exact solutions, from their optimality conditions on the support.

The iterations are never differentiated. A derivative costs one linear solve for each lambda, by
preconditioned conjugate gradients on exact Hessian products.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxpath._design.hessian import Hessian
from jaxpath._problem.preconditioner import constant_hessian, preconditioner
from jaxpath._problem.problem import Problem
from jaxpath._runtime.backend import Array, constant, epsilon, row_dot, select_rows
from jaxpath._runtime.derivatives import with_derivative_of

# The Hessian at a solution is only as exact as the root of `tol`. A solve goes well beyond that.
_SHARE_OF_TOL = 1e-3


def differentiable(
    problem: Problem,
    lambdas: Array,
    coef: Array,
    intercept: Array,
    loss: Array,
    *,
    bounded: bool,
    tol: Array = 0.0,
) -> tuple[Array, Array, Array]:
    """The same coefficients, intercepts and losses, as functions of the problem and the lambdas.

    `bounded` says whether the user gave any bounds, and `tol` how exact the solutions are.
    """
    k, reached = coef.shape[1], jnp.isfinite(loss)
    points = jnp.nan_to_num(constant(jnp.concatenate([coef, intercept], axis=1)))
    inside, pinned = problem.terms.support(lambdas[:, None], points[:, :k])
    levels = jnp.full(intercept.shape, problem.intercept)
    moving = jnp.concatenate([inside, levels], axis=1) & reached[:, None]
    fixed, fixed_lambdas = constant((problem, lambdas))
    if bounded and problem.terms.is_separable:
        residual = fixed.fit.total_and_residual(fixed.predictor(points[:, :k], points[:, k:]))[1]
        score, zero = fixed.design.correlate(residual), points[:, :k] == 0
        pinned = jnp.where(zero, _pressed_bounds(problem.terms, lambdas, score), pinned)
        # The sign of a zero tells the side to which it would move, and so the slope of its size.
        points = points.at[:, :k].set(jnp.where(zero, jnp.copysign(0, score), points[:, :k]))
    pinned = jnp.concatenate([pinned, 0 * points[:, k:]], axis=1)

    def losses(points: Array) -> Array:
        return jax.vmap(problem.fit.total)(problem.predictor(points[:, :k], points[:, k:]))

    tie = fixed.terms.tie(points[:, :k])

    def tied(points: Array) -> Array:
        return jnp.concatenate([tie(points[:, :k]), points[:, k:]], axis=1)

    def conditions_of(losses: Callable, terms: Any, lambdas: Array) -> Callable[[Array], Array]:
        def objective(points: Array) -> Array:
            points = tied(jnp.where(moving, points, pinned))
            return (losses(points) + terms.cost(lambdas, points[:, :k])).sum()

        def conditions(points: Array) -> Array:
            slope = jax.grad(objective)(points) + (points - tied(points))
            return jnp.where(moving, slope, points - pinned)

        return conditions

    def solve(times: Callable[[Array], Array], right: Array) -> Array:
        hessian, quick = constant_hessian(fixed, points), times
        approximate = preconditioner(fixed, fixed_lambdas, points, moving, tied, hessian)
        if hessian is not None:  # the same products, without reading X
            form = functools.partial(_quadratic_form, hessian)
            quick = jax.linearize(conditions_of(form, fixed.terms, fixed_lambdas), points)[1]
        return lax.custom_linear_solve(
            times,
            right,
            lambda _, right: _solve(quick, right, approximate, constant(tol)),
            symmetric=True,
        )

    conditions = conditions_of(losses, problem.terms, lambdas)
    # Never under a scan, where JAX forgets the rule and second derivatives come out wrong.
    root: Array = lax.custom_root(conditions, points, lambda _, solution: solution, solve)
    loss = with_derivative_of(loss, losses(root))
    root = select_rows(reached, root, jnp.nan)
    return root[:, :k], root[:, k:], loss


def binding_lambdas(
    solution_at: Callable[[Array], Array], terms: Any, lambdas: Array, norms: Array, top: Array
) -> Array:
    """The same multipliers, as functions of the `norms` that they hold the penalty to.

    `solution_at` gives `differentiable` coefficients, and `top` is the lambda of a norm of zero.
    """
    binds = (lambdas > 0) & (norms > 0)
    otherwise = with_derivative_of(lambdas, jnp.where((norms == 0) & (top < jnp.inf), top, 0))

    def excess(lambdas: Array) -> Array:
        size = terms.value(solution_at(jnp.where(binds, lambdas, constant(lambdas))))
        return jnp.where(binds, size - norms, lambdas - otherwise)

    def divide(slope: Callable[[Array], Array], right: Array) -> Array:
        return right / slope(jnp.ones_like(right))

    return lax.custom_root(excess, lambdas, lambda _, found: found, divide)


def _quadratic_form(hessian: Hessian, points: Array) -> Array:
    coef, intercept = jnp.split(points, [len(hessian.gram)], axis=1)
    return hessian.bend(coef, coef @ hessian.gram, intercept) / 2


def _pressed_bounds(terms: Any, lambdas: Array, score: Array) -> Array:
    """Zeros that follow a bound of zero only where that, and not the penalty's kink, holds them."""
    far = jnp.full_like(terms.upper, jnp.inf)
    unbounded = dataclasses.replace(constant(terms), lower=-far, upper=far)
    leaving = unbounded.always_active | (unbounded.entry(score) > lambdas[:, None])
    bound = jnp.where(score > 0, terms.upper, terms.lower)
    return jnp.where(leaving & (bound == 0), bound, 0)


def _solve(times: Callable, right: Array, approximate: Callable, tol: Array) -> Array:
    """Conjugate gradients on each row. A row with no solution, so no derivative, gives NaN."""
    scaled = approximate(right)
    energy = row_dot(right, scaled)
    enough = energy * jnp.maximum(_SHARE_OF_TOL * tol, epsilon(right) ** 1.05)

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
    return select_rows(
        end[3] <= jnp.maximum(enough, energy * epsilon(right) ** 0.5), end[0], jnp.nan
    )
