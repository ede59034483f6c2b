"""scikit-learn's scorers `(estimator, X, y) -> score`, given a point of a path as the estimator."""

import importlib.util
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpath._losses.base import Loss
from jaxpath._runtime.backend import Array
from jaxpath._selection.metrics import class_numbers


def find_scorer(measure: Any) -> Callable | None:
    """The scorer that `measure` is or names, if any."""
    if isinstance(measure, str) and importlib.util.find_spec("sklearn"):
        from sklearn.metrics import get_scorer, get_scorer_names

        return get_scorer(measure) if measure in get_scorer_names() else None
    is_metric = _accepts(measure, 2) or _accepts(measure, 2, sample_weight=None)
    return measure if _accepts(measure, 3) and not is_metric else None


def _accepts(function: Any, count: int, **keywords: Any) -> bool:
    try:
        inspect.signature(function).bind(*range(count), **keywords)
    except (TypeError, ValueError):
        return False
    return True


class Predictions:
    """A fitted regressor that knows only its predictions for the held-out rows `X`."""

    def __init__(self, X: Any, eta: Array, loss: Loss) -> None:
        self._X, self._eta, self._loss = X, eta, loss

    def _link(self, X: Any) -> Array:
        if X is not self._X:
            raise ValueError("A scorer given as measure can predict only the X that it is given.")
        return self._eta

    def predict(self, X: Any) -> Array:
        return self._loss.mean_response(self._link(X))

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import Tags, TargetTags

        kind = "classifier" if hasattr(self, "classes_") else "regressor"
        return Tags(estimator_type=kind, target_tags=TargetTags(required=True))


class ClassPredictions(Predictions):
    def __init__(self, X: Any, eta: Array, loss: Loss, classes: Array) -> None:
        super().__init__(X, eta, loss)
        self.classes_ = classes

    def predict(self, X: Any) -> Array:
        return self.classes_[class_numbers(super().predict(X), self._loss.class_boundary)]

    def decision_function(self, X: Any) -> Array:
        eta = self._link(X)
        return eta[:, 1] - eta[:, 0] if eta.shape[1:] == (2,) else eta

    def predict_proba(self, X: Any) -> Array:
        if self._loss.class_boundary == 0:
            raise ValueError(f"The {type(self._loss).__name__} loss gives no probabilities.")
        chances = super().predict(X)
        return chances if chances.ndim == 2 else np.stack([1 - chances, chances], axis=1)
