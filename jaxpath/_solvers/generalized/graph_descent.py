"""Denoising on a graph, by accelerated projected gradient steps on the dual.

A step is one product with D and one with its transpose. The primal point y - D'u is never quite
flat, so it is averaged over the pieces that u suggests, which is exact once they are right.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxpath._linalg.operators import Blocks, Operator
from jaxpath._linalg.pieces import label_pieces, piece_means
from jaxpath._runtime.backend import Array, namespace, while_loop
from jaxpath._runtime.compiling import kernel
from jaxpath._solvers.generalized.interior_point import Pair
from jaxpath._solvers.generalized.loops import run_steps
from jaxpath._solvers.generalized.signal_gap import Signal, judge

_FIRST_CHECK = 100  # a check costs tens of steps
_FRICTION = 5  # the momentum of step k is k / (k + this)


class _State(NamedTuple):
    dual: Blocks
    ahead: Blocks
    pair: Pair
    steps: Array
    converged: Array


def descend(signal: Signal, lam: Array, start: Pair, max_steps: Array) -> tuple[Pair, Array]:
    """The solution, and whether it met the goal."""
    y, D, xp = signal.y, signal.D, namespace(signal.y)
    steps = functools.partial(_steps, y, D, lam)

    def advance(state: _State) -> _State:
        last = xp.minimum(state.steps + xp.maximum(_FIRST_CHECK, state.steps // 2), max_steps)
        dual, ahead = run_steps(steps, state[:2], (state.steps, last), D.shape[0])
        flat = D.join(dual)
        coef = piece_means(label_pieces(D, abs(flat) < lam), y - D.correlate(flat))
        pair = Pair(coef, flat, xp.sign(D.times(coef)))
        return _State(dual, ahead, pair, last, judge(signal, lam, coef, flat).converged)

    dual = D.split(xp.clip(start.dual, -lam, lam))
    state = _State(dual, dual, start, xp.asarray(0), xp.asarray(False))
    state = while_loop(lambda s: ~s.converged & (s.steps < max_steps), advance, state)
    return state.pair, state.converged


@kernel
def _steps(
    y: Array, D: Operator, lam: Array, state: tuple[Blocks, Blocks], first: Array, last: Array
) -> tuple[Blocks, Blocks]:
    # One over the sum of the degrees of an edge's ends is a safe step for that edge.
    lengths: Blocks = (0.5 / D.sums()[1],) * len(state[0])
    if len(lengths) == 1:
        tails, heads = D.ends()
        degrees = jnp.zeros_like(y).at[tails].add(1).at[heads].add(1)
        lengths = (1 / (degrees[tails] + degrees[heads]),)

    # As two arrays that each read the other, u and the point ahead of it would be copied at every
    # step. As the two parts of one complex array, XLA updates them in place.
    def step(k: Array, carry: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        momentum, both = jnp.asarray(k / (k + _FRICTION), y.dtype), []
        for old, length, jump in zip(carry[0], lengths, D.to_blocks(carry[1]), strict=True):
            dual = jnp.clip(old.imag + length * jump, -lam, lam)
            both.append(lax.complex(dual, dual + momentum * (dual - old.real)))
        return both, D.to_cells(y) - D.from_blocks(tuple(both)).imag

    start = list(map(lax.complex, *state)), D.to_cells(y) - D.from_blocks(state[1])
    both = lax.fori_loop(first, last, step, start)[0]
    return tuple(block.real for block in both), tuple(block.imag for block in both)
