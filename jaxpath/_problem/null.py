"""The model without features, against which losses and tolerances are measured."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxpath._design.hessian import invert_total
from jaxpath._linalg.scalar_search import minimize_each
from jaxpath._problem.datafit import DataFit
from jaxpath._runtime.backend import Array, constant, epsilon, namespace
from jaxpath._runtime.compiling import loop_kernel

_MAX_STEPS = 200
_DAMPING = 0.2  # of the gradient, which keeps a step below about 5 where the loss is flat
_LOSS_ROUNDING = 64  # machine epsilons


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


@loop_kernel
def fit_null_model(fit: DataFit, offset: Array, intercept: bool) -> NullModel:
    xp, n = namespace(offset), len(fit.weights)
    levels = xp.zeros(len(offset) // n, offset.dtype)
    if intercept:
        levels = _best_levels(fit, offset, levels)
    eta = offset + xp.repeat(levels, n)
    (loss, residual), saturated = fit.at_start(eta), fit.saturated()
    if fit.loss.has_corners:
        residual = _balanced(fit, eta, intercept)
    saturated = xp.where(saturated > loss, loss, saturated)
    drift = fit.hessian_times(eta, eta)
    magnitude = abs(loss) + xp.nan_to_num(abs(saturated))
    magnitude += 0 if fit.loss.quadratic else (abs(residual * eta) + abs(drift)).sum()
    magnitude = xp.maximum(magnitude, fit.loss.least_term)
    sizes = constant((fit.size(residual), fit.size(drift), magnitude))
    return NullModel(levels, loss, saturated, residual, *sizes)


def _balanced(fit: DataFit, eta: Array, intercept: bool) -> Array:
    """Rows on a corner take the same blend of its two slopes, so that the residuals add to zero."""
    hair = _LOSS_ROUNDING * epsilon(eta) * (abs(eta).max() + abs(fit.y).mean())
    high, low = (fit.total_and_residual(eta + side * hair)[1] for side in (-1, 1))
    room = (high - low).sum()
    share = jnp.clip(-low.sum() / jnp.where(room > 0, room, 1), 0, 1) if intercept else 0.5
    return low + share * (high - low)


def _best_levels(fit: DataFit, offset: Array, levels: Array) -> Array:
    def total(levels: Array) -> Array:
        return fit.total(offset + jnp.repeat(levels, len(fit.weights)))

    if fit.loss.hessian_coupling == "none":
        return minimize_each(total, levels)

    slope = jax.grad(total)

    def improve(state: tuple) -> tuple:
        """A Newton step that is shortened while it fails."""
        levels, best, value, step, count = state
        new_value, gradient = jax.value_and_grad(total)(levels)
        good = new_value <= value + _LOSS_ROUNDING * epsilon(value) * abs(value)
        hessian = jax.jacfwd(slope)(levels) + abs(gradient).max() * _DAMPING * jnp.eye(
            len(levels), dtype=levels.dtype
        )
        step = jnp.where(good, -invert_total(hessian) @ gradient, step / 4)
        best, value = jnp.where(good, levels, best), jnp.where(good, new_value, value)
        return best + step, best, value, step, count + 1

    def unfinished(state: tuple) -> Array:
        moving = abs(state[3]).max() > 16 * epsilon(offset) * (1 + abs(state[0]).max())
        return moving & (state[4] < _MAX_STEPS)

    def search(_: Callable, start: Array) -> Array:
        infinite = jnp.full((), jnp.inf, start.dtype)
        state = start, start, infinite, start + infinite, 0
        levels = lax.while_loop(unfinished, improve, state)[0]
        return levels - levels.mean()  # a softmax ignores a common level

    def solve(times: Callable, right: Array) -> Array:
        return invert_total(jax.vmap(times)(jnp.eye(len(right), dtype=right.dtype))) @ right

    return lax.custom_root(jax.grad(total), levels, search, solve)
