"""A loss with its corners rounded off, by Moreau's envelope."""

from typing import ClassVar

from jaxpath._losses.base import Loss
from jaxpath._runtime.backend import Array


class Envelope(Loss):
    """The least of loss(z) + (z - eta)^2 / (2 width) over z."""

    loss: Loss
    width: Array

    convex: ClassVar[bool] = True
    curves_abruptly: ClassVar[bool] = True

    def value(self, y: Array, eta: Array) -> Array:
        nearest = self.loss.prox(y, eta, self.width)
        return self.loss.value(y, nearest) + (nearest - eta) ** 2 / (2 * self.width)

    def conjugate(self, y: Array, slope: Array) -> Array:
        return self.loss.conjugate(y, slope) + self.width * slope**2 / 2

    @property
    def has_conjugate(self) -> bool:
        return self.loss.has_conjugate
