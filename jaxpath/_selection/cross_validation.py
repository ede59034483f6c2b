"""Choosing lambda, and the penalty, by the fit to held-out rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpath._fit.fit_path import LASSO, read_call
from jaxpath._fit.launch import Call, Prepared, with_labels
from jaxpath._fit.model import read_penalty
from jaxpath._fit.pipeline import Job
from jaxpath._fit.workers import count_threads, map_tasks
from jaxpath._input.keywords import explains_keywords
from jaxpath._input.schema import listed
from jaxpath._results.cross_validation import CrossValidation, Curve
from jaxpath._results.path import Path
from jaxpath._runtime.backend import Array
from jaxpath._runtime.caller import warn_caller
from jaxpath._runtime.compiling import host_context
from jaxpath._runtime.progress import Progress, showing
from jaxpath._selection.alignment import job_like, points_like
from jaxpath._selection.folds import (
    Fold,
    check_fold_indexes,
    distinct_folds,
    read_folds,
    training_job,
)
from jaxpath._selection.measures import HeldOut, Measure, fold_sizes, read_measure
from jaxpath._selection.relaxing import blend, read_gammas, refit
from jaxpath._selection.study import fit, fit_and_warn, prepare_known
from jaxpath._solvers.base import ConvergenceWarning


@explains_keywords
def cross_validate(
    X: Any,
    y: Any,
    *,
    folds: Any = 10,
    groups: Any = None,
    measure: str | Callable[..., float] = "deviance",
    penalty: Any = LASSO,
    relax: Any = False,
    seed: Any = 0,
    threads: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> CrossValidation:
    """Fit a path to all rows, and score each of its points by refitting without each fold.

    A fold is left out by zero weights, so columns are standardised by its training rows alone.

    Args:
        X, y: as for `fit_path`, but not traced.
        folds: a count, for random folds that keep classes (or events) in balance; a label for
            each row; a scikit-learn splitter; or (train, test) pairs of positions.
        groups: a label for each row. Random folds keep groups whole; a splitter is given them.
        measure: "deviance", "mse", "mae", "misclassification", "auc" or "concordance"; a function
            `(y, prediction) -> error or score`; or a scikit-learn scorer or its name. Functions
            and scorers also get `sample_weight=` if there are weights.
        penalty: one, or a list to choose from on the same folds.
        relax: True to choose also a blend of each fit with an unpenalised refit of its features;
            or the shares `gamma` of the penalised fit to try.
        seed: for random folds.
        threads: how many folds to fit at once. The default suits the size of X.
        progress: whether to show a bar. By default long runs do, in a terminal or notebook.
        **options: any other arguments of `fit_path`.

    Raises:
        ValueError: for bad input, and for a fold that cannot be fitted or scored, which it names.
    """
    rows = {name: options.get(name) for name in ("weights", "offset")}
    check_fold_indexes(folds, X=X, y=y, **rows, groups=groups)
    call = read_call(X, y, **options)
    return validate_call(call, penalty, folds, measure, relax, threads, groups, seed, progress)


def validate_call(
    call: Call,
    penalty: Any,
    folds: Any,
    measure: Any,
    relax: Any,
    threads: int | None,
    groups: Any = None,
    seed: Any = 0,
    progress: bool | None = False,
    category: type[Warning] = ConvergenceWarning,
) -> CrossValidation:
    """`cross_validate`, with warnings of `category` for fits that miss `tol`."""
    penalties = list(penalty) if isinstance(penalty, list | tuple) else [penalty]
    if not penalties:
        raise ValueError("penalty is an empty list.")
    penalties, gammas = [read_penalty(penalty) for penalty in penalties], read_gammas(relax)
    studies = [prepare_known(call._replace(penalty=p), "cross_validate") for p in penalties]
    job, placement, classes = studies[0]
    if gammas != [None] and not placement.on_host:
        raise ValueError("relax needs X on the host; pass it as a NumPy or SciPy array.")
    splits = read_folds(folds, groups, seed, job)
    if len(splits) < 2:
        raise ValueError("folds must make at least two folds, or there is no standard error.")
    for index, fold in enumerate(splits):
        training_job(job, fold, index, classes)  # refuse any before fitting the first
    if distinct_folds(splits) == 1:
        warn_caller("All folds hold out the same rows, so se is NaN and lambda_1se is lambda_min.")
    scoring = read_measure(measure, studies[0], splits, weighted=call.data.weights is not None)
    plan = _Plan(splits, scoring, gammas, count_threads(threads, job.data.X), category)

    with showing(progress, "cross_validate", len(studies) * (1 + len(plan.folds))) as bar:
        trials = []
        for study, given in zip(studies, penalties, strict=True):
            trials += _try_penalty(study, given, plan, bar)
    sign = -1 if plan.measure.maximize else 1
    best = min(trials, key=lambda trial: _errors(sign * trial.curve.mean).min())
    path, curve = best.path, best.curve
    index_min, index_1se = _choose(sign * curve.mean, curve.se, path)
    if curve.gamma is not None:
        with host_context():
            path = blend(best.job, path, refit(best.job, path), curve.gamma)
    path, scores, curve, curves = placement.deliver(
        (path, best.scores, curve, tuple(trial.curve for trial in trials))
    )
    return CrossValidation(
        lambdas=curve.lambdas,
        mean=curve.mean,
        se=curve.se,
        scores=scores,
        index_min=index_min,
        index_1se=index_1se,
        path=with_labels(path, call, classes),
        penalty=best.curve.penalty,
        gamma=best.curve.gamma,
        candidates=curves,
        measure=plan.measure.name,
        maximize=plan.measure.maximize,
    )


def best_lambda(study: Prepared, folds: list[Fold], progress: bool | None) -> Array:
    """`lambda_min` by the deviance, for which one fold is enough."""
    measure = read_measure("deviance", study, folds, weighted=False)
    plan = _Plan(folds, measure, [None], count_threads(None, study.job.data.X), ConvergenceWarning)
    with showing(progress, "cross_validate", 1 + len(folds)) as bar:
        curve, _, path, _ = _try_penalty(study, study.job.penalty, plan, bar)[0]
    return curve.lambdas[_choose(curve.mean, curve.se, path)[0]]


class _Plan(NamedTuple):
    folds: list[Fold]
    measure: Measure
    gammas: list[Any]
    threads: int
    category: type[Warning]


class _Trial(NamedTuple):
    curve: Curve
    scores: Array
    path: Path  # not yet relaxed
    job: Job


def _try_penalty(study: Prepared, penalty: Any, plan: _Plan, bar: Progress) -> list[_Trial]:
    """One trial for each gamma."""
    path = fit_and_warn(study.job, study.placement, plan.category)
    bar.advance()
    job = job_like(study.job, path)
    data, loss = jax.device_get((job.data, job.loss))
    sizes = fold_sizes(job, plan.folds, deviance=plan.measure.all_rows)
    longest = max(len(fold.test) for fold in plan.folds)

    def score(index: int) -> tuple[Array, bool]:
        fold = plan.folds[index]
        training = training_job(job, fold, index, study.classes)
        fitted = fit(training, study.placement)
        met = not job.solver.is_exact or fitted.converged.all()
        fitted = points_like(fitted, path, own_lambdas=job.solver.lambda_order == "own")
        rows = slice(None) if plan.measure.all_rows else fold.test
        X = data.X if plan.measure.all_rows else data.X.take_rows(rows)
        held = HeldOut(loss, X, data.y, data.weights, fold, index, sizes[index], longest)
        with host_context():
            eta = fitted.predict(X, kind="link", offset=data.offset[rows])
            if plan.gammas == [None]:
                return plan.measure.score(held, eta)[None], met
            refitted = refit(training, fitted)
            free = refitted.predict(X, kind="link", offset=data.offset[rows])
            scores = [plan.measure.score(held, g * eta + (1 - g) * free) for g in plan.gammas]
        return np.stack(scores), met and refitted.converged.all()

    scores, met = zip(*map_tasks(score, range(len(plan.folds)), plan.threads, bar), strict=True)
    if not all(met):
        warn_caller(
            f"Some points did not meet tol in folds {listed(i for i, m in enumerate(met) if not m)}"
            "; they are scored as they stand.",
            plan.category,
        )
    count = distinct_folds(plan.folds)
    return [
        _Trial(
            Curve(penalty, gamma, path.lambdas, *_summarize(each, sizes, count)),
            each,
            path,
            study.job,
        )
        for gamma, each in zip(plan.gammas, np.stack(scores, axis=1), strict=True)
    ]


def _summarize(scores: Array, sizes: Array, distinct: float) -> tuple[Array, Array]:
    """The weighted mean over folds, and its standard error, which repeats do not shrink."""
    shares = sizes / sizes.sum()
    with np.errstate(all="ignore"):  # a wild fit may score inf
        mean = shares @ scores
        return mean, np.sqrt(shares @ (scores - mean) ** 2 / ((distinct - 1) or np.nan))


def _errors(mean: Array) -> Array:
    return np.where(np.isnan(mean), np.inf, mean)


def _choose(mean: Array, se: Array, path: Path) -> tuple[Array, Array]:
    """The most penalised of the lowest points, and of those within one standard error."""
    errors = _errors(mean)
    if not np.isfinite(errors.min()):
        raise ValueError("The measure is not finite at any point; see what it gives on a fold.")
    order = (
        np.arange(len(errors))
        if path.internal.by_step
        else np.argsort(-path.lambdas, kind="stable")
    )
    best = order[errors[order].argmin()]
    limit = errors[best] + np.nan_to_num(se[best])
    return np.asarray(best), np.asarray(order[(errors[order] <= limit).argmax()])
