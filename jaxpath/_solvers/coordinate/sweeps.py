"""Quadratic problems whose penalty need not be convex, on a Gram matrix.

Sweeps of exact one-dimensional minimisation choose the support, and may jump. Once a sweep leaves
the signs alone, a Newton step on the non-zeros follows, and is kept only if it descends.
Where small steps are dear, only the coefficients that Newton's step cannot move are visited.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxpath._problem.profile_terms import ProfileTerms
from jaxpath._runtime.backend import Array, choose, epsilon, kernel_width, namespace, pad
from jaxpath._runtime.compiling import favours_small_steps, loop_kernel
from jaxpath._runtime.tight_loops import tight_loop
from jaxpath._solvers.coordinate.quadratic import Quadratics, reachable

_SWEEPS_FOR_EACH_ITER = 10
_MAX_HALVINGS = 10


class _Row(NamedTuple):
    """Minimise stiffness d'G d / 2 - pull'd + p(coef + d; lam)."""

    terms: ProfileTerms
    gram: Array
    diagonal: Array
    stiffness: Array
    lam: Array


def sweep(gram: Array, problems: Quadratics, max_iter: Array, later: int) -> Array:
    """One row after another. Each starts where the last one ended, which keeps to one branch.

    A convex penalty has only one, so there a row keeps its own start if that is better.
    """
    k, width = len(gram), kernel_width(gram, later)
    xp, given = namespace(gram), problems.terms
    terms = given.take(xp.arange(width).clip(0, k - 1))  # the copies are held at zero
    bounds = {"lower": pad(given.lower, (width,)), "upper": pad(given.upper, (width,))}
    wide = {
        name: pad(array, (*array.shape[:-1], width))
        for name in ("coef", "pull", "noise", "root")
        for array in [getattr(problems, name)]
    }
    problems = problems._replace(terms=dataclasses.replace(terms, **bounds), **wide)
    return _sweep_rows(pad(gram, (width, width)), problems, max_iter)[:, :k]


@loop_kernel
def _sweep_rows(gram: Array, problems: Quadratics, max_iter: Array) -> Array:
    diagonal = jnp.maximum(gram.diagonal(), epsilon(gram) * problems.root**2)
    diagonal = jnp.where(problems.root > 0, diagonal, 1)
    terms = dataclasses.replace(problems.terms, curvature=diagonal)

    def solve(last: Array, given: tuple) -> tuple[Array, Array]:
        lam, stiffness, own, pull, wanted, pending = given
        row = _Row(terms, gram, diagonal, stiffness[0], lam[0])
        start = last, pull - (last - own) @ gram * row.stiffness
        if terms.convex:
            gain = (last - own) @ (pull + start[1]) / 2 + terms.cost(row.lam, own)
            start = choose(gain > terms.cost(row.lam, last), start, (own, pull))
        coef = _solve(
            row, *start, wanted, problems.root, pending * _SWEEPS_FOR_EACH_ITER * max_iter
        )
        return coef, jnp.where(pending, coef, own)

    first = problems.coef[jnp.argmax(problems.pending)]
    rows = problems.lam, problems.stiffness, problems.coef, problems.pull
    return lax.scan(solve, first, (*rows, problems.allowance(terms.factor), problems.pending))[1]


@tight_loop
def _solve(row: _Row, coef: Array, pull: Array, wanted: Array, root: Array, limit: Array) -> Array:
    """Until the violations are as small as `wanted`, or for a `limit` of sweeps."""

    def improve(state: tuple) -> tuple:
        coef, pull = (_sweep if favours_small_steps(row.gram) else _move_few)(row, *state[:2])
        steady = (jnp.sign(coef) == jnp.sign(state[0])).all()
        allowance = reachable(wanted, root * row.stiffness**0.5, coef)
        more = ~steady | (abs(row.terms.violation(row.lam, coef, pull)) > allowance).any()
        coef, pull = lax.cond(
            more & steady, lambda: _newton(row, coef, pull, allowance), lambda: (coef, pull)
        )
        return coef, pull, more & jnp.isfinite(pull).all(), state[3] + 1

    start = coef, pull, True, 0
    return lax.while_loop(lambda state: state[2] & (state[3] < limit), improve, start)[0]


def _sweep(row: _Row, coef: Array, pull: Array) -> tuple[Array, Array]:
    def update(pull: Array, column: tuple) -> tuple[Array, Array]:
        index, old, terms = column
        curvature = row.stiffness * row.diagonal[index]
        new = terms.minimize(row.lam, pull[index] + curvature * old, curvature)
        return pull - row.stiffness * (new - old) * row.gram[index], new

    pull, coef = lax.scan(update, pull, (jnp.arange(len(coef)), coef, row.terms))
    return coef, pull


def _move_few(row: _Row, coef: Array, pull: Array) -> tuple[Array, Array]:
    """In place of a sweep: the largest move of any coefficient, then those that change a sign."""
    curvature = row.stiffness * row.diagonal

    def move(state: tuple) -> tuple:
        coef, pull, _, count = state
        new = row.terms.minimize(row.lam, pull + curvature * coef, curvature)
        allowed = (jnp.sign(new) != jnp.sign(coef)) | (count == 0)
        index = jnp.argmax(jnp.where(allowed, abs(new - coef) * curvature**0.5, -1))
        new = jnp.where(allowed[index], new[index], coef[index])
        pull = pull - row.stiffness * (new - coef[index]) * row.gram[index]
        return coef.at[index].set(new), pull, allowed[index] & (count < len(coef)), count + 1

    return lax.while_loop(lambda state: state[2], move, (coef, pull, True, 0))[:2]


def _newton(row: _Row, coef: Array, pull: Array, allowance: Array) -> tuple[Array, Array]:
    terms = row.terms
    moving = ((coef != 0) | terms.free) & (terms.lower < coef) & (coef < terms.upper)
    slope, bend = terms.slopes(row.lam, coef)
    # How far the penalty goes on curving down; or where it does not, the size of the coefficients.
    trusted = jnp.where(moving & (bend < 0), abs(coef) - slope / bend, abs(coef).max())
    descent = jnp.where(moving, terms.violation(row.lam, coef, pull), 0)
    inverse = moving / (row.stiffness * row.diagonal + jnp.maximum(bend, 0))

    def conjugate(state: tuple) -> tuple:
        step, residual, direction, energy, _, count = state
        product = moving * (row.stiffness * (row.gram @ direction) + bend * direction)
        curvature = direction @ product
        far = 1 / (abs(direction) / trusted).max()
        length = jnp.where(curvature > 0, jnp.minimum(energy / curvature, far), far)
        residual = residual - length * product
        new_energy = residual @ (inverse * residual)
        more = (length < far) & (abs(residual) > allowance / 2).any()
        turned = inverse * residual + new_energy / energy * direction
        return step + length * direction, residual, turned, new_energy, more, count + 1

    energy = descent @ (inverse * descent)
    start = 0 * coef, descent, inverse * descent, energy, energy > 0, 0
    step = lax.while_loop(lambda s: s[4] & (s[5] < 2 * moving.sum()), conjugate, start)[0]
    cost = terms.cost(row.lam, coef)

    def attempt(state: tuple) -> tuple:
        trial = terms.confine(row.lam, coef + step * 0.5 ** state[3].astype(coef.dtype), coef)
        product = row.stiffness * (row.gram @ (trial - coef))
        gain = (trial - coef) @ (pull - product / 2) + cost - terms.cost(row.lam, trial)
        good = gain >= -8 * epsilon(coef) * cost
        return (
            jnp.where(good, trial, coef),
            jnp.where(good, pull - product, pull),
            good,
            state[3] + 1,
        )

    untried = coef, pull, False, jnp.asarray(0)
    return lax.while_loop(lambda s: ~s[2] & (s[3] < _MAX_HALVINGS), attempt, untried)[:2]
