"""Any penalty with a prox, by products with the Hessian alone: proximal gradient steps.

Each step has the momentum that makes it conjugate to the last, so once the support is found this
is nearly the method of conjugate gradients. Its length follows the curvature that the steps meet,
which is far below the largest when many columns stay at zero.
"""

from typing import NamedTuple

from jaxpath._design.hessian import Hessian
from jaxpath._design.stacked import AnyDesign
from jaxpath._problem.certificate import ROUNDING
from jaxpath._runtime.backend import (
    Array,
    epsilon,
    namespace,
    put,
    row_dot,
    rows_with,
    select_rows,
    while_loop,
)
from jaxpath._solvers.coordinate.quadratic import Burst, Minimum, Quadratics

_BURST = 400  # steps; a new burst loses the momentum
_FIRST_CURVATURE = 1.5  # times the diagonal
_EASING, _AFTER_RISE = 0.9, 1.2  # factors of the curvature, after a step that was kept or not
_MOST_MOMENTUM = 2
_DEEPEST = 30  # a burst ends once its residual is this many rounding errors of the first


class _Point(NamedTuple):
    coef: Array
    score: Array
    cost: Array
    residual: Array  # the score minus a subgradient
    energy: Array  # its squared norm


class _Walk(NamedTuple):
    at: _Point
    before: _Point
    curvature: Array  # (B,) over the springs
    enough: Array
    count: Array


class GradientSteps(NamedTuple):
    springs: Array  # (k,) about the Hessian's diagonal

    def burst(
        self,
        design: AnyDesign,
        hessian: Hessian,
        problems: Quadratics,
        hint: Array,
        wanted: Array,
        fall: Array,
    ) -> Burst:
        """Steps until each row's residual is `wanted`, or has fallen by the factor `fall`."""
        terms, lam, start, xp = problems.terms, problems.lam, problems.coef, namespace(wanted)
        firm = problems.stiffness * self.springs
        give = 1 / (problems.stiffness * firm)

        def step(walk: _Walk) -> _Walk:
            at, before, curvature, enough, count = walk
            length, move = 1 / (curvature[:, None] * firm), at.coef - before.coef
            shrink, turn = terms.proximal(lam, length), before.residual - at.residual
            plain = shrink(at.coef + length * at.score) - at.coef
            momentum = (row_dot(at.residual, move) - row_dot(plain, turn)) / row_dot(move, turn)
            momentum = xp.where(momentum > 0, xp.minimum(momentum, _MOST_MOMENTUM), 0)
            base = at.coef + momentum[:, None] * move
            pull = at.score + momentum[:, None] * (at.score - before.score)
            coef, pending = shrink(base + length * pull), at.energy > enough
            rows = rows_with(pending)
            product = put(0 * coef, rows, hessian.times(design, (coef - start)[rows]))
            score, change = problems.pull - problems.stiffness * product, coef - base
            residual, move = score - pull + change / length, coef - at.coef
            cost = terms.cost(lam[:, 0], coef)
            new = _Point(coef, score, cost, residual, row_dot(residual, give * residual))

            met = row_dot(change, pull - score) / row_dot(change, firm * change)
            rise = cost - at.cost - row_dot(move, at.score + score) / 2
            bound = row_dot(move, (score - at.score) / 2 - residual)
            rise = xp.where(abs(rise) > ROUNDING * epsilon(cost) * cost, rise, bound)
            kept = pending & ((rise <= 0) | ((momentum == 0) & (met <= curvature)))
            curvature = xp.fmax(curvature * xp.where(kept, _EASING, 1), met)
            curvature *= xp.where(kept, 1, _AFTER_RISE)
            return _Walk(select_rows(kept, new, at), at, curvature, enough, count + 1)

        def unfinished(walk: _Walk) -> Array:
            return (walk.at.energy > walk.enough).any() & (walk.count < _BURST)

        residual = terms.violation(lam, start, problems.pull)
        energy = row_dot(residual, give * residual)
        at = _Point(start, problems.pull, terms.cost(lam[:, 0], start), residual, energy + xp.inf)
        enough = xp.maximum(wanted**2, xp.maximum(fall, _DEEPEST * epsilon(start)) ** 2 * energy)
        enough = xp.where(problems.pending, enough, xp.inf)
        first = _Walk(at, at, _FIRST_CURVATURE + 0 * enough.clip(0, 1), enough, xp.asarray(0))
        end = while_loop(unfinished, step, first).at
        reached = Minimum(end.coef, end.score, end.coef, end.score)
        return Burst(reached, end.energy**0.5, end.energy <= enough)
