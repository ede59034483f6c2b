"""Quadratic problems with a penalty on groups, by accelerated Douglas-Rachford splitting.

Each step solves with H + R, for a diagonal R, and then shrinks each group. The solve makes
correlated columns harmless. R matches the curvature of the penalty across each group, which leaves
little but the groups' lengths to iterate on, and Anderson's extrapolation deals with those.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxpath._linalg.backend import (
    Array,
    epsilon,
    namespace,
    on_host,
    put,
    row_dot,
    select_rows,
    while_loop,
)
from jaxpath._linalg.hessian import Hessian
from jaxpath._linalg.stacked import AnyDesign
from jaxpath._solvers.coordinate.group_lasso import solve_exactly, suits_lengths
from jaxpath._solvers.coordinate.quadratic import Distance, Quadratics

_MEMORY = 8
_FIRST_STEPS = 6  # with the R of the starting guess
_STEPS = 40  # before R is chosen again
_RELAXATION = 1.6
_STIFFEST = 3  # R over the curvature of the loss


class _Outer(NamedTuple):
    problems: Quadratics  # expanded about the latest coefficients
    smooth: Array  # the iterate on the side of the loss
    smooth_pull: Array
    distance: Array  # from being solved: at most 1 is near enough
    count: Array


def split(
    design: AnyDesign, hessian: Hessian, given: Quadratics, max_iter: Array, distance: Distance
) -> Array:
    xp = namespace(given.coef)
    factor = None if hessian.gram is not None else _square_root(design, hessian)
    if suits_lengths(given.terms, given.lam) and given.pending.any():
        given = solve_exactly(_cholesky(hessian) if factor is None else factor, given, distance)
        if not given.pending.any():
            return given.coef

    def cycle(last: _Outer) -> _Outer:
        problems = last.problems
        spring = _choose_springs(design, hessian, problems, last.count)
        solve = _resolvent(hessian.gram, factor, spring)
        steps = xp.where(last.count == 0, _FIRST_STEPS, _STEPS)
        point = last.smooth - last.smooth_pull / spring
        end = _iterate(problems, spring, solve, point, steps, 0.5 / last.distance)
        coef = select_rows(problems.pending, end.coef, problems.coef)
        pull = given.pull - hessian.times(design, coef - given.coef)
        left = distance(coef, pull)
        moved = problems._replace(coef=coef, pull=pull, pending=problems.pending & (left > 1))
        return _Outer(moved, end.smooth, spring * (end.smooth - end.point), left, last.count + 1)

    def unfinished(last: _Outer) -> Array:
        return last.problems.pending.any() & (last.count < max_iter)

    left = distance(given.coef, given.pull)
    given = given._replace(pending=given.pending & (left > 1))
    start = _Outer(given, given.coef, given.pull, left, xp.asarray(0))
    return while_loop(unfinished, cycle, start).problems.coef


def _square_root(design: Any, hessian: Hessian) -> Array:
    """F, with n rows, such that H = F'F."""
    factor = design.toarray()
    factor -= hessian.inverse_total @ hessian.coupling
    factor *= hessian.metric.diagonal[:, None] ** 0.5
    return factor


def _cholesky(hessian: Hessian) -> Array:
    """F such that H = F'F, on the host. LAPACK's pivoting copes with dependent columns."""
    from scipy.linalg import lapack

    unit = hessian.diagonal**0.5
    upper, order, rank, _ = lapack.dpstrf(hessian.gram / unit / unit[:, None])
    return np.triu(upper)[: max(rank, 1), np.argsort(order)] * unit


def _choose_springs(
    design: AnyDesign, hessian: Hessian, problems: Quadratics, count: Array
) -> Array:
    """R. It serves all pending rows at first, and only the first of them if that proves slow."""
    xp, terms, pending = namespace(problems.coef), problems.terms, problems.pending
    chosen = xp.where(count < 4, pending, xp.arange(len(pending)) == xp.argmax(pending))
    give = 1 / terms.bend(problems.lam, problems.coef)
    give = xp.where(chosen[:, None], give, 0).sum(axis=0) / chosen.sum().astype(give.dtype)
    own = terms.even(hessian.diagonal)
    # No spring need be stiffer than the loss, which softens as free directions use up the rows.
    left = xp.ones((), own.dtype)
    for _ in range(8):
        left = 1 / (1 + (1 / (left + 1 / (own * give))).sum() / design.shape[0])
    return xp.clip(1 / give, epsilon(own) ** 0.5 * own, _STIFFEST * left * own)


