"""Survival curves from the baseline hazard of a Cox path."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpath._input.arrays import Checks, as_array, as_numbers
from jaxpath._losses.ties import no_later
from jaxpath._problem.datafit import DataFit
from jaxpath._problem.problem import Problem
from jaxpath._results.points import HazardSteps, Points
from jaxpath._runtime.backend import WINDOW, Array, is_traced, namespace, on_host
from jaxpath._runtime.chunks import in_chunks
from jaxpath._runtime.compiling import row_kernel

LOG_HAZARD = "log_baseline_hazard"


def baseline_hazard(problem: Problem, loss: Any, coef: Any) -> tuple[HazardSteps, Array]:
    """The steps, and the log cumulative hazard on them for each point, on centred columns."""
    fit, sets, xp = problem.fit, loss.risk_sets, namespace(problem.offset)
    design = problem.design if coef.support is None else problem.design.take(coef.support)
    kept = np.unique(sets.first[fit.y[sets.order, -1] > 0]) if on_host(fit.y) else slice(None)

    def hazards(values: Array) -> Array:
        return _log_hazards(fit, design.times(values) + problem.offset)[:, kept]

    rows = sets.order[kept]
    strata = xp.zeros(len(rows), int) if loss.strata is None else xp.asarray(loss.strata)[rows]
    return HazardSteps(fit.y[rows, -2], strata), in_chunks(hazards, coef.values, WINDOW)


@row_kernel
def _log_hazards(fit: DataFit, eta: Array) -> Array:
    loss: Any = fit.loss
    return fit.over_points(lambda eta: loss.log_hazard(fit.y, eta, fit.weights), eta)


def survival(path: Points, predictor: Callable[[], Array], times: Any, strata: Any) -> Array:
    """(K, n, T), for the rows whose linear `predictor` is given."""
    loss: Any = path.internal.loss
    if path.internal.hazard_steps is None:
        raise ValueError("Survival curves need a path fitted with the Cox loss.")
    times = as_numbers(times, "times")
    if times.ndim != 1:
        raise ValueError(f"times must be a vector, but has shape {times.shape}.")
    Checks().refuse(times != times, "times has a missing (NaN) value")
    eta, steps = predictor(), path.internal.hazard_steps
    xp, levels = (
        namespace(eta, times),
        np.unique(steps.stratum) if loss.strata is not None else [0],
    )
    codes = _stratum_codes(loss, strata, eta.shape[1])
    log_hazard = xp.full((*eta.shape, len(times)), -xp.inf, eta.dtype)
    reached = no_later(steps.time[None], times[:, None], steps.time)
    for level in levels:
        passed = (steps.stratum == level) & reached
        latest = xp.where(
            passed.any(axis=1), path.details[LOG_HAZARD][:, passed.argmax(axis=1)], -xp.inf
        )
        log_hazard = xp.where((codes == level)[:, None], latest[:, None], log_hazard)
    return xp.exp(-xp.exp(log_hazard + eta[..., None]))


def _stratum_codes(loss: Any, strata: Any, n: int) -> np.ndarray:
    if (strata is None) != (loss.strata is None):
        raise ValueError("Give strata if, and only if, the path was fitted with strata.")
    if strata is None:
        return np.zeros(n, int)
    if is_traced(strata):
        raise TypeError("strata must be known before tracing: keep them in NumPy.")
    labels = np.asarray(as_array(strata, "strata"))
    if labels.shape not in ((), (n,)):
        raise ValueError(
            f"strata must have a label for each of the {n} rows, but has shape {labels.shape}."
        )
    if loss.strata_levels is None:
        return np.broadcast_to(labels, n)
    labels = np.broadcast_to(labels, n).tolist()
    if unseen := set(labels) - set(loss.strata_levels):
        raise ValueError(f"strata has labels that the fit did not see: {sorted(map(str, unseen))}.")
    return np.array([loss.strata_levels.index(label) for label in labels], int)
