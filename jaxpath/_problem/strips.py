"""A problem cut into strips of rows, each of which is read while it is in a core's cache."""

import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxpath._problem.problem import Problem
from jaxpath._runtime.backend import Array, zeros
from jaxpath._runtime.compiling import host_context
from jaxpath._runtime.threads import cores_are_lent, map_shares

T = TypeVar("T")

_LEAST_ENTRIES = 1 << 15  # of a strip's predictors; with fewer, calls cost more than they compute


class Strips(NamedTuple):
    """The loss is the sum of its parts' losses. Traced or short data make a single part."""

    parts: list[Problem]
    places: list[slice]  # of their rows
    length: int  # of a whole column, with its padding

    @staticmethod
    def of(problem: Problem, window: int) -> "Strips":
        """For reading `window` predictors at a time."""
        fit, length = problem.fit, len(problem.fit.weights)
        whole = Strips([problem], [slice(0, length)], length)
        if fit.loss.quadratic or fit.loss.hessian_coupling == "rows":
            return whole  # the first is read too seldom to gain
        designs = problem.design.strips()
        if len(designs) < 2 or window * designs[0].shape[0] < _LEAST_ENTRIES:
            return whole
        size = designs[0].shape[0] // designs[0].responses
        places = [slice(index * size, (index + 1) * size) for index in range(len(designs))]

        def part(design: Any, place: slice) -> Problem:
            own = fit._replace(y=fit.y[place], weights=fit.weights[place])
            offset = _cut(problem.offset, length, place)
            return problem._replace(design=design, fit=own, offset=offset)

        return Strips(list(map(part, designs, places)), places, length)

    def map(self, function: Callable[..., T], *others: Sequence) -> list[T]:
        """`function` of each part, and of its entry in each of the `others`."""
        calls = list(zip(self.parts, *others, strict=True))
        if len(calls) == 1:
            return [function(*calls[0])]

        def run(share: list[int]) -> list[tuple[int, T]]:
            with host_context():  # JAX's settings belong to a thread
                return [(index, function(*calls[index])) for index in share]

        found = dict(itertools.chain(*map_shares(run, list(range(len(calls))), cores_are_lent())))
        return [found[index] for index in range(len(calls))]

    def cut(self, tree: T) -> list[T]:
        """Of arrays whose last axis runs over the rows, for each response in turn."""
        if len(self.parts) == 1:
            return [tree]
        cuts = [functools.partial(_cut, length=self.length, place=at) for at in self.places]
        return [jax.tree.map(cut, tree) for cut in cuts]

    def join(self, trees: Sequence[T]) -> T:
        """The inverse of `cut`. Padding that no part covers is zero."""

        def join_arrays(*pieces: np.ndarray) -> np.ndarray:
            lead, size = pieces[0].shape[:-1], self.places[0].stop
            whole = zeros((*lead, pieces[0].shape[-1] // size, self.length), pieces[0])
            for place, piece in zip(self.places, pieces, strict=True):
                whole[..., place] = piece.reshape(*lead, -1, size)
            return whole.reshape(*lead, -1)

        return trees[0] if len(trees) == 1 else jax.tree.map(join_arrays, *trees)


def add_up(parts: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, parts)


def _cut(array: np.ndarray, length: int, place: slice) -> np.ndarray:
    lead = array.shape[:-1]
    return array.reshape(*lead, -1, length)[..., place].reshape(*lead, -1)
