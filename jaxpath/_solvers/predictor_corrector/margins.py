"""How far each coefficient is from entering or leaving, and which will be first."""

from typing import NamedTuple

from jaxpath._runtime.backend import Array, epsilon, namespace

_BLUR_POWER = 0.8  # margins that agree to this power of the machine epsilon are tied


class Columns(NamedTuple):
    """What is fixed along a path, for each coefficient."""

    l1: Array
    ridge: Array
    allowed: Array  # not excluded
    noise: Array  # the rounding error of its score
    l2: Array  # the part of the ridge that grows with lambda

    def ridge_at(self, lam: Array) -> Array:
        return self.ridge + lam * self.l2


class Tangent(NamedTuple):
    """A point of the path, and its changes for each unit by which lambda falls."""

    lam: Array
    coef: Array
    score: Array  # the ridge included
    direction: Array  # the rise of `coef`
    rate: Array  # the fall of `score`
    root: Array  # the square root of the Hessian's diagonal


class Event(NamedTuple):
    distance: Array  # the fall in lambda to it: negative if it was passed, inf if there is none
    feature: Array
    sign: Array  # of the feature afterwards: 0 if it leaves


class Margins(NamedTuple):
    """The optimality conditions that are inequalities, in units of score, for each sign."""

    slack: Array  # (2, k) not negative on the path
    speed: Array  # (2, k) at which the slack shrinks as lambda falls
    blur: Array  # (k,) of the slack
    speed_blur: Array

    @staticmethod
    def of(columns: Columns, sign: Array, at: Tangent) -> "Margins":
        xp, l1 = namespace(at.coef), columns.l1
        sides = xp.asarray([[1], [-1]], at.coef.dtype)
        held, waiting = (sides == sign) & (l1 > 0), (sign == 0) & columns.allowed
        scale = sides * at.root**2
        slack = xp.where(waiting, at.lam * l1 - sides * at.score, xp.inf)
        speed = xp.where(waiting, l1 - sides * at.rate, 0)
        return Margins(
            xp.where(held, scale * at.coef, slack),
            xp.where(held, -scale * at.direction, speed),
            score_blur(columns, at.lam, at.coef, at.root),
            epsilon(l1) ** _BLUR_POWER * (abs(at.direction) @ at.root) * at.root,
        )

    def on_path(self) -> "Margins":
        """At a point that is known to be optimal, a negative slack is rounding error."""
        return self._replace(slack=namespace(self.slack).maximum(self.slack, 0))

    def first_event(self, sign: Array, horizon: Array) -> Event:
        """The first margin that the tangent closes before lambda has fallen by `horizon`.

        Tied margins have a distance of exactly zero, and the lowest feature goes first. Acting on
        them one at a time is Murty's rule, which solves the sign-constrained quadratic problem
        for the next direction without cycling. A column that depends on the active ones keeps
        its margin, so it is never chosen.
        """
        xp, (slack, speed, blur, speed_blur) = namespace(self.slack), self
        closes = slack - horizon * xp.maximum(speed - speed_blur, 0) < -blur
        distance = xp.where(abs(slack) <= blur, 0, xp.where(speed > 0, slack / speed, -xp.inf))
        distance = xp.where(closes, distance, xp.inf)
        feature = xp.argmin(xp.minimum(distance[0], distance[1]))
        up, down = distance[:, feature]
        after = xp.where(sign[feature] != 0, 0, xp.where(up <= down, 1, -1))
        return Event(xp.minimum(up, down), feature, after.astype(sign.dtype))


def score_blur(columns: Columns, lam: Array, coef: Array, root: Array) -> Array:
    size = lam * columns.l1 + (abs(coef) @ root) * root
    return epsilon(coef) ** _BLUR_POWER * size + 4 * columns.noise


def moved(columns: Columns, sign: Array, at: Tangent, blur: Array, fall: Array) -> Array:
    """The coefficients along the tangent, exactly zero where they all but reach it."""
    coef = at.coef + fall * at.direction
    return namespace(coef).where((columns.l1 > 0) & (sign * coef * at.root**2 <= blur), 0, coef)
