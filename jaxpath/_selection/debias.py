"""The debiased lasso: an estimate and a standard error for each coefficient."""

from typing import Any

import jax
import numpy as np

from jaxpath._design.hessian import Hessian
from jaxpath._fit.fit_path import read_call
from jaxpath._fit.launch import Call, Prepared, with_labels
from jaxpath._fit.pipeline import Job
from jaxpath._fit.scaling import scale_problem
from jaxpath._fit.settings import read_flag
from jaxpath._input.arrays import as_numbers
from jaxpath._input.keywords import explains_keywords
from jaxpath._input.schema import listed
from jaxpath._problem.datafit import DataFit, evaluate
from jaxpath._problem.metrics import metric_at
from jaxpath._problem.problem import Problem
from jaxpath._results.debiased import Debiased
from jaxpath._results.path import Path
from jaxpath._results.tables import coefficient_names
from jaxpath._runtime.backend import Array, epsilon, row_dot
from jaxpath._runtime.caller import warn_caller
from jaxpath._runtime.chunks import in_chunks
from jaxpath._runtime.compiling import host_context, kernel
from jaxpath._runtime.devices import to_host
from jaxpath._selection.cross_validation import best_lambda
from jaxpath._selection.folds import check_fold_indexes, read_folds
from jaxpath._selection.hypergradient import job_at
from jaxpath._selection.study import fit_and_warn, prepare_known
from jaxpath._solvers.coordinate.forms import untried_form
from jaxpath._solvers.coordinate.model import hessian_of
from jaxpath._solvers.coordinate.nodewise import regress_columns

# Of sqrt(2 log p / n), the size of the largest chance correlation. Less gives wider intervals, and
# more leaves bias. benchmarks/coverage.py measures both.
_NODEWISE = 0.2
_FEATURES_AT_ONCE = 20


@explains_keywords
def debias(
    X: Any,
    y: Any,
    *,
    lam: float | None = None,
    robust: bool = False,
    features: Any = None,
    folds: Any = 10,
    seed: Any = 0,
    progress: bool | None = None,
    **options: Any,
) -> Debiased:
    """Estimates with standard errors, from a lasso whose shrinkage is undone by one Newton step.

    It works with more columns than rows, provided that few coefficients are large.

    Args:
        X, y: as for `fit_path`, but not traced. y is one response.
        lam: the lasso's lambda; by default, the `lambda_min` of `cross_validate`. At 0, the result
            is the unpenalised fit with its classical standard errors.
        robust: whether to use the sandwich, which does not trust the loss to give the variance.
        features: positions or names of those to work out. The rest are NaN.
        folds, seed, progress: as for `cross_validate`, to choose `lam`.
        **options: other arguments of `fit_path`, such as `loss`, `weights` and `offset`.

    Returns:
        A `Debiased`.

    Example:
        ```python
        low, high = jp.debias(X, y, lam=0.1).interval(0.95)
        ```
    """
    check_fold_indexes(
        folds, X=X, y=y, weights=options.get("weights"), offset=options.get("offset")
    )
    call, robust = read_call(X, y, **options), read_flag(robust, "robust")
    study = prepare_known(call, "debias")
    job, placement, classes = study
    _check_model(job)
    columns = _read_features(features, call)
    path = fit_and_warn(
        job_at(job, _choose(lam, study, folds, seed, progress), job.penalty, None), placement
    )
    with host_context():
        estimate, se, freedom = _correct(to_host(job), path, columns, robust)
    path = with_labels(path, call, classes)
    if len(unknown := columns[np.isnan(se[columns])]):
        warn_caller(
            f"{listed(coefficient_names(path, unknown))} are constant, or cannot be told apart "
            "from other columns, so their estimates are NaN."
        )
    return Debiased(estimate, se, np.asarray(freedom, float), path, robust)


def _check_model(job: Job) -> None:
    refused = {
        f"the {type(job.loss).__name__} loss, which has corners": job.loss.has_corners,
        "several responses or classes": len(job.layout.shape) > 1,
        f"{type(job.penalty).__name__}": not job.penalty.offers("coordinate_weights"),
        "bounds": job.data.lower is not None or job.data.upper is not None,
        "norms": job.settings.norms is not None,
        type(job.solver).__name__: not job.solver.is_exact or job.solver.lambda_order == "own",
    }
    for what in (what for what, holds in refused.items() if holds):
        raise ValueError(f"debias does not work with {what}; bootstrap does.")


