"""The model without features, against which losses and tolerances are measured."""

from collections.abc import Callable
from typing import NamedTuple

import jax

from jaxpath._design.hessian import invert_total
from jaxpath._linalg.scalar_search import minimize_each
from jaxpath._problem.datafit import DataFit
from jaxpath._problem.taylor import at_start, taylor
from jaxpath._runtime.backend import Array, constant, epsilon, namespace, while_loop
from jaxpath._runtime.compiling import loop_kernel
from jaxpath._runtime.derivatives import implicit_root

_MAX_STEPS = 200
_DAMPING = 0.2  # of the gradient, which keeps a step below about 5 where the loss is flat
_LOSS_ROUNDING = 64  # machine epsilons
_SLOPE_ROUNDING = 2  # and below these a slope is noise, which a search would bisect for long


class NullModel(NamedTuple):
    intercept: Array  # (m,)
    loss: Array
    saturated: Array  # the loss of a perfect fit
    residual: Array
    spread: Array  # the size of the residual
    blur: Array  # how much of it the rounding of eta can cause, in machine epsilons
    magnitude: Array  # the size of the terms that the loss adds up

    @property
    def excess(self) -> Array:
        """Half the mean null deviance."""
        return self.loss - self.saturated


_saturated = loop_kernel(DataFit.saturated)


def fit_null_model(fit: DataFit, offset: Array, intercept: bool) -> NullModel:
    xp, n = namespace(offset), len(fit.weights)
    levels = xp.zeros(len(offset) // n, offset.dtype)
    if intercept:
        levels = _best_levels(fit, offset, levels)
    eta = offset + xp.repeat(levels, n)
    (loss, residual, drift), saturated = at_start(fit, eta), _saturated(fit)
    if fit.loss.has_corners:
        residual = _balanced(fit, eta, intercept)
    saturated = xp.where(saturated > loss, loss, saturated)
    magnitude = abs(loss) + xp.nan_to_num(abs(saturated))
    magnitude += 0 if fit.loss.quadratic else (abs(residual * eta) + abs(drift)).sum()
    magnitude = xp.maximum(magnitude, fit.loss.least_term)
    sizes = constant((fit.size(residual), fit.size(drift), magnitude))
    return NullModel(levels, loss, saturated, residual, *sizes)


def _balanced(fit: DataFit, eta: Array, intercept: bool) -> Array:
    """Rows on a corner take the same blend of its two slopes, so that the residuals add to zero."""
    xp, hair = namespace(eta), _LOSS_ROUNDING * epsilon(eta) * (abs(eta).max() + abs(fit.y).mean())
    high, low = (taylor(fit, eta + side * hair).residual for side in (-1, 1))
    room = (high - low).sum()
    share = xp.clip(-low.sum() / xp.where(room > 0, room, 1), 0, 1) if intercept else 0.5
    return low + share * (high - low)


def _best_levels(fit: DataFit, offset: Array, levels: Array) -> Array:
    xp, m, n = namespace(offset), len(levels), len(fit.weights)

    def total(levels: Array) -> Array:
        return fit.total(offset + xp.repeat(levels, n))

    def derivatives(levels: Array) -> tuple[Array, Array, Array]:
        """`total`, its gradient, and its Hessian or a row with the diagonal of that."""
        value, residual, products = taylor(fit, offset + xp.repeat(levels, n))
        slopes, sizes = (rows.reshape(m, n).sum(axis=1) for rows in (-residual, abs(residual)))
        slopes *= ~(abs(slopes) < _SLOPE_ROUNDING * epsilon(sizes) * sizes)
        return value, slopes, products.reshape(-1, m, n).sum(axis=2)

    def apart(levels: Array) -> tuple[Array, Array]:
        _, slopes, (curvatures,) = derivatives(levels)
        return slopes, curvatures

    if fit.is_separable:
        return minimize_each(total, levels, apart)

    def improve(state: tuple) -> tuple:
        """A Newton step that is shortened while it fails."""
        levels, best, value, step, count = state
        new_value, gradient, hessian = derivatives(levels)
        good = new_value <= value + _LOSS_ROUNDING * epsilon(value) * abs(value)
        hessian = hessian + abs(gradient).max() * _DAMPING * xp.eye(m, dtype=levels.dtype)
        step = xp.where(good, -invert_total(xp.nan_to_num(hessian)) @ gradient, step / 4)
        best, value = xp.where(good, levels, best), xp.where(good, new_value, value)
        return best + step, best, value, step, count + 1

    def unfinished(state: tuple) -> Array:
        moving = abs(state[3]).max() > 16 * epsilon(offset) * (1 + abs(state[0]).max())
        return moving & (state[4] < _MAX_STEPS)

    def search(start: Array) -> Array:
        infinite = xp.full((), xp.inf, start.dtype)
        levels = while_loop(unfinished, improve, (start, start, infinite, start + infinite, 0))[0]
        return levels - levels.mean()  # a softmax ignores a common level

    def solve(times: Callable, right: Array) -> Array:
        return invert_total(jax.vmap(times)(xp.eye(m, dtype=right.dtype))) @ right

    return implicit_root(jax.grad(total), levels, search, solve)
