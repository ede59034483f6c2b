"""Exact lasso solves in traced code, one change of the active set at a time.

Each step is a coordinate update in which the active coefficients follow to their own optimum, so
correlated columns cost no more than orthogonal ones. The objective never rises.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxpath._linalg.backend import Array, epsilon
from jaxpath._linalg.hessian import Hessian
from jaxpath._linalg.pivots import Pivots
from jaxpath._problem.coordinate_terms import CoordinateTerms
from jaxpath._solvers.coordinate.quadratic import Quadratics, reachable

_MAX_REFINEMENTS = 4


class _Vertex(NamedTuple):
    pivots: Pivots
    coef: Array
    side: Array  # of zero, for the active coefficients


class _Progress(NamedTuple):
    """Through the queue of rows."""

    vertex: _Vertex
    position: Array
    refinements: Array
    steps: Array
    solutions: Array


class Pivoting(NamedTuple):
    """The state that carries over from one solve to the next, in units of `unit`."""

    unit: Array  # (k,) powers of two, so that scaling is exact
    gram: Array
    base: Array
    vertex: _Vertex

    @staticmethod
    def prepare(hessian: Hessian, coef: Array) -> "Pivoting":
        unit = jnp.ldexp(jnp.ones_like(coef), -(jnp.frexp(hessian.diagonal)[1] // 2))
        gram = hessian.gram * unit * unit[:, None]
        pivots = Pivots.none(gram, jnp.zeros(len(gram), bool))
        return Pivoting(unit, gram, gram, _Vertex(pivots, coef / unit, jnp.sign(coef)))

    def minimize(self, given: Quadratics) -> tuple[Array, "Pivoting"]:
        terms, unit = given.terms, self.unit
        problems = given._replace(
            terms=CoordinateTerms(terms.l1 * unit, None, terms.lower / unit, terms.upper / unit),
            coef=given.coef / unit,
            pull=given.pull * unit,
            allowance=given.allowance * unit,
            root=given.root * unit,
        )
        # From here on, `pull` is the pull at zero.
        problems = problems._replace(pull=problems.pull + problems.coef @ self.gram)
        # Go through the pending rows from whichever end is nearer to where the last solve stopped.
        rows, count = jnp.arange(len(problems.pending)), problems.pending.sum()
        queue = jnp.argsort(~problems.pending, stable=True)
        distance = abs(
            problems.coef[queue[jnp.stack([0 * count, count - 1])]] - self.vertex.coef
        ).sum(1)
        queue = jnp.where(distance[1] < distance[0], queue[count - 1 - rows], queue)

        def resume(state: tuple[Array, _Progress]) -> tuple[Array, _Progress]:
            base, progress = state[0], _solve_rows(problems, queue, self.gram, *state)
            pivots = progress.vertex.pivots
            base, pivots = lax.cond(pivots.full, lambda: pivots.flush(base), lambda: (base, pivots))
            return base, progress._replace(vertex=progress.vertex._replace(pivots=pivots))

        zero = jnp.asarray(0)
        start = self.base, _Progress(self.vertex, zero, zero, zero, problems.coef)
        base, end = lax.while_loop(lambda state: state[1].position < count, resume, start)
        return end.solutions * unit, self._replace(base=base, vertex=end.vertex)


def _solve_rows(
    problems: Quadratics, queue: Array, gram: Array, base: Array, progress: _Progress
) -> _Progress:
    """Work through the queue until it ends or the list of pivots is full."""
    terms, count, max_steps = problems.terms, problems.pending.sum(), 20 * len(gram) + 100

    def moving(walk: _Walk) -> Array:
        return (~walk.arrived | (walk.urgency > 0)) & (walk.steps < max_steps)

    def attempt(state: tuple[_Progress, Array]) -> tuple[_Progress, Array]:
        """Walk to the row's optimum, then judge it by the true pull, which is free of drift."""
        progress, product = state
        (pivots, coef, side), row = progress.vertex, queue[progress.position]
        lam, pull = problems.lam[row], problems.pull[row] - product
        allowance = reachable(problems.allowance[row], problems.root, coef)
        error = jnp.where(pivots.active, pull - lam * terms.l1 * side, 0)
        target = jnp.where(pivots.active, coef, pull) - pivots.times(base, error)
        walk = lax.while_loop(
            lambda walk: moving(walk) & ~walk.vertex.pivots.full,
            lambda walk: _step(base, walk, terms, lam, allowance),
            _Walk(progress.vertex, target, False, 0 * coef, 0, 0.0, progress.steps),
        )
        coef = walk.vertex.coef
        product = gram @ coef
        violation = terms.violation(lam, coef, problems.pull[row] - product)
        refinements = progress.refinements + ~moving(walk)
        done = ~(abs(violation) > reachable(problems.allowance[row], problems.root, coef)).any()
        done |= refinements >= _MAX_REFINEMENTS
        counts = progress.position + done, refinements * ~done, walk.steps * ~done
        return _Progress(walk.vertex, *counts, progress.solutions.at[row].set(coef)), product

    return lax.while_loop(
        lambda state: (state[0].position < count) & ~state[0].vertex.pivots.full,
        attempt,
        (progress, gram @ progress.vertex.coef),
    )[0]


