"""A user's metric `(y, prediction) -> number`: what it takes, and which way is better.

Nothing marks a function as an error or a score, so it is tried on a nearly perfect prediction, and
on the same numbers dealt to the wrong rows.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpath._losses.base import Loss
from jaxpath._runtime.backend import Array

_SHRINK = 0.1  # keeps the trial prediction off 0 and 1, where metrics take logarithms
_ROUNDING = 1e-5  # a metric may sum in single precision


def class_numbers(values: Array, boundary: float) -> Array:
    """The likeliest class of each row of responses, or of the encoded y."""
    return values.argmax(axis=1) if values.ndim == 2 else (values > boundary).astype(int)


def fit_metric(
    metric: Callable, loss: Loss, y: Array, perfect: Array, weighted: bool
) -> tuple[Callable, bool]:
    """`metric` as a function of y and responses, and whether its larger values are better."""

    def of_classes(y: Array, response: Array, **extra: Any) -> Any:
        return metric(class_numbers(y, 0.5), class_numbers(response, loss.class_boundary), **extra)

    order = np.lexsort(perfect.reshape(len(y), -1).T)
    y, perfect = y[order], perfect[order]
    # Off the mean, or a measure of bias would compare nothing but rounding.
    centre = np.average(perfect, axis=0, weights=1 + np.arange(len(y)))
    near = perfect + _SHRINK * (centre - perfect)
    # A third of the way round, since reversed rows would still correlate perfectly.
    trials = near, np.roll(near, max(len(y) // 3, 1), axis=0)
    extra = {"sample_weight": np.ones(len(y))} if weighted else {}
    for form in (metric, of_classes) if loss.takes_labels else (metric,):
        # A metric that is broken raises again on the first fold.
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            right, wrong = (float(form(y.copy(), trial.copy(), **extra)) for trial in trials)
            return form, right - wrong > _ROUNDING * min(abs(right), abs(wrong))
    return metric, False
