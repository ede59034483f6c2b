"""A matrix whose columns are some dense and some sparse, as a frame's numbers and levels are."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxpath._design.dense import Dense
from jaxpath._design.sparse import Sparse
from jaxpath._runtime.backend import Array, namespace, on_host, put


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Blocks:
    dense: Dense
    sparse: Sparse
    places: tuple[int, ...] = dataclasses.field(metadata={"static": True})  # of the dense columns

    @staticmethod
    def of(dense: Dense, sparse: Sparse, is_dense: np.ndarray) -> "Blocks":
        return Blocks(dense, sparse, tuple(np.flatnonzero(is_dense).tolist()))

    @property
    def shape(self) -> tuple[int, int]:
        return self.dense.shape[0], sum(self._widths)

    @property
    def is_sparse(self) -> bool:
        return True

    @property
    def size(self) -> int:
        return self.dense.size + self.sparse.size

    def times(self, coef: Array) -> Array:
        product = self.sparse.times(coef[..., ~self._is_dense])
        product += self.dense.times(coef[..., self._is_dense])
        return product

    def correlate(self, rows: Array) -> Array:
        return self.join(self.dense.correlate(rows), self.sparse.correlate(rows))

    def take(self, columns: Array) -> "Blocks | Sparse":
        if not on_host(columns, self.dense.array):  # the blocks' widths would be unknown
            return self.as_sparse().take(columns)
        chosen, within = self._is_dense[columns], self.join(*map(np.arange, self._widths))[columns]
        return Blocks.of(self.dense.take(within[chosen]), self.sparse.take(within[~chosen]), chosen)

    def take_rows(self, rows: Array) -> "Blocks":
        return Blocks(self.dense.take_rows(rows), self.sparse.take_rows(rows), self.places)

    def strips(self, places: list[slice]) -> list["Blocks"]:
        pairs = zip(self.dense.strips(places), self.sparse.strips(places), strict=True)
        return [Blocks(dense, sparse, self.places) for dense, sparse in pairs]

    def row_gram(self, weights: Array) -> Array:
        return self.as_sparse().row_gram(weights)

    def toarray(self) -> Array:
        return self.join(self.dense.toarray(), self.sparse.toarray())

    @property
    def native(self) -> Array:
        return self.as_sparse().native

    def squares(self, weights: Array) -> Array:
        return self.join(self.dense.squares(weights), self.sparse.squares(weights))

    def gram(self, weights: Array) -> Array:
        if not all(self._widths):
            return (self.dense if self._widths[0] else self.sparse).gram(weights)
        across = self.sparse.weighted_product(weights, self.dense.array)
        top, rest = self.join(self.dense.gram(weights), across), np.flatnonzero(~self._is_dense)
        gram = namespace(top).zeros((self.shape[1],) * 2, top.dtype)
        gram = put(gram, np.ix_(rest, rest), self.sparse.gram(weights))
        return put(put(gram, self._is_dense, top), (..., self._is_dense), top.T)

    def as_sparse(self) -> Sparse:
        (n, count), rest = self.dense.shape, self.sparse
        if on_host(rest.data):
            from scipy import sparse

            both = sparse.hstack([sparse.csc_array(self.dense.array), rest.scipy], "csc")
            return Sparse.from_scipy(both[:, self._order])
        places, others = (jnp.asarray(np.flatnonzero(self._is_dense == side)) for side in (1, 0))
        return Sparse(
            jnp.concatenate([self.dense.array.T.ravel(), rest.data]),
            jnp.concatenate([jnp.tile(jnp.arange(n), count), rest.rows]),
            jnp.concatenate([places.repeat(n), others[rest.columns]]),
            self.shape,
        )

    def join(self, of_dense: Array, of_sparse: Array) -> Array:
        """Numbers for each block's columns, along the last axis, in the order of the matrix."""
        both = namespace(of_dense, of_sparse).concatenate([of_dense, of_sparse], axis=-1)
        return both[..., self._order]

    @property
    def _widths(self) -> tuple[int, int]:
        return self.dense.shape[1], self.sparse.shape[1]

    @functools.cached_property
    def _is_dense(self) -> np.ndarray:
        return np.isin(np.arange(self.shape[1]), self.places)

    @functools.cached_property
    def _order(self) -> np.ndarray:
        return np.argsort(np.argsort(~self._is_dense, kind="stable"))
