"""What cross-validation finds."""

from typing import Any, Literal

import equinox as eqx
import numpy as np

from jaxpath._files.format import save
from jaxpath._input.keywords import explains_keywords
from jaxpath._penalties.base import Penalty
from jaxpath._results.charts import plot_cross_validation
from jaxpath._results.path import Path
from jaxpath._results.tables import modelled
from jaxpath._runtime.backend import Array, is_traced


class Curve(eqx.Module):
    """The held-out measure along the path of one candidate: a penalty, and a `gamma` if relaxed."""

    penalty: Penalty
    gamma: Array | None
    lambdas: Array
    mean: Array
    se: Array


class CrossValidation(eqx.Module):
    """The best candidate's curve and its path on all rows. K is the number of points.

    Attributes:
        lambdas: (K,) those of `path`.
        mean: (K,) the folds' scores, averaged by the weight of their held-out rows.
        se: (K,) the standard error of `mean`.
        scores: (folds, K) the measure on each fold.
        index_min: the point with the best `mean`.
        index_1se: the most penalised point within one standard error of the best.
        path: fitted to all rows with `penalty`, and relaxed by `gamma`.
        penalty: the best of those given.
        gamma: the best share of the penalised fit in a relaxed one; None without `relax`.
        candidates: the curve of every penalty and gamma, the best among them.
        measure: its name.
        maximize: whether larger scores are better, as for "auc", "concordance" and scorers.
        predictions: with `keep=True`, (K, n, ...) each row's response from the fit that held it
            out. It is NaN for a row that none did, and the mean if several did.

    Example:
        ```python
        found = jp.cross_validate(X, y, folds=3, n_lambdas=20)
        print(found.lambda_1se, found.summary("lambda_1se"))
        ```
    """

    lambdas: Array
    mean: Array
    se: Array
    scores: Array
    index_min: Array
    index_1se: Array
    path: Path
    penalty: Penalty
    gamma: Array | None
    candidates: tuple[Curve, ...]
    measure: str = eqx.field(static=True)
    maximize: bool = eqx.field(static=True)
    predictions: Array | None = None

    @property
    def feature_names(self) -> tuple[str, ...] | None:
        return self.path.feature_names

    @property
    def classes(self) -> Array | None:
        return self.path.classes

    @property
    def lambda_min(self) -> Array:
        return self.lambdas[self.index_min]

    @property
    def lambda_1se(self) -> Array:
        return self.lambdas[self.index_1se]

    @explains_keywords
    def best(self, at: Any = "lambda_min") -> Path:
        """The path of one point, at "lambda_min" or "lambda_1se"; or `path.at(at)` for numbers."""
        if not isinstance(at, str):
            return self.path.at(at)
        if at not in ("lambda_min", "lambda_1se"):
            raise ValueError(f"at must be 'lambda_min', 'lambda_1se' or a lambda, not {at!r}.")
        # By position, since a path of steps may meet one lambda many times.
        return self.path[self.index_min if at == "lambda_min" else self.index_1se]

    @property
    def coef(self) -> Array:
        """At `lambda_min`."""
        return self.best().coef[0]

    @property
    def intercept(self) -> Array:
        """At `lambda_min`."""
        return self.best().intercept[0]

    @explains_keywords
    def predict(
        self,
        X: Any,
        at: Any = "lambda_min",
        kind: Literal["response", "link", "class"] = "response",
        offset: Any = None,
    ) -> Array:
        """As `Path.predict`, where `at` may also be "lambda_min" or "lambda_1se"."""
        if isinstance(at, str):
            return self.best(at).predict(X, kind=kind, offset=offset)[0]
        return self.path.predict(X, at, kind, offset)

    @explains_keywords
    def survival(
        self, X: Any, times: Any, at: Any = "lambda_min", strata: Any = None, offset: Any = None
    ) -> Array:
        """As `Path.survival`, where `at` may also be "lambda_min" or "lambda_1se"."""
        if isinstance(at, str):
            return self.best(at).survival(X, times, strata=strata, offset=offset)[0]
        return self.path.survival(X, times, at, strata, offset)

    @explains_keywords
    def summary(self, at: Any = "lambda_min", *, library: str | None = None) -> Any:
        """As `Path.summary`, where `at` may also be "lambda_min" or "lambda_1se"."""
        return self.best(at).summary(library=library)

    def plot(self, ax: Any = None) -> Any:
        """`mean` and `se` against lambda, with both choices marked. It needs matplotlib."""
        return plot_cross_validation(self, ax)

    def save(self, file: Any) -> None:
        """For `jaxpath.load`."""
        save(self, file)

    def to_frame(self, *, coef: bool = False, library: str | None = None) -> Any:
        """`Path.to_frame`, with `mean` and `se` after lambda."""
        import narwhals as nw

        frame = nw.from_native(self.path.to_frame(coef=coef, library=library), eager_only=True)
        scores = {"mean": self.mean, "se": self.se}
        frame = frame.rename({name: f"{name}_" for name in scores if name in frame.columns})
        added = [
            nw.new_series(name, np.asarray(values), backend=frame.implementation)
            for name, values in scores.items()
        ]
        return frame.with_columns(added).select("lambda", *scores, *frame.columns[1:]).to_native()

    def __repr__(self) -> str:
        if is_traced(self):
            return f"CrossValidation(points={self.mean.shape})"
        relaxed = "" if self.gamma is None else f", gamma = {float(self.gamma):g}"
        title = (
            f"CrossValidation of {type(self.penalty).__name__}{relaxed} by {self.measure}, "
            f"in {len(self.scores)} folds"
        )
        lines = [title, f"{'':10}{'point':>7}{'lambda':>11}{'mean':>11}{'se':>11}{'df':>11}"]
        for name, index in (("lambda_min", self.index_min), ("lambda_1se", self.index_1se)):
            columns = self.lambdas, self.mean, self.se, self.path.df
            cells = (f"{np.asarray(values)[int(index)]:11.4g}" for values in columns)
            lines.append(f"{name}{int(index):7}{''.join(cells)}")
        direction = ["Larger is better."] if self.maximize else []
        return "\n".join([*lines, *direction, *modelled(self.path)])