def _choose(lam: Any, study: Prepared, folds: Any, seed: Any, progress: bool | None) -> Array:
    if lam is None:
        lam = best_lambda(study, read_folds(folds, None, seed, study.job), progress)
    number = np.asarray(as_numbers(lam, "lam"), study.job.data.weights.dtype)
    if number.ndim or not 0 <= number < np.inf:
        raise ValueError(f"lam must be one number that is not negative, not {lam!r}.")
    rows, p = np.count_nonzero(study.job.data.weights), study.job.layout.size
    if number == 0 and rows <= p + study.job.settings.intercept:
        raise ValueError(f"lam=0 needs more rows than coefficients, but X is {rows} by {p}.")
    return number


def _read_features(features: Any, call: Call) -> np.ndarray:
    p = call.data.X.shape[1]
    if features is None:
        return np.arange(p)
    places: dict[Any, list[int]] = {j: [j] for j in range(p)}
    places |= {} if call.schema is None else call.schema.places
    given = np.atleast_1d(np.asarray(features, object)).tolist()
    unknown = [f for f in given if isinstance(f, bool | np.bool_ | list) or f not in places]
    if unknown or not given:
        raise ValueError(
            f"features must list positions or names in X, not {listed(unknown) or '[]'}."
        )
    return np.unique(np.concatenate([places[feature] for feature in given]))


def _correct(job: Job, path: Path, columns: Array, robust: bool) -> tuple[Array, Array, float]:
    """Estimates and errors in the user's units, and the degrees of freedom of their t ratios."""
    scaled = scale_problem(job.data, job.loss, job.penalty, job.layout, job.settings)
    problem, fit, rows = scaled.problem, scaled.problem.fit, float(scaled.observations)
    (coef,), (intercept,) = scaled.from_user(path.internal.coefficients, path.intercept[:, None])
    eta = problem.predictor(coef, intercept * problem.intercept)
    residual, form = evaluate(fit, eta)[1], untried_form(problem)
    hessian = hessian_of(problem, metric_at(fit, eta), form)
    used = float(path.df[0]) + problem.intercept
    if rows <= used and not (robust or fit.loss.is_likelihood):
        raise ValueError(
            f"The fit has {used:g} parameters and the weights add up to {rows:g} rows, which "
            "leaves none to estimate the noise; raise lam, or scale the weights up."
        )
    directions = _directions(problem, hessian, form, columns, float(path.lambdas[0]))
    bends = hessian.times(problem.design, directions)
    gain = bends[np.arange(len(columns)), columns]
    gain = np.where(gain > epsilon(gain) ** 0.5 * hessian.diagonal[columns], gain, np.nan)
    score = hessian.reduce(problem.design.correlate(residual), problem.intercept_score(residual))
    step, freedom = directions @ score / gain, np.inf
    if robust:
        variance = in_chunks(
            lambda some: _sandwich(
                fit, eta, problem.design.times(some, hessian.intercept_step(0, some))
            ),
            directions,
            _FEATURES_AT_ONCE,
        )
    else:
        variance = row_dot(directions, bends)
    if not (robust or fit.loss.is_likelihood):  # Pearson's dispersion
        freedom = rows - used
        variance *= fit.size(residual) ** 2 / hessian.metric.diagonal.sum() * rows / freedom
    estimate, se = np.full((2, len(coef)), np.nan)
    estimate[columns], se[columns] = coef[columns] + step, (variance / rows) ** 0.5 / gain
    return estimate / scaled.scaling.unit, se / scaled.scaling.unit, freedom


def _directions(
    problem: Problem, hessian: Hessian, form: type, columns: Array, lam: float
) -> Array:
    """For each column, the combination of all that leaves what the others do not explain of it."""
    k, rows = len(hessian.diagonal), 1 / (problem.fit.weights @ problem.fit.weights)
    if lam > 0:
        strength = _NODEWISE * (2 * np.log(max(k, 2)) / rows) ** 0.5
        return regress_columns(problem, hessian, form, columns, strength)
    gram = hessian.times(problem.design, np.eye(k))
    # The jitter leaves a column that the others span with next to nothing of its own.
    inverse = np.linalg.inv(gram + np.diag(epsilon(gram) ** 0.75 * hessian.diagonal))
    return inverse[columns] / inverse.diagonal()[columns, None]


@kernel
def _sandwich(fit: DataFit, eta: Array, changes: Array) -> Array:
    """The mean square of each row's pull along a change: the derivative in its weight."""

    def variance(change: Array) -> Array:
        def pull(weights: Array) -> Array:
            return jax.jvp(fit._replace(weights=weights).total, (eta,), (change,))[1]

        return fit.weights @ jax.grad(pull)(fit.weights) ** 2

    return jax.vmap(variance)(changes)
