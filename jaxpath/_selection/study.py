"""What cross-validation, resampling, tuning and the estimators share: data checked once."""

import jax

from jaxpath._fit import pipeline
from jaxpath._fit.launch import Call, Prepared, prepare
from jaxpath._fit.placement import Placement
from jaxpath._results.path import Path
from jaxpath._runtime.backend import is_traced
from jaxpath._runtime.caller import warn_caller
from jaxpath._selection.alignment import reached
from jaxpath._solvers.base import ConvergenceWarning


def prepare_known(call: Call, caller: str) -> Prepared:
    if not is_traced(call):
        prepared = prepare(call)
        if not is_traced(prepared.job):
            return prepared
    raise TypeError(
        f"{caller} needs known values, so it cannot run under jit, vmap or grad; there, use "
        "fit_path or fit_batch with zero weights on the held-out rows."
    )


def fit(job: pipeline.Job, placement: Placement) -> Path:
    """The points that were reached, as NumPy arrays. Any thread may call it."""
    with placement.context():
        path = placement.runner(pipeline.run)(job)
    return path if placement.on_host else reached(jax.device_get(path))


def fit_and_warn(
    job: pipeline.Job, placement: Placement, category: type[Warning] = ConvergenceWarning
) -> Path:
    path = fit(job, placement)
    if complaint := job.solver.complaint(path):
        warn_caller(complaint, category)
    return path
