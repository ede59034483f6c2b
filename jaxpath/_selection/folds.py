"""Which rows each fold fits, and which it holds out."""

import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxpath._fit.pipeline import Job
from jaxpath._input.arrays import read_labels
from jaxpath._input.frames import check_indexes
from jaxpath._runtime.backend import Array, is_traced
from jaxpath._runtime.devices import to_host


class Fold(NamedTuple):
    train: Array  # positions of rows; one that is repeated counts twice
    test: Array

    def training_weights(self, weights: Array) -> Array:
        return weights * np.bincount(self.train, minlength=len(weights))


def kinds_of_rows(job: Job) -> Array:
    """A number for each row that resampling should keep in balance: its class, or its event."""
    if is_traced(job.data.y):
        return np.zeros(len(job.data.y), int)
    y = np.asarray(job.data.y)
    if job.loss.takes_events:
        return y[:, -1].astype(int)
    if not job.loss.takes_labels:
        return np.zeros(len(y), int)
    return y.argmax(axis=1) if y.ndim == 2 else (y > 0.5).astype(int)


def read_seed(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"seed must be a whole number that is not negative, or a NumPy Generator, not {seed!r}."
        ) from error


def check_fold_indexes(folds: Any, **rows: Any) -> None:
    """Labels of folds, and masks in pairs, meet the rows by position like everything else."""
    check_indexes(**rows, folds=None if isinstance(folds, list | tuple) else folds)
    for pair in folds if isinstance(folds, list | tuple) else ():
        for part in pair if isinstance(pair, list | tuple) else ():
            if not is_traced(part) and np.asarray(part).dtype == bool:
                check_indexes(**rows, folds=part)


def distinct_folds(folds: list[Fold]) -> float:
    """How many folds of this size it takes to hold out the same rows once each."""
    held = np.concatenate([np.flatnonzero(np.bincount(fold.test)) for fold in folds])
    return len(folds) * int(np.count_nonzero(np.bincount(held))) / len(held)


def read_folds(folds: Any, groups: Any, seed: Any, job: Job) -> list[Fold]:
    """Held-out rows all have positive weight, as far as is known."""
    if is_traced((folds, groups, seed)):
        raise TypeError("folds, groups and seed must be known before tracing: keep them in NumPy.")
    weights, kinds = job.data.weights, kinds_of_rows(job)
    weights = np.ones(len(kinds)) if is_traced(weights) else np.asarray(weights)
    n, rng, folds = len(weights), read_seed(seed), to_host(folds)
    if isinstance(folds, numbers.Integral) and not isinstance(folds, bool):
        groups = None if groups is None else _read_row_labels(groups, "groups", n)
        pairs = _leave_out(_deal(int(folds), kinds, groups, weights > 0, rng))
    elif hasattr(folds, "split") and not isinstance(folds, str):
        labelled = job.loss.takes_labels or job.loss.takes_events
        target = kinds if labelled or is_traced(job.data.y) else np.asarray(job.data.y)
        pairs = list(folds.split(np.zeros((n, 1)), target, groups))
    elif groups is not None:
        raise ValueError("groups needs folds to be a count or a splitter.")
    elif isinstance(folds, str) or not isinstance(folds, Iterable):
        raise TypeError(
            "folds must be a count, a label for each row, a splitter, (train, test) pairs or "
            f"'alo', not {folds!r}."
        )
    else:
        pairs = list(folds)
        if pairs and not isinstance(pairs[0], tuple | list):
            pairs = _leave_out(_read_row_labels(np.asarray(pairs), "folds", n))
    if not pairs:
        raise ValueError("folds is empty.")
    return [_read_pair(pair, index, weights) for index, pair in enumerate(pairs)]


def _read_row_labels(value: Any, name: str, n: int) -> Array:
    index = read_labels(value, name, "row")[1]
    if len(index) != n:
        raise ValueError(
            f"{name} must have a label for each of the {n} rows of X, but has {len(index)}."
        )
    return index


def _deal(count: int, kinds: Array, groups: Array, live: Array, rng: np.random.Generator) -> Array:
    """A fold for each row, at random and in balance."""
    rows, labels = rng.permutation(np.flatnonzero(live)), np.zeros(len(live), int)
    sizes = None if groups is None else np.bincount(groups, live)
    most, unit = (len(rows), "rows") if sizes is None else (np.count_nonzero(sizes), "groups")
    if not 2 <= count <= most:
        raise ValueError(
            f"folds must be from 2 to the number of {unit} with weight, {most}, not {count}."
        )
    if sizes is None:
        labels[rows[np.argsort(kinds[rows], kind="stable")]] = np.arange(len(rows)) % count
        return labels
    order, loads, homes = rng.permutation(len(sizes)), np.zeros(count), np.zeros(len(sizes), int)
    for group in order[np.argsort(-sizes[order], kind="stable")]:
        homes[group] = loads.argmin()
        loads[homes[group]] += sizes[group]
    return homes[groups]


def _leave_out(labels: Array) -> list[Any]:
    return [(labels != label, labels == label) for label in range(labels.max() + 1)]


def _read_pair(pair: Any, index: int, weights: Array) -> Fold:
    n = len(weights)
    if len(pair) != 2:
        raise ValueError(f"Fold {index} must be a pair (train, test), but has {len(pair)} parts.")
    parts = []
    for rows, use in zip(map(np.asarray, pair), ("fit", "hold out"), strict=True):
        if rows.dtype == bool and rows.shape == (n,):
            rows = np.flatnonzero(rows)
        positions = rows.ndim == 1 and (rows.dtype.kind in "iu" or rows.size == 0)
        if not positions or ((rows < 0) | (rows >= n)).any():
            raise ValueError(
                f"Fold {index} must give its rows as positions from 0 to {n - 1}, or as a mask."
            )
        rows = rows.astype(np.intp)
        parts.append(rows[weights[rows] > 0])
        if not len(parts[-1]):
            raise ValueError(f"Fold {index} has no row with positive weight to {use}.")
    if len(shared := parts[1][np.isin(parts[1], parts[0], kind="table")]):
        raise ValueError(f"Fold {index} both fits and holds out row {shared.min()}.")
    return Fold(*parts)


def training_job(job: Job, fold: Fold, index: int, classes: Array | None) -> Job:
    """The job with zero weight on all but the fold's training rows, which must still suit it."""
    y, weights = np.asarray(job.data.y), fold.training_weights(np.asarray(job.data.weights))
    for bad, problem in job.loss.find_faults(y, weights, job.settings.intercept):
        if not np.any(bad):
            continue
        if classes is not None:
            totals = weights @ (y if y.ndim == 2 else np.stack([1 - y, y], axis=1))
            problem = f"there is no row of class {np.asarray(classes)[totals.argmin()].item()!r}"
        raise ValueError(
            f"Among the rows that fold {index} fits, {problem}. Use other folds, or merge or drop "
            "what is so rare."
        )
    return reweighted(job, weights)


def reweighted(job: Job, weights: Array) -> Job:
    """For a fit that only has to predict."""
    weights = weights.astype(job.data.weights.dtype)
    loss = job.loss.for_data(job.data.y, weights)[0]
    return job._replace(data=job.data._replace(weights=weights), loss=loss, with_df=False)
