"""Cox's partial likelihood, in O(n) after one sort."""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from jaxpath._input.arrays import as_array, as_numbers, read_labels
from jaxpath._input.schema import Rows, replaced, row_index
from jaxpath._linalg.logarithm import log_positive
from jaxpath._losses.base import Loss
from jaxpath._losses.ties import tied
from jaxpath._runtime.backend import Array, is_traced, namespace, surely


class RiskSets(NamedTuple):
    """The rows by stratum, and in each from the latest time back. A tie is a run of equal times."""

    order: Array
    new_stratum: Array
    first: Array  # the position at which each row's tie starts
    last: Array
    log_weight: Array  # of all rows, which the solver's weights have been divided by
    ties: Array | None  # how many; None if there is surely none, which saves half the work


class Cox(Loss):
    """Minus the log partial likelihood. y is `(time, event)`, and there is no intercept.

    Args:
        ties: "efron" or "breslow". As in R's survival, Efron's rule counts tied rows, whatever
            their positive weights. Times that differ only by rounding are tied.
        strata: a label for each row; each stratum has its own baseline hazard. A pandas
            Series must have the index of X and y.
    """

    ties: str = eqx.field(static=True)
    strata: Array | None
    strata_levels: tuple | None = eqx.field(static=True)
    _sets: RiskSets | None
    _strata_rows: Rows | None = eqx.field(default=None, static=True, repr=False)

    convex: ClassVar[bool] = True
    takes_columns: ClassVar[bool] = True
    takes_events: ClassVar[bool] = True
    sums_log_sum_exps: ClassVar[bool] = True
    ignores_level: ClassVar[bool] = True
    hessian_coupling: ClassVar[str] = "rows"

    def __init__(self, ties: str = "efron", strata: Any = None) -> None:
        if ties not in ("efron", "breslow"):
            raise ValueError(f"ties must be 'efron' or 'breslow', not {ties!r}.")
        self.ties, self.strata, self.strata_levels, self._sets = ties, strata, None, None
        self._strata_rows = None if row_index(strata) is None else Rows(strata.index)
        if strata is not None and not is_traced(strata):
            levels, self.strata = read_labels(strata, "strata", "row")
            self.strata_levels = tuple(levels.tolist())

    def value(self, y: Array, eta: Array) -> Array:
        """Each row's term, with unit weights: zero if censored. y is (n, 2) or a pair."""
        y, ones = self.encode_y(self.gather_y(y))[0], jnp.ones_like(eta)
        fitted = self.for_data(y, ones)[0]
        return (
            jnp.zeros_like(eta)
            .at[fitted.risk_sets.order]
            .set(fitted.sorted_terms(y, eta, ones / len(eta)) * len(eta))
        )

    def mean(self, eta: Array) -> Array:
        """The relative risk."""
        return namespace(eta).exp(eta)

    @property
    def risk_sets(self) -> RiskSets:
        assert self._sets is not None
        return self._sets

    def gather_y(self, y: Any) -> Any:
        if getattr(getattr(y, "dtype", None), "names", None):  # a record array, event first or last
            y = sorted((y[name] for name in y.dtype.names), key=lambda part: part.dtype == bool)
            y = tuple(y)
        if not (isinstance(y, tuple | list) and len(y) == 2):
            y = as_array(y, "y")
            if y.ndim != 2 or y.shape[1] != 2:
                raise ValueError(
                    f"y must be (time, event) for the Cox loss, but has shape {y.shape}."
                )
            return y
        time, event = as_numbers(y[0], "time"), as_numbers(y[1], "event")
        if time.ndim != 1 or time.shape != event.shape:
            raise ValueError(
                f"time and event must be equal vectors, not {time.shape} and {event.shape}."
            )
        return namespace(time, event).stack([time, event.astype(time.dtype)], axis=1)

    def encode_y(self, y: Array) -> tuple[Array, None]:
        y = 1.0 * y
        return namespace(y).stack([tied(y[:, 0]), y[:, 1]], axis=1), None

    def without_index(self) -> tuple["Cox", dict[str, Rows | None]]:
        return replaced(self, _strata_rows=None), {"strata": self._strata_rows}

    def count_responses(self, y: Array) -> int:
        return 0

    def find_faults(self, y: Array, weights: Array, intercept: bool) -> Iterator[tuple[Array, str]]:
        if self.strata is not None and len(self.strata) != len(y):
            raise ValueError(
                f"strata must have a label for each of {len(y)} rows, not {len(self.strata)}."
            )
        yield (
            (y[:, 1] != 0) & (y[:, 1] != 1),
            "event must be 0 (censored) or 1, in y = (time, event)",
        )
        yield y[:, 0] < 0, "time must not be negative, in y = (time, event)"
        yield weights @ y[:, 1] == 0, "y has no event among the rows with positive weight"

    def for_data(self, y: Array, weights: Array) -> tuple["Cox", Array]:
        xp, n = namespace(y, weights, self.strata), len(y)
        strata = xp.zeros(n, int) if self.strata is None else xp.asarray(self.strata)
        order = xp.lexsort((-y[:, 0], strata))
        time, strata, start = xp.asarray(y)[order, 0], strata[order], xp.ones(1, bool)
        new_stratum = xp.concatenate([start, strata[1:] != strata[:-1]])
        tie = xp.cumsum(new_stratum | xp.concatenate([start, time[1:] != time[:-1]]))
        first, after = xp.searchsorted(tie, tie), xp.searchsorted(tie, tie, side="right")
        before = xp.concatenate([xp.zeros(1, int), xp.cumsum(xp.asarray(weights)[order] > 0)])
        ties = (before[after] - before[first] > 1).sum()
        log_weight = xp.log(weights.sum())
        sets = RiskSets(
            order, new_stratum, first, after - 1, log_weight, None if surely(ties == 0) else ties
        )
        return replaced(self, _sets=sets), y

    def for_rows(self, rows: Array) -> "Cox":
        if self.strata is None:
            return self
        return eqx.tree_at(lambda loss: loss.strata, self, self.strata[rows])

    def weighted_total(self, y: Array, eta: Array, weights: Array) -> Array:
        return self.sorted_terms(y, eta, weights).sum()

    def sorted_terms(self, y: Array, eta: Array, weights: Array) -> Array:
        deaths, shared, log_risk = self._risks(y, eta, weights)
        return shared * (log_risk + self.risk_sets.log_weight) - deaths * eta[self.risk_sets.order]

    def _risks(self, y: Array, eta: Array, weights: Array) -> tuple[Array, Array, Array]:
        """In sorted order: each death's weight, its share of its tie's, and its log risk set."""
        sets = self.risk_sets
        deaths, shared, fraction = self._deaths(y, weights)
        weights, eta = weights[sets.order], eta[sets.order]
        peak = lax.stop_gradient(jnp.where(weights > 0, eta, -jnp.inf).max())
        hazard = weights * jnp.exp(jnp.where(weights > 0, eta - peak, 0))
        risk = self._running_sum(hazard)
        risk = risk if sets.ties is None else risk[sets.last]
        if self.ties == "efron" and sets.ties is not None:
            risk -= fraction * self._tie_sum(hazard * (deaths > 0))
        # A risk set that has underflowed gives an infinite loss, which no step accepts.
        usable = (deaths > 0) & (risk > 0)
        log_risk = log_positive(jnp.where(usable, risk, 1)) + peak
        return deaths, shared, jnp.where((deaths > 0) & ~usable, jnp.inf, log_risk)

    def _deaths(self, y: Array, weights: Array) -> tuple[Array, Array, Array]:
        """Also the fraction of the tied deaths that Efron's rule takes from each risk set."""
        sets = self.risk_sets
        deaths = (weights * y[:, 1])[sets.order]
        if self.ties == "breslow" or sets.ties is None:
            return deaths, deaths, 0 * deaths
        dies = (deaths > 0).astype(deaths.dtype)
        count, before = namespace(dies).maximum(self._tie_sum(dies), 1), dies.cumsum() - dies
        return (
            deaths,
            dies * self._tie_sum(deaths) / count,
            dies * (before - before[sets.first]) / count,
        )

    def _tie_sum(self, values: Array) -> Array:
        first = self.risk_sets.first
        return jax.ops.segment_sum(values, first, len(values), indices_are_sorted=True)[first]

    def _running_sum(self, values: Array, *, reverse: bool = False) -> Array:
        """Within each stratum. Subtracting earlier strata's totals would lose the small ones."""
        if self.strata is None:
            return lax.cumsum(values, reverse=reverse)
        starts = self.risk_sets.new_stratum

        def add(total: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            total = jnp.where(row[1], 0, total) + row[0]
            return total, total

        rows = values, jnp.roll(starts, -1) if reverse else starts
        return lax.scan(add, jnp.zeros((), values.dtype), rows, reverse=reverse)[1]

    def saturated_total(self, y: Array, weights: Array) -> Array:
        deaths, shared, fraction = self._deaths(y, weights)
        xp = namespace(deaths)
        risk = xp.where(deaths > 0, self._tie_sum(deaths) * (1 - fraction), 1)
        return shared @ (xp.log(risk) + self.risk_sets.log_weight)

    def curvature_bound(self, y: Array, residual: Array, weights: Array) -> Array:
        """The expected number of deaths."""
        return abs(weights * y[:, 1] - residual)

    def log_hazard(self, y: Array, eta: Array, weights: Array) -> Array:
        """In sorted order: the log of the cumulative baseline hazard at each row's time."""
        _, shared, log_risk = self._risks(y, eta, weights)
        level = weights @ eta
        increments = jnp.where(shared > 0, shared * jnp.exp(level - log_risk), 0)
        return jnp.log(self._running_sum(increments, reverse=True)[self.risk_sets.first]) - level
