"""`folds="alo"`: every row held out, approximately, from the one fit to all rows."""

import numpy as np

from jaxpath._fit.pipeline import Job
from jaxpath._fit.scaling import scale_problem
from jaxpath._problem.leverage import leave_one_out
from jaxpath._results.path import Path
from jaxpath._runtime.backend import Array, is_traced
from jaxpath._runtime.caller import warn_caller
from jaxpath._runtime.compiling import host_context
from jaxpath._runtime.devices import to_host

_HIGH_LEVERAGE = 0.95  # the step then multiplies a residual, and its error, by 20


def check_one_fit(job: Job, relaxes: bool, groups: object) -> None:
    loss, penalty, solver = job.loss, job.penalty, job.solver
    smooth = loss.hessian_coupling == "none" and not loss.has_corners
    splits = penalty.offers("coordinate_weights") or penalty.offers("weights_by_group")
    bounded = job.data.lower is not None or job.data.upper is not None
    refused = {
        f"the {type(loss).__name__} loss": not smooth,
        "several responses": len(job.layout.shape) > 1,
        f"this {type(penalty).__name__} penalty": not splits or penalty.offers("copies"),
        "bounds on groups": bounded and not penalty.offers("coordinate_weights"),
        type(solver).__name__: not solver.is_exact or solver.lambda_order == "own",
        "norms": job.settings.norms is not None,
        "relax": relaxes,
        "groups of rows": groups is not None,
        "jit, vmap or grad": is_traced(job),
    }
    for what in (what for what, holds in refused.items() if holds):
        raise ValueError(
            f"folds='alo' does not work with {what}. It needs a smooth loss of single rows, and "
            "the lasso, ridge, the elastic net or groups; use a number of folds."
        )


def predict_left_out(job: Job, path: Path) -> Array:
    """(K, n) linear predictors."""
    with host_context():
        job = to_host(job)
        scaled = scale_problem(job.data, job.loss, job.penalty, job.layout, job.settings)
        problem, scaling, stored = scaled.problem, scaled.scaling, path.internal.coefficients
        intercept = (path.intercept[:, None] + scaling.level(stored, 1)) * problem.intercept
        used = (stored.values != 0).any(axis=0)
        columns = stored.restrict(np.arange(stored.width))[used] if used.any() else np.arange(1)
        coef = stored.values[:, used] if used.any() else 0 * intercept
        coef = coef * scaling.unit[columns]
        eta, leverage = leave_one_out(problem.take(columns), path.lambdas, coef, intercept)
    doubtful = ~(leverage.max(axis=1) < _HIGH_LEVERAGE)
    if doubtful.any() and not (job.loss.quadratic and job.penalty.smooth):  # which is exact
        first = np.where(doubtful, path.lambdas, -1).argmax()
        warn_caller(
            f"folds='alo' is unreliable at {doubtful.sum()} of {len(doubtful)} points, from lambda "
            f"= {path.lambdas[first]:.4g}, where row {leverage[first].argmax()} has a leverage "
            f"above {_HIGH_LEVERAGE}. If the best lambda is near them, use a number of folds."
        )
    return eta
