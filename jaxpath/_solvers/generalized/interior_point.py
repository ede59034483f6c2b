"""Mehrotra's predictor-corrector method for b'Hb / 2 - c'b + lambda |D b|_1.

D b is split into rise - fall. Each part is paired with the slack that u has on its side, lambda - u
or lambda + u, and their products are driven to zero together. The number of steps hardly depends
on the conditioning of D.
"""

from typing import NamedTuple

from jaxpath._linalg.saddle import Saddle
from jaxpath._runtime.backend import Array, choose, epsilon, namespace, while_loop

_TO_BOUNDARY = 0.99


class Pair(NamedTuple):
    """Primal and dual variables, with the face that they suggest."""

    coef: Array
    dual: Array
    signs: Array  # of D b; zero where it is fused


class _State(NamedTuple):
    pair: Pair
    parts: Array  # (2, m) rise and fall
    slack: Array  # (2, m)
    steps: Array


def interior_point(system: Saddle, linear: Array, lam: Array, coef: Array, max_iter: Array) -> Pair:
    D, xp, share = system.D, namespace(linear), epsilon(linear) ** 0.75
    jumps, energy = D.times(coef), (linear**2 / system.diagonal).sum()
    pull = abs((linear - system.times(coef)) / system.diagonal).mean()
    margin = abs(jumps).mean() + pull * D.sums()[0] + D.noise(abs(coef).max())
    parts, zeros = xp.maximum(xp.stack([jumps, -jumps]), 0) + margin, xp.zeros_like(jumps)

    def unfinished(state: _State) -> Array:
        enough = share * lam * abs(state.parts[0] - state.parts[1]).sum() + share**2 * energy
        return ((state.parts * state.slack).sum() > enough) & (state.steps < max_iter)

    def advance(state: _State) -> _State:
        new = _step(system, linear, state)
        sound = xp.isfinite(new.pair.coef.sum() + new.parts.sum() + new.slack.sum())
        stopped = state._replace(steps=state.steps + max_iter)
        return choose(sound, new, stopped)

    start = _State(Pair(coef, zeros, zeros), parts, xp.zeros_like(parts) + lam, xp.asarray(0))
    return while_loop(unfinished, advance, start).pair


def _step(system: Saddle, linear: Array, state: _State) -> _State:
    D, xp, (coef, dual, _), parts, slack = system.D, namespace(linear), *state[:3]
    solve = system.factor((parts / slack).sum(axis=0))
    residual, jumps = linear - system.times(coef) - D.correlate(dual), D.times(coef)

    def direction(target: Array) -> tuple[Array, Array, Array, Array]:
        """The Newton step towards parts * slack = target, and how far it stays positive."""
        aim = target / slack
        step, shift = solve(residual, aim[0] - aim[1] - jumps)
        opening = xp.stack([-shift, shift])
        growth = aim - parts - parts / slack * opening
        shrink = xp.maximum((-growth / parts).max(), (-opening / slack).max())
        return step, growth, opening, 1 / xp.maximum(shrink, _TO_BOUNDARY)

    _, growth, opening, length = direction(xp.zeros_like(parts))
    length, mean = xp.minimum(length, 1), (parts * slack).mean()
    hoped = ((parts + length * growth) * (slack + length * opening)).mean()
    step, growth, opening, length = direction(mean * (hoped / mean) ** 3 - growth * opening)
    length *= _TO_BOUNDARY
    # Of each pair, the one that shrinks faster is the one that will be zero (Tapia's indicator).
    tight = (opening / slack < growth / parts) & (slack < slack[::-1])
    signs = tight[0].astype(coef.dtype) - tight[1].astype(coef.dtype)
    pair = Pair(coef + length * step, dual + length * opening[1], signs)
    return _State(pair, parts + length * growth, slack + length * opening, state.steps + 1)
