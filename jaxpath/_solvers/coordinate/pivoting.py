"""Exact lasso solves on a Gram matrix, one change of the active set at a time.

Each step is a coordinate update in which the active coefficients follow to their own optimum, so
correlated columns cost no more than orthogonal ones. The objective never rises.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxpath._linalg.backend import Array, epsilon, kernel, namespace, pad
from jaxpath._linalg.hessian import Hessian
from jaxpath._linalg.tableau import Tableau
from jaxpath._problem.coordinate_terms import CoordinateTerms
from jaxpath._solvers.coordinate.quadratic import Quadratics, kernel_width, reachable

_MAX_REFINEMENTS = 4


class Pivoting(NamedTuple):
    """The state that carries over from one solve to the next, in units of `unit`."""

    unit: Array  # (k,) powers of two, so that scaling is exact
    gram: Array
    base: Array
    active: Array
    side: Array
    coef: Array

    @staticmethod
    def prepare(hessian: Hessian, coef: Array) -> "Pivoting":
        xp = namespace(coef)
        assert hessian.gram is not None
        width = kernel_width(coef)
        unit = xp.ldexp(xp.ones_like(coef), -(xp.frexp(hessian.diagonal)[1] // 2))
        gram = pad(hessian.gram * unit * unit[:, None], (width, width))
        coef = pad(coef / unit, (width,))
        return Pivoting(unit, gram, gram, xp.zeros(width, bool), xp.sign(coef), coef)

    def minimize(self, problems: Quadratics) -> tuple[Array, "Pivoting"]:
        terms, unit = problems.terms, self.unit
        scaled = problems._replace(
            terms=CoordinateTerms(terms.l1 * unit, None, terms.lower / unit, terms.upper / unit),
            coef=problems.coef / unit,
            pull=problems.pull * unit,
            allowance=problems.allowance * unit,
            root=problems.root * unit,
        )
        coef, state = _solve_rows(scaled.padded(len(self.gram)), self.gram, *self[2:])
        return coef[:, : len(unit)] * unit, Pivoting(unit, self.gram, *state)


class _Walk(NamedTuple):
    """On the way to the optimum of the active coefficients."""

    tableau: Tableau
    coef: Array
    side: Array  # of zero, for the active coefficients
    target: Array  # that optimum where active, and the pull there where inactive
    arrived: Array
    violation: Array  # at the target, of the inactive coefficients
    steps: Array


def _step(walk: _Walk, terms: CoordinateTerms, lam: Array, allowance: Array) -> _Walk:
    """Go to the target, or from there along the worst coordinate, until a coefficient stops it."""
    tableau, coef, active = walk.tableau, walk.coef, walk.tableau.active
    size = abs(walk.violation)
    worst = jnp.argmax(jnp.where(coef != 0, size * 1e6, size).astype(jnp.float32))
    column, is_worst = tableau.column(worst), tableau.marks(worst) & walk.arrived
    # What is left of a column that the active ones span is rounding error.
    floor = 16 * epsilon(coef) * (1 + jnp.sum(active * column**2))
    spanned = column[worst] <= floor
    push = jnp.where(walk.arrived, walk.violation[worst] / jnp.maximum(column[worst], floor), 0)
    side = jnp.where(active, walk.side, jnp.sign(jnp.where(coef != 0, coef, walk.violation)))
    move = jnp.where(active, walk.target - coef - push * column, is_worst * push)

    low, high = terms.face(lam, side)
    edge = jnp.where(move > 0, high, low)
    room = jnp.where(move != 0, (edge - coef) / move, jnp.inf)
    first = jnp.argmin(room)
    blocked = room[first] < 1
    idle = walk.arrived & spanned & ~blocked
    length = jnp.where(idle, 0, jnp.clip(room[first], 0, 1))
    is_first = tableau.marks(first) & blocked
    coef = jnp.where(is_first, edge, jnp.clip(coef + length * move, low, high))
    target = walk.target - length * push * column

    leaves, enters = blocked & active[first], walk.arrived & ~blocked & ~spanned
    index = jnp.where(blocked, first, worst)
    column = tableau.column(index)
    force = jnp.where(leaves, (coef[index] - target[index]) / column[index], 0)
    slope = lam * terms.l1 * side + force
    swapped = jnp.where(enters, coef, slope)
    changes = tableau.marks(index) & (leaves | enters | idle)
    target = jnp.where(changes, swapped, target + force * column)
    tableau = tableau.pivot(index, column, leaves | enters)

    violation = terms.violation(lam, coef, target)
    violation = jnp.where(~tableau.active & (abs(violation) > allowance), violation, 0)
    return _Walk(tableau, coef, side, target, walk.arrived | ~blocked, violation, walk.steps + 1)


class _Progress(NamedTuple):
    tableau: Tableau
    side: Array
    coef: Array
    product: Array  # gram @ coef
    position: Array  # in the queue of rows
    refinements: Array
    steps: Array
    solutions: Array


@kernel
def _solve_rows(
    problems: Quadratics, gram: Array, base: Array, active: Array, side: Array, coef: Array
) -> tuple[Array, tuple[Array, Array, Array, Array]]:
    terms, rows = problems.terms, len(problems.pending)
    linear = problems.pull + problems.coef @ gram
    # Go through the pending rows from whichever end is nearer to where the last solve stopped.
    count = problems.pending.sum()
    queue = jnp.nonzero(problems.pending, size=rows)[0]
    distance = abs(problems.coef - coef).sum(axis=1)
    backward = distance[queue[count - 1]] < distance[queue[0]]
    max_steps = 20 * len(gram) + 100

    def attempt(progress: _Progress) -> _Progress:
        """Walk to the row's optimum, then judge it by the true pull, which is free of drift."""
        tableau, side, coef = progress.tableau, progress.side, progress.coef
        row = queue[jnp.where(backward, count - 1 - progress.position, progress.position)]
        lam = problems.lam[row]
        allowance = reachable(problems.allowance[row], problems.root, coef)
        pull = linear[row] - progress.product
        error = jnp.where(tableau.active, pull - lam * terms.l1 * side, 0)
        target = jnp.where(tableau.active, coef, pull) - tableau.times(error)

        def moving(walk: _Walk) -> Array:
            return (~walk.arrived | (walk.violation != 0).any()) & (walk.steps < max_steps)

        def step(small: _Walk) -> _Walk:
            whole = small._replace(tableau=small.tableau._replace(base=tableau.base))
            walk = _step(whole, terms, lam, allowance)
            return walk._replace(tableau=walk.tableau._replace(base=None))

        start = _Walk(
            tableau._replace(base=None), coef, side, target, False, 0 * coef, progress.steps
        )
        walk = lax.while_loop(lambda w: moving(w) & w.tableau.has_room, step, start)

        product = gram @ walk.coef
        violation = terms.violation(lam, walk.coef, linear[row] - product)
        limit = reachable(problems.allowance[row], problems.root, walk.coef)
        refinements = progress.refinements + ~moving(walk)
        done = ~(abs(violation) > limit).any() | (refinements >= _MAX_REFINEMENTS)
        return _Progress(
            walk.tableau._replace(base=tableau.base),
            walk.side,
            walk.coef,
            product,
            progress.position + done,
            jnp.where(done, 0, refinements),
            jnp.where(done, 0, walk.steps),
            progress.solutions.at[row].set(walk.coef),
        )

    def fill_and_flush(progress: _Progress) -> _Progress:
        progress = lax.while_loop(
            lambda p: (p.position < count) & p.tableau.has_room, attempt, progress
        )
        tableau = progress.tableau
        return progress._replace(tableau=Tableau.resume(tableau.flushed(), tableau.active))

    zero = jnp.asarray(0)
    start = _Progress(
        Tableau.resume(base, active), side, coef, gram @ coef, zero, zero, zero, problems.coef
    )
    end = lax.while_loop(lambda p: p.position < count, fill_and_flush, start)
    return end.solutions, (end.tableau.base, end.tableau.active, end.side, end.coef)