def _resolvent(gram: Array | None, factor: Array, spring: Array) -> Callable[[Array], Array]:
    """Multiplication by the inverse of H + R."""
    xp, root = namespace(spring), spring**-0.5
    if gram is not None:
        inverse = xp.linalg.inv(gram * root * root[:, None] + xp.eye(len(root), dtype=root.dtype))
        return lambda rows: ((rows * root) @ inverse) * root
    factor = factor * root
    inverse = xp.linalg.inv(factor @ factor.T + xp.eye(len(factor), dtype=root.dtype))

    def solve(rows: Array) -> Array:
        rows = rows * root
        return (rows - (rows @ factor.T @ inverse) @ factor) * root

    return solve


class _Iterate(NamedTuple):
    point: Array
    smooth: Array
    coef: Array
    residual: Array  # coef - smooth, in the norm of R
    energy: Array


class _History(NamedTuple):
    best: _Iterate
    trial: Array
    moves: Array  # (B, memory, k) changes of where a plain step would go
    changes: Array  # (B, memory, k) and of the residual
    gram: Array  # (B, memory, memory) of the latter
    plain: Array  # whether the trial is a plain step, which never makes things worse
    count: Array


def _iterate(
    problems: Quadratics,
    spring: Array,
    solve: Callable[[Array], Array],
    point: Array,
    steps: Array,
    reduction: Array,
) -> _Iterate:
    xp, root, strength = namespace(point), spring**0.5, problems.lam / spring
    rows, k = point.shape
    offset, stride = problems.pull - spring * problems.coef, _RELAXATION / root

    def evaluate(point: Array) -> _Iterate:
        smooth = problems.coef + solve(offset + spring * point)
        coef = problems.terms.prox(strength, 2 * smooth - point)
        residual = (coef - smooth) * root
        return _Iterate(point, smooth, coef, residual, row_dot(residual, residual))

    def step(last: _History) -> _History:
        old, new, slot = last.best, evaluate(last.trial), last.count % _MEMORY
        change = new.residual - old.residual
        changes = put(last.changes, (slice(None), slot), change)
        moves = put(last.moves, (slice(None), slot), new.point - old.point + stride * change)
        accepted = last.plain | (new.energy < old.energy)
        best = new if on_host(accepted) and accepted.all() else select_rows(accepted, new, old)
        products = changes @ xp.stack([change, best.residual], axis=2)
        gram = put(last.gram, (slice(None), slot), products[..., 0])
        gram = put(gram, (slice(None), slice(None), slot), products[..., 0])
        diagonal = gram.diagonal(axis1=1, axis2=2)
        ridge = xp.where(diagonal > 0, epsilon(gram) ** 0.6 * diagonal, 1)
        mix = xp.linalg.solve(
            gram + ridge[:, None] * xp.eye(_MEMORY, dtype=gram.dtype), products[..., 1:]
        )
        mix = xp.where(accepted[:, None, None], mix, 0).swapaxes(1, 2)
        trial = best.point + stride * best.residual - (mix @ moves)[:, 0]
        return _History(best, trial, moves, changes, gram, ~accepted, last.count + 1)

    def unfinished(last: _History) -> Array:
        far = problems.pending & (last.best.energy > enough)
        return (last.count < steps) & (far.any() | (last.count < 2))

    first = evaluate(point)
    enough = first.energy * reduction**2
    moves, changes = (xp.zeros((rows, _MEMORY, k), point.dtype) for _ in range(2))
    gram, plain = xp.zeros((rows, _MEMORY, _MEMORY), point.dtype), xp.ones(rows, bool)
    start = _History(
        first, point + stride * first.residual, moves, changes, gram, plain, xp.asarray(0)
    )
    return while_loop(unfinished, step, start).best
