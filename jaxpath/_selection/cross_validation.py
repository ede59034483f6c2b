"""Choosing lambda, and the penalty, by the fit to held-out rows."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxpath._design.selection import add_copies
from jaxpath._fit.fit_path import LASSO, read_call
from jaxpath._fit.launch import Call, Prepared, prepare, with_labels
from jaxpath._fit.model import read_penalty
from jaxpath._fit.pipeline import Job
from jaxpath._fit.settings import read_flag
from jaxpath._fit.workers import count_threads, map_tasks
from jaxpath._input.keywords import explains_keywords
from jaxpath._input.schema import listed
from jaxpath._losses.base import Loss
from jaxpath._results.cross_validation import CrossValidation, Curve
from jaxpath._results.path import Path
from jaxpath._runtime.backend import Array, is_traced, namespace, on_host
from jaxpath._runtime.caller import warn_caller
from jaxpath._runtime.compiling import device_context, host_context
from jaxpath._runtime.devices import to_host
from jaxpath._runtime.meshes import with_auto_axes
from jaxpath._runtime.progress import Progress, showing
from jaxpath._selection.alignment import job_like, points_like
from jaxpath._selection.fold_fits import predict_folds
from jaxpath._selection.fold_moments import FoldMoments
from jaxpath._selection.folds import (
    Fold,
    check_fold_indexes,
    distinct_folds,
    read_folds,
    training_job,
)
from jaxpath._selection.leave_one_out import check_one_fit, predict_left_out
from jaxpath._selection.measures import HeldOut, Measure, fold_sizes, read_measure
from jaxpath._selection.relaxing import blend, read_gammas, refit
from jaxpath._selection.study import fit, fit_and_warn
from jaxpath._solvers.base import ConvergenceWarning

_SCORED_PARTS = 10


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
    keep: bool = False,
    seed: Any = 0,
    threads: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> CrossValidation:
    """Fit a path to all rows, and score each of its points by refitting without each fold.

    A fold is left out by zero weights, so columns are standardised by its training rows alone.

    Args:
        X, y: as for `fit_path`. Under `jit`, `vmap` or `grad` it takes one penalty, no `relax`,
            and a measure that is an average of errors.
        folds: a count, for random folds that keep classes (or events) in balance; a label for
            each row; a scikit-learn splitter; or (train, test) pairs of positions. Or "alo",
            which leaves out each row approximately, from the one fit.
        groups: a label for each row. Random folds keep groups whole; a splitter is given them.
        measure: "deviance", "mse", "mae", "misclassification", "auc" or "concordance"; a function
            `(y, prediction) -> error or score`; or a scikit-learn scorer or its name. Functions
            and scorers also get `sample_weight=` if there are weights.
        penalty: one, or a list to choose from on the same folds.
        relax: True to choose also a blend of each fit with an unpenalised refit of its features;
            or the shares `gamma` of the penalised fit to try.
        keep: whether to keep each row's held-out `predictions`.
        seed: for random folds.
        threads: how many folds to fit at once. The default suits the size of X.
        progress: whether to show a bar. By default long runs do, in a terminal or notebook.
        **options: any other arguments of `fit_path`.

    Returns:
        A `CrossValidation`.

    Raises:
        ValueError: for bad input, and for a fold that cannot be fitted or scored, which it names.

    Example:
        ```python
        found = jp.cross_validate(X, y, folds=3, n_lambdas=20)
        ```
    """
    rows = {name: options.get(name) for name in ("weights", "offset")}
    check_fold_indexes(folds, X=X, y=y, **rows, groups=groups)
    call = read_call(X, y, **options)
    keep = read_flag(keep, "keep")
    return validate_call(
        call, penalty, folds, measure, relax, threads, groups, seed, progress, keep=keep
    )


@with_auto_axes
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
    keep: bool = False,
) -> CrossValidation:
    """`cross_validate`, with warnings of `category` for fits that miss `tol`."""
    penalties = list(penalty) if isinstance(penalty, list | tuple) else [penalty]
    if not penalties:
        raise ValueError("penalty is an empty list.")
    penalties, gammas = [read_penalty(penalty) for penalty in penalties], read_gammas(relax)
    studies = [prepare(call._replace(penalty=p)) for p in penalties]
    job, placement, classes = studies[0]
    traced = is_traced([study.job for study in studies])
    if traced and (len(studies) > 1 or job.solver.lambda_order == "own"):
        raise ValueError(
            "Under jit, vmap or grad, cross_validate takes one penalty, and a solver that takes "
            "its lambdas as given."
        )
    if gammas != [None] and not placement.on_host:
        raise ValueError("relax needs X on the host; pass it as a NumPy or SciPy array.")
    if gammas != [None] and any(penalty.offers("copies") for penalty in penalties):
        raise ValueError("relax cannot blend fits of overlapping groups.")
    if job.solver.by_step and call.warm_start is not None:
        warn_caller("warm_start has seen the held-out rows, so the steps start from zero instead.")
        studies = [study._replace(job=study.job._replace(warm_start=None)) for study in studies]
    one_fit = isinstance(folds, str) and folds == "alo"
    for study in studies if one_fit else ():
        check_one_fit(study.job, gammas != [None], groups)
    splits = (
        _scored_parts(job, seed) if one_fit else _checked_folds(studies[0], folds, groups, seed)
    )
    scoring = read_measure(measure, studies[0], splits, weighted=call.data.weights is not None)
    moments = None if one_fit else FoldMoments.of(studies[0], splits)
    plan = _Plan(
        splits, scoring, gammas, count_threads(threads, job.data.X), category, keep, moments
    )
    fits = len(studies) * (1 if one_fit else 1 + len(splits))
    context = placement.context() if traced else contextlib.nullcontext()
    with showing(progress, "cross_validate", fits) as bar, context:
        trials = []
        for study, given in zip(studies, penalties, strict=True):
            trials += (_try_one_fit if one_fit else _try_penalty)(study, given, plan, bar)
        sign, best = -1 if plan.measure.maximize else 1, trials[0]
        if not traced:
            best = min(trials, key=lambda trial: _errors(sign * trial.curve.mean).min())
        path, curve = best.path, best.curve
        index_min, index_1se = _choose(sign * curve.mean, curve.se, path)
    if curve.gamma is not None:
        with host_context():
            path = blend(best.job, path, refit(best.job, path), curve.gamma)
    path, scores, predictions, curve, curves = placement.deliver(
        (path, best.scores, best.predictions, curve, tuple(trial.curve for trial in trials))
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
        predictions=predictions,
    )


def best_lambda(study: Prepared, folds: list[Fold], progress: bool | None) -> Array:
    """`lambda_min` by the deviance, for which one fold is enough."""
    measure = read_measure("deviance", study, folds, weighted=False)
    threads, moments = count_threads(None, study.job.data.X), FoldMoments.of(study, folds)
    plan = _Plan(folds, measure, [None], threads, ConvergenceWarning, moments=moments)
    with showing(progress, "cross_validate", 1 + len(folds)) as bar:
        curve, _, path, *_ = _try_penalty(study, study.job.penalty, plan, bar)[0]
    return curve.lambdas[_choose(curve.mean, curve.se, path)[0]]


class _Plan(NamedTuple):
    folds: list[Fold]
    measure: Measure
    gammas: list[Any]
    threads: int
    category: type[Warning]
    keep: bool = False
    moments: FoldMoments | None = None

    @property
    def relaxes(self) -> bool:
        return self.gammas != [None]


class _Trial(NamedTuple):
    curve: Curve
    scores: Array
    path: Path  # not yet relaxed
    job: Job
    predictions: Array | None


def _checked_folds(study: Prepared, folds: Any, groups: Any, seed: Any) -> list[Fold]:
    splits = read_folds(folds, groups, seed, study.job)
    if len(splits) < 2:
        raise ValueError("folds must make at least two folds, or there is no standard error.")
    for index, fold in enumerate(() if is_traced(study.job) else splits):
        training_job(study.job, fold, index, study.classes)  # refuse any before fitting the first
    if distinct_folds(splits) == 1:
        warn_caller("All folds hold out the same rows, so se is NaN and lambda_1se is lambda_min.")
    return splits


def _scored_parts(job: Job, seed: Any) -> list[Fold]:
    """For a measure such as the AUC, which a single row does not have."""
    return read_folds(min(_SCORED_PARTS, int(np.count_nonzero(job.data.weights))), None, seed, job)


def _try_one_fit(study: Prepared, penalty: Any, plan: _Plan, bar: Progress) -> list[_Trial]:
    job, path = study.job, fit_and_warn(study.job, study.placement, plan.category)
    eta, (y, weights, loss) = predict_left_out(job, path), to_host((*job.data[1:3], job.loss))
    by_row, live = plan.measure.averages, np.flatnonzero(weights)
    folds = [Fold(live[:0], live)] if by_row else plan.folds
    with host_context():
        held = (
            HeldOut(loss, job.data.X, y, weights, fold, i, 1, len(live), by_row)
            for i, fold in enumerate(folds)
        )
        scores = np.vstack([plan.measure.score(each, eta[:, each.fold.test]) for each in held])
        kept = (
            _gathered(loss, [eta[:, live]], [Fold(live[:0], live)], len(y)) if plan.keep else None
        )
    bar.advance()
    sizes = weights[live] if by_row else fold_sizes(job, folds, deviance=False)
    curve = Curve(penalty, None, path.lambdas, *_summarize(scores, sizes, len(sizes)))
    return [_Trial(curve, scores, path, job, kept)]


def _gathered(loss: Loss, etas: list[Array], folds: list[Fold], n: int) -> Array:
    """Each row's mean response in the folds that held it out."""
    rows = np.concatenate([fold.test for fold in folds])
    xp = namespace(*etas)
    responses = xp.moveaxis(loss.mean_response(xp.concatenate(etas, axis=1)), 1, -1)
    with device_context():
        means = add_copies(responses, rows, n) / np.bincount(rows, minlength=n).astype(
            responses.dtype
        )
    return xp.moveaxis(means, -1, 1)


