"""Exact denoising: the choice of method, the path and lambda_max."""

from typing import NamedTuple

from jaxpath._linalg.pieces import count_free, label_pieces, piece_means
from jaxpath._linalg.saddle import Saddle
from jaxpath._runtime.backend import Array, epsilon, namespace, on_host, while_loop
from jaxpath._solvers.generalized.faces import fuse_all, solve_quadratic
from jaxpath._solvers.generalized.graph_descent import descend
from jaxpath._solvers.generalized.interior_point import Pair
from jaxpath._solvers.generalized.loops import scan
from jaxpath._solvers.generalized.signal_gap import Signal, Verdict, judge

_MAX_RATIO_STEPS = 30


class Limits(NamedTuple):
    max_iter: int
    max_steps: int


class Denoised(NamedTuple):
    """With a leading axis for the points."""

    coef: Array
    verdict: Verdict
    df: Array


def exact_path(signal: Signal, lambdas: Array, limits: Limits) -> tuple[Denoised, Array]:
    """The fits, each starting from the one before it, and the signs of D b as integers."""
    y, D, xp = signal.y, signal.D, namespace(signal.y)
    system = Saddle(D, None, y)

    def point(start: Pair, lam: Array) -> tuple[Pair, tuple[Denoised, Array]]:
        pair = _solve(signal, system, lam, start, limits)
        jumps = D.times(pair.coef)
        apart = (pair.signs != 0) & (abs(jumps) > D.noise(abs(y).max()))
        fit = Denoised(pair.coef, judge(signal, lam, *pair[:2]), count_free(D, ~apart, y))
        return pair, (fit, (xp.sign(jumps) * apart).astype("int8"))

    return scan(point, _cold(signal), lambdas)


def lambda_max(signal: Signal, limits: Limits) -> Array:
    """The least max |u| with D'u = r, for the part r of y that is outside the null space of D.

    If u is not unique, this is the largest ratio r'b / |D b|_1. The fit at any lower lambda has a
    better ratio than that lambda, so a few fits climb to it (Dinkelbach's method).
    """
    y, D, xp = signal.y, signal.D, namespace(signal.y)
    system, noise = Saddle(D, None, y), D.noise(abs(y).max())
    varies = (abs(D.times(y)) > noise).any()
    if D.independent:
        return abs(fuse_all(system, y, y).dual).max() * varies
    if D.is_graph:
        rest = y - piece_means(label_pieces(D, xp.ones(D.shape[0], bool)), y)
    else:
        rest = y - fuse_all(system, y, y).coef

    def ratio(coef: Array) -> Array:
        jumps = abs(D.times(coef))
        return xp.where((jumps > noise).any(), rest @ coef / jumps.sum(), 0)

    def climb(state: tuple) -> tuple:
        lam, _, start, steps = state
        pair = _solve(signal._replace(y=rest), system, lam, start, limits)
        return xp.maximum(ratio(pair.coef), lam), lam, pair, steps + 1

    def rising(state: tuple) -> Array:
        return (state[0] > state[1] * (1 + epsilon(y) ** 0.75)) & (state[3] < _MAX_RATIO_STEPS)

    first = ratio(rest) * varies
    return while_loop(rising, climb, (first, 0 * first, _cold(signal), xp.asarray(0)))[0]


def _cold(signal: Signal) -> Pair:
    zeros = namespace(signal.y).zeros(signal.D.shape[0], signal.y.dtype)
    return Pair(signal.y, zeros, zeros)


def _solve(signal: Signal, system: Saddle, lam: Array, start: Pair, limits: Limits) -> Pair:
    y, D = signal.y, signal.D
    # Factors fill in on a graph with cycles, and traced code has no sparse ones at all.
    if D.is_graph and not D.independent and (D.shape[0] >= D.shape[1] or not on_host(y)):
        start, converged = descend(signal, lam, start, limits.max_steps * signal.valid)
        if not on_host(y) or converged:
            return start
    return solve_quadratic(system, y, lam, start._replace(coef=y), limits.max_iter * signal.valid)
