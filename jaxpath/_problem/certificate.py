"""Duality gaps and KKT residuals. docs/certificates.md derives them."""

from collections.abc import Callable
from typing import NamedTuple

from jaxpath._design.hessian import Hessian
from jaxpath._problem.null import NullModel
from jaxpath._problem.problem import Problem
from jaxpath._problem.terms import Terms
from jaxpath._runtime.backend import Array, clip, epsilon, namespace, row_dot

ROUNDING = 4  # machine epsilons that one product is allowed to be off by
# Rounding excuses at most this many times the root of the machine epsilon, as a share of what `tol`
# is a share of: 1e-3 in single precision and 4e-8 in double.
_MOST_EXCUSED = 3
# Once rounding may have moved the gap by this share of the null model's, the dual point is noise.
_MOST_TRUSTED = 0.03
# A gap can be of second order in the coefficients' error. Users who ask for a tiny `tol` want the
# coefficients, so solvers also aim for violations within this many times `tol`.
_KKT_LAG = 1e4


class Goal(NamedTuple):
    """`tol` in a problem's own units."""

    tol: Array
    excess: Array  # the null model's loss above a perfect fit's
    saturated: Array  # a perfect fit's loss
    score: Array  # the size of a score
    residual: Array  # the size of the null model's
    by_gap: bool  # otherwise by the KKT residual
    score_rounding: Array  # what rounding adds to the score of a column of unit spread
    loss_rounding: Array  # and to the loss
    may_have_free: bool = True  # whether a dual point may need a score of exactly zero

    @staticmethod
    def of(problem: Problem, null: NullModel, tol: Array, score: Array) -> "Goal":
        loss, unit = problem.fit.loss, ROUNDING * epsilon(null.loss)
        # A quadratic loss is expanded once, so the rounding of eta does not come back each step.
        noise = null.spread + (0 if loss.quadratic else null.blur)
        rounding = unit * noise, 4 * unit * null.magnitude
        by_gap = loss.is_convex and problem.terms.has_dual
        # A column far from zero has a large score that says little of what is left to gain.
        xp, steepest = namespace(null.spread), null.spread * problem.design.spread.max()
        score = xp.where(steepest > 0, xp.minimum(score, steepest), score)
        return Goal(tol, null.excess, null.saturated, score, null.spread, by_gap, *rounding)

    @property
    def gap(self) -> Array:
        return self.tol * self.excess

    @property
    def kkt(self) -> Array:
        return self.tol * self.score

    @property
    def kkt_beside_gap(self) -> Array:
        return _KKT_LAG * self.kkt

    @property
    def curvature(self) -> Array:
        """About that of the loss on the way from the null model to a perfect fit."""
        return self.residual**2 / self.excess

    def budget(self, count: int) -> int:
        """Of Newton steps or Hessians. A KKT test asks for twice as many digits as a gap does."""
        return count if self.by_gap else 2 * count

    def accepts_gap(self, gap: Array, rounding: Array) -> Array:
        """`rounding` is the share of `gap` that more steps could not remove."""
        excused = excusable(rounding + self.loss_rounding, self.excess)
        nothing_to_gain = (self.excess <= self.loss_rounding) & (gap <= 2 * self.loss_rounding)
        return (gap <= self.gap + excused) | nothing_to_gain

    def allowed_violation(self, slack: Array) -> Array:
        """For scores that rounding may have moved by `slack`."""
        xp = namespace(slack, self.score)
        return xp.where(self.score > 0, xp.maximum(self.kkt, excusable(slack, self.score)), slack)

    def true_gap(self, gap: Array, rounding: Array, loss: Array, cost: Array) -> Array:
        """A computed gap plus its `rounding`, or that of the dual point 0 if that is better."""
        xp = namespace(gap)
        gap = xp.where(rounding <= _MOST_TRUSTED * self.excess, gap + rounding, xp.inf)
        return xp.fmin(gap, xp.maximum(loss - self.saturated, 0) + cost) + self.loss_rounding / 4


def excusable(rounding: Array, unit: Array) -> Array:
    """As much of `rounding` as a point may be off by, and still count as near the optimum."""
    return namespace(rounding, unit).minimum(rounding, _MOST_EXCUSED * epsilon(unit) ** 0.5 * unit)


