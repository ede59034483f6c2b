"""Tibshirani's stagewise steps on the dual of the generalized lasso."""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpath._input.arrays import Checks, as_numbers
from jaxpath._linalg.operators import Blocks, Operator
from jaxpath._linalg.scalar_search import minimize_each
from jaxpath._losses.base import Loss
from jaxpath._problem.datafit import DataFit
from jaxpath._problem.problem import Problem
from jaxpath._runtime.backend import Array, epsilon, is_traced, namespace
from jaxpath._runtime.compiling import kernel
from jaxpath._solvers.base import Request, Solution, Solver, Traits, check_count
from jaxpath._solvers.generalized.denoising import Denoised
from jaxpath._solvers.generalized.loops import run_steps, scan
from jaxpath._solvers.generalized.signal_gap import Signal, Verdict, judge

_KEPT_ENTRIES = 1 << 20  # in all the points that are kept by default
_MIN_KEPT = 4
_FAR = 30  # a linear predictor that stands for an infinite one, as for a count of zero
_STEPS_TO_CLOSE = 25  # the fewest in which the default step can close a typical difference


class DualStagewise(Solver):
    """An approximate path for `denoise`, from y towards smoother fits.

    Each step adds `step * sign(D b)` to the dual variable u, and puts b where the loss has the
    slope -D'u: for squared error, at y - D'u. A point's lambda is the largest entry of u in size,
    and its `gap` is a true one for that lambda.

    Args:
        step: in the units of lambda. The default is a small share of a typical entry of D y.
        n_steps: how many steps to take.
        keep_every: store the start, every so many steps, and the last. The default keeps every
            step of a small signal, and a few of a large image. `Path.details["step"]` says which.

    Example:
        ```python
        path = jp.denoise(y, solver=jp.DualStagewise(step=0.01, n_steps=50))
        ```
    """

    step: Array | None = None
    n_steps: int = eqx.field(default=500, static=True)
    keep_every: int | None = eqx.field(default=None, static=True, kw_only=True)

    is_exact = False

    def __init__(
        self, step: Array | None = None, n_steps: int = 500, *, keep_every: int | None = None
    ) -> None:
        self.step = None if step is None else as_numbers(step, "step")
        self.n_steps, self.keep_every = n_steps, keep_every

    def __check_init__(self) -> None:
        check_count("n_steps", self.n_steps)
        if self.keep_every is not None:
            check_count("keep_every", self.keep_every)
        if not is_traced(self.step):
            self.check_step(Checks())

    def check_step(self, checks: Checks) -> None:
        if self.step is None:
            return
        if np.ndim(self.step):
            raise ValueError(f"step must be one number, but has shape {np.shape(self.step)}.")
        step = namespace(self.step).asarray(self.step)
        checks.refuse(~((step > 0) & (step < np.inf)), "step must be positive and finite", step)

    def objection(self, traits: Traits) -> str | None:
        return "works only in jaxpath.denoise"

    def solve(self, problem: Problem, request: Request) -> Solution:
        raise NotImplementedError("DualStagewise works only in jaxpath.denoise.")

    def walk(self, signal: Signal, loss: Loss) -> tuple[Array, Denoised, Array]:
        """The lambdas, the fits and the number of steps to each."""
        y, D, xp = signal.y, signal.D, namespace(signal.y)
        step = _default_step(y, D) if self.step is None else self.step
        affordable = max(_KEPT_ENTRIES // len(y), _MIN_KEPT)
        every = self.keep_every or math.ceil(self.n_steps / affordable)
        kept = np.append(np.arange(0, self.n_steps, every), self.n_steps)
        spans = xp.asarray(np.stack([np.append(0, kept[:-1]), kept], axis=1)) * signal.valid
        steps = functools.partial(_steps, loss, y, D, step)

        def point(state: tuple[Blocks, Array], span: Array) -> tuple[tuple, tuple]:
            counts, coef = state = run_steps(steps, state, tuple(span), D.shape[0])
            dual = step * D.join(counts).astype(y.dtype)
            lam = abs(dual).max()
            verdict = (judge if loss.quadratic else functools.partial(_judge, loss))(
                signal, lam, coef, dual
            )
            return state, (lam, Denoised(coef, verdict, xp.nan * lam))

        start = (
            D.split(xp.zeros(D.shape[0], "int32")),
            y if loss.quadratic else _fit(loss, y, 0 * y),
        )
        lambdas, fits = scan(point, start, spans)
        return lambdas, fits, xp.asarray(kept, y.dtype)


def _default_step(y: Array, D: Operator) -> Array:
    rows, column = D.sums()
    typical = (abs(D.times(y)) / rows).mean()
    return namespace(y).where(typical > 0, typical / (_STEPS_TO_CLOSE * column), 1)


@kernel
def _fit(loss: Loss, y: Array, push: Array) -> Array:
    """The b at which each entry's loss has the slope -push, or a far one if it never has."""
    if loss.quadratic:
        return y - push

    def total(coef: Array) -> Array:
        return (loss.value(y, coef) + push * coef).sum()

    if not loss.has_conjugate:
        return jnp.clip(minimize_each(total, 0 * push), -_FAR - abs(y), _FAR + abs(y))
    conjugates, pull = jax.vjp(lambda slope: loss.conjugate(y, slope), -push)
    coef = pull(jnp.ones_like(conjugates))[0]
    # At the edge of its domain the conjugate has no slope. The loss then still falls outward.
    outward = -_FAR * jnp.sign(jax.grad(total)(0 * push))
    level = abs(jax.grad(total)(coef)) <= epsilon(y) ** 0.5 * (1 + abs(y) + abs(push))
    return jnp.where(level, coef, outward)


@kernel
def _judge(loss: Loss, signal: Signal, lam: Array, coef: Array, dual: Array) -> Verdict:
    y, jumps, push = signal.y, signal.D.times(coef), signal.D.correlate(dual)
    share = DataFit(loss, y, jnp.ones_like(y)).fenchel_gap(coef, push)
    gap = lam * abs(jumps).sum() - dual @ jumps + jnp.maximum(share, 0)
    subgradient = jnp.where(jumps == 0, dual, lam * jnp.sign(jumps))
    slopes = jax.grad(lambda coef: loss.value(y, coef).sum())(coef)
    return Verdict(
        gap, abs(slopes + signal.D.correlate(subgradient)).max(), gap <= signal.allowed_gap
    )


@kernel
def _steps(
    loss: Loss,
    y: Array,
    D: Operator,
    step: Array,
    state: tuple[Blocks, Array],
    first: Array,
    last: Array,
) -> tuple[Blocks, Array]:
    """u is kept as a whole number of steps: it takes less memory, and gathers no rounding."""

    def advance(_: Array, state: tuple[Blocks, Array]) -> tuple[Blocks, Array]:
        moves = zip(state[0], D.to_blocks(state[1]), strict=True)
        counts = tuple(count + (jump > 0) - (jump < 0).astype(jnp.int32) for count, jump in moves)
        return counts, _fit(loss, D.to_cells(y), step * D.from_blocks(counts).astype(y.dtype))

    counts, cells = lax.fori_loop(first, last, advance, (state[0], D.to_cells(state[1])))
    return counts, cells.ravel()
