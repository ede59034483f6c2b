"""Telling users that their loss or penalty has a corner, if that is what stops a fit."""

import contextlib

import numpy as np

from jaxpath._fit import pipeline
from jaxpath._fit.model import is_users_own
from jaxpath._fit.padding import with_padding
from jaxpath._fit.scaling import scale_problem
from jaxpath._losses.base import Loss
from jaxpath._problem.corners import corner_of_loss, corner_of_penalty, corner_of_rows, row_slopes
from jaxpath._problem.datafit import DataFit
from jaxpath._results.path import Path

_PILOT_RATIO = 0.1  # of lambda_max, in the first half of either default grid
_STRAIGHT_ROWS = 0.9  # the share of rows without curvature that makes a loss suspect
_HAIR = 1e-9  # a relative step across which only a corner changes the slope by `_JUMP`
_JUMP = 1e-2  # of the mean slope


def refuse_corner_in_loss(job: pipeline.Job) -> None:
    """On the host: raise at once where a whole path would fail slowly.

    A corner may never be touched, so a fit at one lambda has the last word.
    """
    if not (
        _claims_smoothness(job.loss) and job.solver.is_exact and job.loss.hessian_coupling == "none"
    ):
        return
    corner = _evident_corner(job)
    if corner is None:
        return
    lambdas, ratio = job.settings.lambdas, job.settings.lambda_min_ratio
    pilot = job.settings._replace(
        lambdas=None if lambdas is None else np.sort(lambdas)[len(lambdas) // 2, None],
        n_lambdas=min(job.settings.n_lambdas, 2),
        lambda_min_ratio=None if lambdas is not None else (ratio or _PILOT_RATIO**2) ** 0.5,
        max_active=np.inf,
    )
    with contextlib.suppress(np.linalg.LinAlgError):
        if pipeline.run(job._replace(settings=pilot)).converged[-1]:
            return
    raise ValueError(corner)


def blame_corner(job: pipeline.Job, path: Path) -> str | None:
    """On the host: the text of a warning, if the first point that missed `tol` is at a corner."""
    own_loss = _claims_smoothness(job.loss)
    own_penalty = job.penalty.smooth and is_users_own(job.penalty)
    if not (job.solver.is_exact and (own_loss or own_penalty)) or path.converged.all():
        return None
    missed = ~path.converged
    point = path[np.argmax(np.where(missed, path.lambdas, -1), keepdims=True)]
    scaled = scale_problem(job.data, job.loss, job.penalty, job.layout, job.settings)
    (coef,), (intercept,) = scaled.from_user(
        point.internal.coefficients, point.intercept.reshape(1, -1)
    )
    corner = corner_of_loss(scaled.problem, coef, intercept) if own_loss else None
    if corner is None and own_penalty:
        corner = corner_of_penalty(scaled.problem, point.lambdas[0], coef)
    return corner and f"{missed.sum()} of {missed.size} points did not meet tol. {corner}"


def _claims_smoothness(loss: Loss) -> bool:
    return is_users_own(loss) and not loss.has_corners


def _evident_corner(job: pipeline.Job) -> str | None:
    """Four slopes show the usual kinds: a loss of straight pieces, or a corner at eta = y."""
    data, loss = with_padding(job.data, job.loss)
    fit, y, start = DataFit(loss, data.y, data.weights), data.y.T.ravel(), data.offset.T.ravel()
    if y.shape != start.shape:
        return None
    counted = fit.weights_like(y) > 0
    size = 1 + abs(y).max() + abs(start).max()
    # Both steps are upward, so that neither meets a tie in abs or maximum at zero.
    first, second = (row_slopes(fit, start + share * size) for share in (_HAIR, _HAIR**0.5))
    if np.mean(first == second, where=counted) >= _STRAIGHT_ROWS:
        return corner_of_rows(fit, start, 2 * size, start)
    jumps = row_slopes(fit, y + _HAIR * size) - row_slopes(fit, y - _HAIR * size)
    if np.mean(jumps > _JUMP * abs(first).mean(where=counted), where=counted) > 0.5:
        return corner_of_rows(fit, y, _HAIR**0.5 * size, start)
    return None
