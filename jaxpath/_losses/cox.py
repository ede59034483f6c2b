"""Cox's partial likelihood, in O(n) after one sort."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxpath._input.arrays import as_array, as_numbers, read_labels
from jaxpath._input.schema import Rows, replaced, row_index
from jaxpath._linalg.logarithm import log_positive
from jaxpath._losses.base import DOMAIN_ROUNDING, Loss, x_log_x
from jaxpath._losses.efron import conjugate_surplus
from jaxpath._losses.risk_sets import RiskSets, Ties
from jaxpath._losses.ties import tied
from jaxpath._runtime.backend import Array, epsilon, is_traced, namespace

_MOST_DRIFT = 0.4  # the share of its digits that a dual point's running sums are forgiven
EVENT_PARTS = {2: ("time", "event"), 3: ("start", "stop", "event")}


class Cox(Loss):
    """Minus the log partial likelihood. There is no intercept.

    y is `(time, event)`, or `(start, stop, event)` for rows that are at risk at the times t with
    start < t <= stop. The second form serves late entry, and covariates that change with time.

    Args:
        ties: "efron" or "breslow". As in R's survival, Efron's rule counts tied rows, whatever
            their positive weights. Times that differ only by rounding are tied.
        strata: a label for each row; each stratum has its own baseline hazard. A pandas
            Series must have the index of X and y.

    Example:
        ```python
        path = jp.fit_path(X, (times, events), loss=jp.Cox(), n_lambdas=4)
        curves = path.survival(X[:2], times=[0.5, 1.0])
        ```
    """

    ties: str = eqx.field(static=True)
    strata: Array | None
    strata_levels: tuple | None = eqx.field(static=True)
    _sets: RiskSets | None
    _log_weight: Array  # of all rows, which the solver's weights were divided by; None at first
    _strata_rows: Rows | None = eqx.field(default=None, static=True, repr=False)

    convex: ClassVar[bool] = True
    takes_columns: ClassVar[bool] = True
    is_likelihood: ClassVar[bool] = True
    ratio: ClassVar[str | None] = "hazard_ratio"
    takes_events: ClassVar[bool] = True
    sums_log_sum_exps: ClassVar[bool] = True
    ignores_level: ClassVar[bool] = True
    hessian_coupling: ClassVar[str] = "rows"

    def __init__(self, ties: str = "efron", strata: Any = None) -> None:
        if ties not in ("efron", "breslow"):
            raise ValueError(f"ties must be 'efron' or 'breslow', not {ties!r}.")
        self.ties, self.strata, self.strata_levels = ties, strata, None
        self._sets = self._log_weight = None
        self._strata_rows = None if row_index(strata) is None else Rows(strata.index)
        if strata is not None and not is_traced(strata):
            levels, self.strata = read_labels(strata, "strata", "row")
            self.strata_levels = tuple(levels.tolist())

    def value(self, y: Array, eta: Array) -> Array:
        """Each row's term, with unit weights: zero if censored."""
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
        if not (isinstance(y, tuple | list) and len(y) in EVENT_PARTS and _are_columns(y)):
            y = as_array(y, "y")
            if y.ndim != 2 or y.shape[1] not in EVENT_PARTS:
                raise ValueError(
                    "y must be (time, event) or (start, stop, event) for the Cox loss, but has "
                    f"shape {y.shape}."
                )
            return y
        parts = read_events(y)
        if parts.ndim != 2:
            raise ValueError(f"The parts of y must be vectors, not of shape {parts.shape[:-1]}.")
        return parts

    def encode_y(self, y: Array) -> tuple[Array, None]:
        y = 1.0 * y
        times = tied(y[:, :-1].ravel()).reshape(len(y), -1)
        return namespace(y).concatenate([times, y[:, -1:]], axis=1), None

    def without_index(self) -> tuple["Cox", dict[str, Rows | None]]:
        return replaced(self, _strata_rows=None), {"strata": self._strata_rows}

    def count_responses(self, y: Array) -> int:
        return 0

    def find_faults(self, y: Array, weights: Array, intercept: bool) -> Iterator[tuple[Array, str]]:
        if self.strata is not None and len(self.strata) != len(y):
            raise ValueError(
                f"strata must have a label for each of {len(y)} rows, not {len(self.strata)}."
            )
        event, form = y[:, -1], f"in y = ({', '.join(EVENT_PARTS[y.shape[1]])})"
        yield (event != 0) & (event != 1), f"event must be 0 (censored) or 1, {form}"
        if y.shape[1] == 2:
            yield y[:, 0] < 0, f"time must not be negative, {form}"
        else:
            yield y[:, 1] <= y[:, 0], f"stop must be later than start, {form}"
        yield weights @ event == 0, "y has no event among the rows with positive weight"

    def for_data(self, y: Array, weights: Array) -> tuple["Cox", Array]:
        start = y[:, 0] if y.shape[1] == 3 else None
        sets = RiskSets.of(start, y[:, -2], self.strata, weights > 0, y[:, -1])
        return replaced(self, _sets=sets, _log_weight=namespace(weights).log(weights.sum())), y

    def for_rows(self, rows: Array) -> "Cox":
        if self.strata is None:
            return self
        return eqx.tree_at(lambda loss: loss.strata, self, self.strata[rows])

    def weighted_total(self, y: Array, eta: Array, weights: Array) -> Array:
        return self.sorted_terms(y, eta, weights).sum()

    def sorted_terms(self, y: Array, eta: Array, weights: Array) -> Array:
        eta = eta[self.risk_sets.order]
        deaths, shared, risk, peak = self._risks(y, eta, weights)
        # A risk set that has underflowed gives an infinite loss, which no step accepts.
        usable = (deaths > 0) & (risk > 0)
        log_risk = log_positive(jnp.where(usable, risk, 1)) + peak
        log_risk = jnp.where((deaths > 0) & ~usable, jnp.inf, log_risk)
        return shared * (log_risk + self._log_weight) - deaths * eta

    def _risks(self, y: Array, eta: Array, weights: Array) -> tuple[Array, Array, Array, Array]:
        """For a sorted eta: each death's weight, its share of its tie's, and its risk set's total.

        The totals are over exp(peak), and the peak comes last.
        """
        sets = self.risk_sets
        (deaths, shared, fraction), weights = self._deaths(y, weights), weights[sets.order]
        hazard, risk, peak = sets.at_risk(weights, eta)
        if self._split_ties is not None:
            risk -= fraction * sets.tie_sum(hazard * (deaths > 0))
        return deaths, shared, risk, peak

    @property
    def _split_ties(self) -> Ties | None:
        """None if tied deaths, where there are any, share one risk set."""
        return None if self.ties == "breslow" else self.risk_sets.ties

    def _deaths(self, y: Array, weights: Array) -> tuple[Array, Array, Array]:
        """Also the fraction of the tied deaths that Efron's rule takes from each risk set."""
        sets = self.risk_sets
        deaths = (weights * y[:, -1])[sets.order]
        if (ties := self._split_ties) is None:
            return deaths, deaths, 0 * deaths
        return deaths, ties.share * sets.tie_sum(deaths), ties.gone

    def saturated_total(self, y: Array, weights: Array) -> Array:
        deaths, shared, fraction = self._deaths(y, weights)
        xp = namespace(deaths)
        risk = xp.where(deaths > 0, self.risk_sets.tie_sum(deaths) * (1 - fraction), 1)
        return shared @ (xp.log(risk) + self._log_weight)

    @property
    def has_total_conjugate(self) -> bool:
        return self.risk_sets.entries is None

    def total_conjugate(self, y: Array, slope: Array, weights: Array) -> Array:
        """Each risk set holds the next, which gives a closed form. See docs/certificates.md."""
        sets, (deaths, shared, fraction) = self.risk_sets, self._deaths(y, weights)
        weights, slope = weights[sets.order], slope[sets.order]
        expected, carried = deaths + slope, sets.running_sum(slope + (deaths - shared))
        whole, tied, ends = shared.sum(), deaths, True
        if sets.ties is not None:
            tied, ends = sets.tie_sum(shared), sets.last == jnp.arange(len(slope))
        # Running sums of equal terms, as at the null model, round the same way in every row.
        drift = max(1, min(len(slope), epsilon(slope) ** -_MOST_DRIFT) / DOMAIN_ROUNDING)
        rows, scale = x_log_x(expected, drift * weights), drift * whole
        rows -= expected * log_positive(jnp.where(weights > 0, weights, 1))
        # The expected deaths of each stratum must add up to the actual ones. What rounding leaves
        # over is dropped, since x log x would magnify it.
        surplus = x_log_x(-abs(carried) * sets.ends_of_strata(), scale)
        carried *= ~sets.ends_of_strata()
        steps = x_log_x(carried, scale) - x_log_x(jnp.maximum(carried, 0) + tied, scale)
        total = (rows + jnp.where(ends, steps, 0) + surplus).sum() - whole * self._log_weight
        if (ties := self._split_ties) is None:
            return total
        parts = shared, 1 - fraction, expected * (deaths > 0), jnp.maximum(carried[sets.last], 0)
        return total + conjugate_surplus(ties.add_up, *map(ties.pick, parts))

    def curvature_bound(self, y: Array, residual: Array, weights: Array) -> Array:
        """The expected number of deaths."""
        return abs(weights * y[:, -1] - residual)

    def log_hazard(self, y: Array, eta: Array, weights: Array) -> Array:
        """In sorted order: the log of the cumulative baseline hazard at each row's time."""
        sets = self.risk_sets
        _, shared, risk, peak = self._risks(y, eta[sets.order], weights)
        increments = jnp.where(risk > 0, shared / jnp.where(risk > 0, risk, 1), 0)
        return sets.log_of_earlier(increments, jnp.broadcast_to(-peak, risk.shape))


def read_events(parts: Sequence[Any]) -> Array:
    """Times and events along a last axis."""
    names = EVENT_PARTS[len(parts)]
    arrays = [as_numbers(part, name) for part, name in zip(parts, names, strict=True)]
    if len({array.shape for array in arrays}) > 1:
        shapes = ", ".join(str(array.shape) for array in arrays)
        raise ValueError(f"{', '.join(names[:-1])} and event must match, but have shapes {shapes}.")
    return namespace(*arrays).stack(arrays, axis=-1)


def _are_columns(y: Sequence[Any]) -> bool:
    """Or rows: a list of three pairs has always been three rows."""
    return len(y) == 2 or not all(np.shape(part) == (2,) for part in y)
