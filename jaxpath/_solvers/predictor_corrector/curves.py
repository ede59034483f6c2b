"""Any smooth loss: predict along the tangent, correct, and search again for a missed knot."""

import functools
from typing import NamedTuple

from jaxpath._problem.assess import Summary, assess
from jaxpath._problem.certificate import Goal
from jaxpath._problem.problem import Problem
from jaxpath._runtime.backend import Array, choose, cond, epsilon, namespace, while_loop
from jaxpath._solvers.base import Solution
from jaxpath._solvers.predictor_corrector.corrector import Face, Local
from jaxpath._solvers.predictor_corrector.descent import Descent, descend
from jaxpath._solvers.predictor_corrector.margins import Event, Margins, moved
from jaxpath._solvers.predictor_corrector.plan import Plan
from jaxpath._solvers.predictor_corrector.walk import Points, Walk, follow, take_steps

_MAX_TRIALS = 120  # for one point
_SLOW = 100  # times its blur, over the whole of lambda
_PLAIN_TRIALS = 8  # after them, every other trial bisects
_LEAP_POWER = 0.4  # of the machine epsilon: the share of lambda in which a jump is crossed
_IDLE_PIVOTS = 4  # for each coefficient; more changes at one lambda mean that they cycle


class _Trial(NamedTuple):
    local: Local
    margins: Margins
    event: Event

    @staticmethod
    def of(local: Local, margins: Margins, sign: Array, stop: Array, doubtful: Array) -> "_Trial":
        """A margin may only decay toward zero, so doubt a slow one until it is seen to close."""
        lam = local.tangent.lam
        doubt = namespace(sign).where(doubtful & (lam > 0), _SLOW * margins.blur / lam, 0)
        judged = margins._replace(speed_blur=margins.speed_blur + doubt)
        return _Trial(local, margins, judged.first_event(sign, lam - stop))

    @property
    def lam(self) -> Array:
        return self.local.tangent.lam


class _Search(NamedTuple):
    good: _Trial  # the lowest lambda known to be on the path
    latest: _Trial  # the last that the corrector solved, which may be past a knot
    missed: Array  # the highest lambda known to be past a knot, or -1
    reach: Array  # the longest step from `good` to try
    trials: Array
    found: Array
    may_descend: Array  # false once a descent has failed, as on separable classes
    leaping: Array  # no knot can be located, so the last trial goes just past the obstacle
    leap: Descent  # where that trial ended


def follow_curves(problem: Problem, goal: Goal, plan: Plan) -> Solution:
    def judge(_: Walk, points: Points) -> tuple[Array, Summary]:
        summary = assess(problem, goal, points.lambdas, points.coef, points.intercept)
        if plan.has_ridge:  # the search has checked the conditions of the problem with the ridge
            summary = summary._replace(converged=namespace(points.coef).isfinite(summary.kkt))
        return points.coef, summary

    run = functools.partial(take_steps, functools.partial(_step, problem, plan), plan.limits)
    return follow(run, judge, plan.limits, plan.start, plan.max_points)


def _step(problem: Problem, plan: Plan, walk: Walk) -> Walk:
    """Go to the next knot or stop, which at a tie is no distance, and make one change there."""
    xp, schedule = namespace(walk.coef), plan.schedule
    face = Face(problem, plan.columns, walk.sign, plan.capacity)
    local = face.linearize(walk.lam, walk.coef, walk.intercept)
    lost = walk.lost | ~xp.isfinite(local.tangent.direction).all()
    lost |= (walk.sign != 0).sum() > len(face.chosen)
    stop = schedule.next_stop(walk.lam, walk.coef, xp.where(lost, 0, local.tangent.direction))
    cycling = walk.idle > _IDLE_PIVOTS * (len(walk.coef) + 8)

    def advance() -> Walk:
        margins = Margins.of(plan.columns, walk.sign, local.tangent).on_path()
        start = _Trial.of(local, margins, walk.sign, stop, doubtful=True)
        search = _search(face, plan, walk.sign, start, stop, cycling)
        last = choose(search.found, search.latest, search.good)
        happens = search.found & _at_knot(last)
        # What is left to the knot is so short that the tangent is exact to rounding.
        fall = xp.where(happens, last.event.distance, 0)
        here = happens & (xp.arange(len(walk.coef)) == last.event.feature)
        coef = moved(plan.columns, walk.sign, last.local.tangent, last.margins.blur, fall)
        followed = walk.then(
            xp.clip(last.lam - fall, stop, walk.lam),
            coef=xp.where(here, 0, coef),
            intercept=last.local.intercept + fall * last.local.shift,
            sign=xp.where(here, last.event.sign, walk.sign),
            lost=~search.found,
        )
        lam, coef, intercept, sign, landed = search.leap
        return choose(landed, walk.then(lam, coef=coef, intercept=intercept, sign=sign), followed)

    return cond(lost, lambda: walk.then(stop, lost=lost), advance)


