"""An exact method for the lasso and the elastic net: one change of the active set at a time.

Each step is a coordinate update in which the active coefficients follow to their own optimum, so
the objective never rises and conditioning does not matter. It solves small lassos, and takes over
where splitting crawls: near lambda = 0, with nearly as many active columns as rows.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpath._linalg.pivots import Pivots, sweep_block
from jaxpath._problem.coordinate_terms import CoordinateTerms
from jaxpath._runtime.backend import (
    Array,
    epsilon,
    kernel_height,
    kernel_width,
    namespace,
    pad,
    surely,
)
from jaxpath._runtime.compiling import loop_kernel
from jaxpath._runtime.tight_loops import place_of_largest, tight_loop
from jaxpath._solvers.coordinate.quadratic import Quadratics, reachable

_MAX_REFINEMENTS = 4  # of a row's solution by its true pull; each gains many digits
_STEPS_PER_COLUMN, _SPARE_STEPS = 20, 100  # far beyond need: they only end a cycle among ties
_SPANNED = 16  # rounding errors, that are all that is left of a column that the active ones span
_LEEWAY = 8  # rounding errors, that a gain may be off by
_BLOCK_PIVOTS = 48  # from which one factorisation costs less than as many pivots
_PRECEDENCE = 1e6  # of coefficients that are not zero, which will be needed anyway


class _Lassos(NamedTuple):
    """For each row, minimise b'G b / 2 - pull'b + lam P(b)."""

    terms: CoordinateTerms
    lam: Array
    pull: Array
    allowance: Array  # violations that are small enough
    root: Array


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
    spoilt: Array  # whether rounding has built up in the tableau, which must then start afresh

    @property
    def is_held_up(self) -> Array:
        return self.vertex.pivots.full | self.spoilt


class Tableau(NamedTuple):
    """A Gram matrix, swept on some columns. Each solve starts from the one that the last left."""

    unit: Array  # (k,) powers of two, so that scaling is exact, that bring the diagonal near 1
    gram: Array  # in those units, and padded
    swept: Array
    pivots: Pivots  # that wait to be applied to it

    @staticmethod
    def of(gram: Array, root: Array, later: int) -> "Tableau":
        """`later` is about the most columns that the path will need."""
        xp, width = namespace(gram), kernel_width(gram, later)
        diagonal = xp.maximum(gram.diagonal(), epsilon(gram) * root**2)
        unit = xp.ldexp(xp.ones_like(diagonal), -(xp.frexp(diagonal)[1] // 2))
        scaled = pad(gram * unit * unit[:, None], (width, width), copy=True)
        return Tableau(unit, scaled, scaled, Pivots.none(scaled, xp.zeros(width, bool)))


def pivot(tableau: Tableau, given: Quadratics) -> tuple[Array, Tableau]:
    """It needs no `max_iter`: the number of pivots is limited by the size of the problem."""
    terms, (unit, gram, swept, pivots), k = given.terms, tableau, len(tableau.unit)
    coef, lam, count = given.coef / unit, given.lam / given.stiffness, len(given.lam)
    shape = kernel_height(coef), len(gram)
    if surely(~pivots.active):
        swept, pivots = _head_start(gram, (coef != 0)[given.pending.argmax()]) or (swept, pivots)
    pull = given.pull / given.stiffness * unit + coef @ gram[:k, :k]
    allowance = given.allowance(terms.l1) / given.stiffness * unit
    columns = [terms.l1 * unit, terms.lower / unit, terms.upper / unit, given.root * unit]
    columns += [] if terms.l2 is None else [terms.l2 * unit * unit]
    xp = namespace(coef)  # few arrays, since each costs as much to pass as a pivot does
    per_column = pad(xp.stack(columns), (len(columns), shape[1]))
    per_row = pad(xp.stack([coef, pull, allowance]), (3, *shape))
    lam, pending = pad(lam, (shape[0], 1)), pad(given.pending, shape[:1])
    found, swept, pivots = _pivot(gram, swept, pivots, per_column, per_row, lam, pending)
    return found[:count, :k] * unit, Tableau(unit, gram, swept, pivots)


def _head_start(gram: np.ndarray, support: np.ndarray) -> tuple[Array, Pivots] | None:
    """A large support is swept far sooner as one block, unless its columns are nearly dependent."""
    k = len(support)
    swept = sweep_block(gram[:k, :k], support) if support.sum() >= _BLOCK_PIVOTS else None
    if swept is None or not abs(swept.diagonal()).max() < epsilon(gram) ** -0.4:
        return None
    return pad(swept, gram.shape, copy=True), Pivots.none(gram, pad(support, gram.shape[:1]))


@loop_kernel
def _pivot(
    gram: Array,
    swept: Array,
    pivots: Pivots,
    per_column: Array,
    per_row: Array,
    lam: Array,
    pending: Array,
) -> tuple[Array, Array, Pivots]:
    (l1, lower, upper, root, *l2), (coef, pull, allowance) = per_column, per_row
    problems = _Lassos(CoordinateTerms(l1, None, lower, upper), lam, pull, allowance, root)
    if not l2:
        return _solve_lassos(problems, gram, swept, pivots, coef, pending)

    def solve(row: Array, coef: Array) -> Array:
        """A ridge is part of the Hessian, so each lambda has its own."""
        own, only = gram + jnp.diag(lam[row] * l2[0]), jnp.arange(len(coef)) == row
        none = Pivots.none(own, pivots.active & False)
        return _solve_lassos(problems, own, own, none, coef, pending & only)[0]

    return lax.fori_loop(0, len(coef), solve, coef), swept, pivots


def _solve_lassos(
    problems: _Lassos, gram: Array, swept: Array, pivots: Pivots, coef: Array, pending: Array
) -> tuple[Array, Array, Pivots]:
    """From whichever end of the window is nearer to the tableau."""
    rows, zero, count = jnp.arange(len(coef)), jnp.asarray(0), pending.sum()
    distance = jnp.where(pending, ((coef != 0) != pivots.active).sum(axis=1), len(gram) + 1)
    backward = 2 * (pending & (rows < jnp.argmin(distance))).sum() > count
    place = jnp.cumsum(pending) - 1
    place = jnp.where(pending, jnp.where(backward, count - 1 - place, place), -1)
    queue = (place == rows[:, None]) @ rows

    def resume(state: tuple[Array, _Progress]) -> tuple[Array, _Progress]:
        state = state[0], _solve_rows(problems, queue, count, gram, *state)
        return lax.while_loop(lambda state: state[1].is_held_up, renew, state)  # `cond` would copy

    def renew(state: tuple[Array, _Progress]) -> tuple[Array, _Progress]:
        progress = state[1]
        (base, pivots), spoilt = progress.vertex.pivots.flush(state[0]), progress.spoilt
        vertex = progress.vertex._replace(pivots=pivots._replace(active=pivots.active & ~spoilt))
        return jnp.where(spoilt, gram, base), progress._replace(vertex=vertex, spoilt=zero > 0)

    vertex = _Vertex(pivots, coef[queue[0]], jnp.sign(coef[queue[0]]))
    start = swept, _Progress(vertex, zero, zero, zero, coef, zero > 0)
    swept, end = lax.while_loop(lambda state: state[1].position < count, resume, start)
    return end.solutions, swept, end.vertex.pivots


@tight_loop
def _solve_rows(
    problems: _Lassos, queue: Array, count: Array, gram: Array, base: Array, progress: _Progress
) -> _Progress:
    """Work through the queue, until it ends or the tableau needs attention."""
    terms, max_steps = problems.terms, _STEPS_PER_COLUMN * len(gram) + _SPARE_STEPS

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
        # Mostly nothing is in the way, and a whole step need not be spent on finding that.
        low, high = terms.face(lam, side)
        clear = (~pivots.active | ((low <= target) & (target <= high))).all()
        vertex = _Vertex(pivots, jnp.where(clear & pivots.active, target, coef), side)
        walk = lax.while_loop(
            lambda walk: moving(walk) & ~walk.vertex.pivots.full,
            lambda walk: _step(base, walk, terms, lam, allowance),
            _look_around(vertex, target, clear, terms, lam, allowance, progress.steps),
        )
        new, new_product = walk.vertex.coef, gram @ walk.vertex.coef
        new_pull = problems.pull[row] - new_product
        noise = reachable(problems.allowance[row], problems.root, new)
        gain = (new - coef) * (pull + new_pull) / 2 - lam * terms.l1 * (abs(new) - abs(coef))
        # Along dependent columns, the Gram matrix's own rounding would promise a gain without end.
        doubt = abs(new - coef) * (_LEEWAY * (noise - allowance) - allowance)
        descends = (gain - doubt + _LEEWAY * abs(coef) * allowance).sum() >= 0
        met = descends & (abs(terms.violation(lam, new, new_pull)) <= noise).all()
        refinements = progress.refinements + ~(moving(walk) & descends)
        done = met | (refinements >= _MAX_REFINEMENTS)
        counts = progress.position + done, refinements * ~done, walk.steps * ~done
        vertex = walk.vertex._replace(coef=jnp.where(descends, new, coef))
        solutions = progress.solutions.at[row].set(vertex.coef)
        return _Progress(vertex, *counts, solutions, ~descends | (done & ~met)), new_product

    def goes_on(state: tuple[_Progress, Array]) -> Array:
        return (state[0].position < count) & ~state[0].is_held_up

    return lax.while_loop(goes_on, attempt, (progress, gram @ progress.vertex.coef))[0]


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
    floor = _SPANNED * epsilon(coef) * (1 + (active * column) @ column)
    spanned = column[worst] <= floor
    push = jnp.where(walk.arrived, walk.violation[worst] / jnp.maximum(column[worst], floor), 0)
    side = jnp.where(active, side, jnp.sign(jnp.where(coef != 0, coef, walk.violation)))
    move = jnp.where(active, walk.target - coef - push * column, pivots.marks(worst) * push)

    low, high = terms.face(lam, side)
    edge = jnp.where(move > 0, high, low)
    reach = jnp.where(move != 0, (edge - coef) / move, jnp.inf)
    first = place_of_largest(-reach)
    blocked = reach[first] < 1
    idle = walk.arrived & spanned & ~blocked
    length = jnp.where(idle, 0, jnp.clip(reach[first], 0, 1))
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

    vertex, arrived = _Vertex(pivots, coef, side), walk.arrived | ~blocked
    return _look_around(vertex, target, arrived, terms, lam, allowance, walk.steps + 1)


def _look_around(
    vertex: _Vertex,
    target: Array,
    arrived: Array,
    terms: CoordinateTerms,
    lam: Array,
    allowance: Array,
    steps: Array,
) -> _Walk:
    """For the inactive coefficient that most needs to move."""
    violation = terms.violation(lam, vertex.coef, target)
    urgency = abs(violation) * jnp.where(vertex.coef != 0, _PRECEDENCE, 1)
    urgency = jnp.where(~vertex.pivots.active & (abs(violation) > allowance), urgency, 0)
    worst = place_of_largest(urgency)
    return _Walk(vertex, target, arrived, violation, worst, urgency[worst], steps)