class Candidate(NamedTuple):
    """B approximate solutions, each with a dual point: a residual that sums to zero."""

    coef: Array  # (B, k)
    intercept: Array  # (B, m)
    loss: Array
    score: Array  # (B, k) Z' residual
    intercept_score: Array  # the sum of the residual; zero without an intercept
    dual_score: Array  # (B, k) Z' dual point
    loss_gap: Array  # the Fenchel gap of the loss at the dual point
    slack: Array  # (B, k) what rounding may have added to a score
    diverging: Array  # whether the loss keeps falling as the coefficients run to infinity


class Certificate(NamedTuple):
    gap: Array
    kkt: Array
    converged: Array
    dual_scale: Array


def score_slack(problem: Problem, goal: Goal, hessian: Hessian, coef: Array) -> Array:
    """A bound on the rounding error of each score, from the sizes of what it adds up."""
    spread = (abs(coef) @ hessian.root)[:, None] * hessian.root
    return goal.score_rounding * problem.design.norm + ROUNDING * epsilon(coef) * spread


def gap_rounding(problem: Problem, goal: Goal, slack: Array, coef: Array) -> tuple[Array, Array]:
    """What scores that are off by `slack` can hide: at `coef`, and on the way to the optimum.

    The second is the gain from fitting them, if the columns were uncorrelated about their means.
    """
    xp, design = namespace(slack), problem.design
    unit = goal.residual * xp.where(design.spread > 0, design.spread, design.norm)
    share = slack / xp.where(unit > 0, unit, xp.inf)
    return (slack * abs(coef)).sum(axis=-1), goal.excess * (share * share).sum(axis=-1)


def penalty_gap(
    terms: Terms, lam: Array, coef: Array, dual_score: Array, slack: Array
) -> tuple[Array, Array]:
    """The scale that makes a dual point feasible, and the penalty's share of the gap there."""
    # A free column needs a score of exactly zero, which rounding never gives: forgive that much.
    forgiven = clip(terms.violation(lam, coef, dual_score), -slack, slack)
    forgiven *= abs(forgiven) > lam * terms.ridge * abs(coef)  # a ridge makes it cost less as it is
    scale, gap = terms.dual_gap(lam, coef, dual_score - forgiven)
    return scale, namespace(coef).maximum(gap, 0) + row_dot(abs(forgiven), abs(coef))


def certify(
    problem: Problem,
    goal: Goal,
    lambdas: Array,
    candidate: Candidate,
    scaled_loss_gap: Callable[[Array], Array] | None = None,
) -> Certificate:
    """Judge each candidate. This is the stopping rule of every exact solver.

    `scaled_loss_gap` gives the loss's Fenchel gap at scaled dual points, or NaN if it cannot.
    """
    terms, coef, slack, lam = problem.terms, candidate.coef, candidate.slack, lambdas[:, None]
    xp = namespace(coef)
    violation = abs(terms.violation(lam, coef, candidate.score))
    elsewhere = abs(candidate.intercept_score).max(axis=1)
    kkt = xp.maximum(violation.max(axis=1), elsewhere)
    sound = xp.isfinite(kkt) & ~candidate.diverging
    if not goal.by_gap:
        converged = sound & (violation <= goal.allowed_violation(slack)).all(axis=1)
        converged &= elsewhere <= goal.allowed_violation(slack.max(axis=1))
        return Certificate(xp.full_like(kkt, xp.nan), kkt, converged, xp.ones_like(kkt))

    scale, gap = penalty_gap(terms, lam, coef, candidate.dual_score, slack)
    excess, share = (
        xp.maximum(candidate.loss - goal.saturated, 0),
        xp.maximum(candidate.loss_gap, 0),
    )
    if problem.fit.loss.quadratic:
        share = (share**0.5 * scale + excess**0.5 * (1 - scale)) ** 2
    else:  # the conjugate is convex, so the gap of a scaled dual point lies under this chord
        share = scale * share + (1 - scale) * excess
    if scaled_loss_gap is not None:
        share = xp.fmin(share, xp.maximum(scaled_loss_gap(scale), 0))
    here, beyond = gap_rounding(problem, goal, slack, coef)
    cost = terms.cost(lambdas, coef)
    gap = goal.true_gap(gap + share, here / ROUNDING + beyond, candidate.loss, cost)
    return Certificate(gap, kkt, sound & goal.accepts_gap(gap, 2.5 * here + beyond), scale)
