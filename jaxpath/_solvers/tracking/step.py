"""One Newton step to a new lambda, with the entries and exits that happen on the way."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve

from jaxpath._linalg.conjugate_gradients import conjugate_gradients
from jaxpath._runtime.backend import Array, epsilon
from jaxpath._solvers.smooth.expansion import Expansion, rough_part

_SINGULAR = 32  # a pivot within this factor of the damping is the damping's own


class _Face(NamedTuple):
    coef: Array
    pull: Array  # minus the gradient of the quadratic model
    active: Array
    side: Array  # of zero, for each active coefficient
    optimal: Array
    definite: Array
    count: Array


def newton_step(here: Expansion, lam: Array, slack: Array) -> tuple[Array, Array, Array]:
    """The coefficients and intercept that minimise the quadratic model, and whether any do.

    Without events this is one linear solve. A coefficient that reaches zero or a bound leaves,
    one whose predicted score passes lambda enters, and the same Hessian is solved again. Merely
    cutting the step at zero would leave an error of first order in the others.
    """
    rough, start = rough_part(here.problem.terms, here.coef), here.coef
    kink, (times, solve) = lam * rough.l1, _equations(here, lam)

    def pivot(face: _Face) -> _Face:
        step, definite = solve(face.pull - kink * jnp.sign(face.side), face.active)
        low, high = rough.face(lam, face.side)
        edge = jnp.where(step > 0, high, low)
        reach = jnp.where(step != 0, (edge - face.coef) / step, jnp.inf)
        length = jnp.minimum(reach.min(), 1)
        leaving = reach <= length
        coef = jnp.where(leaving, edge, jnp.clip(face.coef + length * step, low, high))
        pull = face.pull - length * times(step)
        violation = rough.violation(lam, coef, pull)
        entering = ~leaving.any() & ~face.active & (abs(violation) > slack)
        side = jnp.where(entering & (coef == 0), violation, face.side)
        active, optimal = (face.active & ~leaving) | entering, ~(leaving | entering).any()
        return _Face(coef, pull, active, side, optimal, definite, face.count + 1)

    active = ((start != 0) | (kink == 0)) & (rough.lower < start) & (start < rough.upper)
    no = jnp.asarray(False)
    end = lax.while_loop(
        lambda face: ~face.optimal & (face.count < 2 * len(start) + 20),
        pivot,
        _Face(start, here.pull(lam), active, start, no, no, 0),
    )
    shift = here.hessian.intercept_step(here.intercept_score, end.coef - start)
    return end.coef, shift, end.optimal & end.definite


def hat_trace(here: Expansion, lam: Array) -> Array:
    """The degrees of freedom of a smooth penalty, leaving out coefficients at a bound."""
    rough = rough_part(here.problem.terms, here.coef)
    inside = (rough.lower < here.coef) & (here.coef < rough.upper)
    factor, _ = _factor(here.matrix(lam), inside)
    return jnp.trace(cho_solve((factor, True), here.hessian.gram * inside))


def _equations(here: Expansion, lam: Array) -> tuple[Callable, Callable]:
    """The product with the Hessian, and the solve among some coefficients."""
    if here.hessian.gram is None:
        diagonal, share = here.diagonal(lam), epsilon(here.coef) ** 0.5

        def times(step: Array) -> Array:
            return here.times(lam, step)

        return times, lambda pull, active: conjugate_gradients(times, diagonal, pull, active, share)

    matrix = here.matrix(lam)

    def solve(pull: Array, active: Array) -> tuple[Array, Array]:
        factor, definite = _factor(matrix, active)
        return cho_solve((factor, True), jnp.where(active, pull, 0)), definite

    return lambda step: matrix @ step, solve


def _factor(matrix: Array, active: Array) -> tuple[Array, Array]:
    """Cholesky's factor of the active block, and whether that block is positive definite.

    Damping of the size of rounding lets a step run along a flat direction until something leaves.
    """
    damping = 4 * len(matrix) ** 0.5 * epsilon(matrix) * matrix.diagonal()
    block = jnp.where(active[:, None] & active, matrix, 0) + jnp.diag(jnp.where(active, damping, 1))
    factor = lax.linalg.cholesky(block, symmetrize_input=False)
    return factor, (~active | (factor.diagonal() ** 2 > _SINGULAR * damping)).all()
