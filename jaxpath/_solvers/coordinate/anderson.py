"""Anderson's extrapolation of a fixed-point iteration, for each row on its own."""

from typing import NamedTuple

from jaxpath._runtime.backend import Array, epsilon, namespace, put

_MEMORY = 6  # points; a longer one saves fewer steps than it costs
_DAMPING = 16  # rounding errors of the residuals' inner products


class Anderson(NamedTuple):
    """A plain step goes from a point to that point plus its residual."""

    trial: Array  # (B, k) where to ask for the next residual
    residuals: Array  # (B, memory, k)
    targets: Array  # (B, memory, k) where plain steps would go
    products: Array  # (B, memory, memory) of the residuals
    energies: Array  # (B, memory) their squared norms; infinite where there is none yet
    count: Array

    @staticmethod
    def at(point: Array) -> "Anderson":
        xp, (rows, k) = namespace(point), point.shape
        history = [xp.zeros((rows, _MEMORY, size), point.dtype) for size in (k, k, _MEMORY)]
        energies = xp.full((rows, _MEMORY), xp.inf, point.dtype)
        return Anderson._make([point, *history, energies, xp.asarray(0)])

    def best(self) -> tuple[Array, Array]:
        """The point with the least residual, and that residual."""
        rows = namespace(self.trial).arange(len(self.trial))
        index = rows, self.energies.argmin(axis=1)
        return self.targets[index] - self.residuals[index], self.residuals[index]

    def advance(self, point: Array, residual: Array) -> "Anderson":
        """Given the residual at `trial`, or at a point that plain steps have reached from it."""
        xp, slot = namespace(residual), (slice(None), self.count % _MEMORY)
        residuals = put(self.residuals, slot, residual)
        targets = put(self.targets, slot, point + residual)
        new = (residuals @ residual[..., None])[..., 0]
        products = put(put(self.products, slot, new), (slice(None), *slot), new)
        energy = xp.fmin(new[slot] + xp.finfo(new.dtype).tiny, xp.inf)
        energies = put(self.energies, slot, energy)

        # The weights that sum to one and leave the least residual.
        unit, eye = energies[..., None] ** -0.5, xp.eye(_MEMORY, dtype=new.dtype)
        cosines = xp.where(eye > 0, 1 + _DAMPING * epsilon(new), products * unit * unit.mT)
        mix = (unit * xp.linalg.solve(cosines, unit))[..., 0]
        mix /= mix.sum(axis=1, keepdims=True)
        # A plain step from the best point never makes things worse.
        best = energies.argmin(axis=1)
        mix = xp.where(
            ((best == slot[1]) & (abs(mix).sum(axis=1) < xp.inf))[:, None], mix, eye[best]
        )
        trial = (mix[:, None] @ targets)[:, 0]
        return Anderson(trial, residuals, targets, products, energies, self.count + 1)
