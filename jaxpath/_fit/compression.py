"""Least squares for many responses on one tall X, on a few rows that stand for all of them.

The squared loss sees only the means and covariances of X and y. One QR factorisation gives p + 2
rows that have the same, so that no member's fit touches the n rows again.
"""

import numpy as np

from jaxpath._design.dense import Dense
from jaxpath._design.moments import stand_in_rows
from jaxpath._design.standardize import standardize
from jaxpath._fit.members import Batch
from jaxpath._fit.pipeline import Job
from jaxpath._runtime.backend import Array, on_host

_LEAST_SHRINKAGE = 2
_LEAST_MEMBERS = 8  # fewer do not repay the factorisation


def compressed(batch: Batch, job: Job) -> Batch:
    """An equivalent batch with fewer rows, if there is one. `job` is that of any sound member."""
    X, weights = job.data.X, job.data.weights
    (n, p), own = X.shape, batch.own
    if not (
        job.loss.is_squared_error
        and isinstance(X, Dense)
        and on_host(X.array)
        and own.keys() <= {"y", "lambdas"}
        and "y" in own
        and n >= _LEAST_SHRINKAGE * (p + 2)
        and batch.size >= _LEAST_MEMBERS
    ):
        return batch
    shares = weights / weights.max()
    shares /= shares.sum()
    level, centred = _centred(X.array, shares)
    basis, factor = np.linalg.qr(centred)
    with np.errstate(all="ignore"):  # a bad member stays bad, in its own columns
        y = np.moveaxis(np.asarray(own["y"], float) - job.data.offset, 1, 0)
        counted = np.where(shares[:, None] > 0, y.reshape(n, -1), 0)  # the rest may be missing
        mean, centred = _centred(counted, shares)
        explained = basis.T @ centred
        rest = np.linalg.norm(centred - basis @ explained, axis=0)
        few = stand_in_rows(mean, np.vstack([explained, rest])).reshape(p + 2, *y.shape[1:])
    data = batch.call.data._replace(
        X=Dense(stand_in_rows(level, np.vstack([factor, 0 * level]))),
        weights=np.full(p + 2, weights.sum() / (p + 2)),
        offset=None,
    )
    own = {**own, "y": np.ascontiguousarray(np.moveaxis(few, 0, 1))}
    return batch._replace(call=batch.call._replace(data=data), own=own)


def _centred(columns: Array, shares: Array) -> tuple[Array, Array]:
    """The means, and the deviations times root shares: exact zeros for a constant column."""
    centred = standardize(Dense(columns), shares, center=True, scale=False)
    return centred.origin, centred.design.toarray() * shares[:, None] ** 0.5
