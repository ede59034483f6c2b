"""The model without features, against which losses and tolerances are measured."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxpath._linalg.backend import Array, constant, epsilon, namespace
from jaxpath._linalg.hessian import invert_total
from jaxpath._linalg.scalar_search import minimize_each
from jaxpath._problem.datafit import DataFit, loss_kernel

_MAX_CYCLES = 500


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


@loss_kernel
def fit_null_model(fit: DataFit, offset: Array, intercept: bool) -> NullModel:
    xp, n = namespace(offset), len(fit.weights)
    levels = xp.zeros(len(offset) // n, offset.dtype)
    if intercept:
        levels = _best_levels(fit, offset, levels)
    eta = offset + xp.repeat(levels, n)
    (loss, residual), saturated = fit.at_start(eta), fit.saturated()
    saturated = xp.where(saturated > loss, loss, saturated)
    drift = fit.hessian_times(eta, eta)
    magnitude = abs(loss) + xp.nan_to_num(abs(saturated))
    magnitude += 0 if fit.loss.quadratic else (abs(residual * eta) + abs(drift)).sum()
    sizes = constant((fit.size(residual), fit.size(drift), magnitude))
    return NullModel(levels, loss, saturated, residual, *sizes)


def _best_levels(fit: DataFit, offset: Array, levels: Array) -> Array:
    def total(levels: Array) -> Array:
        return fit.total(offset + jnp.repeat(levels, len(fit.weights)))

    if form := fit.form(offset):
        return form.levels(offset)
    if fit.loss._coupling == "none":
        return minimize_each(total, levels)

    def update(c: Array, levels: Array) -> Array:
        return levels.at[c].set(minimize_each(lambda x: total(levels.at[c].set(x)), levels[c]))

    def cycle(state: tuple) -> tuple:
        levels = lax.fori_loop(0, len(state[0]), update, state[0])
        levels -= levels.mean()  # a softmax ignores a common level
        return levels, abs(levels - state[0]).max(), state[2] + 1

    def unfinished(state: tuple) -> Array:
        return (state[1] > 16 * epsilon(offset) * (1 + abs(state[0]).max())) & (
            state[2] < _MAX_CYCLES
        )

    def search(_: Callable, start: Array) -> Array:
        return lax.while_loop(unfinished, cycle, (start, jnp.full((), jnp.inf, start.dtype), 0))[0]

    def solve(times: Callable, right: Array) -> Array:
        return invert_total(jax.vmap(times)(jnp.eye(len(right), dtype=right.dtype))) @ right

    return lax.custom_root(jax.grad(total), levels, search, solve)
