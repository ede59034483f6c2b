"""A window's penalised quadratic problems, which all share one Hessian."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpath._linalg.backend import Array, epsilon, namespace, on_host, pad
from jaxpath._linalg.hessian import Hessian
from jaxpath._problem.certificate import ROUNDING

MOST_ROWS = 128


class Quadratics(NamedTuple):
    """For each pending row, minimise d'H d / 2 - pull'd + lam P(coef + d) over d."""

    terms: Any  # `SplitTerms` of the kind that the method takes
    lam: Array  # (B, 1)
    coef: Array  # (B, k)
    pull: Array  # (B, k)
    allowance: Array  # (B, k) violations that are small enough
    pending: Array  # (B,)
    softness: Array  # (B, 1) what `lam`, `pull` and `allowance` have been multiplied by
    root: Array  # (k,) the Hessian's

    @property
    def rows(self) -> tuple[Array, ...]:
        """The fields that have a row for each problem."""
        return self.lam, self.coef, self.pull, self.allowance, self.pending, self.softness

    def padded(self, width: int) -> "Quadratics":
        """With more coefficients, all excluded."""
        terms, coef, pull, allowance, root = jax.tree.map(
            lambda array: pad(array, (*array.shape[:-1], width)),
            (self.terms, self.coef, self.pull, self.allowance, self.root),
        )
        return Quadratics(terms, self.lam, coef, pull, allowance, self.pending, self.softness, root)

    def in_kernel_rows(self) -> "Quadratics":
        """On the host, with more rows, none pending, so that every window compiles alike."""
        if not on_host(self.coef):
            return self
        count, rows = len(self.coef), np.arange(MOST_ROWS)
        more = Quadratics._make([self.terms, *(a[rows % count] for a in self.rows), self.root])
        return more._replace(pending=more.pending & (rows < count))


Distance = Callable[[Array, Array], Array]
"""From coefficients and their pull to how far each row is from solved; at most 1 is near enough."""


def reachable(allowance: Array, root: Array, coef: Array) -> Array:
    """The allowance, raised to what rounding lets a product with the Hessian show."""
    floor = ROUNDING / 2 * epsilon(coef) * (abs(coef) @ root)[..., None] * root
    return namespace(coef).maximum(allowance, floor)


def rung(size: int, steps: int | None = None) -> int:
    """The next of a few sizes, `steps` to a doubling, so that each kernel compiles seldom."""
    power = max(64, 1 << (size - 1).bit_length())
    unit = power // 2 // (steps or (2 if size > 512 else 1))
    return max(64, -(-size // unit) * unit)


def padded_gram(hessian: Hessian) -> tuple[Array, Array]:
    """The Gram matrix at the kernel's width, and its diagonal with ones for the padding."""
    width = kernel_width(hessian.diagonal)
    diagonal = pad(hessian.diagonal, (width,))
    return pad(hessian.gram, (width, width)), diagonal + (diagonal == 0)


def kernel_width(array: Array) -> int:
    return rung(len(array)) if on_host(array) else len(array)
