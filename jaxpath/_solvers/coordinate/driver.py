"""The outer loop: screen, solve a window of lambdas, accept what is certified, and move on.

This is the one part of the solver that knows whether its input is concrete or traced. Concrete
input gets a Python loop and a working set that is sized to fit. Traced input gets a compiled loop
for each of a few fixed capacities.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxpath._problem.assess import Summary
from jaxpath._problem.problem import Point, Problem
from jaxpath._problem.strips import Strips
from jaxpath._runtime.backend import (
    Array,
    largest,
    namespace,
    on_host,
    put,
    surely,
    while_loop,
)
from jaxpath._runtime.progress import report
from jaxpath._runtime.threads import lent_cores
from jaxpath._solvers.base import Equivalent, Request, Solution
from jaxpath._solvers.coordinate.forms import MOST_FACTORED, form_of, trial_steps
from jaxpath._solvers.coordinate.gradient_steps import GradientSteps
from jaxpath._solvers.coordinate.least_squares import expand, solve_least_squares
from jaxpath._solvers.coordinate.model import Fitted, Task
from jaxpath._solvers.coordinate.newton import solve_by_newton
from jaxpath._solvers.coordinate.record import Record
from jaxpath._solvers.coordinate.screening import Outlook, extrapolate, rank_columns
from jaxpath._solvers.coordinate.window import check_outside
from jaxpath._solvers.coordinate.window_length import (
    FULL,
    length_at,
    longest_window,
    next_reach,
    next_stage,
)

_WHOLE_COLUMNS = 512  # up to here, and up to the number of rows, screening saves nothing
# A working set with this share of a tall X costs more than all of it, which needs no copy and can
# keep its Hessian. Nearer to square, the inner solves cost most, and the share rises to 1.
_CROWDED = 0.4
_CROWDED_IF_RESTLESS = 0.9  # since then no Hessian is kept, and each costs the square of its width
_FREELY_COPIED = 1 << 24  # entries of X; beyond that, memory matters more
# Rows for each column of a sparse X. A working set would soon hold most of its entries, and without
# one, a Hessian can serve many windows.
_VERY_TALL = 100
_LIGHT_ROW = 128  # entries, up to which the loss costs as much as the products that BLAS can share
_SHARED_ENTRIES = 1 << 16  # of a sparse X; with fewer, the time goes to dense solves
_FEW_COLUMNS = 64  # which are never screened, however few the rows
_DEAR_ROW = 1 << 17  # entries of the working set, from which idle lambdas cost more than judging
_RETRIAL = 2.5  # times the gradient steps that failed, which are worth trying again
_MAX_STALLS = 40  # tries at one lambda, each with a larger working set
_LEAST_SPARE = 32  # places in a traced working set beyond the number of rows
_LADDER_STEP, _LEAST_RUNG = 3, 128  # traced capacities; each costs a compilation
_HALF_WAY = 0.75  # active columns for each row and root of a group's size, in the middle of a path


class _Plan(NamedTuple):
    capacity: int | None  # of the working set, unless it is sized to fit
    window: int
    span: float
    max_iter: int
    flat_above: Array
    widest: int


class _State(NamedTuple):
    position: Array  # of the first lambda that is not yet accepted
    stalls: Array  # windows that have failed on it
    stopped: Array
    pivoting: Array
    overrun: Array  # the steps of the last trial of gradient steps that failed
    stage: Array  # which limits the length of a window
    reach: Array  # and how many of its lambdas are wanted
    outlook: Outlook
    record: Record
    kept: Any  # a model of the loss on all columns: an `Expansion`, a `Lasting` or None


def follow(problem: Problem, request: Request, max_iter: int, capacity: int | None) -> Solution:
    (n, p), xp, lambdas = problem.design.shape, namespace(request.lambdas), request.lambdas
    capacities = _capacities(problem, capacity)
    small = capacities == [p] and problem.block.design.shape[1] <= _WHOLE_COLUMNS
    window, span = longest_window(problem, lambdas, small=small)
    zero, record = xp.asarray(0), Record.empty(lambdas, window, p, problem.design.responses)
    no, outlook = zero > 0, Outlook.at(request.start)
    state = _State(zero, zero, no, no, zero, zero + FULL, zero + window, outlook, record, None)
    flat = problem.terms.constant_from(request.top)
    known = problem.terms.convex & problem.terms.has_bounds & (flat > 0)
    for size in capacities:
        plan = _Plan(
            size, window, span, max_iter, xp.where(known, flat, xp.inf), min(3 * n // 2, p)
        )
        with lent_cores(_suits_strips(problem, window)):
            state = _follow(problem, request, plan, state, size == capacities[-1])
    found = state.record.finish(lambdas, p)
    if not (on_host(lambdas) and problem.fit.loss.quadratic and state.kept is not None):
        return found
    with_gram = problem._replace(gram=state.kept.model.hessian.gram)
    return found._replace(equivalent=Equivalent(with_gram, found.coef))


def _suits_strips(problem: Problem, window: int) -> bool:
    """Whether strips of X would use the cores better than BLAS does."""
    design = problem.design
    if design.is_sparse:
        return on_host(problem.offset) and design.stored >= _SHARED_ENTRIES
    n, p = design.shape[0], design.shape[1] // design.responses
    return p * p <= design.stored <= _LIGHT_ROW * n and len(Strips.of(problem, window).parts) > 1


def _capacities(problem: Problem, given: int | None) -> list[int | None]:
    (n, p), terms = problem.design.shape, problem.terms
    if not terms.is_separable:  # no part of it can stand alone
        return [p]
    rows, k = problem.block.design.shape
    small = k <= max(_FEW_COLUMNS, min(rows, _WHOLE_COLUMNS))
    if on_host(problem.offset):
        whole = small or 2 * terms.always_active.sum() > p
        whole |= problem.design.is_sparse and k <= min(rows // _VERY_TALL, MOST_FACTORED)
        return [p] if whole else [None, p] if k <= min(rows, MOST_FACTORED) else [None]
    if not given and (not terms.selects or (small and k < p)):
        return [p]
    # A lasso or a concave penalty never needs more columns than there are rows.
    limited = not terms.convex or terms.is_lasso
    top = min(p, given or (n + max(n // 2, _LEAST_SPARE) if limited else p))
    low = min(max(round(_HALF_WAY * n * terms.block_size**0.5), _LEAST_RUNG), top // 4)
    sizes = [low, min(math.isqrt(low * top), _LADDER_STEP * low), top]
    if top <= _LADDER_STEP * _WHOLE_COLUMNS:
        sizes = [top] if top <= _WHOLE_COLUMNS else [min(sizes[1], _WHOLE_COLUMNS), top]
    return [min(p, size + -size % terms.block_size) for size in sizes]


def _follow(problem: Problem, request: Request, plan: _Plan, state: _State, last: bool) -> _State:
    """Until the path ends or, unless this is the `last` plan, outgrows its capacity."""
    n, p = problem.design.shape

    def unfinished(state: _State) -> Array:
        more = (state.position < len(request.lambdas) * request.valid) & ~state.stopped
        if last:
            return more
        wanted = rank_columns(problem, state.outlook, _lambdas(request, plan, state)[0][-1])[1]
        if plan.capacity is None:
            copies = state.stage > FULL and problem.design.stored <= _FREELY_COPIED
            share = max(_CROWDED_IF_RESTLESS if copies else _CROWDED, (p / n) ** 0.5)
            # Unless groups keep features whole, their responses then lose the Hessian they share.
            k = p if problem.terms.block_size > 1 else problem.block.design.shape[1]
            return more & (wanted < share * k)
        # A miss costs less than moving up early, so half of the forecast may be left out.
        size = (wanted + (state.outlook.anchor.coef != 0).sum()) // 2
        return more & (size <= plan.capacity) & (state.stalls < 2)

    if plan.capacity == p and problem.fit.loss.quadratic and not surely(~unfinished(state)):
        task = _task(problem, request, plan, state)
        at_start = surely(state.position + state.stalls == 0)
        state = state._replace(kept=expand(task, state.outlook.anchor, has_score=at_start))
    return while_loop(unfinished, lambda s: _advance(problem, request, plan, s), state)


def _lambdas(request: Request, plan: _Plan, state: _State) -> tuple[Array, Array]:
    """The next window, and which of its rows are wanted. The rest repeat the last of those."""
    xp = namespace(request.lambdas)
    rows = state.position + xp.arange(length_at(state.stage, plan.window))
    lambdas = request.lambdas[xp.minimum(rows, len(request.lambdas) - 1)]
    end = xp.minimum(state.position + state.reach, len(request.lambdas))
    wanted = (rows < end) & (lambdas >= lambdas[0] / plan.span)
    return xp.maximum(lambdas, lambdas[xp.maximum(wanted.sum() - 1, 0)]), wanted


def _advance(problem: Problem, request: Request, plan: _Plan, state: _State) -> _State:
    report(state.position, len(request.lambdas))
    xp, (lambdas, wanted) = namespace(request.lambdas), _lambdas(request, plan, state)
    part, columns = problem, xp.arange(problem.design.shape[1])
    if plan.capacity != len(columns):
        columns = _screen(problem, state.outlook, lambdas[-1], plan.capacity)
        part = problem.take_groups(columns)
    whole = len(columns) == problem.design.shape[1]
    anchor, probe = (point.take(columns) for point in state.outlook[:2])
    guess = extrapolate(part.terms, lambdas, anchor, probe, state.outlook.power)
    task = _task(part, request, plan, state)
    fitted, kept, hessians = _solve(task, anchor, guess, state.kept, whole)
    window = check_outside(problem, request.goal, lambdas, columns, fitted)

    # A lambda that keeps failing is accepted as it stands, and marked.
    overran = bool(task.trial and fitted.crawling)
    pivoting = state.pivoting | (fitted.crawling & task.can_pivot)
    retry = window.outgrown[0] | (pivoting & ~state.pivoting) | overran
    give_up = state.stalls >= xp.where(retry, _MAX_STALLS, 1)
    order, candidate, certificate = xp.arange(len(lambdas)), window.candidate, window.certificate
    accepted = xp.cumsum(~(wanted & (certificate.converged | (give_up & (order == 0))))) == 0
    count, summary = accepted.sum(), Summary(candidate.intercept, candidate.loss, *certificate[:3])
    ends = (candidate.loss < request.stop_loss) | (
        (candidate.coef != 0).sum(1) > request.max_active
    )
    rows = state.position + order
    return _State(
        position=state.position + count,
        stalls=xp.where(count > 0, 0, state.stalls + (not overran)),
        stopped=(accepted & ends).any(),
        pivoting=pivoting,
        overrun=xp.asarray(task.trial) if overran else state.overrun,
        stage=next_stage(state.stage, part, request.goal, hessians, count),
        reach=next_reach(state.reach, part, count, wanted),
        outlook=window.outlook(problem, count, wanted.sum() - 1, state.outlook),
        record=state.record.add(rows, accepted, columns, candidate.coef, summary),
        kept=kept if whole and not overran else None,
    )


def _screen(problem: Problem, outlook: Outlook, last: Array, capacity: int | None) -> Array:
    priority, size = rank_columns(problem, outlook, last)
    if capacity is not None:
        return largest(priority, capacity)
    chosen = largest(priority, min(int(size), len(priority)))
    return np.flatnonzero(problem.terms.closure(put(np.zeros(len(priority), bool), chosen, True)))


def _task(problem: Problem, request: Request, plan: _Plan, state: _State) -> Task:
    lambdas, wanted = _lambdas(request, plan, state)
    steps = trial_steps(problem) if surely(~state.pivoting) else 0
    trial = steps if surely(steps > _RETRIAL * state.overrun) else 0
    return Task(
        problem,
        Strips.of(problem, len(lambdas)),
        request.goal,
        lambdas,
        wanted,
        max_iter=namespace(request.lambdas).asarray(plan.max_iter),
        pivoting=state.pivoting,
        form=GradientSteps if trial else form_of(problem),
        trial=trial,
        flat_above=plan.flat_above,
        widest=plan.widest,
        drops_lambdas=on_host(request.lambdas) and problem.design.stored >= _DEAR_ROW,
    )


def _solve(
    task: Task, anchor: Point, guess: Point, kept: Any, whole: bool
) -> tuple[Fitted, Any, Array]:
    """With a model that the next window may keep, and how many Hessians were built."""
    kept = kept if whole else None
    if not task.problem.fit.loss.quadratic:
        return solve_by_newton(task, anchor, guess, kept, with_rows=not whole)
    expansion = kept or expand(task, anchor, has_score=False)
    solved = solve_least_squares(task, expansion, anchor, guess, with_rows=not whole)
    return *solved, int(kept is None)