def _try_penalty(study: Prepared, penalty: Any, plan: _Plan, bar: Progress) -> list[_Trial]:
    """One trial for each gamma."""
    path = fit_and_warn(study.job, study.placement, plan.category)
    bar.advance()
    job = job_like(study.job, path)
    y, weights, loss = to_host((job.data.y, job.data.weights, job.loss))
    sizes = fold_sizes(job, plan.folds, deviance=plan.measure.all_rows)
    longest, traced = max(len(fold.test) for fold in plan.folds), is_traced(job)
    together = []
    if not (study.placement.runs_on_host or job.solver.lambda_order == "own" or plan.relaxes):
        together = predict_folds(job, study.placement, plan.folds, plan.measure.all_rows)

    def score(index: int) -> tuple[Array, Array, list[Array]]:
        etas, met = together[index] if together else _predict_fold(study, job, path, plan, index)
        held = HeldOut(
            loss, job.data.X, y, weights, plan.folds[index], index, sizes[index], longest
        )
        with contextlib.nullcontext() if traced else host_context():
            scores = [plan.measure.score(held, eta) for eta in etas]
        rows = held.fold.test if plan.measure.all_rows else slice(None)
        return namespace(*scores).stack(scores), met, [eta[:, rows] for eta in etas if plan.keep]

    threads = plan.threads if study.placement.runs_on_host else 1
    scores, met, kept = zip(*map_tasks(score, range(len(plan.folds)), threads, bar), strict=True)
    if not traced and not all(met):
        warn_caller(
            f"Some points did not meet tol in folds {listed(i for i, m in enumerate(met) if not m)}"
            "; they are scored as they stand.",
            plan.category,
        )
    trials, count = [], distinct_folds(plan.folds)
    for i, each in enumerate(namespace(*scores).stack(scores, axis=1)):
        curve = Curve(penalty, plan.gammas[i], path.lambdas, *_summarize(each, sizes, count))
        held_out = (
            _gathered(loss, [etas[i] for etas in kept], plan.folds, len(y)) if plan.keep else None
        )
        trials.append(_Trial(curve, each, path, study.job, held_out))
    return trials


