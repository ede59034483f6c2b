"""Friedman's generalized path seeking."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpath._problem.null import NullModel
from jaxpath._problem.problem import Point, Problem
from jaxpath._problem.terms import Terms
from jaxpath._runtime.backend import Array, epsilon, namespace, on_host
from jaxpath._runtime.compiling import kernel
from jaxpath._solvers import descending
from jaxpath._solvers.base import Request, Solution, Traits
from jaxpath._solvers.stepping import Move, Position, walk

_STEPS_ALONE = 50  # by default, to fit the best column alone
_STEPS_PER_COLUMN, _FEWEST_STEPS, _MOST_STEPS = 50, 1_000, 10_000
_NEEDS = "needs a penalty that grows with the size of each coefficient"


class PathSeeker(descending.Descending):
    """Approximate paths for any penalty that grows with each |b|, convex or not.

    Each step moves the coefficient with the largest ratio of loss gradient to penalty slope,
    taking first any that is pulled toward zero. The loss falls at every step.

    Args:
        step: how far a step moves the linear predictor, in root mean square: for standardised
            columns, how far it moves the coefficient. Steps are shortened where they would
            overshoot. By default, 1/50 of what the best column would get alone.
        n_steps: the most steps; by default 50 for each column or row, whichever are fewer, but
            from 1,000 to 10,000.
        keep_every: store only these steps and the last; by default all, where that is small.

    Example:
        ```python
        path = jp.fit_path(X, y, solver=jp.PathSeeker(n_steps=50))
        ```
    """

    def objection(self, traits: Traits) -> str | None:
        penalty = traits.penalty
        if (
            penalty.offers("operator")
            or penalty.offers("weights_by_rank")
            or penalty.mixes_coefficients
        ):
            return _NEEDS
        return descending.objection_to_steps(traits)

    def top_point(self, problem: Problem, null: NullModel, valid: Array) -> Point | None:
        terms = problem.terms.by_slopes()
        if terms is problem.terms:
            return None
        score = problem.design.correlate(null.residual)
        zeros = namespace(score).zeros_like(score)
        return Point(terms.lambda_max(score), zeros, null.intercept, null.loss, score)

    def solve(self, problem: Problem, request: Request) -> Solution:
        problem, top = problem._replace(terms=problem.terms.by_slopes()), request.top
        xp, step = namespace(top.coef), self.step
        if step is None:
            step = descending.lone_fit(problem, top, request.goal)[0] / _STEPS_ALONE
        grows = problem.terms.is_separable or _grows(problem.terms, top.coef + step)
        if on_host(grows) and not grows:
            raise ValueError(f"PathSeeker {_NEEDS}; for this one, try solver=None.")
        n_steps = _STEPS_PER_COLUMN * min(problem.design.shape)
        n_steps = self.n_steps or min(max(n_steps, _FEWEST_STEPS), _MOST_STEPS)
        rule = _Seek(xp.where(grows, step, xp.nan), descending.Ending.of(problem, request, top))
        start = request.start if request.resumes else top
        memory = _Lambdas(xp.minimum(top.lam, start.lam), xp.zeros_like(top.lam))
        solution = walk(problem, request, rule, start, n_steps, self.keep_every, memory)
        return solution._replace(df=(abs(solution.coef.values) > 0).sum(axis=1))


class _Lambdas(NamedTuple):
    last: Array
    peak: Array


class _Seek(NamedTuple):
    step: Array
    ending: descending.Ending

    def move(self, problem: Problem, here: Position, memory: _Lambdas) -> Move:
        coef, score, pull = here.coef, here.score, descending.pulls(problem, here.score)
        curvature = descending.typical_curvature(problem.fit, here.eta, here.residual)
        length = jnp.fmin(self.step, pull.max() / (2 * curvature))
        unit = jnp.where(pull > 0, 1 / problem.design.norm, 0)
        # At zero the slope may be 0 or infinite, so that in the middle of a step stands for it.
        beside = jnp.where(coef == 0, jnp.sign(score) * self.step * unit / 2, coef)
        ratio, priced = _ratios(problem.terms, memory.last, beside, score)
        priced &= pull > 0
        chosen = (pull > 0) & (pull >= length * curvature)  # a whole step would not overshoot
        lam = jnp.where(priced & (chosen | ~(priced & chosen).any()), ratio, 0).max()
        if problem.terms.is_separable:  # a count of non-zeros has no slope at all
            lam = jnp.where(priced.any(), lam, problem.terms.lambda_max(score * (coef == 0)))

        for first in (coef * score < 0, ~priced & (coef != 0), ~priced):
            chosen &= first | ~(chosen & first).any()
        best = jnp.argmax(jnp.where(chosen, jnp.where(priced, ratio, pull), -jnp.inf))
        change = jnp.sign(score) * length * unit
        # Stop at zero, where the slope changes, and leave no crumb just short of it.
        change = jnp.where((coef * score < 0) & (abs(coef) < 1.25 * abs(change)), -coef, change)
        change, fell = descending.shorten(problem, here, change * (jnp.arange(len(coef)) == best))
        memory = _Lambdas(lam, jnp.maximum(memory.peak, lam))
        done = ~fell | self.ending.reached(pull, lam, memory.peak)
        return Move(lam + 0 * self.step, change, memory, done=done)

    def describe(self, problem: Problem, here: Position, move: Move) -> dict[str, Array]:
        return {}


def _ratios(terms: Terms, lam: Array, coef: Array, score: Array) -> tuple[Array, Array]:
    """The lambda at which each slope would balance its score, and where lambda has any hold.

    For lambda P it is the score over the slope of P. The slopes of MCP and SCAD are only
    piecewise linear in lambda, so they are extended from the last one.
    """

    def slopes(lam: Array) -> Array:
        return jnp.sign(coef) * jax.grad(lambda b: terms.cost(lam[None], b[None])[0])(coef)

    lam = jnp.where(lam > 0, lam, 1)
    slope, price = jax.jvp(slopes, (lam,), (jnp.ones_like(lam),))
    fixed = slope - lam * price
    fixed = jnp.where(abs(fixed) > 16 * epsilon(coef) * slope, fixed, 0)
    return (abs(score) - fixed) / price, price > 0


@kernel
def _grows(terms: Terms, size: Array) -> Array:
    """Whether the penalty rises away from zero at one irregular point."""
    index = jnp.arange(1, len(size) + 1, dtype=size.dtype)
    point = jnp.where(size > 0, size, 1) * 8 * jnp.sin(index**2) ** 3
    rise = jax.grad(terms.value)(point) * jnp.sign(point)
    return (rise >= -(epsilon(size) ** 0.5) * abs(rise).max()).all()
