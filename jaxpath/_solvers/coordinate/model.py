"""A quadratic model of the loss on a working set, and the inner method that suits it."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxpath._design.hessian import Hessian, Metric, build_hessian, repeat_block
from jaxpath._problem.certificate import Candidate, Certificate, Goal
from jaxpath._problem.metrics import block_metric
from jaxpath._problem.problem import Problem
from jaxpath._problem.strips import Strips
from jaxpath._runtime.backend import (
    Array,
    cheap_cond,
    cond,
    namespace,
    placeholder,
    rows_with,
    select_rows,
    surely,
    while_loop,
    with_rows,
)
from jaxpath._solvers.coordinate.forms import MOST_FACTORED, pivots_first
from jaxpath._solvers.coordinate.free_scores import zero_free_scores
from jaxpath._solvers.coordinate.gradient_steps import GradientSteps
from jaxpath._solvers.coordinate.pivoting import Tableau, pivot
from jaxpath._solvers.coordinate.quadratic import Aim, Burst, Minimum, Quadratics
from jaxpath._solvers.coordinate.resolvents import ByResponse, Inverse, Woodbury, precision
from jaxpath._solvers.coordinate.splitting import Splitting
from jaxpath._solvers.coordinate.springs import (
    choose_springs,
    own_curvature,
    stiffened,
    still_suit,
)
from jaxpath._solvers.coordinate.sweeps import sweep

_USUAL_BURSTS = 3
_BURSTS_BEFORE_PIVOTING = 2 * _USUAL_BURSTS  # by now splitting is crawling
_SOFTEST_EXACT = 1e-10  # of the diagonal: free columns are all but eliminated, even if dependent


Method: TypeAlias = Splitting | GradientSteps


class Task(NamedTuple):
    """A window of lambdas on a working set."""

    problem: Problem
    strips: Strips  # of that problem
    goal: Goal
    lambdas: Array  # (B,)
    wanted: Array  # (B,) a leading run of True
    max_iter: Array
    pivoting: Array  # whether splitting has proved too slow on this path
    form: type  # in which splitting solves with the Hessian; or `GradientSteps` in its place
    trial: int  # the most gradient steps for a solve, if they are tried before any factorisation
    flat_above: Array  # the lambda from which the solution no longer changes
    widest: int  # about the most columns that a working set of this path will have
    drops_lambdas: bool  # whether those that are done should leave the window at once

    @property
    def can_pivot(self) -> bool:
        small = self.form is Inverse and self.problem.design.shape[1] <= MOST_FACTORED
        return small and self.problem.terms.is_piecewise_quadratic

    @property
    def sweeps(self) -> bool:
        return self.form is Inverse and self.problem.terms.has_profile

    def take(self, rows: Any) -> "Task":
        return self._replace(lambdas=self.lambdas[rows], wanted=self.wanted[rows])


class Model(NamedTuple):
    hessian: Hessian
    method: Any  # a `Method`; None, or if traced all zeros, until it is needed
    tableau: Tableau | None  # where pivoting is the first choice


class Fitted(NamedTuple):
    """A window's answers, certified on its working set."""

    candidate: Candidate
    certificate: Certificate
    residual: Array
    dual: Array
    crawling: Array  # whether the inner method ran out of steps


class Patience(NamedTuple):
    """A model need not be solved exactly if its step is too long to be the last."""

    fall: float  # of the residual, that is then enough
    gain: Array  # in the objective, that makes a step long; None if the model is exact


class Solved(NamedTuple):
    minimum: Minimum
    finished: Array  # (B,)
    model: Model


def hessian_of(problem: Problem, metric: Metric, form: type) -> Hessian:
    design, m = problem.block.design, problem.design.responses
    own = block_metric(metric, design)
    hessian = build_hessian(design, own, intercept=problem.intercept, as_gram=form is Inverse)
    return hessian if own is metric else repeat_block(hessian, metric, m)


def prepare(problem: Problem, hessian: Hessian, form: type, springs: Array) -> Method:
    if form is GradientSteps:
        return GradientSteps(springs)
    own, m = hessian.block or hessian, problem.design.responses
    unit = springs[:: 1 if own is hessian else m] ** -0.5
    solver = Inverse.of(own, unit) if form is Inverse else Woodbury.of(problem.block, own, unit)
    return Splitting(springs, solver if own is hessian else ByResponse(solver))


def build_model(task: Task, metric: Metric) -> Model:
    problem, hessian = task.problem, hessian_of(task.problem, metric, task.form)
    if task.sweeps:
        return Model(hessian, None, None)
    if task.can_pivot and (pivots_first(problem, task.widest) or surely(task.pivoting)):
        return Model(hessian, None, _tableau(task, hessian))
    like = hessian.diagonal
    return Model(
        hessian, placeholder(lambda: prepare(problem, hessian, task.form, like), like), None
    )


def pose(
    task: Task,
    hessian: Hessian,
    coef: Array,
    pull: Array,
    stiffness: Array,
    pending: Array,
    warm: Any,
) -> Quadratics:
    problem, goal = task.problem, task.goal
    noise, lam = goal.score_rounding * problem.design.norm, task.lambdas[:, None]
    # The same solution, with no tie that rounding could turn into a tiny coefficient.
    lam = lam * (1 + (lam >= task.flat_above))
    price = goal.excess * (not problem.fit.has_any_gap)
    rows = lam, stiffness[:, None], coef, pull, pending
    return Quadratics(problem.terms, goal, *rows, noise, hessian.root, price, warm)


