"""Survival curves from the baseline hazard of a Cox path."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxpath._linalg.arrays import Checks, as_array, as_numbers
from jaxpath._linalg.backend import Array, in_chunks, namespace, on_host
from jaxpath._linalg.frames import check_indexes
from jaxpath._losses.closed_forms.partial_likelihood import PartialLikelihood
from jaxpath._losses.cox import Cox
from jaxpath._losses.ties import no_later
from jaxpath._problem.datafit import DataFit, loss_kernel
from jaxpath._problem.problem import Problem

if TYPE_CHECKING:
    from jaxpath._results.path import Path

LOG_HAZARD = "log_baseline_hazard"


class Steps(NamedTuple):
    """Where each column of the log cumulative hazard applies: by stratum, from the latest back."""

    time: Array
    stratum: Array


def baseline_hazard(problem: Problem, loss: Cox, coef: Any) -> tuple[Steps, Array]:
    """The steps, and the log cumulative hazard on them for each point, on centred columns."""
    fit, sets, xp = problem.fit, loss._risk_sets, namespace(problem.offset)
    design = problem.design if coef.support is None else problem.design.take(coef.support)
    kept = np.unique(sets.first[fit.y[sets.order, 1] > 0]) if on_host(fit.y) else slice(None)

    def hazards(values: Array) -> Array:
        return _log_hazards(fit, design.times(values) + problem.offset)[:, kept]

    rows = sets.order[kept]
    strata = xp.zeros(len(rows), int) if loss.strata is None else xp.asarray(loss.strata)[rows]
    return Steps(fit.y[rows, 0], strata), in_chunks(hazards, coef.values, 16)


@loss_kernel
def _log_hazards(fit: DataFit, eta: Array) -> Array:
    if isinstance(form := fit.form(eta), PartialLikelihood):
        return form.log_hazard(eta)
    assert isinstance(fit.loss, Cox)
    loss = fit.loss
    return jax.vmap(lambda eta: loss._log_hazard(fit.y, eta, fit.weights))(eta)


def survival(path: "Path", X: Any, times: Any, strata: Any, offset: Any) -> Array:
    """(K, n, T)."""
    if path._hazard_steps is None or not isinstance(path._loss, Cox):
        raise ValueError("Survival curves need a path fitted with the Cox loss.")
    times = as_numbers(times, "times")
    if times.ndim != 1:
        raise ValueError(f"times must be a vector, but has shape {times.shape}.")
    Checks().refuse(times != times, "times has a missing (NaN) value")
    check_indexes(X=X, strata=strata, offset=offset)
    eta, steps = path.predict(X, kind="link", offset=offset), path._hazard_steps
    xp, levels = (
        namespace(eta, times),
        np.unique(steps.stratum) if path._loss.strata is not None else [0],
    )
    codes = _stratum_codes(path._loss, strata, eta.shape[1])
    log_hazard = xp.full((*eta.shape, len(times)), -xp.inf, eta.dtype)
    reached = no_later(steps.time[None], times[:, None], steps.time)
    for level in levels:
        passed = (steps.stratum == level) & reached
        latest = xp.where(
            passed.any(axis=1), path.details[LOG_HAZARD][:, passed.argmax(axis=1)], -xp.inf
        )
        log_hazard = xp.where((codes == level)[:, None], latest[:, None], log_hazard)
    return xp.exp(-xp.exp(log_hazard + eta[..., None]))


def _stratum_codes(loss: Cox, strata: Any, n: int) -> np.ndarray:
    if (strata is None) != (loss.strata is None):
        raise ValueError("Give strata if, and only if, the path was fitted with strata.")
    if strata is None:
        return np.zeros(n, int)
    labels = np.asarray(as_array(strata, "strata"))
    if labels.shape not in ((), (n,)):
        raise ValueError(
            f"strata must have a label for each of the {n} rows, but has shape {labels.shape}."
        )
    if loss._levels is None:
        return np.broadcast_to(labels, n)
    labels = np.broadcast_to(labels, n).tolist()
    if unseen := set(labels) - set(loss._levels):
        raise ValueError(f"strata has labels that the fit did not see: {sorted(map(str, unseen))}.")
    return np.array([loss._levels.index(label) for label in labels], int)
