"""Three derivatives by autodiff along a line, each beside differences of the one before."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpath._runtime.backend import Array, epsilon

_WIDTHS = 10.0 ** -np.arange(3, 8)  # of the differences, for a point of size 1
_ROUNDING = 16  # machine epsilons that one evaluation may be off by


class Comparison(NamedTuple):
    """Each is (4, lines): the value, and then three derivatives."""

    autodiff: np.ndarray
    difference: np.ndarray  # the central difference that is closest
    wrong: np.ndarray
    jumps: np.ndarray  # the differences from the left and from the right disagree
    noise: np.ndarray  # what rounding may have added to `autodiff`


def along_lines(
    function: Callable[[Array], Array], points: Array, directions: Array, *, entrywise: bool
) -> Callable[[Array], np.ndarray]:
    """From a distance along each line to the value and three derivatives there.

    If `entrywise`, each entry of a point is a line of its own, with its own value.
    """

    def one(point: Array, direction: Array) -> Array:
        # As in the solvers: reverse mode first, where an unused branch can give NaN, then forward.
        def first(x: Array) -> Array:
            slope = jax.grad(lambda x: function(x).sum())(x) * direction
            return slope if entrywise else slope.sum()

        def second(x: Array) -> Array:
            return jax.jvp(first, (x,), (direction,))[1]

        value = function(point) if entrywise else function(point).sum()
        return jnp.stack([value, first(point), *jax.jvp(second, (point,), (direction,))])

    compiled = jax.jit(jax.vmap(one, out_axes=1))

    def at(distance: Array) -> np.ndarray:
        moved = points + distance.reshape(points.shape if entrywise else (-1, 1)) * directions
        return np.asarray(compiled(moved, directions)).reshape(4, -1)

    return at


def compare(at: Callable[[Array], np.ndarray], sizes: np.ndarray, rtol: float) -> Comparison:
    """A derivative is right if a difference of any width agrees with it."""
    middle, widths = at(0 * sizes), _WIDTHS[:, None, None] * sizes
    ahead, behind = (np.stack([at(sign * width[0]) for width in widths]) for sign in (1, -1))
    right, left = (ahead - middle)[:, :3] / widths, (middle - behind)[:, :3] / widths
    central, claimed = (left + right) / 2, middle[1:]
    # A small value is often what is left of terms of the usual size.
    size = np.where(np.isfinite(middle), abs(middle), 0)
    usual = np.maximum.accumulate(np.maximum(size, np.median(size, axis=1, keepdims=True)))
    noise = _ROUNDING * epsilon(middle) * usual
    allowed = rtol * abs(claimed) + noise[:3] / widths
    error = np.where(np.isfinite(central), abs(central - claimed), np.inf)
    # The two sides close in on a continuous derivative, and keep their distance at a jump.
    split = abs(right - left)
    change = split[-2:] / split[-3:-1]
    jumps = (split > allowed).all(axis=0) & ((change > 0.5) & (change < 2)).all(axis=0)
    between = (change[-1] < 0.5) & (error[-1] <= split[-1])
    wrong = (error > allowed).all(axis=0) & ~between & np.isfinite(central).any(axis=0)
    closest = np.take_along_axis(central, error.argmin(axis=0)[None], axis=0)[0]
    none = np.zeros_like(wrong[:1])
    return Comparison(
        middle,
        np.vstack([middle[:1], closest]),
        np.vstack([none, wrong]),
        np.vstack([none, jumps]),
        noise,
    )
