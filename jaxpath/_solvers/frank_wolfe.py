"""Frank-Wolfe: the smallest loss within each of a rising sequence of balls."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxpath._input.arrays import Checks, as_numbers
from jaxpath._problem.assess import Summary
from jaxpath._runtime.backend import Array, namespace
from jaxpath._solvers.atoms import AtomSolver, Outlook, Schedule, Stride, View
from jaxpath._solvers.base import check_count

_N_NORMS = 20
_REACHES = 4  # the largest default norm


class FrankWolfe(AtomSolver):
    """Minimise the loss subject to P(beta) <= t, for each t in `norms`, from the last solution.

    `gap` bounds the loss above the constrained minimum, and falls like 1 / iterations. `lambdas`
    is the dual norm of the gradient; given `lambdas` only say how far to go.

    Attributes:
        norms: rising values of t, on the columns as penalised. The default suits the data.
        max_iter: steps for each norm, unless the gap meets `tol` sooner.
        one_step: for each norm, go once to the minimiser of the loss's tangent plane in the ball.
            This forgets all earlier steps, which is what sets it apart from `Stagewise`.

    Example:
        ```python
        path = jp.fit_path(X, y, solver=jp.FrankWolfe(norms=[0.5, 1.0]))
        ```
    """

    norms: Array | None = None
    max_iter: int = eqx.field(default=200, static=True)
    one_step: bool = eqx.field(default=False, static=True)

    def __init__(self, norms: Any = None, max_iter: int = 200, one_step: bool = False) -> None:
        self.norms = None if norms is None else _read_norms(norms)
        self.max_iter, self.one_step = max_iter, one_step

    def __check_init__(self) -> None:
        check_count("max_iter", self.max_iter)
        if not isinstance(self.one_step, bool):
            raise TypeError(f"one_step must be True or False, not {self.one_step!r}.")

    def schedule(self, outlook: Outlook) -> Schedule:
        xp, norms, zero = namespace(outlook.lambda_max), self.norms, 0 * outlook.lambda_max
        if norms is None:
            shares = xp.arange(1, _N_NORMS + 1, dtype=zero.dtype) / _N_NORMS
            norms = _REACHES * outlook.reach() * shares
        most = 1 if self.one_step else int(self.max_iter)
        n_steps = min(len(norms) * most, np.iinfo(np.int32).max - 1)
        floor = outlook.floor if outlook.given else zero - 1
        pace = _Balls(
            norms, _target(outlook, norms), floor, np.int32(most), np.bool_(self.one_step)
        )
        memory = _Place(np.int32(0), np.int32(0), zero)
        return Schedule(pace, memory, n_steps, n_steps + 1, len(norms), norms[0])

    def verdict(self, summary: Summary, details: dict[str, Array], outlook: Outlook) -> Summary:
        xp, own = namespace(summary.gap), details["suboptimality"]
        gap = xp.where(xp.isnan(outlook.excess), xp.nan, xp.fmax(own, summary.gap))
        return summary._replace(gap=gap, converged=own <= _target(outlook, details["norm"]))


class _Place(NamedTuple):
    which: Array  # of the norms
    count: Array  # steps taken in that ball
    norm: Array  # of the ball before the latest step


class _Balls(NamedTuple):
    norms: Array
    targets: Array  # for the gaps
    floor: Array
    max_iter: Array
    one_step: Array

    def stride(self, view: View, memory: _Place) -> Stride:
        xp, norm, last = namespace(view.loss), self.norms[memory.which], len(self.norms) - 1
        met = view.lam * norm - view.pull <= self.targets[memory.which]
        keep = (memory.count > 0) & (met | (memory.count >= self.max_iter))
        done = keep & ((memory.which == last) | (view.lam <= self.floor))
        which = xp.minimum(memory.which + keep, last)
        share = xp.where(self.one_step, 1, view.search(self.norms[which]))
        place = _Place(which, memory.count * ~keep + 1, norm)
        return Stride(1 - share, share * self.norms[which], place, done, keep)

    def describe(self, memory: _Place) -> dict[str, Array]:
        return {"norm": memory.norm}


def _target(outlook: Outlook, norms: Array) -> Array:
    xp = namespace(norms, outlook.excess)
    scale = xp.where(xp.isnan(outlook.excess), outlook.lambda_max * norms, outlook.excess)
    return outlook.tol * scale + outlook.rounding


def _read_norms(value: Any) -> Array:
    norms = as_numbers(value, "norms")
    if norms.ndim > 1 or norms.size == 0:
        raise ValueError(f"norms must be a vector with entries, but has shape {norms.shape}.")
    xp, checks = namespace(norms), Checks()
    norms = 1.0 * xp.atleast_1d(norms)
    checks.refuse(
        ~((norms >= 0) & (norms < np.inf)), "norms must be finite and not negative", norms
    )
    checks.refuse(xp.diff(norms, prepend=0) < 0, "norms must not fall; sort them", norms)
    return xp.where(checks.passed(throw=True), norms, xp.nan)