class _Walk(NamedTuple):
    """On the way to the optimum of the active coefficients."""

    vertex: _Vertex
    target: Array  # that optimum where active, and the pull there where inactive
    arrived: Array
    violation: Array  # at the target, of the inactive coefficients
    worst: Array
    urgency: Array
    steps: Array


def _step(base: Array, walk: _Walk, terms: CoordinateTerms, lam: Array, allowance: Array) -> _Walk:
    """Go to the target, or from there along the worst coordinate, until a coefficient stops it."""
    (pivots, coef, side), worst = walk.vertex, walk.worst
    active, column = pivots.active, pivots.column(base, worst)
    # What is left of a column that the active ones span is rounding error.
    floor = 16 * epsilon(coef) * (1 + (active * column) @ column)
    spanned = column[worst] <= floor
    push = jnp.where(walk.arrived, walk.violation[worst] / jnp.maximum(column[worst], floor), 0)
    side = jnp.where(active, side, jnp.sign(jnp.where(coef != 0, coef, walk.violation)))
    move = jnp.where(active, walk.target - coef - push * column, pivots.marks(worst) * push)

    low, high = terms.face(lam, side)
    edge = jnp.where(move > 0, high, low)
    room = jnp.where(move != 0, (edge - coef) / move, jnp.inf)
    first = jnp.argmin(room)
    blocked = room[first] < 1
    idle = walk.arrived & spanned & ~blocked
    length = jnp.where(idle, 0, jnp.clip(room[first], 0, 1))
    coef = jnp.where(pivots.marks(first) & blocked, edge, jnp.clip(coef + length * move, low, high))
    target = walk.target - length * push * column

    leaves, enters = blocked & active[first], walk.arrived & ~blocked & ~spanned
    index = jnp.where(blocked, first, worst)
    column = lax.cond(leaves, lambda: pivots.column(base, first), lambda: column)
    force = jnp.where(leaves, (coef[index] - target[index]) / column[index], 0)
    swapped = jnp.where(enters, coef, lam * terms.l1 * side + force)
    changes = pivots.marks(index) & (leaves | enters | idle)
    target = jnp.where(changes, swapped, target + force * column)
    pivots = pivots.add(index, column, leaves | enters)

    violation = terms.violation(lam, coef, target)
    # Coefficients that are not zero will be needed anyway, so they go first.
    urgency = abs(violation) * jnp.where(coef != 0, 1e6, 1)
    urgency = jnp.where(~pivots.active & (abs(violation) > allowance), urgency, 0)
    worst, arrived = jnp.argmax(urgency), walk.arrived | ~blocked
    vertex = _Vertex(pivots, coef, side)
    return _Walk(vertex, target, arrived, violation, worst, urgency[worst], walk.steps + 1)
