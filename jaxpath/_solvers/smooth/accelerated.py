"""Accelerated proximal gradient steps, with backtracking and restarts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxpath._problem.certificate import Goal
from jaxpath._problem.problem import Problem
from jaxpath._runtime.backend import Array, choose, epsilon
from jaxpath._runtime.compiling import loop_kernel
from jaxpath._solvers.smooth.expansion import objective_rounding

_GROWTH = 1.05  # of the step after each success, so that it follows the local curvature


class Iterate(NamedTuple):
    """Points hold the coefficients and then the intercepts."""

    point: Array
    previous: Array
    age: Array  # steps since the momentum was last dropped
    length: Array  # of a step; zero if it is yet to be estimated


@loop_kernel
def accelerate(problem: Problem, goal: Goal, lam: Array, start: Iterate, count: Array) -> Iterate:
    """Try `count` steps. Each reads the design twice; one that is too long halves the length."""
    design, terms, width = problem.design, problem.terms, problem.design.shape[1]
    # The intercept moves as if its column were as large as the largest.
    size = jnp.where(design.norm.max() > 0, design.norm.max() ** 2, 1)
    reach = jnp.where(jnp.arange(len(start.point)) < width, 1, size)

    def predict(point: Array) -> Array:
        return problem.predictor(point[:width], point[width:])

    def smooth_part(point: Array, eta: Array) -> tuple[Array, Array, Array]:
        """Its value, the loss's residual, and the gradient of a smooth penalty."""
        value, residual = problem.fit.total_and_residual(eta)
        if not terms.is_smooth:
            return value, residual, jnp.zeros_like(point)
        cost, slope = jax.value_and_grad(lambda point: lam * terms.value(point[:width]))(point)
        return value + cost, residual, slope

    def attempt(_: Array, state: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        (point, previous, age, length), eta, previous_eta = state
        momentum = age / (age + 3)
        ahead, ahead_eta = (
            point + momentum * (point - previous),
            eta + momentum * (eta - previous_eta),
        )
        value, residual, slope = smooth_part(ahead, ahead_eta)
        pull = jnp.concat([design.correlate(residual), problem.intercept_score(residual)]) - slope
        new = ahead + length * reach * pull
        if not terms.is_smooth:
            new = new.at[:width].set(terms.prox((length * lam)[None, None], new[None, :width])[0])
        step, new_eta = new - ahead, predict(new)
        new_value, new_residual, new_slope = smooth_part(new, new_eta)

        # Values alone cannot judge a short step, nor gradients a long one.
        allowed, change = step @ (step / reach) / length, new_eta - ahead_eta
        bend = (residual - new_residual) @ change + (new_slope - slope) @ step
        fits = new_value - value + pull @ step <= allowed / 2 + objective_rounding(goal, value)
        noise = abs(step).max() <= 4 * epsilon(step) * abs(point).max()
        noise |= (abs(change).max() <= 4 * epsilon(eta) * abs(eta).max()) & (not terms.is_smooth)
        fits &= (bend <= allowed) | noise
        uphill = step @ ((new - point) / reach) < 0
        longer = length * jnp.where(noise, 1, _GROWTH).astype(length.dtype)
        taken = Iterate(new, point, jnp.where(uphill, 0, age + 1), longer), new_eta, eta
        outside = ~jnp.isfinite(value) & (age > 0)  # the momentum left the domain
        again = Iterate(point, previous, age * ~outside, jnp.where(outside, length, length / 2))
        return choose(fits, taken, (again, eta, previous_eta))

    eta = predict(start.point)
    length = lax.cond(start.length > 0, lambda: start.length, lambda: _first_length(problem, eta))
    state = start._replace(length=length), eta, predict(start.previous)
    return lax.fori_loop(0, count, attempt, state)[0]


def _first_length(problem: Problem, eta: Array) -> Array:
    """The inverse of the loss's curvature along its gradient."""
    score = problem.design.correlate(problem.fit.total_and_residual(eta)[1])
    change = problem.design.times(score / abs(score).max())
    length = ((score / abs(score).max()) ** 2).sum() / abs(
        change @ problem.fit.hessian_times(eta, change)
    )
    return jnp.where(jnp.isfinite(length) & (length > 0), length, 1)
