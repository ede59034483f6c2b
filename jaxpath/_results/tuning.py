"""What `tune` finds."""

from typing import Any

import equinox as eqx
import numpy as np

from jaxpath._files.format import save
from jaxpath._input.keywords import explains_keywords
from jaxpath._penalties.base import Penalty
from jaxpath._results import charts, tables
from jaxpath._results.path import Path
from jaxpath._runtime.backend import Array


class Tuning(eqx.Module):
    """The best values that were met, and the fit to all rows with them.

    Attributes:
        lam: lambda.
        penalty: with its learnt `l1_ratio` and `factors`.
        path: of one point.
        history: the held-out deviance at the start and after each step. The optimiser has seen
            those rows, so it flatters the fit.
        step: the position in `history` of the values kept.

    Example:
        ```python
        predictions = jp.tune(X, y, lam=0.1, steps=2, folds=2).predict(X)
        ```
    """

    lam: Array
    penalty: Penalty
    path: Path
    history: Array
    step: Array

    @property
    def coef(self) -> Array:
        return self.path.coef[0]

    @property
    def intercept(self) -> Array:
        return self.path.intercept[0]

    @explains_keywords
    def predict(self, X: Any, kind: Any = "response", offset: Any = None) -> Array:
        """As `Path.predict`, at `lam`."""
        return self.path.predict(X, kind=kind, offset=offset)[0]

    def to_frame(self, *, library: str | None = None) -> Any:
        """The chosen model, as `Path.summary` gives it."""
        return self.path.summary(library=library)

    def plot(self, ax: Any = None) -> Any:
        """Draw `history` with the step that was kept, and return the Axes."""
        return charts.plot_history(np.asarray(self.history), int(self.step), ax)

    def save(self, file: Any) -> None:
        """Write it to a file name or a binary file, for `jaxpath.load`."""
        save(self, file)

    def __repr__(self) -> str:
        title = (
            f"Tuning of {type(self.penalty).__name__}: lambda = {float(self.lam):.4g}, and a "
            f"held-out deviance of {self.history[int(self.step)]:.4g} after {int(self.step)} steps"
        )
        return tables.excerpt(title, tables.model_columns(self.path), self.path)
