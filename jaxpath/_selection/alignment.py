"""Fits of other rows whose points match those of the path on all rows."""

import dataclasses
from typing import Any

import numpy as np

from jaxpath._fit.pipeline import Job
from jaxpath._results.path import Path


def job_like(job: Job, path: Path) -> Job:
    """The job that takes the lambdas of `path`, or its steps, and goes to its end."""
    settings = job.settings._replace(
        may_stop=False, max_active=np.asarray(np.inf, job.data.weights.dtype)
    )
    # A warm start has seen the held-out rows, and could steer a non-convex fit.
    job = job._replace(warm_start=None)
    if settings.norms is not None:
        return job._replace(settings=settings)
    if not path.internal.by_step:
        return job._replace(settings=settings._replace(lambdas=path.lambdas, lambda_min_ratio=None))
    fixed: dict[str, Any] = {}
    if "norm" in path.details:
        fixed["norms"] = path.details["norm"]
    elif len(steps := path.details["step"]) > 1:
        fixed = {"n_steps": int(steps[-1]), "keep_every": int(steps[1] - steps[0])}
        if "step_size" in path.details:
            fixed["step"] = float(path.details["step_size"][0])
    solver = dataclasses.replace(job.solver, **fixed)
    return job._replace(solver=solver, settings=settings._replace(lambdas=None))


def points_like(other: Path, path: Path, own_lambdas: bool) -> Path:
    """The points of `other` that match those of `path`. If it ended sooner, its last repeats."""
    if path.internal.by_step:
        name = "norm" if "norm" in path.details else "step"
        return other[np.searchsorted(other.details[name], path.details[name], side="right") - 1]
    if not own_lambdas:
        return other
    return other.at(np.clip(path.lambdas, other.lambdas.min(), other.lambdas.max()))
