"""What cross-validation, resampling, tuning and the estimators share: data checked once."""

from jaxpath._fit import pipeline
from jaxpath._fit.launch import Call, Prepared, prepare, run
from jaxpath._fit.placement import Placement
from jaxpath._results.path import Path
from jaxpath._runtime.backend import is_traced
from jaxpath._runtime.caller import warn_caller
from jaxpath._runtime.devices import to_host
from jaxpath._solvers.base import ConvergenceWarning


def prepare_known(call: Call, caller: str) -> Prepared:
    if not is_traced(call):
        prepared = prepare(call)
        if not is_traced(prepared.job):
            return prepared
    raise TypeError(
        f"{caller} needs known values, so it cannot run under jit, vmap or grad; there, use "
        "cross_validate, fit_path or fit_batch."
    )


def fit(job: pipeline.Job, placement: Placement) -> Path:
    """The points that were reached, as NumPy arrays, unless traced. Any thread may call it."""
    path = run(job, placement)
    return path if placement.on_host or is_traced(path) else pipeline.reached(to_host(path))


def fit_and_warn(
    job: pipeline.Job, placement: Placement, category: type[Warning] = ConvergenceWarning
) -> Path:
    path = fit(job, placement)
    if not is_traced(path) and (complaint := job.solver.complaint(path)):
        warn_caller(complaint, category)
    return path
