"""The arrays that a fit cannot do without, against the memory of its machine or device."""

from typing import Any

import jax

from jaxpath._fit.pipeline import Job
from jaxpath._fit.placement import Placement
from jaxpath._runtime.memory import require_memory


def check_memory(job: Job, placement: Placement) -> None:
    settings, solver, size = job.settings, job.solver, job.layout.size
    limits: dict[str, Any] = {"itemsize": placement.working_dtype.itemsize}
    if not placement.runs_on_host:
        limits["device"] = (placement.target.devices if placement.target else jax.local_devices())[
            0
        ]
    if getattr(solver, "matrix_free", None) is False:
        what = f"The Hessian of {size:,} coefficients"
        require_memory(2 * size**2, what, "leave matrix_free to its default", **limits)
    if solver.lambda_order == "own":
        every, steps = getattr(solver, "keep_every", None), getattr(solver, "n_steps", None)
        if placement.runs_on_host or not (every and steps):
            return
        points, cure = steps // every, "raise keep_every"
    else:
        points = settings.n_lambdas if settings.lambdas is None else len(settings.lambdas)
        cure = "fit fewer lambdas; Path.at interpolates between points"
    # On the host a sparse path stores only the columns that it uses, which may be few.
    whole = not placement.runs_on_host or job.penalty.smooth or solver.lambda_order == "given"
    width = size if whole else 1
    what = f"A path of {points:,} points with {width:,} coefficients in each"
    require_memory(points * width, what, cure, **limits)
