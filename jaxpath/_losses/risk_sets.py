"""Sums over the rows that are at risk at each time, in O(n) after sorting."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ops import segment_sum

from jaxpath._linalg.exact_sums import without_cancelling
from jaxpath._linalg.logarithm import log_positive
from jaxpath._runtime.backend import Array, constant, namespace, surely
from jaxpath._runtime.compiling import compiles_for_cpu

_FEW_TIED = 16  # rows for each tied one, from which work on the ties alone costs next to nothing


class _Entries(NamedTuple):
    """For rows that start late."""

    order: Array  # of the sorted rows, by stratum and then from the latest start back
    waiting: Array  # for each sorted row, the last place in that order not yet at risk; or -1
    exposed: Array  # whether each sorted row is at risk of any death


class Ties(NamedTuple):
    """What Efron's rule needs to know of the deaths that share a time."""

    share: Array  # for each sorted row: one over the number of deaths in its tie, if it is one
    gone: Array  # and the share of them that come before it
    rows: Array  # positions that include every such death; any filling is out of range
    first: Array  # the place among those at which each one's tie starts

    @staticmethod
    def of(dies: Array, first: Array, last: Array) -> "Ties":
        """`rows` comes in two sizes, so that kernels seldom compile anew."""
        xp, n, so_far = namespace(dies), len(dies), dies.cumsum()
        before = so_far - dies
        count = so_far[last] - before[first]
        share, tied = dies / xp.maximum(count, 1), dies * count > 1
        rows, starts = xp.arange(n), first
        if surely(tied.sum() <= n // _FEW_TIED):
            rows = np.sort(np.where(tied, rows, n))[: n // _FEW_TIED]
            labels = np.append(first, n)[rows]
            starts = np.searchsorted(labels, labels)
        return Ties(share, share * (before - before[first]), _index(rows), _index(starts))

    def pick(self, values: Array) -> Array:
        return jnp.asarray(values).at[self.rows].get(mode="fill", fill_value=0)

    def add_up(self, values: Array) -> Array:
        """Of picked values, over each tie."""
        return _run_sums(values, self.first)


class RiskSets(NamedTuple):
    """The rows by stratum, and in each from the latest time back. A tie is a run of equal times.

    Methods take and give values in that order.
    """

    order: Array
    new_stratum: Array | None  # None without strata
    first: Array  # the position at which each row's tie starts
    last: Array
    ties: Ties | None  # None if there is surely none, which saves half the work
    entries: _Entries | None

    @staticmethod
    def of(
        start: Array | None, stop: Array, strata: Array | None, counted: Array, event: Array
    ) -> "RiskSets":
        xp = namespace(stop, counted, strata)
        labels = xp.zeros(len(stop), int) if strata is None else xp.asarray(strata)
        order, top = xp.lexsort((-stop, labels)), xp.ones(1, bool)
        stop, labels = xp.asarray(stop)[order], labels[order]
        new_stratum = xp.concatenate([top, labels[1:] != labels[:-1]])
        tie = xp.cumsum(new_stratum | xp.concatenate([top, stop[1:] != stop[:-1]]))
        first, after = xp.searchsorted(tie, tie), xp.searchsorted(tie, tie, side="right")
        before = xp.concatenate([xp.zeros(1, int), xp.cumsum(xp.asarray(counted)[order])])
        untied = surely(before[after] - before[first] <= 1)
        dies = xp.asarray((event > 0) & counted)[order].astype(stop.dtype)
        entries = None
        if start is not None:
            entries = _entries(xp.asarray(start)[order], stop, labels, dies > 0, first)
        return RiskSets(
            order=_index(order),
            new_stratum=None if strata is None else new_stratum,
            first=_index(first),
            last=_index(after - 1),
            ties=None if untied else Ties.of(dies, first, after - 1),
            entries=entries,
        )

    def at_risk(self, weights: Array, eta: Array) -> tuple[Array, Array, Array]:
        """Each row's hazard, and the sum of those in its risk set; both over exp(the last result).

        That is the largest eta at risk, so no spread of eta underflows. Rows that start late are
        subtracted again, which needs one scale for all.
        """
        if self.entries is not None:
            # Nothing limits the hazard of any other row, which would magnify the sums' rounding.
            weights = weights * self.entries.exposed
            peak = constant(jnp.where(weights > 0, eta, -jnp.inf).max())
            hazard = _scaled_exp(weights, eta, peak)
            return hazard, without_cancelling(self._in_interval, hazard), peak
        peak = self._at_end_of_tie(self._running_peak(weights, eta))
        hazard = _scaled_exp(weights, eta, peak)
        return hazard, self._at_end_of_tie(self.running_sum(hazard, peak)), peak

    def log_of_earlier(self, weights: Array, logs: Array) -> Array:
        """The log of the sum of weights exp(logs), over each row's time and those before it."""
        peak = self._running_peak(weights, logs, reverse=True)
        total = self.running_sum(_scaled_exp(weights, logs, peak), peak, reverse=True)
        found = jnp.where(total > 0, log_positive(jnp.where(total > 0, total, 1)) + peak, -jnp.inf)
        return found[self.first]

    def tie_sum(self, values: Array) -> Array:
        return _run_sums(values, self.first)

    def ends_of_strata(self) -> Array:
        if self.new_stratum is None:
            return jnp.arange(len(self.order)) == len(self.order) - 1
        return jnp.roll(self.new_stratum, -1)

    def running_sum(self, values: Array, peak: Array = None, *, reverse: bool = False) -> Array:
        """Within each stratum. Subtracting earlier strata's totals would lose the small ones.

        Each value and each sum may be in a unit of its own, exp(`peak`), which must never fall.
        """
        kept, way = self._continues(reverse), -1 if reverse else 1
        if peak is not None:
            decay = jnp.exp(jnp.minimum(jnp.roll(peak, way) - peak, 0))
            kept = decay if kept is None else decay * kept

        def add(total: Array, value: Array, kept: Array | None) -> Array:
            return value + (total if kept is None else kept * total)

        if kept is None:
            return _accumulate(add, 0, values, kept, reverse)
        # Its transpose is the same sum the other way, which is far quicker than autodiff's scan.
        return lax.custom_linear_solve(
            lambda sums: sums - kept * jnp.roll(sums, way).at[min(way, 0)].set(0),
            values,
            lambda _, values: _accumulate(add, 0, values, kept, reverse),
            lambda _, values: _accumulate(add, 0, values, jnp.roll(kept, -way), not reverse),
        )

    def _running_peak(self, weights: Array, logs: Array, *, reverse: bool = False) -> Array:
        lowest = jnp.finfo(logs.dtype).min / 2

        def rise(peak: Array, value: Array, kept: Array | None) -> Array:
            return jnp.maximum(value, peak if kept is None else jnp.where(kept, peak, lowest))

        logs = constant(jnp.where(weights > 0, logs, lowest))
        return _accumulate(rise, lowest, logs, self._continues(reverse), reverse)

    def _continues(self, reverse: bool) -> Array | None:
        """Whether each row is in the stratum of the one before it."""
        if self.new_stratum is None:
            return None
        return ~(self.ends_of_strata() if reverse else self.new_stratum)

    def _at_end_of_tie(self, values: Array) -> Array:
        return values if self.ties is None else values[self.last]

    def _in_interval(self, values: Array) -> Array:
        assert self.entries is not None
        order, waiting, _ = self.entries
        later = jnp.where(waiting >= 0, self.running_sum(values[order])[waiting], 0)
        return self._at_end_of_tie(self.running_sum(values)) - later


def _scaled_exp(weights: Array, logs: Array, peak: Array) -> Array:
    return weights * jnp.exp(jnp.where(weights > 0, logs - peak, 0))


def _accumulate(
    combine: Callable, start: float, values: Array, kept: Array | None, reverse: bool
) -> Array:
    """Running results of `combine(result, value, kept)`, where the `kept` shares multiply."""
    if compiles_for_cpu():  # under `vmap`, a plain loop is six times as fast as `cumsum` there
        first, rows = jnp.asarray(start, values.dtype), (values, kept)
        return lax.scan(
            lambda so_far, row: 2 * (combine(so_far, *row),), first, rows, reverse=reverse
        )[1]

    def join(a: tuple, b: tuple) -> tuple:
        return combine(a[0], *b), None if kept is None else a[1] * b[1]

    return lax.associative_scan(join, (values, kept), reverse=reverse)[0]


def _run_sums(values: Array, first: Array) -> Array:
    sums = segment_sum(
        values, first, len(values), indices_are_sorted=True, mode="promise_in_bounds"
    )
    return sums[first]


def _index(positions: Array) -> Array:
    """Unsigned, which spares each use a kernel that wraps negative positions."""
    return positions.astype("uint32")


def _entries(start: Array, stop: Array, strata: Array, dies: Array, first: Array) -> _Entries:
    """For rows that are sorted already."""
    xp, n = namespace(start), len(start)
    is_start = xp.arange(2 * n) < n
    # A row that starts at the very time of a death is not at risk of it.
    merged = xp.lexsort((~is_start, -xp.concatenate([start, stop]), xp.tile(strata, 2)))
    places = xp.argsort(merged)
    later = xp.cumsum(is_start[merged])[places[n:]]
    waiting = xp.where(later > xp.searchsorted(strata, strata), later - 1, -1)
    since_start = xp.cumsum((~is_start & xp.tile(dies, 2))[merged])[places[:n]]
    after_stop = (xp.cumsum(dies) - dies)[first]
    return _Entries(xp.lexsort((-start, strata)), waiting, since_start > after_stop)
