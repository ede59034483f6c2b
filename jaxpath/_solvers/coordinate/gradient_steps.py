"""Any penalty with a prox, by products with the Hessian alone: conjugate proximal gradient steps.

A step starts from the best point on the line of the last one, and has the momentum that makes it
conjugate to that. Once the support is found, this is the method of conjugate gradients. The scores
on a line follow from those at its ends, so each step needs one product.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax

from jaxpath._design.hessian import Hessian
from jaxpath._design.stacked import AnyDesign
from jaxpath._problem.certificate import ROUNDING
from jaxpath._runtime.backend import (
    Array,
    clip,
    epsilon,
    namespace,
    put,
    row_dot,
    rows_with,
    select_rows,
    surely,
    take_rows,
    while_loop,
    with_rows,
)
from jaxpath._solvers.coordinate.quadratic import Aim, Burst, Minimum, Quadratics

_BURST = 400  # steps; a new burst loses the momentum
_FEW = 0.7  # of the rows; once no more are pending, copying those costs less than a step of all
_WITHIN_SLACK = 0.25  # of what rounding excuses in a score, at which a row is surely solved
_FIRST_CURVATURE = 1.5  # times the diagonal
_FARTHEST = 10  # times a step, that its line is followed
_ADAPTING = 0.5, 1.5  # the range of best lengths of a step that change the next one's
_AFTER_RISE = 1.3  # times the curvature
# A step that overshoots still gives the best point on its line, and dropping it would lose the
# momentum. So a step may undo recent gains, which fade by this factor (Zhang and Hager, 2004).
_FADING = 0.98


class _Point(NamedTuple):
    coef: Array
    score: Array
    subgradient: Array  # of the penalty
    cost: Array
    energy: Array  # the squared norm of the score minus that subgradient


class _Line(NamedTuple):
    """The last step, and what it changed. All zero after a step that was dropped."""

    move: Array
    push: Array  # minus the change of the score
    turn: Array  # the change of the subgradient, where there is no kink
    bend: Array  # (B,) the objective's curvature along it
    beyond: Array  # (B,) how many more of it lead to the best point


class _Walk(NamedTuple):
    at: _Point
    line: _Line
    curvature: Array  # (B,) over the springs; the inverse of the step length
    leeway: Array  # (B,) by which the objective may rise


class GradientSteps(NamedTuple):
    springs: Array  # (k,) about the Hessian's diagonal
    most: int | None = None  # steps in a burst, if not the usual number

    @property
    def first_aim(self) -> float:
        """Of the residual that should do. That is ample for the many columns that come here."""
        return 1.0

    def burst(self, design: AnyDesign, hessian: Hessian, problems: Quadratics, aim: Aim) -> Burst:
        terms, lam, start = problems.terms, problems.lam, problems.coef
        xp, firm = namespace(start), problems.stiffness * self.springs
        violation = terms.violation(lam, start, problems.pull)
        first = row_dot(violation, violation / (problems.stiffness * firm))
        enough = xp.maximum(aim.residual**2, aim.reachable_fall(start) ** 2 * first)
        # Below rounding, steps would chase its noise without end along any dependent columns.
        noise = (_WITHIN_SLACK * problems.slack(start)) ** 2 / (problems.stiffness * firm)
        floor = xp.nan_to_num(xp.where(noise > 0, noise, xp.inf).min(axis=1), posinf=0)
        enough = xp.where(problems.pending, xp.maximum(enough, floor), xp.inf)

        cost = terms.cost(lam[:, 0], start)
        none, zero = xp.zeros_like(start), xp.zeros_like(cost)
        at = _Point(start, problems.pull, problems.pull - violation, cost, zero + xp.inf)
        walk = _Walk(at, _Line(none, none, none, zero, zero), zero + _FIRST_CURVATURE, zero)
        times = functools.partial(hessian.times, design)
        end = _descend(times, problems, firm, enough, walk, xp.asarray(self.most or _BURST))
        reached = Minimum(end.coef, end.score, end.coef, end.score, problems.warm)
        return Burst(reached, end.energy**0.5, end.energy <= enough)


def _descend(
    times: Callable, problems: Quadratics, firm: Array, enough: Array, walk: _Walk, steps: Array
) -> _Point:
    """At most `steps`. A few rows often need most, and where sizes may change they go on alone."""
    terms, lam, start, xp = problems.terms, problems.lam, problems.coef, namespace(firm)
    give = 1 / (problems.stiffness * firm)

    def read(coef: Array, subgradient: Array, pending: Array) -> _Point:
        rows = rows_with(pending, exactly=True)
        product = put(0 * coef, rows, times((coef - start)[rows]))
        score, cost = problems.pull - problems.stiffness * product, terms.cost(lam[:, 0], coef)
        residual = score - subgradient
        return _Point(coef, score, subgradient, cost, row_dot(residual, give * residual))

    def step(state: tuple[_Walk, Array]) -> tuple[_Walk, Array]:
        (at, line, curvature, leeway), steps = state
        length, beyond = 1 / (curvature[:, None] * firm), line.beyond[:, None]
        base, pull = at.coef + beyond * line.move, at.score - beyond * line.push
        shrink, target = terms.proximal(lam, length), base + length * pull
        momentum = row_dot(base - shrink(target), line.push + line.turn) / line.bend
        again = (line.move + length * line.turn) * (at.coef != 0)  # the prox takes the turn off
        target += xp.where(momentum > 0, momentum, 0)[:, None] * again
        coef, pending = shrink(target), at.energy > enough
        new = read(coef, (target - coef) / length, pending)

        move, push, smooth = coef - base, pull - new.score, (coef != 0) & (at.coef != 0)
        turn = (new.subgradient - at.subgradient - beyond * line.turn) * smooth
        # A step without momentum surely descends if it meets less curvature than it expected.
        plain, met = line.bend == 0, row_dot(move, push) / row_dot(move, firm * move)
        left = leeway - _rise(at, new)
        kept = pending & ((left >= 0) | (plain & (met <= curvature)))
        leeway = _FADING * terms.convex * xp.where(kept, xp.maximum(left, 0), leeway)
        line = _line(move, push, turn, new.score - new.subgradient, kept)
        adapted = curvature / clip(1 + line.beyond, *_ADAPTING) ** 0.5
        curvature = xp.where(kept, adapted, xp.fmax(_AFTER_RISE * curvature, met * plain))
        at = new if surely(kept) else select_rows(kept, new, at)
        return _Walk(at, line, curvature, leeway), steps - 1

    def unfinished(state: tuple[_Walk, Array]) -> Array:
        pending = state[0].at.energy > enough
        return pending.any() & (state[1] > 0) & (not surely(pending.mean() <= _FEW))

    walk, steps = while_loop(unfinished, step, (walk, steps))
    pending = walk.at.energy > enough
    if not surely(pending.any() & (steps > 0)):
        return walk.at
    rows = rows_with(pending, exactly=True)
    rest = _descend(times, problems.take(rows), *take_rows((firm, enough, walk), rows), steps)
    return with_rows(walk.at, rows, rest)


def _rise(old: _Point, new: _Point) -> Array:
    """Of the objective; or where rounding hides that, a bound that needs no cost."""
    move, xp = new.coef - old.coef, namespace(new.cost)
    fall = row_dot(move, old.score + new.score) / 2
    rise, bound = new.cost - old.cost - fall, row_dot(move, new.subgradient) - fall
    return xp.where(abs(rise) > ROUNDING * epsilon(rise) * new.cost, rise, bound)


def _line(move: Array, push: Array, turn: Array, residual: Array, kept: Array) -> _Line:
    xp, bend = namespace(move), row_dot(move, push + turn)
    beyond, useful = clip(row_dot(residual, move) / bend, -1, _FARTHEST), kept & (bend > 0)
    line = _Line(move, push, turn, bend, beyond)
    return line if surely(useful) else select_rows(useful, line, jax.tree.map(xp.zeros_like, line))
