"""What the inner methods solve: a window's penalised quadratics, which share one Hessian."""

from typing import Any, NamedTuple

from jaxpath._problem.certificate import ROUNDING, Goal, penalty_gap
from jaxpath._runtime.backend import Array, epsilon, namespace, row_dot, take_rows

_SHARE_OF_TOL = 0.5  # that an inner solve may use up; the rest is for the model's error
_EXACT_SHARE = 0.1  # the same for methods that end in Newton steps, which overshoot anyway
_SUFFICIENT = 0.5  # of the least gain that the minimum can have, which is half of d'H d
_DEEPEST = 30  # a burst ends once its residual is this many rounding errors of the first


class Minimum(NamedTuple):
    """For each row, coefficients, and a point nearby whose score is closer to a subgradient."""

    coef: Array
    score: Array
    dual_coef: Array
    dual_score: Array
    warm: Any  # for a prox that needs a search


class Aim(NamedTuple):
    """Where a run of an inner method's steps should end."""

    score: Array  # (B, k) a guess of those at the minimum
    residual: Array  # (B,) one that is small enough
    fall: Array  # or the factor by which it is enough for the residual to fall

    def reachable_fall(self, like: Array) -> Array:
        """`fall`, as far as steps in the precision of `like` can go."""
        return namespace(like).maximum(self.fall, _DEEPEST * epsilon(like))


class Burst(NamedTuple):
    """Where a run of an inner method's steps has ended."""

    at: Minimum
    residual: Array  # (B,) how far that is from solved, in the norm of the method's springs
    arrived: Array  # (B,) whether it got as near as was asked


class Quadratics(NamedTuple):
    """For each pending row, minimise stiffness d'H d / 2 - pull'd + lam P(coef + d) over d."""

    terms: Any
    goal: Goal
    lam: Array  # (B, 1)
    stiffness: Array  # (B, 1)
    coef: Array  # (B, k)
    pull: Array  # (B, k)
    pending: Array  # (B,)
    noise: Array  # (k,) the rounding error of a score when all coefficients are zero
    root: Array  # (k,) the Hessian's
    price: Array  # what the loss's side of the gap charges for scaling the dual point
    warm: Any  # for a prox that needs a search

    def take(self, rows: Any) -> "Quadratics":
        by_row = ("lam", "stiffness", "coef", "pull", "pending")
        some = {name: getattr(self, name)[rows] for name in by_row}
        warm = take_rows(self.warm, rows)
        return self._replace(terms=self.terms.for_rows(rows), warm=warm, **some)

    def slack(self, coef: Array) -> Array:
        """What rounding may add to the scores at `coef`."""
        spread = (abs(coef) @ self.root)[:, None] * self.root
        return self.noise + ROUNDING * epsilon(coef) * self.stiffness * spread

    def inexact(self, at: Minimum) -> Array:
        """For each row, the largest violation, in units of its rounding error."""
        violation = abs(self.terms.warmed(at.warm).violation(self.lam, at.coef, at.score))
        ratios = namespace(violation).where(violation == 0, 0, 2 * violation / self.slack(at.coef))
        return ratios.max(axis=1)

    def descends(self, at: Minimum, least: Array) -> Array:
        """For each row, whether the objective falls by `least`, and about as a minimum's would."""
        step, lambdas = at.coef - self.coef, self.lam[:, 0]
        rise = self.terms.cost(lambdas, at.coef) - self.terms.cost(lambdas, self.coef)
        gain = row_dot(step, self.pull + at.score) / 2 - rise
        return (gain > least) & (gain > _SUFFICIENT * row_dot(step, self.pull - at.score) / 2)

    def distance(self, at: Minimum) -> Array:
        """For each row, how far it is from solved. At 1, `certify` would surely accept it."""
        terms, goal, slack = self.terms.warmed(at.warm), self.goal, self.slack(at.coef) / 2
        xp, allowed = (
            namespace(slack),
            goal.kkt_beside_gap if goal.by_gap else _SHARE_OF_TOL * goal.kkt,
        )
        violation = abs(terms.violation(self.lam, at.coef, at.score))
        distance = xp.where(violation == 0, 0, violation / xp.maximum(allowed, slack)).max(axis=1)
        if not goal.by_gap:
            return distance
        scale, gap = penalty_gap(terms, self.lam, at.coef, at.dual_score, slack)
        gap = gap + abs(row_dot(at.dual_coef - at.coef, at.score - at.dual_score))
        gap += (1 - scale) * (self.price + 2 * (1 - scale) * goal.excess)
        sway = xp.fmin(abs(at.coef), slack / (self.lam * terms.ridge))
        allowed = _SHARE_OF_TOL * goal.gap + 2 * row_dot(slack, sway)
        return xp.maximum(distance, xp.where(gap == 0, 0, gap / allowed))

    def small_residual(self, springs: Array) -> Array:
        """About the residual of `splitting` at which each row is solved."""
        goal, stiffness, xp = self.goal, self.stiffness[:, 0], namespace(self.coef)
        root = springs**0.5
        if not goal.by_gap:
            return goal.kkt / stiffness / ((self.root**2 + springs) / root).max()
        # A mismatch e of the dual point's scores costs max |e| times the sum of |b|, or with a
        # ridge, the sum of e^2 over twice its curvature.
        size = abs(self.coef) @ root / self.terms.block_size + (self.price / stiffness) ** 0.5
        first = goal.gap / stiffness / xp.maximum(size, (goal.gap / stiffness) ** 0.5)
        ridge = (self.lam * self.terms.ridge / springs).min(axis=1) / stiffness
        return xp.maximum(
            first, (_SHARE_OF_TOL * goal.gap / stiffness * ridge / (1 + 4 * ridge)) ** 0.5
        )

    def allowance(self, kink: Array) -> Array:
        """For exact methods: violations that are small enough, given the penalty's slopes."""
        goal = self.goal
        wanted = _EXACT_SHARE * (goal.tol * self.lam * kink if goal.by_gap else goal.kkt)
        return namespace(self.coef).maximum(wanted, self.noise / 2) + 0 * self.coef


def reachable(allowance: Array, root: Array, coef: Array) -> Array:
    """The allowance, raised to what rounding lets a product with the Hessian show."""
    floor = ROUNDING / 2 * epsilon(coef) * (abs(coef) @ root)[..., None] * root
    return namespace(coef).maximum(allowance, floor)
