"""Tibshirani's stagewise paths: steepest descent in the penalty's norm."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxpath._runtime.backend import Array, namespace
from jaxpath._solvers.atoms import AtomSolver, Outlook, Schedule, Stride, View
from jaxpath._solvers.base import check_count, read_number

_MAX_STEPS = 2000
_STEPS_PER_REACH = 100  # the default step ends in oscillation near this share of lambda_max
_REACHES = 5  # the length of the path when only n_steps is given
_PATIENCE = 10  # steps without a new lowest loss that count as oscillating
_WASTED_SHARE = 0.1  # of all steps: more oscillation than this deserves a warning


class Stagewise(AtomSolver):
    """Small steps from zero, each along the steepest direction in the penalty's norm.

    Point k follows step k, and its lambda is the dual norm of the gradient there. The path is
    approximate: `gap` says by how much. Given `lambdas` only say how far to go.

    Attributes:
        step: the norm of each step, on the columns as penalised. The default suits the data.
        n_steps: by default, until the steps oscillate or lambda reaches the end of the default
            grid, and at most 2,000.
        shrinkage: multiplies the coefficients before each step, so that old steps fade.
        keep_every: thins the stored points. By default all are kept, where that is small.

    Example:
        ```python
        path = jp.fit_path(X, y, solver=jp.Stagewise(step=0.01, n_steps=50))
        ```
    """

    step: Array | None = None
    n_steps: int | None = eqx.field(default=None, static=True)
    shrinkage: Array = 1.0
    keep_every: int | None = eqx.field(default=None, static=True)

    def __init__(
        self,
        step: Any = None,
        n_steps: int | None = None,
        shrinkage: Any = 1.0,
        keep_every: int | None = None,
    ) -> None:
        self.step = None if step is None else read_number("step", step)
        self.shrinkage = read_number("shrinkage", shrinkage, most=1)
        self.n_steps, self.keep_every = n_steps, keep_every

    def __check_init__(self) -> None:
        for name in ("n_steps", "keep_every"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))

    def schedule(self, outlook: Outlook) -> Schedule:
        xp, open_ended = namespace(outlook.lambda_max), self.n_steps is None
        step = self.step
        if step is None:
            share = _REACHES / self.n_steps if self.n_steps else 1 / _STEPS_PER_REACH
            step = outlook.reach() * min(share, 0.5)
        floor = outlook.floor * (outlook.given or open_ended)
        floor = xp.where(outlook.lambda_max > 0, floor, xp.inf)
        patience = np.int32(_PATIENCE if open_ended else np.iinfo(np.int32).max)
        parts = step, self.shrinkage, floor, outlook.rounding
        pace = _Steps._make([*map(xp.asarray, parts), patience])
        memory = _Progress(xp.full_like(floor, xp.inf), np.int32(0))
        return Schedule(pace, memory, int(self.n_steps or _MAX_STEPS), self.keep_every)

    def complaint(self, path: Any) -> str | None:
        steps, idle = (np.asarray(path.details[name]) for name in ("step", "idle_steps"))
        last = steps == steps.max(axis=-1, keepdims=True)
        stuck = last & (idle >= np.maximum(_PATIENCE, _WASTED_SHARE * steps))
        if not stuck.any() or (self.step is None and self.n_steps is None):
            return None
        where = tuple(np.argwhere(stuck)[0])
        cure = "Use a smaller step to go further, or fewer steps."
        if np.any(self.shrinkage < 1):
            cure += " With shrinkage, the penalty's value cannot pass step / (1 - shrinkage)."
        return (
            f"The steps only oscillate from step {steps[where] - idle[where]} of {steps[where]}, "
            f"near lambda = {np.asarray(path.lambdas)[where]:.4g}: the loss falls no more. {cure}"
        )


class _Progress(NamedTuple):
    lowest: Array  # loss so far
    idle: Array  # steps since then


class _Steps(NamedTuple):
    step: Array
    shrinkage: Array
    floor: Array
    rounding: Array
    patience: Array

    def stride(self, view: View, memory: _Progress) -> Stride:
        xp, better = namespace(view.loss), view.loss < memory.lowest - self.rounding
        lowest, idle = xp.where(better, view.loss, memory.lowest), (memory.idle + 1) * ~better
        done = (view.lam <= self.floor) | (idle >= self.patience)
        return Stride(self.shrinkage, self.step, _Progress(lowest, idle), done, False)

    def describe(self, memory: _Progress) -> dict[str, Array]:
        return {"step_size": self.step, "idle_steps": memory.idle}
