"""The loop that step-by-step solvers share. They differ only in their `StepRule`.

Each step makes one pass over X for the scores, which also certify the point. A change to a few
columns of a dense X needs no second pass.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpath._design.stacked import AnyDesign
from jaxpath._problem.assess import Summary
from jaxpath._problem.certificate import Candidate, Goal, certify
from jaxpath._problem.coefficients import Coefficients
from jaxpath._problem.problem import Point, Problem
from jaxpath._runtime.backend import Array, largest, on_host
from jaxpath._runtime.compiling import kernel
from jaxpath._solvers.base import Request, Solution
from jaxpath._solvers.free_columns import FreeColumns, fit_free, predictor, score_noise
from jaxpath._solvers.smooth.expansion import resident

_FEW_COLUMNS = 64
_REFRESH_EVERY = 64  # steps, after which Z coef is made afresh so that rounding cannot pile up
_CHUNK_ENTRIES, _CHUNK_POINTS = 1 << 18, 512  # of the coefficients that one call returns
_CHUNK_WORK = 1 << 28  # entries of X that one call reads: a fraction of a second
_STEP_OVERHEAD = 1 << 15  # the rest of a step, in the same unit
_KEPT_ENTRIES, _MIN_KEPT_POINTS = 1 << 24, 50


class Position(NamedTuple):
    """The point after `index` steps, with the intercept and the free columns optimal."""

    index: Array
    coef: Array  # (k,)
    intercept: Array  # (m,)
    linear: Array  # Z coef
    eta: Array
    loss: Array
    residual: Array
    score: Array  # (k,) minus the gradient of the loss


class Move(NamedTuple):
    """The next coefficients are `shrink * coef + change`."""

    lam: Array  # at which the position that is being left is reported and certified
    change: Array
    memory: Any = None  # passed to the next `move`; arrays of fixed shape and dtype
    shrink: Array = 1.0
    done: Array = False  # keep the position that is being left, and end there
    keep: Array = False  # keep it, whatever `keep_every` says


class StepRule(Protocol):
    """A pytree, such as a NamedTuple, whose methods run inside a kernel."""

    def move(self, problem: Problem, here: Position, memory: Any) -> Move: ...

    def describe(self, problem: Problem, here: Position, move: Move) -> dict[str, Array]:
        """Scalars for `Path.details`. It runs only at points that are kept."""


class _Plan(NamedTuple):
    goal: Goal
    free: FreeColumns | None
    n_steps: Array
    keep_every: Array
    max_active: Array


class _State(NamedTuple):
    index: Array
    coef: Array
    intercept: Array
    linear: Array
    memory: Any
    finished: Array


def default_keep_every(n_steps: int, width: int) -> int:
    """1 where that is small, if each point takes `width` numbers."""
    return -(-n_steps // max(_KEPT_ENTRIES // width, _MIN_KEPT_POINTS))


def walk(
    problem: Problem,
    request: Request,
    rule: StepRule,
    start: Point,
    n_steps: int,
    keep_every: int | None = None,
    memory: Any = None,
    points: int | None = None,
) -> Solution:
    """Keep `start`, every `keep_every`-th step and the last; `details["step"]` says which.

    It ends early if the rule is done, `max_active` is passed or the loss is not finite. Free
    columns must have no bounds. A rule that asks to keep more points gives their number, `points`.
    """
    k = len(start.coef)
    keep_every = keep_every or default_keep_every(n_steps, k)
    counts = np.int32(n_steps), np.int32(min(keep_every, n_steps + 1))
    plan = _Plan(request.goal, FreeColumns.of(problem), *counts, request.max_active)
    linear = problem.design.times(start.coef)
    state = _State(np.int32(0), start.coef, start.intercept, linear, memory, ~request.valid)
    if not on_host(start.coef):
        points = points or 1 - (-n_steps // keep_every)
        lambdas, coef, *rest = _advance(problem, rule, plan, state, counts[0], points)[2]
        return Solution(lambdas, Coefficients.from_dense(coef), rest[0], None, rest[1])

    entries = sum(np.size(leaf) for leaf in jax.tree.leaves(problem.design))
    stride = max(_CHUNK_WORK // (entries + _STEP_OVERHEAD), 1)
    points = min(max(_CHUNK_ENTRIES // k, 1), _CHUNK_POINTS)
    problem, plan = resident((problem, plan))
    parts, records = [], []
    while not state.finished:
        pause = np.int32(min(int(state.index) + stride, n_steps))
        state, count, (lambdas, coef, *rest) = _advance(problem, rule, plan, state, pause, points)
        support = np.flatnonzero(coef[:count].any(axis=0))
        parts.append(Coefficients(coef[:count, support], support, k))
        records.append(jax.tree.map(lambda a, count=count: a[:count], (lambdas, *rest)))
    lambdas, summary, details = jax.tree.map(lambda *rows: np.concatenate(rows), *records)
    return Solution(lambdas, Coefficients.stack(parts), summary, None, details)


def times_few(design: AnyDesign, change: Array) -> Array:
    """Z change, without a pass over a dense X if few entries are not zero. Inside kernels."""
    few = max(_FEW_COLUMNS, len(change) // _FEW_COLUMNS)
    if design.is_sparse or len(change) < 8 * few:
        return design.times(change)

    def gathered() -> Array:
        columns = largest(change != 0, few)
        return design.take(columns).times(change[columns])

    return lax.cond(jnp.count_nonzero(change) <= few, gathered, lambda: design.times(change))


@kernel
def _advance(
    problem: Problem, rule: StepRule, plan: _Plan, state: _State, pause: Array, points: int
) -> tuple[_State, Array, tuple]:
    """Step until `points` are kept or step `pause` has been seen. Rows not reached are NaN."""

    def look(state: _State) -> tuple[Position, Move]:
        coef, intercept, linear, loss, residual = fit_free(
            problem, plan.goal, plan.free, *state[1:4]
        )
        eta, score = predictor(problem, linear, intercept), problem.design.correlate(residual)
        here = Position(state.index, coef, intercept, linear, eta, loss, residual, score)
        return here, rule.move(problem, here, state.memory)

    def report(here: Position, move: Move) -> tuple[Summary, dict[str, Array]]:
        details = {"step": here.index, **rule.describe(problem, here, move)}
        return _judge(problem, plan.goal, here, move.lam), details

    def step(carry: tuple) -> tuple:
        state, count, rows = carry
        here, move = look(state)
        last = (here.index >= plan.n_steps) | move.done | ~jnp.isfinite(here.loss + move.lam)
        last |= jnp.count_nonzero(here.coef) > plan.max_active
        keep = last | move.keep | (here.index % plan.keep_every == 0)
        found = lax.cond(keep, lambda: report(here, move), lambda: blank)
        row = (move.lam, here.coef, *found)
        rows = jax.tree.map(lambda rows, value: rows.at[count].set(value), rows, row)
        coef = move.shrink * here.coef + move.change
        afresh = (here.index + 1) % _REFRESH_EVERY == 0
        product = times_few(problem.design, jnp.where(afresh, coef, move.change))
        linear = jnp.where(afresh, 0, move.shrink * here.linear) + product
        return (
            _State(here.index + 1, coef, here.intercept, linear, move.memory, last),
            count + keep,
            rows,
        )

    def unfinished(carry: tuple) -> Array:
        return ~carry[0].finished & (carry[0].index <= pause) & (carry[1] < points)

    def unknown(like: Any) -> Array:
        return jnp.full(like.shape, jnp.nan if like.dtype.kind == "f" else 0, like.dtype)

    blank = jax.tree.map(unknown, jax.eval_shape(lambda: report(*look(state))))
    row = (blank[0].loss, unknown(state.coef), *blank)
    rows = jax.tree.map(lambda value: jnp.broadcast_to(value, (points, *value.shape)), row)
    return lax.while_loop(unfinished, step, (state, np.int32(0), rows))


def _judge(problem: Problem, goal: Goal, here: Position, lam: Array) -> Summary:
    """With the intercept optimal, the residual is a dual point, so no more scores are needed."""
    noise, total = score_noise(problem, goal, here.eta), problem.intercept_score(here.residual)
    slack, wild = noise * problem.design.norm, ~jnp.isfinite(here.loss)
    share = jnp.where(abs(total).max() <= 16 * noise, 0, jnp.inf).astype(lam.dtype)
    one = Candidate(
        here.coef, here.intercept, here.loss, here.score, total, here.score, share, slack, wild
    )

    def loss_gap(scale: Array) -> Array:
        return (problem.fit.fenchel_gap(here.eta, scale[0] * here.residual) + share)[None]

    candidate = jax.tree.map(lambda a: a[None], one)
    verdict = certify(problem, goal, lam[None], candidate, scaled_loss_gap=loss_gap)
    return Summary(here.intercept, here.loss, *(values[0] for values in verdict[:3]))
