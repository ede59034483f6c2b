"""One design for several responses, so that solvers see a plain vector of coefficients."""

import dataclasses
import itertools
from typing import TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpath._design.design import Design
from jaxpath._runtime.backend import Array, namespace, on_host, put
from jaxpath._runtime.chunks import in_chunks

_MOST_COPIED = 1 << 23  # entries, with a column for each coefficient


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stacked:
    """Coefficient j m + c links feature j to response c. Predictors run response by response."""

    single: Design
    slots: Array | None  # the coefficients that are present, or None for all
    responses: int = dataclasses.field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, int]:
        n, p = self.single.shape
        return n * self.responses, p * self.responses if self.slots is None else len(self.slots)

    @property
    def features(self) -> Design | None:
        """The design that serves each response, unless some coefficients are absent."""
        return self.single if self.slots is None else None

    @property
    def is_sparse(self) -> bool:
        return self.single.is_sparse

    @property
    def norm(self) -> Array:
        return self.single.norm[self._positions // self.responses]

    @property
    def spread(self) -> Array:
        return self.single.spread[self._positions // self.responses]

    @property
    def stored(self) -> int:
        return self.single.stored * self.responses

    def times(self, coef: Array, intercept: Array = 0) -> Array:
        xp, lead, coef = namespace(coef, self.single.norm), coef.shape[:-1], self._in_slots(coef)
        levels = xp.broadcast_to(intercept, (*lead, self.responses)).reshape(-1, 1)
        return self.single.times(split_responses(coef, self.responses), levels).reshape(*lead, -1)

    def correlate(self, rows: Array) -> Array:
        product = self.single.correlate(rows.reshape(-1, self.single.shape[0]))
        return self._interleave(product, rows.shape[:-1])

    def totals(self, rows: Array) -> Array:
        return rows.reshape(*rows.shape[:-1], self.responses, -1).sum(axis=-1)

    def take(self, columns: Array) -> "Stacked":
        features, response = divmod(self._positions[columns], self.responses)
        place = namespace(features).arange(len(features))
        if on_host(features):
            features, place = np.unique(features, return_inverse=True)
        elif len(features) >= self.single.shape[1]:  # copies would outnumber the features
            return Stacked(self.single, self._positions[columns], self.responses)
        slots = place * self.responses + response
        whole = on_host(slots) and np.array_equal(slots, np.arange(len(features) * self.responses))
        return Stacked(self.single.take(features), None if whole else slots, self.responses)

    def strips(self) -> list["Stacked"]:
        return [Stacked(strip, self.slots, self.responses) for strip in self.single.strips()]

    def gram_diagonal(self, weights: Array) -> Array:
        each = [self.single.gram_diagonal(w) for w in weights.reshape(self.responses, -1)]
        return self._interleave(namespace(weights).stack(each), ())

    def row_gram(self, weights: Array) -> Array:
        """Z diag(weights) Z', in which different responses do not meet."""
        xp, m, n = namespace(weights), self.responses, self.single.shape[0]
        whole = self._in_slots(weights)
        blocks = xp.stack([self.single.row_gram(own) for own in whole.reshape(-1, m).T])
        return (xp.eye(m, dtype=weights.dtype)[:, None, :, None] * blocks[:, :, None]).reshape(
            m * n, m * n
        )

    def gram(self, weights: Array) -> Array:
        """For weights (m n,) on single predictors, or (m, m, n) on the pairs within each row."""
        m, (features, response) = self.responses, divmod(self._positions, self.responses)
        if not on_host(weights):
            return self._traced_gram(weights, features, response)
        if self._suits_a_copy and (weights.ndim == 3 or self.slots is not None):
            return self._gram_by_pairs(weights, features, response)
        gram = np.zeros((len(features), len(features)), weights.dtype)
        for c, d, pair in zip(*_pairs(weights, m), strict=True):
            left, right = np.flatnonzero(response == c), np.flatnonzero(response == d)
            part = self._signed_gram(pair)[features[left]][:, features[right]]
            gram[np.ix_(left, right)], gram[np.ix_(right, left)] = part, part.T
        return gram

    def _traced_gram(self, weights: Array, features: Array, response: Array) -> Array:
        """Which features a response uses is not known, so each gets all of them."""
        m, (n, p), k = self.responses, self.single.shape, len(features)
        first, second, pairs = _pairs(weights, m)
        if len(pairs) * p * p < m * k * k:  # the responses share most of their features
            place = np.full((m, m), len(pairs))
            place[first, second] = place[second, first] = range(len(pairs))
            blocks, which = lax.map(self.single.gram, pairs), jnp.asarray(place)[response]
            entries = blocks.at[which[:, response], features[:, None], features]
            return entries.get(mode="fill", fill_value=0)

        def weighted(rows: Array) -> Array:
            if weights.ndim == 1:
                return rows * weights
            return (weights * rows.reshape(-1, 1, m, n)).sum(axis=2).reshape(rows.shape)

        if self.is_sparse or m * n * k > _MOST_COPIED:
            units, size = jnp.eye(k, dtype=weights.dtype), max(_MOST_COPIED // (m * n), 1)
            return in_chunks(lambda units: self.correlate(weighted(self.times(units))), units, size)
        own = (response[:, None] == np.arange(m))[:, :, None]
        columns = (self.single.toarray().T[features, None] * own).reshape(k, -1)
        return weighted(columns) @ columns.T

    @property
    def _suits_a_copy(self) -> bool:
        """A sparse X spares products, but fills a block of all features for each pair."""
        n, k = self.single.shape[0], self.shape[1]
        return n * k <= _MOST_COPIED and (n <= k or not self.is_sparse)

    def _gram_by_pairs(self, weights: Array, features: Array, response: Array) -> Array:
        """Each pair of responses reads only the features that those two use."""
        order, columns = np.argsort(response, kind="stable"), self.single.toarray().T
        edges = np.searchsorted(response[order], np.arange(self.responses + 1))
        places = [slice(*pair) for pair in itertools.pairwise(edges)]
        columns, gram = columns[features[order]], np.zeros((len(order), len(order)))
        for c, d, pair in zip(*_pairs(weights, self.responses), strict=True):
            left, right = places[c], places[d]
            block = (columns[left] * pair) @ columns[right].T
            gram[left, right], gram[right, left] = block, block.T
        back = np.argsort(order)
        return gram.take(back, axis=0).take(back, axis=1)

    def _signed_gram(self, weights: Array) -> Array:
        if weights.min() >= 0:
            return self.single.gram(weights)
        negative = self.single.gram(np.maximum(-weights, 0))
        return -negative if weights.max() <= 0 else self.single.gram(weights.clip(0)) - negative

    @property
    def _positions(self) -> Array:
        return (
            namespace(self.single.norm).arange(self.shape[1]) if self.slots is None else self.slots
        )

    def _in_slots(self, values: Array) -> Array:
        """With zeros for the coefficients that are absent."""
        if self.slots is None:
            return values
        shape = *values.shape[:-1], self.single.shape[1] * self.responses
        whole = namespace(values, self.single.norm).zeros(shape, values.dtype)
        return put(whole, (..., self.slots), values)

    def _interleave(self, by_response: Array, lead: tuple[int, ...]) -> Array:
        whole = join_responses(by_response, self.responses).reshape(*lead, -1)
        return whole if self.slots is None else whole[..., self.slots]


def split_responses(coef: Array, responses: int) -> Array:
    """(..., p m) as a matrix with p columns, and a row for each response of each point."""
    p = coef.shape[-1] // responses
    return coef.reshape(-1, p, responses).swapaxes(1, 2).reshape(-1, p)


def join_responses(rows: Array, responses: int) -> Array:
    """The inverse of `split_responses`, with one leading axis."""
    p = rows.shape[-1]
    return rows.reshape(-1, responses, p).swapaxes(1, 2).reshape(-1, p * responses)


def _pairs(weights: Array, m: int) -> tuple[np.ndarray, np.ndarray, Array]:
    """The pairs of responses that meet, each once, and their weights."""
    if weights.ndim == 1:
        return np.arange(m), np.arange(m), weights.reshape(m, -1)
    first, second = np.tril_indices(m)
    return first, second, weights[first, second]


AnyDesign = Design | Stacked


def stack(single: Design, responses: int) -> AnyDesign:
    return Stacked(single, None, responses) if responses > 1 else single


def is_plain(design: AnyDesign, *, or_within: int = -1) -> TypeGuard[Design]:
    """Whether it has one response, and is dense `or_within` that many entries."""
    n, p = design.shape
    return isinstance(design, Design) and (not design.is_sparse or n * p <= or_within)
