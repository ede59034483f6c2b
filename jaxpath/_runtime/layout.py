"""Between flat coefficients and the array or pytree that the user thinks in."""

import dataclasses
import math
from typing import Any

import jax

from jaxpath._runtime.backend import Array, namespace


@dataclasses.dataclass(frozen=True)
class Layout:
    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @staticmethod
    def of(tree: Any) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return Layout(structure, tuple(tuple(leaf.shape) for leaf in leaves))

    @staticmethod
    def of_shape(shape: tuple[int, ...]) -> "Layout":
        return Layout(jax.tree.structure(0), (shape,))

    def __reduce__(self) -> tuple:
        # JAX's pickle of a tree's structure copies the sentinels that Equinox tells by identity.
        return _from_outline, (self.structure.unflatten([0] * len(self.shapes)), self.shapes)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def shape(self) -> tuple[int, ...]:
        """Of a single array; a pytree counts as one vector."""
        return self.shapes[0] if len(self.shapes) == 1 else (self.size,)

    def unflatten(self, flat: Array) -> Any:
        """Leading axes of `flat` lead every leaf."""
        leaves, start = [], 0
        for shape in self.shapes:
            leaves.append(
                flat[..., start : start + math.prod(shape)].reshape(flat.shape[:-1] + shape)
            )
            start += math.prod(shape)
        return self.structure.unflatten(leaves)

    def flatten(self, tree: Any) -> Array:
        leaves = jax.tree.leaves(tree)
        return namespace(*leaves).concatenate([leaf.ravel() for leaf in leaves])


def _from_outline(outline: Any, shapes: tuple[tuple[int, ...], ...]) -> Layout:
    return Layout(jax.tree.structure(outline), shapes)
