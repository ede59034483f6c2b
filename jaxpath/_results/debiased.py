"""What `debias` finds."""

from typing import Any, Literal

import equinox as eqx
import numpy as np

from jaxpath._files.format import save
from jaxpath._results import charts, tables
from jaxpath._results.path import Path
from jaxpath._runtime.backend import Array


class Debiased(eqx.Module):
    """An estimate and its uncertainty for each of p features, in the user's units.

    Attributes:
        estimate: (p,) without the lasso's shrinkage. It is NaN for features that were left out.
        se: (p,) its standard error.
        freedom: of the t distribution of `estimate / se`; infinite for the normal.
        path: the lasso fit that it starts from, of one point.
        robust: whether `se` is the sandwich.

    Example:
        ```python
        found = jp.debias(X, y, lam=0.1)
        discovered = found.adjusted("bh") < 0.05
        ```
    """

    estimate: Array
    se: Array
    freedom: Array
    path: Path
    robust: bool = eqx.field(static=True)

    @property
    def p_value(self) -> Array:
        """(p,) two-sided, for each coefficient on its own being zero."""
        from scipy.special import stdtr

        return 2 * stdtr(self.freedom, -abs(self.estimate / self.se))

    def adjusted(self, method: Literal["holm", "bh"] = "holm") -> Array:
        """`p_value`, allowing for the number of features that were worked out.

        Args:
            method: "holm" bounds the chance of any false discovery. "bh", after Benjamini and
                Hochberg, bounds their expected share.
        """
        if method not in ("holm", "bh"):
            raise ValueError(f"method must be 'holm' or 'bh', not {method!r}.")
        values = self.p_value
        count = np.isfinite(values).sum()
        order, ranks = np.argsort(values)[:count], np.arange(count)
        if method == "holm":
            raised = np.maximum.accumulate(values[order] * (count - ranks))
        else:
            raised = np.minimum.accumulate((values[order] * count / (ranks + 1))[::-1])[::-1]
        values[order] = np.minimum(raised, 1)
        return values

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The low and high ends of a confidence interval for each coefficient."""
        from scipy.special import stdtrit

        reach = stdtrit(self.freedom, (1 + tables.read_level(level)) / 2) * self.se
        return self.estimate - reach, self.estimate + reach

    def to_frame(self, *, level: float = 0.95, library: str | None = None) -> Any:
        """A table with a row for each feature. `library` is "pandas" or "polars"."""
        return tables.as_frame(self._columns(level), library)

    def plot(self, ax: Any = None, *, level: float = 0.95) -> Any:
        """Draw the intervals of the features with the smallest p-values, and return the Axes."""
        return charts.plot_intervals(tables.sorted_by(self._columns(level), "p_value"), level, ax)

    def save(self, file: Any) -> None:
        """Write it to a file name or a binary file, for `jaxpath.load`."""
        save(self, file)

    def _columns(self, level: float) -> dict[str, Array]:
        low, high = self.interval(level)
        return {
            "feature": np.array(tables.coefficient_names(self.path, range(len(self.se)))),
            **{"estimate": self.estimate, "se": self.se, "low": low, "high": high},
            **{"p_value": self.p_value, "p_holm": self.adjusted(), "p_bh": self.adjusted("bh")},
        }

    def __repr__(self) -> str:
        kind = "robust " * self.robust
        title = f"Debiased lasso at lambda = {self.path.lambdas[0]:.4g}, with {kind}95% intervals"
        return tables.excerpt(title, tables.sorted_by(self._columns(0.95), "p_value"), self.path)
