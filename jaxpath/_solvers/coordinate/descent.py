"""Coordinate sweeps to find the signs, and Newton steps to finish."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxpath._linalg.backend import Array, cond, namespace, row_dot, while_loop
from jaxpath._linalg.compiling import loop_kernel
from jaxpath._linalg.hessian import Hessian
from jaxpath._linalg.stacked import AnyDesign
from jaxpath._solvers.coordinate.face_newton import newton_step
from jaxpath._solvers.coordinate.quadratic import Quadratics, padded_gram, reachable


def descend_on_gram(hessian: Hessian, problems: Quadratics, max_iter: Array) -> Array:
    gram, diagonal = padded_gram(hessian)
    solved = _solve_rows(gram, diagonal, problems.in_kernel_rows().padded(len(gram)), max_iter)
    return solved[: len(problems.coef), : len(hessian.diagonal)]


def descend_without_gram(
    design: AnyDesign, hessian: Hessian, problems: Quadratics, max_iter: Array
) -> Array:
    """All rows at once, so that each product with the design is a matrix product."""
    return _descend(lambda d: hessian.times(design, d), hessian.diagonal, problems, max_iter).coef


class _Survey(NamedTuple):
    problems: Quadratics
    moving: Array  # the coefficients that are not at a kink or a bound
    entering: Array  # the others that should move, in rows where they matter more
    count: Array


def _descend(
    times: Callable[[Array], Array],
    diagonal: Array,
    problems: Quadratics,
    max_iter: Array,
    sweep: Callable[[Quadratics], Quadratics] | None = None,
) -> Quadratics:
    terms, lam, wanted = problems.terms, problems.lam, problems.allowance
    xp = namespace(problems.coef)

    def inside(coef: Array) -> Array:
        low, high = terms.face(lam, coef)
        return (low < coef) & (coef < high)

    def survey(problems: Quadratics, count: Array) -> _Survey:
        allowance = reachable(wanted, problems.root, problems.coef)
        violation = terms.violation(lam, problems.coef, problems.pull)
        violated, moving = abs(violation) > allowance, inside(problems.coef)
        # Letting coefficients in before the rest have settled would undo the last step.
        balance = row_dot(xp.where(moving, -1, 1) * violated * violation, violation / diagonal)
        entering = violated & ~moving & (balance > 0)[:, None]
        pending = problems.pending & violated.any(axis=1)
        return _Survey(
            problems._replace(allowance=allowance, pending=pending), moving, entering, count
        )

    def improve(last: _Survey) -> _Survey:
        problems, moving = last.problems, last.moving | last.entering
        if sweep is not None:
            problems = cond(last.entering.any(), lambda: sweep(last.problems), lambda: problems)
            moving = inside(problems.coef)
        return survey(newton_step(times, diagonal, problems, moving), last.count + 1)

    def unfinished(last: _Survey) -> Array:
        return last.problems.pending.any() & (last.count < max_iter)

    return while_loop(unfinished, improve, survey(problems, xp.asarray(0))).problems


def sweep(gram: Array, diagonal: Array, problem: Quadratics) -> Quadratics:
    """Soft-threshold each coordinate in turn, keeping the pull current by covariance updates."""
    lam = problem.lam[0, 0]

    def update(pull: Array, column: tuple) -> tuple[Array, Array]:
        index, old, terms = column
        curvature = diagonal[index] + lam * terms.ridge
        new = terms.minimize(pull[index] + diagonal[index] * old, curvature, lam * terms.l1)
        return pull - (new - old) * gram[index], new

    columns = jnp.arange(len(gram)), problem.coef[0], problem.terms
    pull, coef = lax.scan(update, problem.pull[0], columns)
    return problem._replace(coef=coef[None], pull=pull[None])


@loop_kernel
def _solve_rows(gram: Array, diagonal: Array, problems: Quadratics, max_iter: Array) -> Array:
    """One row after another, each from its own start or the last solution, whichever is better."""
    terms = problems.terms

    def solve(row: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        last, solutions = state
        own = Quadratics._make([terms, *(leaf[row, None] for leaf in problems.rows), problems.root])
        change = last - own.coef
        product = change @ gram
        saved = own.lam[:, 0] * (terms.value(own.coef) - terms.value(last))
        better = (row_dot(change, own.pull - product / 2) + saved > 0) & own.pending
        start = own._replace(
            coef=jnp.where(better, last, own.coef), pull=own.pull - better * product
        )
        end = _descend(
            lambda d: d @ gram, diagonal, start, max_iter, lambda p: sweep(gram, diagonal, p)
        )
        return end.coef, solutions.at[row].set(end.coef[0])

    count = (problems.pending * (1 + jnp.arange(len(problems.pending)))).max()
    return lax.fori_loop(0, count, solve, (problems.coef[:1], problems.coef))[1]
