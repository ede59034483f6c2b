"""Scores of predictions on held-out rows. Each takes (K, rows, ...) linear predictors."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpath._design.design import Matrix
from jaxpath._fit.launch import Prepared
from jaxpath._fit.pipeline import Job
from jaxpath._losses.base import Loss
from jaxpath._runtime.backend import WINDOW, Array, is_traced, namespace, on_host
from jaxpath._runtime.chunks import in_chunks
from jaxpath._runtime.compiling import kernel
from jaxpath._runtime.devices import to_host
from jaxpath._selection.folds import Fold
from jaxpath._selection.metrics import class_numbers, fit_metric
from jaxpath._selection.ranking import area_under_curve, comparable_pairs, concordant_pairs
from jaxpath._selection.scorers import ClassPredictions, Predictions, find_scorer


class HeldOut(NamedTuple):
    loss: Loss
    X: Matrix
    y: Array  # of all rows
    all_weights: Array
    fold: Fold
    number: int  # of the fold
    size: float  # from `fold_sizes`
    longest: int  # the most rows that any fold holds out
    by_row: bool = False  # whether each row gets a score of its own

    @property
    def target(self) -> Array:
        return self.y[self.fold.test]

    @property
    def weights(self) -> Array:
        return self.all_weights[self.fold.test]

    def average(self, errors: Array) -> Array:
        """Over the rows, after summing over any responses."""
        errors = errors.reshape(*errors.shape[:2], -1).sum(axis=2)
        return errors.T if self.by_row else errors @ self.weights / self.weights.sum()

    def undefined(self, name: str, reason: str) -> ValueError:
        return ValueError(
            f"The {name} of fold {self.number} is undefined, since {reason}. Use fewer folds, or "
            "another measure."
        )


class Measure(NamedTuple):
    name: str
    score: Callable[[HeldOut, Array], Array]
    maximize: bool = False
    all_rows: bool = False  # whether it wants predictions for the training rows too
    averages: bool = False  # whether it is a mean over rows


def read_measure(measure: Any, study: Prepared, folds: list[Fold], weighted: bool) -> Measure:
    job = study.job
    choices = [
        Measure(name, score, averages=True)
        for name, score in (("deviance", _deviance), ("mse", _mse), ("mae", _mae))
    ]
    if job.loss.hessian_coupling == "rows":
        choices = [Measure("deviance", _added_deviance, all_rows=True)]
    if job.loss.takes_events:
        choices.append(Measure("concordance", _concordance, maximize=True))
    elif job.loss.takes_labels:
        choices.append(Measure("misclassification", _misclassification, averages=True))
        if job.data.y.ndim == 1:
            choices.append(Measure("auc", _auc, maximize=True))
    if is_traced(job):  # the others rank the rows, on the host
        choices = [choice for choice in choices if not choice.maximize]
    for choice in choices:
        if isinstance(measure, str) and choice.name == measure:
            return choice
    if is_traced(job):
        names = ", ".join(repr(choice.name) for choice in choices)
        raise ValueError(f"Under jit, vmap or grad, measure must be {names}, not {measure!r}.")
    if (scorer := find_scorer(measure)) is not None:
        # Proportions have no labels to compare, so they are scored as a regression.
        labelled = study.classes is not None and np.isin(job.data.y, (0, 1)).all()
        classes = np.asarray(study.classes) if labelled else None
        score = functools.partial(_by_scorer, scorer, classes, weighted)
        return Measure(getattr(measure, "__name__", str(measure)), score, maximize=True)
    if callable(measure):
        name = getattr(measure, "__name__", type(measure).__name__)
        y = _sample_of_y(job, folds)
        metric, maximize = fit_metric(measure, job.loss, y, _perfect(job.loss, y), weighted)
        return Measure(name, functools.partial(_by_metric, metric, weighted), maximize)
    raise ValueError(
        f"For the {type(job.loss).__name__} loss, measure must be "
        f"{', '.join(repr(choice.name) for choice in choices)}, a function, or a scikit-learn "
        f"scorer or its name, not {measure!r}."
    )


def _sample_of_y(job: Job, folds: list[Fold]) -> Array:
    """That of a fold, as a metric expects; or of all rows, if it varies within no fold."""
    y, weights = jax.device_get((job.data.y, job.data.weights))
    held = (y[fold.test] for fold in folds)
    return next((part for part in held if (part != part[0]).any()), y[weights > 0])


def _perfect(loss: Loss, y: Array) -> Array:
    """The response of a perfect fit. For Cox's model, a risk that falls with the time."""
    if loss.takes_events:
        return np.exp(-np.unique(y[:, -2], return_inverse=True)[1] / len(y))
    return 2 * y - 1 if loss.takes_labels and loss.class_boundary == 0 else y


def fold_sizes(job: Job, folds: list[Fold], *, deviance: bool) -> Array:
    """What each fold counts for: the weight of its rows, or for Cox's deviance, of its events.

    If some fold holds out no event, the events are shared out by the weight of the rows.
    """
    y, weights = to_host((job.data.y, job.data.weights))
    xp = namespace(y, weights)
    sizes = xp.stack([weights[fold.test].sum() for fold in folds])
    if not (deviance and job.loss.takes_events):
        return sizes
    events = xp.stack([weights[fold.test] @ y[fold.test, -1] for fold in folds])
    if on_host(events) and not events.any():
        raise ValueError("No fold holds out an event, so there is nothing to score.")
    return xp.where(events.all(), events, sizes * events.sum() / sizes.sum())


