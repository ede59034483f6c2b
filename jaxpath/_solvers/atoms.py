"""Solvers whose every step shrinks the coefficients and adds a multiple of an atom.

The atom is the steepest direction of unit norm. A `Pace` chooses the two multipliers from a few
scalars, so the same one serves a `Problem` and a matrix that is held as factors.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax

from jaxpath._problem.assess import Summary
from jaxpath._problem.datafit import DataFit
from jaxpath._problem.problem import Point, Problem
from jaxpath._problem.terms import Terms
from jaxpath._runtime.backend import Array, namespace
from jaxpath._runtime.compiling import kernel
from jaxpath._solvers.base import Request, Solution, Solver, Traits
from jaxpath._solvers.stepping import Move, Position, walk

_SHORTEST_SHARE = 1e-15


class Outlook(NamedTuple):
    """What is known before the first step."""

    lambda_max: Array
    reach: Callable[[], Array]  # about how far the loss keeps falling along the first atom
    floor: Array  # the smallest lambda of the grid
    given: bool  # whether the user chose where the grid ends
    tol: Array
    excess: Array  # the null loss above a perfect fit's; NaN if the loss may not be convex
    rounding: Array  # of the loss


class View(NamedTuple):
    """What is known at a point."""

    loss: Array
    lam: Array  # the dual norm of the score
    pull: Array  # the score times the coefficients
    search: Callable[[Array], Array]  # the best share of the way to this multiple of the atom


class Stride(NamedTuple):
    """The next coefficients are `shrink * coef + length * atom`."""

    shrink: Array
    length: Array
    memory: Any
    done: Array
    keep: Array


class Pace(Protocol):
    """A pytree whose methods run on the host and inside kernels."""

    def stride(self, view: View, memory: Any) -> Stride: ...

    def describe(self, memory: Any) -> dict[str, Array]:
        """Details of the point that was left, from the memory of its stride."""


class Schedule(NamedTuple):
    pace: Pace
    memory: Any
    n_steps: int
    keep_every: int | None
    points: int | None = None  # if given, the points are those that the pace keeps, and no others
    radius: Array = float("inf")  # of the ball that the first point must be in


class AtomSolver(Solver):
    lambda_order: ClassVar[Literal["falling", "given", "own"]] = "own"
    by_step: ClassVar[bool] = True
    is_exact: ClassVar[bool] = False

    @abc.abstractmethod
    def schedule(self, outlook: Outlook) -> Schedule: ...

    def objection(self, traits: Traits) -> str | None:
        if not traits.penalty.is_norm:
            return "needs a penalty that is a norm and has a dual_norm, such as Lasso"
        return "takes no bounds" if traits.bounded else None

    def verdict(self, summary: Summary, details: dict[str, Array], outlook: Outlook) -> Summary:
        """A convex loss needs no conjugate for a gap: the bound from its tangent plane is one."""
        xp = namespace(summary.gap)
        unknown = xp.isnan(summary.gap) & ~xp.isnan(outlook.excess)
        return summary._replace(gap=xp.where(unknown, details["suboptimality"], summary.gap))

    def solve(self, problem: Problem, request: Request) -> Solution:
        top, goal = request.top, request.goal
        outlook = Outlook(
            lambda_max=top.lam,
            reach=lambda: _reach(problem, top, goal.excess),
            floor=request.lambdas[-1],
            given=request.given or request.ratio_given,
            tol=goal.tol,
            excess=goal.excess,
            rounding=goal.loss_rounding,
        )
        pace, memory, n_steps, keep_every, points, radius = self.schedule(outlook)
        start, terms, xp = (
            request.start if request.resumes else top,
            problem.terms,
            namespace(top.coef),
        )
        share = xp.fmin(radius / terms.value(start.coef), 1)
        start = start._replace(coef=xp.where(terms.free, start.coef, share * start.coef))
        rule, memory = _AtomRule(pace, goal.tol), (memory, _first_hint(problem.terms, top.score))
        stored = points and points + 1  # `walk` keeps the start
        found = walk(problem, request, rule, start, n_steps, keep_every, memory, stored)
        if points:
            rest = jax.tree.map(lambda a: a[1:], (found.lambdas, found.coef.values, *found[2:]))
            found = Solution(rest[0], found.coef.with_values(rest[1]), *rest[2:])
        return found._replace(summary=self.verdict(found.summary, found.details or {}, outlook))


def suboptimality(lam: Array, size: Array, pull: Array, details: dict[str, Array]) -> Array:
    """How far the loss's tangent plane falls within a ball: `details["norm"]`, or else `size`."""
    return namespace(lam).maximum(lam * details.get("norm", size) - pull, 0)