def minimize(
    task: Task, model: Model, problems: Quadratics, hint: Array, patience: Patience
) -> Solved:
    """`hint` is a guess of the scores at the minimum."""
    hessian, design = model.hessian, task.problem.design

    def exactly(coef: Array, model: Model) -> Solved:
        score = problems.pull - problems.stiffness * hessian.times(design, coef - problems.coef)
        found = Minimum(coef, score, coef, score, problems.warm)
        return Solved(found, problems.pending | True, model)

    def pivot_afresh() -> Solved:
        return exactly(pivot(_tableau(task, hessian), problems)[0], model)

    if model.tableau is not None:
        coef, tableau = pivot(model.tableau, problems)
        return exactly(coef, model._replace(tableau=tableau))
    if task.sweeps:
        return exactly(sweep(hessian.gram, problems, task.max_iter, task.widest), model)
    if not task.can_pivot:
        return _split(task, model, problems, hint, patience, task.max_iter)
    return cond(
        task.pivoting,
        pivot_afresh,
        lambda: _split(task, model, problems, hint, patience, _BURSTS_BEFORE_PIVOTING),
    )


def _tableau(task: Task, hessian: Hessian) -> Tableau:
    return Tableau.of(hessian.toarray(), hessian.root, task.widest)


def _refresh(task: Task, model: Model, problems: Quadratics, hint: Array, slow: Array) -> Method:
    """With springs that suit the pending rows."""
    problem = task.problem
    (n, k), (hessian, old, _), spread = problem.block.design.shape, model, problem.design.spread
    if task.form is GradientSteps:
        return GradientSteps(own_curvature(hessian, spread, problems), task.trial or None)
    kind = precision(k * (k if task.form is Inverse else n), hessian.diagonal)
    least = max(_SOFTEST_EXACT, 4 * k * float(np.finfo(kind).eps))
    soft = choose_springs(hessian, spread, problems, slow, least)
    return cond(
        old is not None and still_suit(old.springs, soft),
        lambda: old,
        lambda: prepare(problem, hessian, task.form, stiffened(hessian, soft, problems, hint)),
    )


class _Search(NamedTuple):
    burst: Burst  # the last
    model: Model
    pending: Array
    count: Array


def _split(
    task: Task, model: Model, given: Quadratics, hint: Array, patience: Patience, bursts: Array
) -> Solved:
    """Bursts of steps, each from the exact pull at the end of the last."""
    problem, xp = task.problem, namespace(given.coef)

    def advance(last: _Search) -> _Search:
        (at, residual, arrived), first, pending = last.burst, last.count == 0, last.pending
        if patience.gain is not None:
            early = last.count < (1 if patience.fall else _USUAL_BURSTS)
            # Under a KKT test, steps follow any gain. So only a burst that fell short goes on.
            least = xp.where(arrived & (not task.goal.by_gap), 0, patience.gain)
            pending = pending & ~cheap_cond(
                early, lambda: ~pending, lambda: given.descends(at, least)
            )
        distance = cheap_cond(
            first | ~pending.any(), lambda: given.inexact(at), lambda: given.distance(at)
        )
        pending = pending & ~(distance <= 1)

        def iterate() -> _Search:
            problems = given._replace(coef=at.coef, pull=at.score, pending=pending, warm=at.warm)
            scores = xp.where(first, hint, at.dual_score)
            slow = (~first & pending & ~arrived).any() | (last.count >= _USUAL_BURSTS)
            method = _refresh(task, last.model, problems, scores, slow)
            model = last.model._replace(method=method)
            wanted = given._replace(coef=at.coef).small_residual(method.springs)
            later = xp.clip(0.5 * residual / distance, 0, wanted)
            wanted = xp.where(first, method.first_aim * wanted, later)
            fall = xp.where(first, patience.fall, 0).astype(wanted.dtype)
            sparse = problem.design.is_sparse and task.form is not Inverse
            rows = rows_with(pending, exactly=sparse)
            some = problems.take(rows), Aim(scores[rows], wanted[rows], fall)
            new = method.burst(problem.design, model.hessian, *some)
            new = new._replace(at=zero_free_scores(problem, model.hessian, some[0], new.at))
            new = with_rows(last.burst, rows, new)
            sound = pending & xp.isfinite(new.at.score + new.at.dual_score).all(axis=1)
            hopeful = first | (sound == pending).all()  # other springs may mend an overflow
            count = xp.where(hopeful, last.count + 1, bursts)
            new = new._replace(at=select_rows(sound, new.at, at))
            if task.trial and (pending & ~new.arrived).any():  # it ends, with no row solved
                return _Search(new, model, given.pending, bursts + 1)
            return _Search(new, model, pending, count)

        stop = last._replace(pending=pending, count=last.count + bursts + 1)
        return cond(pending.any() & (last.count < bursts), iterate, lambda: stop)

    at = Minimum(given.coef, given.pull, given.coef, given.pull, given.warm)
    none = Burst(at, 0 * given.lam[:, 0], ~given.pending)
    start = _Search(none, model, given.pending, xp.asarray(0))
    end = while_loop(lambda search: search.count <= bursts, advance, start)
    return Solved(end.burst.at, ~end.pending, end.model)