def _predict_fold(
    study: Prepared, job: Job, path: Path, plan: _Plan, index: int
) -> tuple[list[Array], Array]:
    """For each gamma, the linear predictors that the measure needs; and whether tol was met."""
    fold, (X, offset) = plan.folds[index], (job.data.X, job.data.offset)
    rows = slice(None) if plan.measure.all_rows else fold.test
    if study.placement.on_host and not plan.measure.all_rows:
        X, offset, rows = X.take_rows(rows), offset[rows], slice(None)
    training = training_job(job, fold, index, study.classes)
    if plan.moments is not None:
        training = training._replace(data=plan.moments.standing_in(training.data, index))
    found = fit(training, study.placement)
    fitted = points_like(found, path, own_lambdas=job.solver.lambda_order == "own")
    met = not job.solver.is_exact or found.converged.all()
    with study.placement.context():
        eta = to_host(fitted.predict(X, kind="link", offset=offset))[:, rows]
        if not plan.relaxes:
            return [eta], met
        refitted = refit(training, fitted)
        free = refitted.predict(X, kind="link", offset=offset)
    met = met and refitted.converged.all()
    return [gamma * eta + (1 - gamma) * free for gamma in plan.gammas], met


def _summarize(scores: Array, sizes: Array, distinct: float) -> tuple[Array, Array]:
    """The weighted mean over folds, and its standard error, which repeats do not shrink."""
    shares = sizes / sizes.sum()
    with device_context():  # a wild fit may score inf
        mean = shares @ scores
        return mean, (shares @ (scores - mean) ** 2 / ((distinct - 1) or np.nan)) ** 0.5


def _errors(mean: Array) -> Array:
    return namespace(mean).where(mean != mean, np.inf, mean)


def _choose(mean: Array, se: Array, path: Path) -> tuple[Array, Array]:
    """The most penalised of the lowest points, and of those within one standard error."""
    xp, errors = namespace(mean), _errors(mean)
    if on_host(errors) and not np.isfinite(errors.min()):
        raise ValueError("The measure is not finite at any point; see what it gives on a fold.")
    by_step = path.internal.by_step
    order = xp.arange(len(errors)) if by_step else xp.argsort(-path.lambdas, stable=True)
    best = order[errors[order].argmin()]
    limit = errors[best] + xp.nan_to_num(se[best])
    return xp.asarray(best), xp.asarray(order[(errors[order] <= limit).argmax()])
