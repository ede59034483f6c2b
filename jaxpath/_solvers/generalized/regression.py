"""The generalized lasso with a design and any smooth loss, by proximal Newton steps.

Each step solves the quadratic model exactly. Its dual variable u, and the residual that the model
predicts, satisfy Z' residual = D'u, so together they are a dual point of the true problem.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxpath._design.hessian import Hessian, build_hessian
from jaxpath._linalg.operators import Operator
from jaxpath._linalg.saddle import Saddle
from jaxpath._problem.certificate import ROUNDING, Goal, gap_rounding
from jaxpath._problem.datafit import Rows, dual_after_step, evaluate, scaled_gap
from jaxpath._problem.metrics import metric_at
from jaxpath._problem.problem import Problem
from jaxpath._runtime.backend import Array, epsilon, namespace, while_loop
from jaxpath._solvers.generalized.interior_point import Pair
from jaxpath._solvers.generalized.signal_gap import Verdict

_SUFFICIENT = 1e-4
_SHORTEST = 1e-18
_LEAST_DAMPING = 1e-4  # of the curvature, once a step has had to be cut
_SOLVE_ROUNDING = 16  # how much more rounding a linear solve leaves than a product does


class Iterate(NamedTuple):
    pair: Pair
    intercept: Array
    eta: Array
    loss: Array
    residual: Array
    predicted: Array  # the residual after the last step, according to its model
    share: Array  # a bound on its Fenchel gap, for a loss that couples its rows
    slack: Array  # what rounding may have added to each score
    gain: Array  # the fall in the objective that the last step promised
    damping: Array


class Newton:
    """Steps on one problem. A quadratic loss has one Hessian for all of them."""

    def __init__(self, problem: Problem, coef: Array, intercept: Array) -> None:
        terms: Any = problem.terms
        self.problem, self.D, xp = problem, terms.operator, namespace(coef)
        eta, zeros = problem.predictor(coef, intercept), xp.zeros(self.D.shape[0], coef.dtype)
        loss, residual = evaluate(problem.fit, eta)
        pair, zero = Pair(coef, zeros, zeros), zeros[0]
        self.start = Iterate(
            pair, intercept, eta, loss, residual, residual, zero, 0 * coef, zero, zero
        )
        self._fixed = self._model(self.start) if problem.fit.loss.quadratic else None

    def step(
        self, at: Iterate, lam: Array, solve: Callable[[Saddle, Array, Pair], Pair]
    ) -> Iterate:
        problem, D, coef, xp = self.problem, self.D, at.pair.coef, namespace(at.eta)
        hessian, system = self._fixed or self._model(at)
        total = problem.intercept_score(at.residual)
        score = hessian.reduce(problem.design.correlate(at.residual), total)
        pair = solve(system, system.times(coef) + score, at.pair)
        move = pair.coef - coef
        shift = hessian.intercept_step(total, move)
        change = problem.design.times(move, shift)
        cost, new_cost = (lam * abs(D.times(b)).sum() for b in (coef, pair.coef))
        gain = at.residual @ change + cost - new_cost
        rounding = 4 * ROUNDING * epsilon(coef) * (abs(at.loss) + abs(at.residual) @ abs(at.eta))
        rounding += lam * (D.noise(abs(coef).max()) * (pair.signs == 0)).sum()
        rounding += 4 * ROUNDING * epsilon(coef) * cost

        def attempt(length: Array) -> tuple[Array, Array, Array]:
            return length, *evaluate(problem.fit, at.eta + length * change)

        def too_long(trial: tuple[Array, Array, Array]) -> Array:
            length, loss, _ = trial
            rise = loss - at.loss + length * (new_cost - cost)  # at most: the penalty is convex
            return ~(rise <= rounding - _SUFFICIENT * length * gain) & (length > _SHORTEST)

        whole = attempt(xp.ones_like(gain))
        length, loss, residual = while_loop(too_long, lambda trial: attempt(trial[0] / 4), whole)
        curvature = hessian.metric.diagonal.sum()
        raised = xp.maximum(at.damping, _LEAST_DAMPING * curvature) / length
        # It must end at exactly zero, since the gap of coupled rows needs the true Hessian.
        eased = xp.where(at.damping > _LEAST_DAMPING**1.5 * curvature, at.damping / 10, 0)
        spread = (abs(pair.coef) @ hessian.root) * hessian.root + D.sums()[1] * abs(pair.dual).max()
        eta = at.eta + length * change
        before, after = (Rows(*(a[None] for a in end)) for end in (at[2:5], (eta, loss, residual)))
        metric, changes = hessian.metric, change[None]
        (predicted,), (share,) = dual_after_step(
            problem.fit, before, after, metric, changes, metric.times(changes)
        )
        return Iterate(
            pair=pair._replace(coef=xp.where(length < 1, coef + length * move, pair.coef)),
            intercept=at.intercept + length * shift,
            eta=eta,
            loss=loss,
            residual=residual,
            predicted=predicted,
            share=share,
            slack=ROUNDING * epsilon(coef) * spread,
            gain=gain,
            damping=xp.where(length < 1, raised, eased),
        )

    def _model(self, at: Iterate) -> tuple[Hessian, Saddle]:
        problem, xp = self.problem, namespace(at.eta)
        metric = metric_at(problem.fit, at.eta, at.damping)
        hessian = build_hessian(problem.design, metric, intercept=problem.intercept, as_gram=True)
        # A pull towards the current point makes the model strictly convex, and biases nothing.
        squares = hessian.root**2
        squares = xp.where(squares > 0, squares, xp.where(squares.any(), squares.mean(), 1))
        gram = hessian.gram + xp.diag(epsilon(squares) ** (2 / 3) * squares)
        return hessian, Saddle(self.D, gram, at.eta)


def certify_iterate(problem: Problem, D: Operator, goal: Goal, lam: Array, at: Iterate) -> Verdict:
    design, xp, (coef, dual, _) = problem.design, namespace(at.eta), at.pair
    jumps, slack = D.times(coef), _SOLVE_ROUNDING * (at.slack + goal.score_rounding * design.norm)
    apart = abs(jumps) > D.noise(abs(coef).max())
    subgradient = xp.where(apart, lam * xp.sign(jumps), xp.clip(dual, -lam, lam))
    violation = abs(design.correlate(at.residual) - D.correlate(subgradient))
    kkt = xp.maximum(violation.max(), abs(problem.intercept_score(at.residual)).max())
    if not goal.by_gap:
        return Verdict(xp.nan * kkt, kkt, kkt <= goal.allowed_violation(slack.max()))
    peak = abs(dual).max()
    scale = xp.where(peak > lam, lam / peak, 1)
    mismatch = abs(design.correlate(at.predicted) - D.correlate(dual))
    slackness = lam * abs(jumps) - scale * dual * jumps
    chord = scale * at.share + (1 - scale) * (at.loss - goal.saturated)
    gap = xp.maximum(xp.fmin(scaled_gap(problem.fit, at.eta, at.predicted, scale), chord), 0)
    gap += xp.maximum(slackness.sum(), 0) + mismatch @ abs(coef)
    gap = xp.where(mismatch.max() <= slack.max(), gap, xp.inf)  # only rounding is forgiven
    # The mismatch is known, so only a product's rounding is left unknown.
    here, beyond = gap_rounding(problem, goal, slack / _SOLVE_ROUNDING + mismatch, coef)
    gap = goal.true_gap(gap, here / ROUNDING + beyond, at.loss, lam * abs(jumps).sum())
    # Coefficients that are fused to their last digit can come no closer.
    unavoidable = 2 * lam * (abs(jumps) * ~apart).sum()
    return Verdict(gap, kkt, goal.accepts_gap(gap - unavoidable, slack @ abs(coef) + beyond))
