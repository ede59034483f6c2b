"""The Hessian of a loss in the coefficients, with the intercept eliminated.

For row weights W, it is H = Z'WZ - s s' / t, where s = Z'W1 and t = 1'W1: the curvature that is
left when the intercept follows each change of the coefficients to its best value.
"""

from typing import NamedTuple

from jaxpath._linalg.backend import Array, epsilon, namespace, row_dot
from jaxpath._linalg.design import Design


class Hessian(NamedTuple):
    """H as a Gram matrix, or where that would be too large, as products with the design."""

    weights: Array  # (n,) W
    coupling: Array  # (k,) s
    inverse_total: Array  # 1 / t, or 0 without an intercept
    diagonal: Array  # (k,) of H; positive
    root: Array  # (k,) square root of the diagonal of Z'WZ, which sets the size of rounding errors
    gram: Array | None  # (k, k)

    def times(self, design: Design, step: Array) -> Array:
        """H d for each row d of `step`."""
        if self.gram is not None:
            return step @ self.gram
        change = design.times(step, self.intercept_step(0, step))
        change *= self.weights
        return design.correlate(change)

    def bend(self, step: Array, product: Array, shift: Array) -> Array:
        """The curvature along a step whose H d is `product`, when the intercept moves by `shift`."""
        lag = shift * self.weights.sum() + step @ self.coupling
        return row_dot(step, product) + lag**2 * self.inverse_total

    def reduce(self, score: Array, intercept_score: Array) -> Array:
        """What is left of the score once the intercept has taken its Newton step."""
        return score - (intercept_score * self.inverse_total)[..., None] * self.coupling

    def intercept_step(self, intercept_score: Array, step: Array) -> Array:
        """The intercept's Newton step when the coefficients move by `step`."""
        return (intercept_score - step @ self.coupling) * self.inverse_total


def build_hessian(design: Design, weights: Array, *, intercept: bool, as_gram: bool) -> Hessian:
    xp = namespace(weights)
    coupling = design.correlate(weights)
    inverse_total = intercept / weights.sum()
    gram = design.gram(weights) if as_gram else None
    squares = xp.maximum(design.gram_diagonal(weights) if gram is None else gram.diagonal(), 0)
    if gram is not None and intercept:
        gram -= xp.outer(coupling * inverse_total, coupling)
    diagonal = xp.maximum(squares - coupling**2 * inverse_total, epsilon(squares) * squares)
    diagonal = xp.where(diagonal > 0, diagonal, 1)
    return Hessian(weights, coupling, inverse_total, diagonal, xp.sqrt(squares), gram)
