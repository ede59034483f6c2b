"""What the bootstrap and stability selection find."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxpath._files.format import save
from jaxpath._problem.coefficients import Coefficients
from jaxpath._results import plots, tables
from jaxpath._results.path import Path
from jaxpath._runtime.backend import Array


class Bootstrap(eqx.Module):
    """Summaries have the shape of `path.coef`, and leave out resamples that could not be fitted.

    Attributes:
        path: fitted to all rows.
        resamples: a batch of paths at the same lambdas.

    Example:
        ```python
        low, high = jp.bootstrap(X, y, n_resamples=10, n_lambdas=5).interval(0.9)
        ```
    """

    path: Path
    resamples: Path

    @property
    def se(self) -> Array:
        """The standard deviation of each coefficient."""
        return self._like_coef(sound_values(self.resamples).std(axis=0, ddof=1))

    @property
    def frequency(self) -> Array:
        """The share of resamples in which each coefficient is not zero."""
        return self._like_coef((sound_values(self.resamples) != 0).mean(axis=0))

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Percentile bounds. They show how the penalised fit varies, and do not undo its bias."""
        low, high = self._bounds(level)
        return self._like_coef(low), self._like_coef(high)

    def to_frame(self, *, level: float = 0.95, library: str | None = None) -> Any:
        """A table with a row for each lambda and each coefficient that any resample uses."""
        points = [self._columns(point, level) for point in range(len(self.path.lambdas))]
        lambdas = np.repeat(np.asarray(self.path.lambdas), len(points[0]["coef"]))
        columns = {name: np.concatenate([point[name] for point in points]) for name in points[0]}
        return tables.as_frame({"lambda": lambdas} | columns, library)

    def plot(self, ax: Any = None, *, level: float = 0.95) -> Any:
        """Draw the largest coefficients with their percentile bands, and return the Axes."""
        low, high = self._bounds(level)
        return plots.plot_bands(self.path, self._positions, low, high, ax)

    def save(self, file: Any) -> None:
        """Write it to a file name or a binary file, for `jaxpath.load`."""
        save(self, file)

    def __repr__(self) -> str:
        middle, count = len(self.path.lambdas) // 2, len(sound_values(self.resamples))
        title = (
            f"Bootstrap of {count} resamples at {len(self.path.lambdas)} lambdas. "
            f"At lambda = {self.path.lambdas[middle]:.4g}, with 95% bounds:"
        )
        columns = tables.sorted_by(self._columns(middle, 0.95), "frequency", -1)
        return tables.excerpt(title, columns, self.path)

    @property
    def _positions(self) -> np.ndarray:
        stored = self.resamples.internal.coefficients
        return np.asarray(stored.restrict(np.arange(stored.width)))

    def _bounds(self, level: float, points: Any = slice(None)) -> Array:
        shares = [(1 - tables.read_level(level)) / 2, (1 + level) / 2]
        return np.quantile(sound_values(self.resamples, points), shares, axis=0)

    def _columns(self, point: int, level: float) -> dict[str, Array]:
        values, (low, high) = sound_values(self.resamples, point), self._bounds(level, point)
        return {
            "feature": np.array(tables.coefficient_names(self.path, self._positions)),
            "coef": np.asarray(self.path[point].internal.coefficients.dense())[0, self._positions],
            **{"se": values.std(axis=0, ddof=1), "low": low, "high": high},
            "frequency": (values != 0).mean(axis=0),
        }

    def _like_coef(self, values: Array) -> Array:
        stored = self.resamples.internal.coefficients.with_values(values)
        return self.path.internal.layout.unflatten(stored.dense())


class Stability(eqx.Module):
    """How often each feature is selected on half of the rows.

    Attributes:
        lambdas: (K,) those of `path`.
        scores: (p,) each feature's largest `frequency` along the path.
        mean_selected: how many features a half selects anywhere on its path, on average.
        path: fitted to all rows.

    Example:
        ```python
        columns = jp.stability_selection(X, y, n_resamples=10).selected(0.75)
        ```
    """

    lambdas: Array
    scores: Array
    mean_selected: Array
    path: Path
    _frequency: Coefficients

    @property
    def frequency(self) -> Array:
        """(K, p) the share of halves in which each feature is selected, for any response."""
        return self._frequency.dense()

    def selected(self, threshold: float = 0.75) -> Array:
        """The positions of the features whose score reaches `threshold`."""
        if not 0 < threshold <= 1:
            raise ValueError(f"threshold must be above 0 and at most 1, not {threshold!r}.")
        return np.flatnonzero(self.scores >= threshold)

    def false_positives(self, threshold: float = 0.75) -> float:
        """A bound on how many of `selected` are expected to be noise.

        It assumes that noise features are exchangeable, and selected no more than by chance.
        """
        if not 0.5 < threshold <= 1:
            raise ValueError(f"threshold must be above 0.5 and at most 1, not {threshold!r}.")
        return float(self.mean_selected**2 / ((2 * threshold - 1) * len(self.scores)))

    def to_frame(self, *, library: str | None = None) -> Any:
        """A table of each feature's score. `library` is "pandas" or "polars"."""
        return tables.as_frame(self._columns(), library)

    def plot(self, ax: Any = None) -> Any:
        """Draw each feature's `frequency` against lambda, and return the Axes."""
        stored, names = self._frequency, self._columns()["feature"]
        positions = np.asarray(stored.restrict(np.arange(stored.width)))
        lines = plots.Lines(
            self.path, positions, stored.values, stored.width, "share of halves", names.take
        )
        return plots.plot_path([lines], ax, plots.Style(whole=True, counts=False))

    def save(self, file: Any) -> None:
        """Write it to a file name or a binary file, for `jaxpath.load`."""
        save(self, file)

    def __repr__(self) -> str:
        title = f"Stability selection: a half selects {self.mean_selected:.1f} features on average"
        return tables.excerpt(title, tables.sorted_by(self._columns(), "score", -1), self.path)

    def _columns(self) -> dict[str, Array]:
        names = self.path.feature_names or [f"x{j}" for j in range(len(self.scores))]
        return {"feature": np.array(names), "score": self.scores}


def sound_values(resamples: Path, points: Any = slice(None)) -> Array:
    """The stored coefficients of the members that could be fitted."""
    objective, values = jax.device_get(
        (resamples.objective, resamples.internal.coefficients.values)
    )
    return values[:, points][~np.isnan(objective).any(axis=1)]
