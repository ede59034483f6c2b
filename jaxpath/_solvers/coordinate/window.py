"""A solved window, judged against the columns that its working set left out."""

from typing import NamedTuple

from jaxpath._problem.certificate import Candidate, Certificate, Goal
from jaxpath._problem.problem import Point, Problem
from jaxpath._runtime.backend import Array, cheap_cond, choose, cond, namespace, put, rows_with
from jaxpath._solvers.coordinate.model import Fitted
from jaxpath._solvers.coordinate.screening import FIRST_POWER, Outlook, straightest_power

_PROBE_LAG = 3  # lambdas between the two points that the next window's line is drawn through
_FEW = 0.3  # of a window's lambdas; a working set that serves no more must grow faster
_FAR_PAST = 1e30  # stands in for an entry over a lambda of zero


class Window(NamedTuple):
    lambdas: Array
    columns: Array
    candidate: Candidate
    certificate: Certificate
    scores: Array  # (B, p); of the dual points, if the working set leaves any column out
    outgrown: Array  # whether a column outside the working set wants in

    def point(self, row: Array) -> Point:
        candidate, score = self.candidate, self.scores[row]
        coef = put(namespace(score).zeros_like(score), self.columns, candidate.coef[row])
        return Point(self.lambdas[row], coef, candidate.intercept[row], candidate.loss[row], score)

    def outlook(self, problem: Problem, count: Array, last: Array, old: Outlook) -> Outlook:
        """Once the first `count` rows are accepted, of those up to `last`."""
        xp, failed = namespace(count), count <= last
        anchor = self.point(xp.maximum(count - 1, 0))
        probe = self.point(xp.where(failed, last, xp.maximum(last - _PROBE_LAG, 0)))
        row, nothing = xp.minimum(count, last), xp.zeros_like(anchor.coef)

        def missed() -> Array:
            entry = problem.terms.entry(self.scores[row])
            return xp.where(entry > 0, xp.minimum(entry / self.lambdas[row], _FAR_PAST), 0)

        screened = len(self.columns) < len(nothing)
        misses = cheap_cond(failed, missed, lambda: nothing) if screened else nothing
        rows = xp.maximum(count - 1 - _PROBE_LAG * xp.asarray([2, 1, 0]), 0)
        power = straightest_power(self.lambdas[rows], self.candidate.coef[rows])
        power = xp.where(count > 2 * _PROBE_LAG, power, FIRST_POWER)
        short = len(self.columns) * (self.outgrown[row] & (count <= _FEW * last))
        earlier = choose(old.anchor.lam == anchor.lam, old.probe, old.anchor)  # not a failed try
        probe = choose(probe.lam == anchor.lam, earlier, probe)
        return Outlook(anchor, probe, misses, power, short)


def check_outside(
    problem: Problem, goal: Goal, lambdas: Array, columns: Array, fitted: Fitted
) -> Window:
    """One product with all of X shows whether the certificates hold for the whole problem."""
    terms, design, xp, lam = problem.terms, problem.design, namespace(lambdas), lambdas[:, None]
    candidate, (gap, kkt, converged, scale) = fitted.candidate, fitted.certificate
    if len(columns) == design.shape[1]:
        return Window(lambdas, columns, candidate, fitted.certificate, candidate.score, lambdas < 0)
    outside = terms.closure(put(xp.ones(design.shape[1], bool), columns, False))
    scores = design.correlate(fitted.dual if goal.by_gap else fitted.residual)
    entry = (terms.entry(scores) * outside).max(axis=1)
    # A copy of an active column ties with it, to rounding.
    reach = xp.where(
        outside, xp.maximum(terms.entry(design.norm), terms.entry(-design.norm)), 0
    ).max()
    blur = (candidate.slack / xp.where(design.norm > 0, design.norm, xp.inf)[columns]).max(axis=1)
    outgrown = scale * (entry - reach * blur) > lambdas

    def outside_kkt() -> Array:
        rows = rows_with(~clear, exactly=True)
        true = design.correlate(fitted.residual[rows]) if goal.by_gap else scores[rows]
        violations = abs(terms.violation(lam[rows], xp.zeros_like(true), true)) * outside
        return put(xp.zeros_like(kkt), rows, violations.max(axis=1))

    # By Cauchy and Schwarz, a residual this close to its dual point violates nothing.
    apart = problem.fit.size(fitted.residual - fitted.dual) if goal.by_gap else 0
    clear = (entry + reach * apart <= lambdas) | (
        outgrown & goal.by_gap & (xp.arange(len(gap)) > 0)
    )
    violation = cond(clear.all(), lambda: 0 * kkt, outside_kkt)
    if not goal.by_gap and terms.convex:  # otherwise zero can be stationary, and still worth a jump
        outgrown &= violation > goal.kkt
    # The dual objective is concave, so scaling the dual point further costs at most this.
    trivial = candidate.loss - goal.saturated + terms.take(columns).cost(lambdas, candidate.coef)
    gap = gap + xp.where(
        outgrown, (1 - lambdas / (scale * entry)) * xp.maximum(trivial - gap, 0), 0
    )
    whole = Certificate(gap, xp.maximum(kkt, violation), converged & ~outgrown, scale)
    return Window(lambdas, columns, candidate, whole, scores, outgrown)