def mean_deviance(loss: Loss, y: Array, eta: Array, weights: Array) -> Array:
    """At one point, inside a kernel. Where no fit is perfect, it is twice the loss."""
    weights = weights / weights.sum()
    perfect = loss.saturated_total(y, weights)
    return 2 * (loss.weighted_total(y, eta, weights) - jnp.where(jnp.isfinite(perfect), perfect, 0))


@kernel
def _mean_deviances(loss: Loss, y: Array, eta: Array, weights: Array) -> Array:
    return jax.vmap(lambda eta: mean_deviance(loss, y, eta, weights))(eta)


def _summed_deviance(loss: Loss, y: Array, eta: Array, weights: Array) -> Array:
    loss = loss.for_data(y, weights)[0]
    means = in_chunks(lambda eta: _mean_deviances(loss, y, eta, weights), eta, WINDOW)
    return weights.sum() * means


@kernel
def _row_deviances(loss: Loss, y: Array, eta: Array) -> Array:
    def alone(y: Array, eta: Array) -> Array:
        return _mean_deviances(loss, y[None], eta[:, None], jnp.ones(1, eta.dtype))

    return jax.vmap(alone, (0, 1), 1)(y, eta)


def _deviance(held: HeldOut, eta: Array) -> Array:
    if held.by_row:
        return held.average(
            in_chunks(functools.partial(_row_deviances, held.loss, held.target), eta, WINDOW)
        )
    # Padded with rows of no weight, so that folds of all sizes share one kernel.
    places, count = np.arange(held.longest), len(held.fold.test)
    rows = np.minimum(places, count - 1)
    weights = held.weights[rows] * (places < count)
    eta = eta if count == held.longest else eta[:, rows]
    return _summed_deviance(held.loss, held.target[rows], eta, weights) / weights.sum()


def _added_deviance(held: HeldOut, eta: Array) -> Array:
    """What the held-out rows add to that of the training rows, whose risk sets they share."""
    train = held.fold.training_weights(held.all_weights)
    both = train + held.all_weights * np.bincount(held.fold.test, minlength=len(train))
    with_them, without = (_summed_deviance(held.loss, held.y, eta, w) for w in (both, train))
    return (with_them - without) / held.size


def _errors(held: HeldOut, eta: Array) -> Array:
    return held.loss.mean_response(eta) - _perfect(held.loss, held.target)


def _mse(held: HeldOut, eta: Array) -> Array:
    return held.average(_errors(held, eta) ** 2)


def _mae(held: HeldOut, eta: Array) -> Array:
    return held.average(abs(_errors(held, eta)))


def _misclassification(held: HeldOut, eta: Array) -> Array:
    xp, y, response = namespace(eta), held.target, held.loss.mean_response(eta)
    if y.ndim == 2:
        return held.average(1 - xp.asarray(y)[np.arange(len(y)), response.argmax(axis=2)])
    return held.average(xp.where(response > held.loss.class_boundary, 1 - y, y))


def _auc(held: HeldOut, eta: Array) -> Array:
    positive, negative = held.weights * held.target, held.weights * (1 - held.target)
    if not (positive.any() and negative.any()):
        raise held.undefined("AUC", "it holds out only one class")
    return np.array([area_under_curve(scores, positive, negative) for scores in eta])


def _concordance(held: HeldOut, eta: Array) -> Array:
    strata = getattr(held.loss, "strata", None)
    strata = np.zeros(eta.shape[1]) if strata is None else strata[held.fold.test]
    right, pairs = np.zeros(len(eta)), 0.0
    for stratum in np.unique(strata):
        rows = strata == stratum
        y, weights = held.target[rows], held.weights[rows]
        right += concordant_pairs(eta[:, rows], y, weights)
        pairs += comparable_pairs(y, weights)
    if pairs == 0:
        raise held.undefined("concordance", "none of its held-out rows outlives an event")
    return right / pairs


def _by_metric(metric: Callable, weighted: bool, held: HeldOut, eta: Array) -> Array:
    extra = {"sample_weight": held.weights} if weighted else {}
    return _one_each([metric(held.target, row, **extra) for row in held.loss.mean_response(eta)])


def _by_scorer(
    scorer: Callable, classes: Array | None, weighted: bool, held: HeldOut, eta: Array
) -> Array:
    X = to_host(held.X).take_rows(held.fold.test).native
    y, points = held.target, [Predictions(X, row, held.loss) for row in eta]
    if classes is not None:
        y = classes[class_numbers(y, 0.5)]
        points = [ClassPredictions(X, row, held.loss, classes) for row in eta]
    extra = {"sample_weight": held.weights} if weighted else {}
    return _one_each([scorer(point, X, y, **extra) for point in points])


def _one_each(scores: list[Any]) -> Array:
    if shape := np.shape(scores[0]):
        raise ValueError(f"measure must return one number, but returns shape {shape}.")
    return np.array(scores, float)