def _search(
    face: Face, plan: Plan, sign: Array, start: _Trial, stop: Array, cycling: Array
) -> _Search:
    """Newton's method in lambda for the first margin to close, kept within a bracket."""
    xp, eps = namespace(sign), epsilon(sign)
    narrow, no = eps**_LEAP_POWER, xp.asarray(False)

    def attempt(search: _Search) -> _Search:
        good, latest, missed, reach, trials, _, may_descend, leaping, _ = search
        lam = xp.maximum(latest.lam - latest.event.distance, stop)
        bisect = (missed >= 0) & (trials >= _PLAIN_TRIALS) & (trials % 2 == 0)
        inside = (missed < lam) & (lam < good.lam) & ~bisect
        lam = xp.where(inside, lam, (good.lam + xp.maximum(missed, stop)) / 2)
        lam = xp.maximum(lam, good.lam - reach)
        lam = xp.where(leaping, xp.maximum(good.lam * (1 - 2 * narrow), stop), lam)
        nearest = choose(abs(latest.lam - lam) < good.lam - lam, latest.local, good.local)
        coef, intercept, solved = face.correct(lam, *nearest.predict(lam))
        needed = leaping | (~solved & may_descend)
        origin = Descent(lam, good.local.tangent.coef, good.local.intercept, sign, no)
        exact = descend(face.problem, plan, origin, needed)
        crossed = exact.found & (exact.sign != sign).any()
        coef, intercept = choose(exact.found, (exact.coef, exact.intercept), (coef, intercept))
        solved = (solved | exact.found) & ~crossed & ~leaping
        local = face.linearize(lam, coef, intercept)
        margins = Margins.of(face.columns, sign, local.tangent)
        new = _Trial.of(local, margins, sign, stop, doubtful=missed < 0)
        passed = (new.event.distance < 0) & ~_at_knot(new)
        solved &= xp.isfinite(local.tangent.direction).all() & (passed | ~_dips(good, new))
        search = _Search(
            good=choose(solved & ~passed, new, good),
            latest=choose(solved, new, good),
            missed=xp.where((solved & passed) | crossed, lam, missed),
            reach=xp.where(solved, 2 * reach, (good.lam - lam) / 2),
            trials=trials + 1,
            found=solved & ~passed & (_at_knot(new) | (lam == stop)),
            may_descend=may_descend & (exact.found | ~needed),
            leaping=no,
            leap=exact._replace(found=exact.found & leaping),
        )
        last = xp.where(leaping, _MAX_TRIALS + 1, search.trials)
        return search._replace(trials=last, leaping=stuck(search))

    def stuck(search: _Search) -> Array:
        lam, trials = search.good.lam, search.trials
        width = xp.minimum(xp.where(search.missed < 0, xp.inf, lam - search.missed), search.reach)
        least = xp.where(trials < 2 * _PLAIN_TRIALS, 4 * eps, narrow)
        return (trials >= _MAX_TRIALS) | (width <= least * lam)

    def unfinished(search: _Search) -> Array:
        lam = search.good.lam
        # Steps that still fail this close to zero mean that there is no solution at zero.
        hopeless = (search.reach < lam) & (lam < eps ** (2 / 3) * plan.schedule.top)
        return ~search.found & (search.trials <= _MAX_TRIALS) & ~hopeless

    one = xp.ones_like(stop)
    leap = Descent(start.lam, start.local.tangent.coef, start.local.intercept, sign, no)
    found = _at_knot(start) & ~cycling
    first = _Search(start, start, -one, xp.inf * one, xp.asarray(0), found, ~no, cycling, leap)
    return while_loop(unfinished, attempt, first)


def _at_knot(trial: _Trial) -> Array:
    at, distance = trial.local.tangent, abs(trial.event.distance)
    move, share = distance * (abs(at.direction) @ at.root), epsilon(at.coef) ** 0.5 / 16
    exact = move <= share * (abs(at.coef) @ at.root)
    return (distance == 0) | (exact & (distance <= at.lam))


def _dips(before: _Trial, after: _Trial) -> Array:
    """Whether a margin closes and opens again in between, judging by the cubic through both."""
    first, last, fall = before.margins.on_path(), after.margins.on_path(), before.lam - after.lam
    t = namespace(first.slack).linspace(1 / 8, 7 / 8, 7, dtype=first.slack.dtype)[:, None, None]
    cubic = (1 - t) ** 2 * ((1 + 2 * t) * first.slack - t * fall * first.speed)
    cubic += t**2 * ((3 - 2 * t) * last.slack + (1 - t) * fall * last.speed)
    return (cubic < -(first.blur + last.blur + fall * (first.speed_blur + last.speed_blur))).any()
