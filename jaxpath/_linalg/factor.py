"""The inverse of the active block of a Hessian, as columns enter and leave."""

from collections.abc import Callable
from typing import NamedTuple

from jaxpath._runtime.backend import Array, epsilon, namespace, on_host, pad, put, while_loop

_LEAST_PIVOT = 8  # times its own rounding error


class Factor(NamedTuple):
    """inv(H[A, A]) = basis' basis: each row combines the active columns into an orthonormal one.

    An entry adds a row and an exit is one reflection, so errors do not grow as they do in an
    updated inverse. The rows and columns of empty slots are zero.
    """

    basis: Array  # (c, c)
    features: Array  # (c,) the feature in each slot
    used: Array  # (c,)
    slots: Array  # (k,) the slot of each feature, or -1

    @staticmethod
    def empty(capacity: int, like: Array) -> "Factor":
        xp = namespace(like)
        basis, features = xp.zeros((capacity, capacity), like.dtype), xp.zeros(capacity, "int32")
        return Factor(basis, features, xp.zeros(capacity, bool), xp.full(len(like), -1, "int32"))

    def solve(self, right: Array) -> Array:
        """inv(H[A, A]) right[A] along the last axis, with zeros for the other features."""
        solved = (self.basis @ right[..., self.features].T).T @ self.basis
        return namespace(solved).where(self.slots >= 0, solved[..., self.slots], 0)

    def own_part(self, feature: Array) -> Array:
        """The combination of unit length that only this active feature adds to the others' span."""
        xp = namespace(self.basis)
        column = self.solve((xp.arange(len(self.slots)) == feature).astype(self.basis.dtype))
        return column / xp.sqrt(column[feature])

    def add(
        self, feature: Array, row: Callable[[Array], Array], root: Array, wanted: Array
    ) -> tuple["Factor", Array]:
        """Let in a feature, and say whether it was independent enough.

        `row` gives the entries of its row of H at any features.
        """
        xp = namespace(root)
        if on_host(root) and self.used.all():
            return self._doubled().add(feature, row, root, wanted)
        inner = self.basis @ row(self.features)
        regression, pivot = inner @ self.basis, row(feature) - inner @ inner
        size = root[feature] + abs(regression) @ root[self.features]
        slot = xp.argmin(self.used)
        added = wanted & ~self.used[slot] & (pivot > _LEAST_PIVOT * epsilon(root) * size**2)
        here = xp.arange(len(self.used)) == slot
        new = xp.where(added, (here - regression) / xp.sqrt(pivot), self.basis[slot])
        mine = added & (xp.arange(len(root)) == feature)
        return Factor(
            put(self.basis, slot, new),
            xp.where(here & added, feature, self.features).astype("int32"),
            self.used | (here & added),
            xp.where(mine, slot, self.slots).astype("int32"),
        ), added

    def remove(self, feature: Array, wanted: Array) -> "Factor":
        xp, slot = namespace(self.basis), self.slots[feature]

        def reflect(state: tuple[Factor, Array]) -> tuple[Factor, Array]:
            """Gather the feature's column into its own row, then drop both."""
            basis, features, used, slots = state[0]
            column, here = basis[:, slot], xp.arange(len(used)) == slot
            normal = column + here * xp.copysign(xp.sqrt(column @ column), column[slot])
            basis = basis - xp.outer(normal, 2 / (normal @ normal) * (normal @ basis))
            # Not by a mask, which XLA would build before the loop, at every knot.
            basis = put(put(basis, slot, 0), (..., slot), 0)
            return Factor(basis, features, used & ~here, put(slots, feature, -1)), ~state[1]

        # A loop of at most one trip leaves the basis in place, where a `cond` would copy it.
        return while_loop(lambda state: state[1], reflect, (self, wanted))[0]

    def _doubled(self) -> "Factor":
        size = 2 * len(self.used)
        features, used = pad(self.features, (size,)), pad(self.used, (size,))
        return Factor(pad(self.basis, (size, size)), features, used, self.slots)
