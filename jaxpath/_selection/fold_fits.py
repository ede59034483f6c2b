"""The fits of all folds as one compiled program, in which they share X."""

import jax.numpy as jnp
import numpy as np

from jaxpath._fit import pipeline
from jaxpath._fit.mapping import count_abreast, map_fits
from jaxpath._fit.pipeline import Job
from jaxpath._fit.placement import Placement
from jaxpath._input.arrays import Checks
from jaxpath._results.prediction import linear_predictor
from jaxpath._runtime.backend import Array, is_traced
from jaxpath._runtime.devices import to_host
from jaxpath._selection.folds import Fold, reweighted
from jaxpath._solvers.base import Solution


def predict_folds(
    job: Job, placement: Placement, folds: list[Fold], all_rows: bool
) -> list[tuple[list[Array], Array]]:
    """For each fold: linear predictors of its held-out rows or of all, and whether it met tol."""
    n, longest = len(job.data.weights), max(len(fold.test) for fold in folds)
    own = {"counts": np.stack([fold.training_weights(np.ones(n, np.int32)) for fold in folds])}
    if not all_rows:
        own["rows"] = np.stack([np.resize(fold.test, longest) for fold in folds])
    with placement.context():
        eta, met = to_host(placement.runner(_predict_folds)(job, own, is_traced(job)))
    counts, met = [n if all_rows else len(f.test) for f in folds], met | (not job.solver.is_exact)
    return [([eta[i, :, :count]], met[i]) for i, count in enumerate(counts)]


def _predict_folds(job: Job, own: dict[str, Array], derivatives: bool) -> tuple[Array, Array]:
    data = job.data

    def fit(own: dict[str, Array], found: Solution | None = None) -> tuple[tuple, Solution | None]:
        training, checks = reweighted(job, data.weights * own["counts"]), Checks()
        faults = job.loss.find_faults(data.y, training.data.weights, job.settings.intercept)
        for bad, problem in faults:
            checks.refuse(bad, f"Among the rows that a fold fits, {problem}")
        training = training._replace(valid=job.valid & checks.passed(job.throw))
        path, found = pipeline.run_from(training, found)
        eta = linear_predictor(path, data.X, data.offset)
        return (eta[:, own["rows"]] if "rows" in own else eta, jnp.all(path.converged)), found

    return map_fits(fit, own, count_abreast(job), derivatives)
