"""The leading singular pair of a matrix that is known only by its products."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpath._runtime.backend import Array, epsilon, namespace, on_host, put, while_loop

_MAX_DEPTH = 64
_MAX_RESTARTS = 20
_CHECK_EVERY = 8
_RECYCLED = 4  # Ritz vectors that make the next start


class Pair(NamedTuple):
    """A right = value left, for unit vectors; all are zero if A is."""

    value: Array  # never above the largest singular value
    left: Array
    right: Array
    error: Array  # some singular value lies this close to `value`
    hint: Array  # a start for a nearby matrix


def leading_pair(
    times: Callable[[Array], Array], correlate: Callable[[Array], Array], hint: Array, tol: Array
) -> Pair:
    """Lanczos steps on A'A, until `value` is off by a share of about `tol`.

    `times` multiplies by A, which should be tall, and `correlate` by A'. `hint` may be zero.
    """
    xp, size = namespace(hint), len(hint)
    depth, eps = min(size, _MAX_DEPTH), epsilon(hint)
    one, enough = xp.ones((), hint.dtype), xp.maximum(tol, eps) ** 0.5

    def extend(state: tuple) -> tuple:
        j, basis, projected, _ = state
        known = basis[: j + 1] if on_host(hint) else basis
        vector = correlate(times(basis[j]))
        overlap = known @ vector
        vector = vector - overlap @ known
        vector = vector - (known @ vector) @ known  # once is not enough near convergence
        length = xp.linalg.norm(vector)
        length = xp.where(length > 8 * eps * abs(overlap).max(), length, 0)
        projected = put(projected, ([j, j + 1], [j, j]), xp.stack([overlap[j], length]))
        return j + 1, put(basis, j + 1, vector / xp.where(length > 0, length, 1)), projected, length

    def refine(state: tuple) -> tuple:
        stop = xp.minimum(state[0][0] + _CHECK_EVERY, depth)
        space = while_loop(lambda s: (s[0] < stop) & (s[3] > 0), extend, state[0])
        j, basis, projected, length = space
        used = j if on_host(hint) else depth
        lower = xp.where(xp.arange(used)[:, None] < j, projected[:used, :used], 0)
        values, vectors = xp.linalg.eigh(lower + xp.tril(lower, -1).T)
        error = length * abs(vectors[j - 1, -1]) / xp.where(values[-1] > 0, 2 * values[-1], 1)
        best = vectors[:, -1] @ basis[:used]
        return space, error, best, vectors[:, -_RECYCLED:].sum(axis=1) @ basis[:used]

    def restart(state: tuple) -> tuple:
        start, index = state[2], xp.zeros((), "int32")[()]
        basis = put(xp.zeros((depth + 1, size), hint.dtype), 0, start)
        space = index, basis, xp.zeros((depth + 1, depth), hint.dtype), one
        fresh = space, xp.inf * one, start, start
        found = while_loop(lambda s: (s[0][0] < depth) & (s[1] > enough), refine, fresh)
        return state[0] + 1, *found[1:]

    # The hint alone may be orthogonal to the answer: the last step took its direction away.
    start = _unit(_unit(hint) + _generic_vector(size).astype(hint.dtype))
    _, error, right, hint = while_loop(
        lambda s: (s[0] < _MAX_RESTARTS) & (s[1] > enough), restart, (0, xp.inf * one, start, start)
    )
    image = times(right)
    value = xp.linalg.norm(image)
    return Pair(value, _unit(image), right * (value > 0), error * value, hint)


@functools.lru_cache(maxsize=1)
def _generic_vector(size: int) -> np.ndarray:
    return _unit(np.random.default_rng(size).normal(size=size))


def _unit(vector: Array) -> Array:
    xp = namespace(vector)
    length = xp.linalg.norm(vector)
    return vector / xp.where(length > 0, length, 1)
