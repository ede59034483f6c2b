"""The systems  H b + D'u = r,  D b - E u = s,  for a diagonal E from 0 (fused) to inf (u = 0).

Eliminating u squares the condition number of D, which for differences of order k is about n^k.
So wherever it is affordable, both unknowns stay and the rows are pivoted.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.scipy.linalg
import numpy as np

from jaxpath._linalg.banded import factor_banded
from jaxpath._linalg.differences import Chain
from jaxpath._linalg.operators import Operator
from jaxpath._runtime.backend import Array, epsilon, namespace, on_host

Solve = Callable[[Array, Array], tuple[Array, Array]]

_MAX_HALF_BAND = 24
_DENSE_SHARE = 0.2


class Saddle:
    """What is worked out once about D and H, which is the identity if `gram` is None."""

    def __init__(self, D: Operator, gram: Array | None, like: Array) -> None:
        self.D, self.gram, self._like, self._xp = D, gram, like, namespace(like)
        self.diagonal: Array = 1.0 if gram is None else gram.diagonal()
        self._unit = D.sums()[0] ** 2 / (1.0 if gram is None else gram.diagonal().mean())

    def times(self, coef: Array) -> Array:
        return coef if self.gram is None else self.gram @ coef

    def factor(self, softness: Array) -> Solve:
        """A solver for E = `softness`, raised a little where rows may depend on each other."""
        (m, n), xp, host = self.D.shape, self._xp, on_host(softness)
        eps = epsilon(softness)
        structured = self.gram is None and (host or isinstance(self.D, Chain))
        banded = structured and self._band is not None
        sparse = structured and not banded and self._sparse.nnz < _DENSE_SHARE * m * n
        reduced = not banded and (sparse or m > 2 * n or (host and self.D.is_graph))
        if reduced or not self.D.independent:
            softness = softness + eps ** (2 / 3) * self._unit
        if reduced:
            return self._reduced(1 / softness, sparse)
        # Scaled thus, a row of D wins the pivot just when it binds more tightly than H does.
        scale = 1 / (softness + eps * self._unit)
        corner = xp.where(xp.isinf(softness), -1, -softness * scale)
        solve = self._banded(scale, corner) if banded else self._dense(scale, corner)

        def both(first: Array, second: Array) -> tuple[Array, Array]:
            answer = solve(xp.concatenate([first, scale * second]))
            return answer[:n], answer[n:]

        return both

    def _reduced(self, weights: Array, sparse: bool) -> Solve:
        D = self.D
        if sparse:
            from scipy.sparse import eye_array, linalg

            matrix = eye_array(D.shape[1]) + self._sparse.T @ (self._sparse * weights[:, None])
            options = {"SymmetricMode": True}
            solve = linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options=options).solve
        else:
            rows = self._sparse if on_host(weights) and D.is_graph else self._array()
            solve = _factor_dense(self._hessian() + rows.T @ (rows * weights[:, None]))

        def both(first: Array, second: Array) -> tuple[Array, Array]:
            coef = solve(first + D.correlate(weights * second))
            return coef, weights * (D.times(coef) - second)

        return both

    def _dense(self, scale: Array, corner: Array) -> Callable[[Array], Array]:
        xp, D = self._xp, self._array()
        blocks = [[self._hessian(), D.T], [scale[:, None] * D, xp.diag(corner)]]
        return _factor_dense(xp.block(blocks))

    def _banded(self, scale: Array, corner: Array) -> Callable[[Array], Array]:
        xp, D, (order, place, rows, columns) = self._xp, self._sparse, self._band
        data, ones = xp.asarray(D.data, scale.dtype), xp.ones(D.shape[1], scale.dtype)
        entries = xp.concatenate([ones, corner, data * scale[D.row], data])
        solve = factor_banded(rows, columns, entries, len(order))
        return lambda right: solve(right[order])[place]

    @functools.cached_property
    def _sparse(self) -> Any:
        return self.D.tosparse().tocoo()

    @functools.cached_property
    def _band(self) -> Any:
        """An order of the unknowns in which the entries are near the diagonal, if there is one."""
        from scipy.sparse import csgraph, csr_array

        D, (m, n) = self._sparse, self.D.shape
        rows = np.concatenate([np.arange(n + m), n + D.row, D.col])
        columns = np.concatenate([np.arange(n + m), D.col, n + D.row])
        if isinstance(self.D, Chain):
            order = np.argsort(np.append(np.arange(n), np.arange(m) + self.D.order // 2 + 0.5))
        else:
            pattern = csr_array((np.ones(len(rows)), (rows, columns)))
            order = csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True)
        place = np.argsort(order)
        rows, columns = place[rows], place[columns]
        narrow = isinstance(self.D, Chain) or abs(rows - columns).max() <= _MAX_HALF_BAND
        return (order, place, rows, columns) if narrow else None

    def _array(self) -> Array:
        D, xp = self.D, self._xp
        if on_host(self._like):
            return D.toarray()
        return D.times(xp.eye(D.shape[1], dtype=self._like.dtype)).T

    def _hessian(self) -> Array:
        if self.gram is not None:
            return self.gram
        return self._xp.eye(self.D.shape[1], dtype=self._like.dtype)


def _factor_dense(matrix: Array) -> Callable[[Array], Array]:
    if not on_host(matrix):
        return functools.partial(jax.scipy.linalg.lu_solve, jax.scipy.linalg.lu_factor(matrix))
    from scipy.linalg import lapack

    factors, pivots, _ = lapack.dgetrf(matrix)
    return lambda right: lapack.dgetrs(factors, pivots, right)[0]
