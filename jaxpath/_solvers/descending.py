"""For solvers that step downhill: how long a step suits the data, and when to stop."""

from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from jaxpath._problem.certificate import Goal
from jaxpath._problem.datafit import DataFit
from jaxpath._problem.problem import Point, Problem
from jaxpath._runtime.backend import Array
from jaxpath._runtime.compiling import kernel
from jaxpath._solvers.base import Request, Solver, Traits, check_count, read_number
from jaxpath._solvers.stepping import Position, times_few

_MAX_HALVINGS = 60
_SUFFICIENT = 0.1  # share of the fall that the slope promises
_FLAT = 1e-4  # share of the first scores at which a path ends by default


class Ending(NamedTuple):
    """A path ends at a share of its largest lambda if the user gave one, or else of its scores."""

    lambda_share: Array
    least_pull: Array

    @staticmethod
    def of(problem: Problem, request: Request, start: Point) -> "Ending":
        share = request.lambdas[-1] / request.lambdas[0] if request.ratio_given else -1.0
        least = (0 if request.ratio_given else _FLAT) * _largest_pull(problem, start.score)
        return Ending(share, least + request.goal.score_rounding)

    def reached(self, pull: Array, lam: Array, peak: Array) -> Array:
        return ~(pull.max() > self.least_pull) | (lam <= self.lambda_share * peak)


def movable(problem: Problem) -> Array:
    """Which coefficients steps may move: not those that are free, excluded or without data."""
    terms: Any = problem.terms
    allowed = terms.lower < terms.upper if hasattr(terms, "lower") else True
    return allowed & ~terms.free & (problem.design.norm > 0)


def pulls(problem: Problem, score: Array) -> Array:
    """The size of each movable score, as if its column had a root mean square of 1."""
    return jnp.where(movable(problem), abs(score) / problem.design.norm, 0)


def typical_curvature(fit: DataFit, eta: Array, residual: Array) -> Array:
    """The loss's second derivative along the residual, for a change of root mean square 1."""
    weights = fit.weights_like(eta)
    change = jnp.where(weights > 0, residual / weights, 0)
    return jnp.nan_to_num(abs(change @ fit.hessian_times(eta, change)) / (change @ residual))


@kernel
def lone_fit(problem: Problem, start: Point, goal: Goal) -> tuple[Array, Array]:
    """About the most that one column, fitted alone, would move the predictor and itself."""
    eta = problem.predictor(start.coef, start.intercept)
    curvature = typical_curvature(problem.fit, eta, problem.fit.total_and_residual(eta)[1])
    pull = pulls(problem, start.score)
    # Where the loss is nearly straight, its slope cannot last beyond a perfect fit.
    longest = jnp.where(goal.excess > 0, 2 * goal.excess / pull.max(), jnp.inf)
    size = jnp.where(pull > 0, jnp.minimum(pull / curvature, longest), 0)
    return size.max(), jnp.where(pull > 0, size / problem.design.norm, 0).max()


def shorten(problem: Problem, here: Position, change: Array) -> tuple[Array, Array]:
    """`change`, halved until it lowers the loss, and whether that succeeded."""
    shift, promised = times_few(problem.design, change), here.score @ change

    def falls(length: Array) -> Array:
        fall = here.loss - problem.fit.total(here.eta + length * shift)
        return fall > _SUFFICIENT * length * promised

    def halve(state: tuple) -> tuple:
        return state[0] / 2, falls(state[0] / 2)

    length, fell = lax.while_loop(
        lambda state: ~state[1] & (state[0] > 0.5**_MAX_HALVINGS) & (promised > 0),
        halve,
        (jnp.full_like(here.loss, 2), False),
    )
    return length * change, fell


def objection_to_steps(traits: Traits) -> str | None:
    if traits.lambdas_given:
        return "finds its own lambdas, so takes none (read its path with `Path.at`)"
    return "takes no bounds" if traits.bounded else None


class Descending(Solver):
    """A solver that takes small steps down the loss."""

    step: Array | None
    n_steps: int | None = eqx.field(static=True)
    keep_every: int | None = eqx.field(static=True)

    lambda_order: ClassVar[Literal["falling", "given", "own"]] = "own"
    by_step: ClassVar[bool] = True
    is_exact: ClassVar[bool] = False

    def __init__(
        self,
        step: Array | None = None,
        n_steps: int | None = None,
        *,
        keep_every: int | None = None,
    ) -> None:
        check_counts(n_steps=n_steps, keep_every=keep_every)
        self.step = None if step is None else read_number("step", step)
        self.n_steps, self.keep_every = n_steps, keep_every


def check_counts(**counts: int | None) -> None:
    for name, count in counts.items():
        if count is not None:
            check_count(name, count)


@kernel
def _largest_pull(problem: Problem, score: Array) -> Array:
    return pulls(problem, score).max()
