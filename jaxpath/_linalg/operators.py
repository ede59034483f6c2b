"""The D of the generalized lasso, as products. Vectors lie along the last axis."""

import abc
import dataclasses
from typing import Any

import jax
import numpy as np

from jaxpath._design.dense import Dense
from jaxpath._design.design import Matrix
from jaxpath._design.sparse import Sparse
from jaxpath._input.arrays import Checks, as_numbers, is_sparse
from jaxpath._input.matrices import as_matrix
from jaxpath._runtime.backend import Array, epsilon, is_traced, namespace

Blocks = tuple[Array, ...]

_SPARSE_SHARE = 0.2  # of non-zeros, below which a dense D is stored as a sparse one
_MAX_RANK_WIDTH = 2048  # of a matrix whose rank is computed


class Operator(abc.ABC):
    """A linear map. `D @ b` applies it to a vector, or to each column of a matrix."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""

    def __matmul__(self, vectors: Any) -> Array:
        vectors = as_numbers(vectors, "The vector")
        if vectors.ndim not in (1, 2) or len(vectors) != self.shape[1]:
            raise ValueError(f"D has {self.shape[1]} columns, so it cannot take {vectors.shape}.")
        return self.times(vectors.T).T

    @abc.abstractmethod
    def times(self, coef: Array) -> Array:
        """D b."""

    @abc.abstractmethod
    def correlate(self, dual: Array) -> Array:
        """D' u."""

    @abc.abstractmethod
    def tosparse(self) -> Any:
        """As a SciPy CSR array."""

    def toarray(self) -> Array:
        return self.tosparse().toarray()

    @abc.abstractmethod
    def sums(self) -> tuple[Array, Array]:
        """Bounds on the absolute sum of each row, and on that of any column."""

    @property
    def independent(self) -> bool:
        """True if the rows are known to be linearly independent."""
        return False

    @property
    def is_graph(self) -> bool:
        """Whether each row is the difference of two entries, which `ends` names."""
        return False

    def ends(self) -> tuple[Array, Array]:
        raise NotImplementedError

    # Loops keep b and D b in their natural shapes, so that XLA fuses them as stencils.

    def to_cells(self, coef: Array) -> Array:
        return coef

    def to_blocks(self, cells: Array) -> Blocks:
        return (self.times(cells),)

    def from_blocks(self, blocks: Blocks) -> Array:
        return self.correlate(blocks[0])

    def split(self, dual: Array) -> Blocks:
        return (dual,)

    def join(self, blocks: Blocks) -> Array:
        return blocks[0]

    def noise(self, size: Array) -> Array:
        """How far from zero rounding can put D b, if b has entries up to this size."""
        return 4 * epsilon(size) * size * self.sums()[0]

    def nullity(self, rows: Array, like: Array) -> Array:
        """The dimension of the null space of the rows in a mask; NaN if that is too costly."""
        xp, width = namespace(like), self.shape[1]
        if self.independent:
            return (width - rows.sum()).astype(like.dtype)
        if width > _MAX_RANK_WIDTH:
            return xp.full((), xp.nan, like.dtype)
        kept = xp.asarray(self.toarray(), like.dtype) * (rows / self.sums()[0])[:, None]
        return (width - xp.linalg.matrix_rank(kept)).astype(like.dtype)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class MatrixOperator(Operator):
    matrix: Matrix
    row_sums: Array
    column_sum: Array
    echelon: bool = dataclasses.field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    @property
    def independent(self) -> bool:
        return self.echelon

    def times(self, coef: Array) -> Array:
        return self.matrix.times(coef)

    def correlate(self, dual: Array) -> Array:
        return self.matrix.correlate(dual)

    def tosparse(self) -> Any:
        from scipy import sparse

        matrix = self.matrix
        return sparse.csr_array(matrix.native)

    def toarray(self) -> Array:
        return self.matrix.toarray()

    def sums(self) -> tuple[Array, Array]:
        return self.row_sums, self.column_sum


def as_operator(D: Any) -> Operator:
    """An operator as it is, or a dense or sparse matrix as one."""
    if isinstance(D, Operator):
        return D
    D = D if is_sparse(D) else as_numbers(D, "D")
    if len(D.shape) != 2 or 0 in D.shape:
        raise ValueError(
            "D must be a matrix with rows and columns, or jaxpath.chain, grid or graph, but has "
            f"shape {D.shape}."
        )
    if D.dtype.kind == "c":
        raise TypeError(f"D must hold real numbers, not {D.dtype}.")
    matrix, echelon = as_matrix(D), False
    if not is_traced(matrix):
        matrix, echelon = _inspect(jax.tree.map(np.asarray, matrix))
    size = matrix.with_data(abs(matrix.data)) if isinstance(matrix, Sparse) else None
    magnitude = size or Dense(abs(matrix.toarray()) * 1.0)
    entries = jax.tree.leaves(magnitude)[0]
    xp, (rows, columns) = namespace(entries), matrix.shape
    row_sums = magnitude.times(xp.ones(columns, entries.dtype))
    column_sum = magnitude.correlate(xp.ones(rows, entries.dtype)).max()
    return MatrixOperator(matrix, xp.where(row_sums == 0, 1, row_sums), column_sum, echelon)


def _inspect(matrix: Matrix) -> tuple[Matrix, bool]:
    """The best way to store it, and whether its rows all start in different columns."""
    from scipy import sparse

    if isinstance(matrix, Dense):
        Checks().finite(matrix.array, "D")
    rows = sparse.csr_array(matrix.native, dtype=float)
    if not (finite := np.isfinite(rows.data)).all():
        row, column = (index[np.argmin(finite)] for index in rows.tocoo().coords)
        raise ValueError(f"D has a missing (NaN) or infinite value at row {row}, column {column}.")
    rows.eliminate_zeros()
    rows.sort_indices()
    filled = np.diff(rows.indptr).all()
    echelon = bool(filled and len(np.unique(rows.indices[rows.indptr[:-1]])) == rows.shape[0])
    if isinstance(matrix, Dense) and rows.nnz > _SPARSE_SHARE * matrix.array.size:
        return Dense(matrix.array.astype(float)), echelon
    return Sparse.from_scipy(rows.tocsc()), echelon
