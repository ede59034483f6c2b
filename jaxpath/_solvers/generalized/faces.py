"""Minimise b'Hb / 2 - c'b + lambda |D b|_1 exactly, by finding its face and solving on it.

At the optimum H b + D'u = c, where u is lambda times the sign of D b, or within +-lambda on the
rows that are fused (D b = 0). A face is those signs. On it, the conditions are linear.
"""

from typing import NamedTuple

from jaxpath._linalg.pieces import label_pieces, piece_means
from jaxpath._linalg.saddle import Saddle
from jaxpath._runtime.backend import Array, choose, epsilon, namespace, on_host, while_loop
from jaxpath._solvers.generalized.interior_point import Pair, interior_point
from jaxpath._solvers.generalized.loops import repeat

_REFINEMENTS = 3
_EXCHANGES = 6


class _Search(NamedTuple):
    pair: Pair
    signs: Array  # of the face to try next
    optimal: Array
    tries: Array


def solve_quadratic(
    system: Saddle, linear: Array, lam: Array, start: Pair, max_iter: Array
) -> Pair:
    """On the host, faces near that of `start` are tried before the interior-point method."""
    if on_host(linear):
        found = _exchange(system, linear, lam, start)
        if found.optimal:
            return found.pair
    inside = interior_point(system, linear, lam, start.coef, max_iter)
    found = _exchange(system, linear, lam, inside)
    better = _error(system, linear, lam, found.pair) <= _error(system, linear, lam, inside)
    return choose(found.optimal | better, found.pair, inside)


def solve_face(system: Saddle, linear: Array, lam: Array, start: Pair) -> Pair:
    """The solution on the face of `start`. Where u is not unique, it stays near that of `start`."""
    D, xp, fused = system.D, namespace(linear), start.signs == 0
    solve = system.factor(xp.where(fused, xp.zeros_like(start.dual), xp.inf))

    def refine(state: tuple[Array, Array]) -> tuple[Array, Array]:
        coef, dual = state
        step, shift = solve(linear - system.times(coef) - D.correlate(dual), -D.times(coef) * fused)
        return coef + step, dual + shift * fused

    dual = xp.where(fused, xp.clip(start.dual, -lam, lam), lam * start.signs)
    coef, dual = repeat(refine, (start.coef, dual), _REFINEMENTS)
    if D.is_graph:  # so that fused values are equal to the last bit
        return Pair(piece_means(label_pieces(D, fused), coef), dual, start.signs)
    negligible = abs(coef) <= epsilon(coef) * abs(linear / system.diagonal).max()
    return Pair(xp.where(negligible, 0, coef), dual, start.signs)


def fuse_all(system: Saddle, linear: Array, coef: Array) -> Pair:
    """The solution within the null space of D."""
    zeros = namespace(linear).zeros(system.D.shape[0], linear.dtype)
    return solve_face(system, linear, zeros[0], Pair(coef, zeros, zeros))


def _exchange(system: Saddle, linear: Array, lam: Array, start: Pair) -> _Search:
    """Free the rows whose u is too large, and fuse those that moved against their sign."""
    D, xp = system.D, namespace(linear)

    def attempt(search: _Search) -> _Search:
        pair = solve_face(system, linear, lam, search.pair._replace(signs=search.signs))
        jumps, fused, noise = D.times(pair.coef), pair.signs == 0, D.noise(abs(pair.coef).max())
        free = fused & (abs(pair.dual) > lam * (1 + epsilon(linear) ** 0.75))
        fuse = (pair.signs * jumps < -noise) & (lam > 0)
        signs = xp.where(free, xp.sign(pair.dual), xp.where(fuse, 0, pair.signs))
        loose = fused & (abs(jumps) > noise)
        optimal = ~(free | fuse | loose).any() & xp.isfinite(pair.coef).all()
        return _Search(pair, signs, optimal, search.tries + 1)

    signs = xp.where(lam > 0, start.signs, 1)
    search = _Search(start, signs, xp.asarray(False), xp.asarray(0))
    return while_loop(lambda s: ~s.optimal & (s.tries < _EXCHANGES), attempt, search)


def _error(system: Saddle, linear: Array, lam: Array, pair: Pair) -> Array:
    """The duality gap if H is diagonal, and otherwise a stand-in for it."""
    dual, jumps = namespace(linear).clip(pair.dual, -lam, lam), system.D.times(pair.coef)
    residual = linear - system.times(pair.coef) - system.D.correlate(dual)
    return (residual**2 / system.diagonal).sum() / 2 + (lam * abs(jumps) - dual * jumps).sum()
