"""Folds of least squares on a tall X, which is read once for all of them.

Rows that every fold treats alike form a cell. A fold pools the moments of its cells, and is fitted
on a few rows that have the same.
"""

from typing import NamedTuple

import numpy as np

from jaxpath._design.dense import Dense
from jaxpath._design.moments import Moments
from jaxpath._fit.data import Data
from jaxpath._fit.launch import Prepared
from jaxpath._runtime.compiling import host_context
from jaxpath._selection.folds import Fold

_LEAST_ENTRIES = 1 << 17  # of X; a smaller fit spends little of its time on reading it
_LEAST_FOLDS = 3  # since the moments cost as much as one fold


class FoldMoments(NamedTuple):
    cells: Moments  # along a leading axis
    weights: np.ndarray  # (folds, cells)

    @staticmethod
    def of(study: Prepared, folds: list[Fold]) -> "FoldMoments | None":
        """None if they do not apply, would save little, or would take over half of X's memory."""
        if not (study.placement.runs_on_host and study.job.loss.is_squared_error):
            return None
        data = study.job.data
        (n, p), y = data.X.shape, (data.y - data.offset).reshape(len(data.y), -1)
        if data.X.size < _LEAST_ENTRIES or len(folds) < _LEAST_FOLDS:
            return None
        cells = _cells(folds, data.weights > 0, data.X.size // 2 // (p + y.shape[1]) ** 2)
        if cells is None:
            return None
        weights, each, totals = data.weights / data.weights.max(), [], []
        with host_context():
            for rows in cells:
                totals.append(weights[rows].sum())
                each.append(Moments.of(data.X.take_rows(rows), y[rows], weights[rows] / totals[-1]))
        first = [rows[0] for rows in cells]
        counts = np.array([np.bincount(fold.train, minlength=n)[first] for fold in folds])
        return FoldMoments(Moments._make(map(np.stack, zip(*each, strict=True))), counts * totals)

    def standing_in(self, training: Data, index: int) -> Data:
        """For the data of that fold, or failing that, those data."""
        weights, p = self.weights[index], training.X.shape[1]
        with host_context():
            rows = self.cells.pooled(weights / weights.sum()).rows()
        if rows is None:
            return training
        y = rows[:, p:].reshape(len(rows), *training.y.shape[1:])
        X = Dense(np.ascontiguousarray(rows[:, :p]))
        return training._replace(X=X, y=y, weights=np.ones(len(y)), offset=np.zeros_like(y))


def _cells(folds: list[Fold], live: np.ndarray, most: int) -> list[np.ndarray] | None:
    """The `live` rows of each, unless there are more than `most`."""
    rows = np.flatnonzero(live)
    labels = np.zeros_like(rows)
    for fold in folds:
        counts = np.bincount(fold.train, minlength=len(live))[rows]
        labels = labels * (counts.max() + 1) + counts
        labels = np.cumsum(np.bincount(labels) > 0)[labels] - 1
        if labels.max() >= min(most, 2 * len(folds)):
            return None
    return [rows[labels == label] for label in range(labels.max() + 1)]
