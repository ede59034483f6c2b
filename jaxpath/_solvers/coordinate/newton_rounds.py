"""A window of lambdas for a curved loss: proximal Newton steps that share one Hessian.

All lambdas of the window step together, so the data are read by matrix products. Each scales the
shared Hessian by its own `stiffness`, and the Hessian is rebuilt only when progress slows.

The residual that the quadratic model predicts after a step meets the penalty's optimality
conditions exactly. It is the dual point, and its gap is of second order in the model's error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpath._linalg.backend import (
    Array,
    cond,
    epsilon,
    kernel,
    namespace,
    row_dot,
    select_rows,
    while_loop,
)
from jaxpath._problem.certificate import ROUNDING, Candidate, certify, score_slack
from jaxpath._problem.datafit import DataFit
from jaxpath._problem.problem import Point
from jaxpath._solvers.coordinate.model import Model, Task, build_model, minimize_model

_SLOW = 0.2  # a round should promise at most this share of what the last one did
_ROUNDS_FOR_STRAGGLERS = 12  # after which later lambdas wait for the next window
_SHORTEST_STEP = 1e-30
TRACE = []


class _Rows(NamedTuple):
    """What has the size of the data, for each lambda."""

    eta: Array
    residual: Array
    dual: Array


class _Trial(NamedTuple):
    rows: _Rows
    loss: Array
    loss_gap: Array
    total: Array  # of the residual
    noise: Array
    magnitude: Array
    stiffness: Array  # the curvature met along the step, over the Hessian's


@kernel
def _try_step(
    fit: DataFit, rows: _Rows, change: Array, length: Array, weights: Array, stiffness: Array
) -> _Trial:
    def one(rows: _Rows, change: Array, length: Array, stiffness: Array) -> _Trial:
        eta = rows.eta + length * change
        loss, residual = fit.total_and_residual(eta)
        dual = jnp.where(length > 0, rows.residual - stiffness * weights * change, rows.dual)
        return _Trial(
            _Rows(eta, residual, dual),
            loss,
            fit.fenchel_gap(eta, dual),
            residual.sum(axis=-1),
            fit.noise(abs(residual) + stiffness * weights * abs(eta)),
            abs(loss) + (abs(eta) * (abs(residual) + stiffness * weights)).sum(),
            ((rows.residual - residual) * change).sum() / (length * (weights * change**2).sum()),
        )

    return jax.vmap(one)(rows, change, length, stiffness)


@kernel
def _shared_weights(fit: DataFit, eta: Array, chosen: Array) -> tuple[Array, Array]:
    """Row weights for the `chosen` lambdas, and each lambda's stiffness.

    A harmonic mean is never far above any one of them, which keeps dual points in the domain.
    """
    curvature = jax.vmap(fit.curvature)(eta)
    totals = curvature.sum(axis=-1)
    inverse = jnp.where(chosen[:, None], totals[:, None] / curvature, 0).sum(axis=0)
    shares = 1 / inverse
    typical = jnp.where(chosen, totals, 0).sum() / chosen.sum()
    return shares * (typical / shares.sum()), totals / typical


class _Round(NamedTuple):
    candidate: Candidate
    rows: _Rows
    model: Model
    stiffness: Array
    pending: Array
    promise: Array  # the fall in the objective that the last step's model promised
    slow_rounds: Array
    count: Array


def _start(task: Task, coef: Array, intercept: Array) -> tuple[Candidate, _Rows]:
    problem, xp = task.problem, namespace(coef)
    eta, ones = problem.predictor(coef, intercept), xp.ones_like(task.lambdas)
    trial = _try_step(
        problem.fit, _Rows(eta, eta, eta), eta, 0 * ones, problem.fit.weights, 0 * ones
    )
    return _candidate(task, coef, intercept, trial, 0 * coef, 0 * coef), trial.rows


def _candidate(
    task: Task, coef: Array, intercept: Array, trial: _Trial, dual_score: Array, slack: Array
) -> Candidate:
    return Candidate(
        coef=coef,
        intercept=intercept,
        loss=trial.loss,
        score=task.problem.design.correlate(trial.rows.residual),
        intercept_score=trial.total * task.problem.intercept,
        dual_score=dual_score,
        loss_gap=trial.loss_gap,
        noise=trial.noise,
        magnitude=trial.magnitude,
        slack=slack,
        diverging=namespace(coef).zeros_like(task.wanted),
    )


def _rebuild(task: Task, candidate: Candidate, rows: _Rows, chosen: Array) -> tuple[Model, Array]:
    weights, stiffness = _shared_weights(task.problem.fit, rows.eta, chosen)
    first = namespace(chosen).argmax(chosen)
    TRACE.append("H")
    return build_model(task.problem, weights, candidate.coef[first]), stiffness


def _advance(task: Task, last: _Round) -> _Round:
    problem, old, pending, stiffness = task.problem, last.candidate, last.pending, last.stiffness
    terms, hessian, xp = problem.terms, last.model.hessian, namespace(pending)
    pull = hessian.reduce(old.score, old.intercept_score)
    solved, model = minimize_model(task, last.model, old.coef, pull, old.noise, stiffness, pending)
    step = solved - old.coef
    shift = hessian.intercept_step(old.intercept_score / stiffness, step)
    change = problem.design.times(step, shift)
    penalty = terms.value(old.coef)
    promise = row_dot(step, old.score) + shift * old.intercept_score
    promise += task.lambdas * (penalty - terms.value(solved))
    blur = 4 * ROUNDING * epsilon(step) * (old.magnitude + task.lambdas * penalty)

    def search(state: tuple) -> tuple:
        length = xp.where(state[1], state[0] / 4, state[0])
        length = xp.where(length < _SHORTEST_STEP, 0, length)
        trial = _try_step(problem.fit, last.rows, change, length, hessian.weights, stiffness)
        coef = select_rows(length == 1, solved, old.coef + length[:, None] * step)
        fall = old.loss - trial.loss + task.lambdas * (penalty - terms.value(coef))
        return length, ~(fall >= 0.01 * length * promise - blur) & (length > 0), coef, trial

    state = search((pending.astype(step.dtype), xp.zeros_like(pending)))
    length, _, coef, trial = while_loop(lambda state: state[1].any(), search, state)

    dual_score = pull - stiffness[:, None] * hessian.times(problem.design, step)
    slack = score_slack(problem, hessian, stiffness[:, None] * coef, trial.noise)
    new = _candidate(task, coef, old.intercept + length * shift, trial, dual_score, slack)
    met = xp.where((trial.stiffness > 0) & (promise > 10 * blur), trial.stiffness, stiffness)
    # Near an optimum, a true Newton step meets the curvature that it expected. Down the endless
    # slope of separable data, it always meets 1 - 1/e of it.
    unpenalised = task.lambdas == 0
    new = new._replace(diverging=unpenalised & (met < 0.8 * stiffness))
    candidate = select_rows(length > 0, new, old)
    hopeless = new.diverging & (promise < epsilon(step) ** 0.5 * task.goal.excess)
    converged = certify(problem, task.goal, task.lambdas, candidate).converged
    pending = pending & ~converged & ~hopeless & (length > 0)

    stiffness = xp.clip(met, stiffness / 4, stiffness / xp.maximum(length, _SHORTEST_STEP) * 4)
    slow = (pending & ((promise > _SLOW * last.promise) | (length < 1) | unpenalised)).any()
    slow_rounds = last.slow_rounds + slow
    TRACE.append(int(pending.sum()) if xp.__name__ == "numpy" else 0)

    def rebuild() -> tuple[Model, Array]:
        # When sharing keeps failing, serve one lambda at a time.
        alone = xp.arange(len(pending)) == xp.argmax(pending)
        return _rebuild(task, candidate, trial.rows, xp.where(slow_rounds > 2, alone, pending))

    model, stiffness = cond(slow, rebuild, lambda: (model, stiffness))
    promise = xp.where(slow & (slow_rounds <= 2), xp.inf, promise)
    return _Round(
        candidate, trial.rows, model, stiffness, pending, promise, slow_rounds, last.count + 1
    )


def solve_by_newton(
    task: Task, anchor: Point, guess: tuple[Array, Array]
) -> tuple[Candidate, Array, Array]:
    """The candidates, their residuals and their dual points."""
    terms, xp = task.problem.terms, namespace(task.lambdas)

    def excess(point: Candidate | Point) -> Array:
        return point.loss - task.goal.saturated + task.lambdas * terms.value(point.coef)

    guessed = _start(task, *guess)
    sound = excess(guessed[0]) <= 1.1 * excess(anchor)  # a guess can overshoot
    safe = select_rows(sound, guess, (anchor.coef[None], anchor.intercept[None]))
    candidate, rows = cond(sound.all(), lambda: guessed, lambda: _start(task, *safe))
    model, stiffness = _rebuild(task, candidate, rows, task.wanted)
    zero = xp.asarray(0)
    start = _Round(
        candidate, rows, model, stiffness, task.wanted, xp.inf + 0 * stiffness, zero, zero
    )

    def unfinished(last: _Round) -> Array:
        patient = last.pending[0] | (last.count < _ROUNDS_FOR_STRAGGLERS)
        return last.pending.any() & patient & (last.count < task.max_iter)

    end = while_loop(unfinished, lambda last: _advance(task, last), start)
    return end.candidate, end.rows.residual, end.rows.dual