class _AtomRule(NamedTuple):
    pace: Pace
    tol: Array

    def move(self, problem: Problem, here: Position, memory: Any) -> Move:
        lam, atom, hint = _steepest(problem.terms, here.score, memory[1], self.tol)
        spared = jnp.where(problem.terms.free, here.coef, 0)

        def search(radius: Array) -> Array:
            change = problem.design.times(radius * atom - (here.coef - spared))
            return _line_search(problem.fit, here, change)

        view = View(here.loss, lam, here.score @ (here.coef - spared), search)
        shrink, length, memory, done, keep = self.pace.stride(view, memory[0])
        return Move(lam, length * atom + (1 - shrink) * spared, (memory, hint), shrink, done, keep)

    def describe(self, problem: Problem, here: Position, move: Move) -> dict[str, Array]:
        terms, details = problem.terms, self.pace.describe(move.memory[0])
        # An iterated lambda may fall a little short of the dual norm, which a bound needs.
        lam = move.lam if move.memory[1] is None else terms.lambda_max(here.score)
        bound = suboptimality(lam, terms.value(here.coef), here.score @ here.coef, details)
        return {**details, "suboptimality": bound}


def _first_hint(terms: Any, like: Array) -> Array | None:
    """None, unless the penalty finds its atoms by iterating from a hint."""
    first = getattr(getattr(terms, "penalty", None), "_first_hint", None)
    return None if first is None else first(terms.layout, like)


def _steepest(terms: Any, score: Array, hint: Array | None, tol: Array) -> tuple[Array, ...]:
    if hint is None:
        return terms.lambda_max(score), _atom(terms, score), None
    lam, atom, hint = terms.penalty.steepest_near(terms.layout.unflatten(score), hint, tol)
    return lam, terms.layout.flatten(atom), hint


def _atom(terms: Terms, score: Array) -> Array:
    atom = terms.steepest(score)
    return jnp.where(jnp.isnan(atom), 0, atom)  # autodiff of a norm, at a group whose score is zero


@kernel
def _reach(problem: Problem, top: Point, excess: Array) -> Array:
    change = problem.design.times(_atom(problem.terms, top.score))
    eta = problem.predictor(top.coef, top.intercept)
    bend = change @ problem.fit.hessian_times(eta, change)
    # The second is the most that a parabola allows, and serves where the loss starts out flat.
    reach = jnp.fmin(top.lam / abs(bend), 2 * excess / top.lam)
    return jnp.where(jnp.isfinite(reach) & (reach > 0), reach, 1)


def _line_search(fit: DataFit, here: Position, change: Array) -> Array:
    """A Newton step within [0, 1] along a change of the predictor, halved until it is good."""
    slope, bend = here.residual @ change, change @ fit.hessian_times(here.eta, change)
    share = jnp.where(slope > 0, jnp.where(bend > slope, slope / bend, 1), 0)
    if fit.loss.quadratic:
        return share

    def too_far(share: Array) -> Array:
        loss, residual = fit.total_and_residual(here.eta + share * change)
        # The slope still tells where rounding hides the change in the loss.
        good = (loss <= here.loss - 0.1 * share * slope) | (abs(residual @ change) <= slope / 2)
        return ~good & (share > _SHORTEST_SHARE)

    return lax.while_loop(too_far, lambda share: share / 2, share)
