"""What `SelectFromModel` and its kin see of an estimator.

They offer no hook: they take `coef_` to have an entry for each column of X, and keep the non-zeros
only if `penalty == "l1"`. Those two attributes mean something else to everyone else, so they answer
differently to `sklearn.feature_selection` alone.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpath._fit.fit_path import LASSO
from jaxpath._fit.model import read_penalty

_THRESHOLD = 1e-5  # below which SelectFromModel takes a coefficient of an l1 model for zero


class SelectorView:
    """An ordinary attribute, except that selectors get `view(estimator)` once it is fitted."""

    def __init__(self, view: Callable[[Any], Any]) -> None:
        self._view = view

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, estimator: Any, value: Any) -> None:
        vars(estimator)[self._name] = value

    def __get__(self, estimator: Any, owner: type | None = None) -> Any:
        if estimator is None:
            return self
        if self._name not in vars(estimator):
            raise AttributeError(f"{type(estimator).__name__} has no {self._name} before fit.")
        reader = sys._getframe(1).f_globals.get("__name__", "")
        if reader.startswith("sklearn.feature_selection.") and "coef_" in vars(estimator):
            return self._view(estimator)
        return vars(estimator)[self._name]


def penalty_kind(estimator: Any) -> str:
    penalty = getattr(estimator, "penalty_", estimator.penalty)
    return "l1" if not read_penalty(LASSO if penalty is None else penalty).smooth else "l2"


def column_sizes(estimator: Any) -> np.ndarray:
    """The size of each column's coefficient, summed over the levels of a category."""
    sizes, schema = abs(estimator.coef_), estimator.path_.internal.schema
    if schema is not None:
        starts = np.unique(schema.owners, return_index=True)[1]
        sizes = np.add.reduceat(sizes, starts, axis=-1)
    if penalty_kind(estimator) != "l1":
        return sizes
    # A column in large units has a small coefficient. It is lifted, and keeps its rank.
    return np.where((sizes > 0) & (sizes < _THRESHOLD), _THRESHOLD * (1 + sizes), sizes)
