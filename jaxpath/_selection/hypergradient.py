"""The held-out deviance as a function of the hyperparameters, and its gradient.

Folds are solved as usual, each from its last solution. Only the derivative is compiled: it comes
from the optimality conditions, and never sees an iteration.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpath._fit.launch import Prepared
from jaxpath._fit.pipeline import Job
from jaxpath._fit.scaling import scale_problem
from jaxpath._losses.base import Loss
from jaxpath._penalties.base import Penalty
from jaxpath._problem.coefficients import Coefficients
from jaxpath._problem.implicit import differentiable
from jaxpath._results.path import Path
from jaxpath._runtime.backend import Array, constant
from jaxpath._runtime.compiling import kernel
from jaxpath._selection.folds import Fold, reweighted, training_job
from jaxpath._selection.hyperparameters import Hyperparameters, Shifts
from jaxpath._selection.measures import fold_sizes, mean_deviance
from jaxpath._selection.study import fit


def check_differentiable(study: Prepared) -> None:
    job, solver = study.job, study.job.solver
    if job.loss.has_corners or job.penalty.offers("copies") or job.settings.norms is not None:
        raise ValueError(
            "tune takes no norms, no loss with corners and no overlapping groups; use "
            "cross_validate."
        )
    with study.placement.context():
        scaled = scale_problem(job.data, job.loss, job.penalty, job.layout, job.settings)
    if not (
        solver.is_exact and solver.lambda_order != "own" and scaled.problem.terms.is_differentiable
    ):
        raise ValueError(
            f"tune cannot differentiate a fit of {type(job.penalty).__name__} by "
            f"{type(solver).__name__}; use cross_validate, with a list of penalties."
        )


def job_at(job: Job, lam: Array, penalty: Penalty, earlier: Path | None) -> Job:
    settings = job.settings._replace(
        lambdas=np.reshape(lam, 1),
        lambda_min_ratio=None,
        max_active=np.full_like(lam, np.inf),
        may_stop=False,
    )
    return job._replace(penalty=penalty, settings=settings, warm_start=earlier)


class _Term(NamedTuple):
    """`share` times the mean deviance of the rows that have weight."""

    share: Array
    loss: Loss
    weights: Array


class HeldOutDeviance:
    """The `mean` of `cross_validate`, at one lambda."""

    def __init__(self, study: Prepared, folds: list[Fold], start: Hyperparameters) -> None:
        job, self._placement, classes = study
        self._start, self.misses = start, 0
        self._jobs = [training_job(job, fold, i, classes) for i, fold in enumerate(folds)]
        self._paths: list[Any] = [None] * len(folds)
        weights = np.asarray(job.data.weights)
        held = [np.bincount(fold.test, weights[fold.test], len(weights)) for fold in folds]
        total = fold_sizes(job, folds, deviance=True).sum()

        def term(sign: int, weights: Array) -> _Term:
            data, loss, *_ = reweighted(job, weights)
            share = (sign * weights.sum() / total).astype(data.weights.dtype)
            return _Term(share, loss, data.weights)

        self._terms = [
            [term(1, test + fold.data.weights), term(-1, fold.data.weights)]
            if job.loss.hessian_coupling == "rows"
            else [term(1, test)]
            for test, fold in zip(held, self._jobs, strict=True)
        ]

    def value_and_slope(self, shifts: Shifts) -> tuple[Array, Shifts]:
        shifts, parts = jax.tree.map(np.asarray, shifts), []
        with self._placement.context(), jax.disable_jit(False):
            lam, penalty = self._start.shifted(shifts)
            if not 0 < lam < np.inf:
                return np.full_like(lam, np.nan), shifts
            for i, (job, terms) in enumerate(zip(self._jobs, self._terms, strict=True)):
                path = fit(job_at(job, lam, penalty, self._paths[i]), self._placement)
                self.misses += not path.converged.all()
                self._paths[i], solution = (
                    path,
                    (path.internal.coefficients.dense(), path.intercept),
                )
                differentiate = self._placement.runner(_value_and_slope)
                parts.append(differentiate(shifts, self._start, job, terms, *solution))
            return jax.tree.map(lambda *folds: np.asarray(sum(folds)), *parts)

    def __call__(self, shifts: Shifts) -> Array:
        """The value, for optimisers that search along lines. It has a gradient, but no `jit`."""

        @jax.custom_jvp
        def value(shifts: Shifts) -> Array:
            return jnp.asarray(self.value_and_slope(shifts)[0])

        @value.defjvp
        def _(primals: tuple[Shifts], tangents: tuple[Shifts]) -> tuple[Array, Array]:
            (found, slope), change = self.value_and_slope(*primals), tangents[0]
            return jnp.asarray(found), sum(jnp.vdot(slope[name], change[name]) for name in slope)

        return value(shifts)


@kernel
def _value_and_slope(
    shifts: Shifts,
    start: Hyperparameters,
    job: Job,
    terms: list[_Term],
    coef: Array,
    intercept: Array,
) -> tuple[Array, Shifts]:
    data = job.data

    def deviance(shifts: Shifts) -> Array:
        lam, penalty = start.shifted(shifts)
        scaled = scale_problem(data, job.loss, penalty, job.layout, job.settings)
        problem, scaling = scaled.problem, scaled.scaling
        slopes, levels = scaling.from_user(Coefficients.from_dense(coef), intercept.reshape(1, -1))
        solution = constant((slopes, levels * problem.intercept, 0 * lam[None]))
        slopes, levels, _ = differentiable(problem, lam[None], *solution, bounded=scaled.bounded)
        # In the user's units, since a scaled sparse design is right only on the training rows.
        stored, levels = scaling.to_user(Coefficients.from_dense(slopes), levels)
        eta = data.X.times(stored.values.reshape(data.X.shape[1], -1).T).T + levels
        eta = eta.reshape(data.offset.shape) + data.offset
        return sum(t.share * mean_deviance(t.loss, data.y, eta, t.weights) for t in terms)

    return jax.value_and_grad(deviance)(shifts)
