"""The path that plain gradient descent on the loss takes."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxpath._problem.problem import Point, Problem
from jaxpath._runtime.backend import Array, namespace
from jaxpath._runtime.compiling import kernel
from jaxpath._solvers import descending
from jaxpath._solvers.base import Request, Solution, Traits
from jaxpath._solvers.stepping import Move, Position, walk

_STEPS = 1_000
_STEP_SHARE = 0.25  # of the inverse of the largest curvature
_POWER_STEPS = 16


class GradientDescent(descending.Descending):
    """Steps down the gradient of the loss alone. Stopping early shrinks, much as ridge does.

    The penalty's factors divide the gradient. Otherwise it only measures the points: `lambdas`
    is where each is nearest to optimal, and `gap` says how near. The loss falls at every step.

    Args:
        step: what multiplies the gradient; it is halved for any step that would overshoot. By
            default, a quarter of the inverse of the loss's largest curvature at the start.
        n_steps: the most steps; by default 1,000.
        keep_every: store only these steps and the last; by default all, where that is small.

    Example:
        ```python
        path = jp.fit_path(X, y, penalty=jp.Ridge(), solver=jp.GradientDescent(n_steps=50))
        ```
    """

    def objection(self, traits: Traits) -> str | None:
        if not traits.penalty.offers("coordinate_weights"):
            return "measures its path only by a ridge, lasso or elastic-net penalty"
        return descending.objection_to_steps(traits)

    def solve(self, problem: Problem, request: Request) -> Solution:
        terms: Any = problem.terms
        start, xp = request.start, namespace(request.lambdas)
        scale = xp.where(descending.movable(problem), 1 / (terms.l1 + terms.ridge), 0)
        step = self.step
        if step is None:
            moves = descending.lone_fit(problem, start, request.goal)[1]
            step = _usual_step(problem, start, scale, moves)
        ending = descending.Ending.of(problem, request, start)
        rule, peak = _Descend(step, scale, request.lambdas[0], ending), xp.zeros_like(start.loss)
        return walk(problem, request, rule, start, self.n_steps or _STEPS, self.keep_every, peak)


class _Descend(NamedTuple):
    step: Array
    scale: Array  # the inverse of each factor; zero for what must not move
    highest: Array  # the lambda at which ridge is practically null
    ending: descending.Ending

    def move(self, problem: Problem, here: Position, memory: Array) -> Move:
        direction = self.scale * here.score
        # Ridge has score = lambda v b, so the ratio of their lengths stands for lambda.
        smooth = jnp.sqrt(here.score @ direction / (2 * problem.terms.value(here.coef)))
        lam = problem.terms.lambda_max(here.score)
        lam = jnp.where(lam > 0, lam, jnp.fmin(smooth, self.highest))
        change, fell = descending.shorten(problem, here, self.step * direction)
        peak, pull = jnp.maximum(memory, lam), descending.pulls(problem, here.score)
        return Move(lam, change, peak, done=~fell | self.ending.reached(pull, lam, peak))

    def describe(self, problem: Problem, here: Position, move: Move) -> dict[str, Array]:
        return {}


@kernel
def _usual_step(problem: Problem, start: Point, scale: Array, longest: Array) -> Array:
    """By the power method. Where the loss is nearly straight, no move is above `longest`."""
    eta, root = problem.predictor(start.coef, start.intercept), jnp.sqrt(scale)

    def multiply(_: Array, vector: Array) -> Array:
        change = problem.design.times(root * vector / jnp.linalg.norm(vector))
        return root * problem.design.correlate(problem.fit.hessian_times(eta, change))

    largest = jnp.linalg.norm(lax.fori_loop(0, _POWER_STEPS, multiply, root * start.score))
    return _STEP_SHARE * jnp.fmin(1 / largest, longest / abs(scale * start.score).max())
