"""The design matrix as solvers see it: centred and scaled, without being copied.

Coefficients are (..., k), intercepts (..., m) and linear predictors (..., m n): a single response
is the case m = 1.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from jaxpath._design.blocks import Blocks
from jaxpath._design.dense import Dense
from jaxpath._design.selection import Selection
from jaxpath._design.sparse import Sparse
from jaxpath._design.strips import strip_places
from jaxpath._runtime.backend import Array, empty, namespace, on_host

Matrix: TypeAlias = Dense | Sparse | Blocks

_FEWEST_STRIPS = 3  # two threads gain nothing on a strip each, and the whole is still in cache
_WORTH_ALIGNING = 1 << 13  # entries of a product, which a kernel would otherwise have to copy


class Design(NamedTuple):
    """Z = (matrix - center) / scale. Every product with the data goes through this class.

    If `averaging` is longer than the matrix, the last row repeats, with no weight.
    """

    matrix: Matrix | Selection  # (n, p)
    center: Array  # (p,)
    scale: Array  # (p,)
    norm: Array  # (p,) weighted root mean square of each column of Z
    spread: Array  # (p,) and its standard deviation
    averaging: Array  # (n,) the weights for which center = averaging @ matrix

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.averaging), self.matrix.shape[1]

    @property
    def responses(self) -> int:
        return 1

    @property
    def features(self) -> "Design":
        return self

    @property
    def is_sparse(self) -> bool:
        return self.matrix.is_sparse

    @property
    def is_padded(self) -> bool:
        return len(self.averaging) > self.matrix.shape[0]

    @property
    def stored(self) -> int:
        """How many entries a product reads."""
        return self.matrix.size

    def times(self, coef: Array, intercept: Array = 0) -> Array:
        """intercept + Z b for each b along the last axis."""
        unscaled = coef / self.scale
        product = self.matrix.times(unscaled)
        return self._repeated(product, intercept - (unscaled @ self.center)[..., None])

    def correlate(self, rows: Array) -> Array:
        """Z' r for each r along the last axis."""
        total = self.totals(rows)
        if self.shape[0] < self.shape[1]:  # centre on the shorter side
            product = self.matrix.correlate(self._own(rows - total * self.averaging))
        else:
            product = self._sums(rows) - total * self.center
        product /= self.scale
        return product

    def totals(self, rows: Array) -> Array:
        """The sum over the rows, for each response: what `correlate` is to the intercept."""
        return rows.sum(axis=-1, keepdims=True)

    def take(self, columns: Array) -> "Design":
        return self._on(self.matrix.take(columns), columns)

    def view(self, columns: Array) -> "Design":
        """As `take`, without a copy. Products still read every column."""
        return self._on(Selection.of(self.matrix, columns), columns)

    def strips(self) -> list["Design"]:
        """Runs of rows of one length, for `times` and `correlate`. Only padded rows are cut."""
        places = strip_places(*self.matrix.shape, self.stored) if self.is_padded else []
        if len(places) < _FEWEST_STRIPS:
            return [self]
        unknown = np.broadcast_to(np.nan, places[0].stop)  # no weights of a strip give the centre
        return [self._replace(matrix=m, averaging=unknown) for m in self.matrix.strips(places)]

    def toarray(self, shift: Array = 0, factor: Array = 1) -> Array:
        """(Z - shift) times a factor for each column, as a new dense array."""
        matrix, n = self.matrix.toarray(), self.matrix.shape[0]
        center = self.center + shift * self.scale
        if not self.is_padded:
            centred = matrix - center
        else:
            centred = np.empty(self.shape)
            np.subtract(matrix, center, out=centred[:n])
            centred[n:] = centred[n - 1]
        centred *= factor / self.scale
        return centred

    def gram(self, weights: Array) -> Array:
        """Z' diag(weights) Z, for weights that are not negative."""
        xp, gram = namespace(weights, self.center), self.matrix.gram(self._own(weights))
        shift = self._sums(weights) - weights.sum() / 2 * self.center
        gram -= xp.stack([shift, self.center], axis=1) @ xp.stack([self.center, shift])
        gram /= self.scale
        gram /= self.scale[:, None]
        return gram

    def gram_diagonal(self, weights: Array) -> Array:
        shift = 2 * self._sums(weights) - weights.sum() * self.center
        return (self.matrix.squares(self._own(weights)) - self.center * shift) / self.scale**2

    def row_gram(self, weights: Array) -> Array:
        """Z diag(weights) Z', for weights that are not negative."""
        gram = self.matrix.row_gram(weights / self.scale**2)
        weighted_center = weights * self.center / self.scale**2
        shift = self.matrix.times(weighted_center) - self.center @ weighted_center / 2
        gram = self._repeated(gram, -shift[:, None])
        return self._repeated(gram.T, -self._repeated(shift, 0)[:, None])

    def _on(self, matrix: Matrix | Selection, columns: Array) -> "Design":
        per_column = (a[columns] for a in (self.center, self.scale, self.norm, self.spread))
        return Design._make([matrix, *per_column, self.averaging])

    def _sums(self, rows: Array) -> Array:
        """matrix' r. Squared loss keeps asking for the means, which need no pass over the data."""
        single = on_host(rows, self.averaging) and rows.size == len(self.averaging)
        if single and (rows == self.averaging).all():
            return self.center.reshape(*rows.shape[:-1], -1)
        return self.matrix.correlate(self._own(rows))

    def _own(self, rows: Array) -> Array:
        return rows[..., : self.matrix.shape[0]]

    def _repeated(self, rows: Array, level: Array) -> Array:
        """rows + level, with the copies of the last row."""
        n = self.matrix.shape[0]
        if n == self.shape[0] and not (on_host(rows) and rows.size > _WORTH_ALIGNING):
            return rows + level
        longer = empty((*np.broadcast(rows, level).shape[:-1], self.shape[0]), rows)
        np.add(rows, level, out=longer[..., :n])
        longer[..., n:] = longer[..., n - 1 : n]
        return longer
