"""Paths of resampled rows: the bootstrap, and stability selection."""

import math
from typing import Any

import numpy as np

from jaxpath._fit.batch import Execution, fit_members
from jaxpath._fit.fit_path import default_options, read_call
from jaxpath._fit.launch import Call, Prepared, with_labels
from jaxpath._fit.members import Batch
from jaxpath._input.keywords import explains_keywords, refuse_unknown
from jaxpath._problem.coefficients import Coefficients
from jaxpath._results.path import Path
from jaxpath._results.resampled import Bootstrap, Stability, sound_values
from jaxpath._runtime.backend import Array
from jaxpath._selection.folds import kinds_of_rows, read_seed
from jaxpath._selection.study import fit, fit_and_warn, prepare_known
from jaxpath._solvers.base import check_count


@explains_keywords
def bootstrap(
    X: Any, y: Any, *, n_resamples: int = 200, seed: Any = 0, **options: Any
) -> Bootstrap:
    """Refit the path to rows drawn with replacement, within each class or kind of event.

    A resample multiplies the weights by its counts, so X is never copied. `options` are those of
    `fit_path`, and the `compiled`, `chunk_size`, `threads` and `progress` of `fit_batch`.

    Returns:
        A `Bootstrap`.

    Example:
        ```python
        found = jp.bootstrap(X, y, n_resamples=10, n_lambdas=5)
        ```
    """
    _check_resamples(n_resamples)
    how, rng = _take_execution(options), read_seed(seed)
    call = read_call(X, y, **options)
    study = prepare_known(call, "bootstrap")
    counts = np.zeros((n_resamples, call.data.X.shape[0]))
    for rows in _strata(study):
        counts[:, rows] = rng.multinomial(len(rows), np.full(len(rows), 1 / len(rows)), n_resamples)
    return Bootstrap(*_fit_resamples(call, study, counts, how, "bootstrap"))


@explains_keywords
def stability_selection(
    X: Any, y: Any, *, n_resamples: int = 100, seed: Any = 0, **options: Any
) -> Stability:
    """Refit the path to random halves of the rows, in complementary pairs that keep classes even.

    Unless `lambdas`, `lambda_min_ratio` or `max_active` is given, the path ends before the fit to
    all rows has more than sqrt(p / 2) features, rounded up. `options` are as for `bootstrap`.

    Returns:
        A `Stability`.

    Example:
        ```python
        found = jp.stability_selection(X, y, n_resamples=10)
        ```
    """
    _check_resamples(n_resamples)
    how, rng = _take_execution(options), read_seed(seed)
    call = read_call(X, y, **options)
    study = prepare_known(call, "stability_selection")
    (n, p), settings = call.data.X.shape, call.settings
    m = study.job.layout.size // p
    grid = settings.lambdas, settings.lambda_min_ratio, settings.max_active, settings.norms
    if all(option is None for option in grid):
        top = study.job.settings._replace(n_lambdas=1)
        free = fit(study.job._replace(settings=top), study.placement).internal.coefficients.values[
            0
        ]
        limit = np.count_nonzero(free) + m * math.ceil((p / 2) ** 0.5)
        call = call._replace(settings=settings._replace(max_active=limit))
        study = prepare_known(call, "stability_selection")
    halves, strata = np.zeros((n_resamples, n)), _strata(study)
    for pair in range(0, n_resamples, 2):
        order = np.concatenate([rng.permutation(rows) for rows in strata])
        for side, half in enumerate(halves[pair : pair + 2]):
            half[order[side::2]] = 1
    path, resamples = _fit_resamples(call, study, halves, how, "stability_selection")

    stored = resamples.internal.coefficients
    features, starts = np.unique(stored.restrict(np.arange(p * m)) // m, return_index=True)
    chosen = np.logical_or.reduceat(sound_values(resamples) != 0, starts, axis=2)
    frequency = Coefficients(chosen.mean(axis=0), features, p)
    return Stability(
        lambdas=path.lambdas,
        scores=frequency.with_values(frequency.values.max(axis=0)).dense(),
        mean_selected=chosen.any(axis=1).sum(axis=1).mean(),
        path=path,
        _frequency=frequency,
    )


def _check_resamples(count: int) -> None:
    check_count("n_resamples", count)
    if count < 2:
        raise ValueError("n_resamples must be at least 2.")


def _take_execution(options: dict[str, Any]) -> Execution:
    refuse_unknown(options, [*default_options(), *Execution._fields])
    return Execution._make(options.pop(name, None) for name in Execution._fields)


def _strata(study: Prepared) -> list[Array]:
    kinds, live = kinds_of_rows(study.job), np.asarray(study.job.data.weights) > 0
    return [np.flatnonzero(live & (kinds == kind)) for kind in np.unique(kinds[live])]


def _fit_resamples(
    call: Call, study: Prepared, counts: Array, how: Execution, label: str
) -> tuple[Path, Path]:
    """The path on all rows, and a batch at its lambdas."""
    job, placement, classes = study
    if job.solver.lambda_order == "own":
        raise ValueError(
            f"{label} compares fits at the same lambdas, but {type(job.solver).__name__} chooses "
            "its own; use solver=None."
        )
    path = fit_and_warn(job, placement)
    settings = call.settings._replace(lambda_min_ratio=None, max_active=None)
    if job.settings.norms is None:
        settings = settings._replace(lambdas=path.lambdas)
    else:
        settings = settings._replace(norms=job.settings.norms[: len(path.lambdas)])
    counts *= np.asarray(job.data.weights)
    data = call.data._replace(offset=None if call.data.offset is None else job.data.offset)
    shared = call._replace(data=data, settings=settings, warm_start=None)
    resamples = fit_members(Batch(shared, {"weights": counts}), how, label)
    return with_labels(placement.deliver(path), call, classes), resamples
