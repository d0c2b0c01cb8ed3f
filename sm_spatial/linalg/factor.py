"""Analyse a pattern once, then factor, solve and invert for each new set of values.

With A = L R' for lower triangular L and R, log|A| is the sum of the logs of their diagonals.
Its derivative along B is tr(inv(A) B), which needs inv(A) only where B has entries: the
selected inverse of Erisman and Tinney (1975). ::

    pattern = analyze(a, b, symmetric=True)
    values = pattern.identity - rho * pattern.values_of(a) + pattern.values_of(b)
    pattern.logdet(values)
    factor = pattern.factor(values)
    factor.solve(rhs), factor.inverse_diagonal(), factor.trace(pattern.values_of(a))
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from sm_spatial.linalg._multifrontal import Fronts
from sm_spatial.linalg.analysis import Analysis
from sm_spatial.linalg.csr import checked_csr, entry_rows
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.typing import FloatArray, IntArray

# Above this share of non-zero cells the factor is full, and analysis is wasted.
DENSE_SHARE = 0.25


class PivotError(np.linalg.LinAlgError):
    """A pivot was not positive: a symmetric matrix is not positive definite."""

    def __init__(self, message: str = "the matrix is not positive definite") -> None:
        super().__init__(message)


class Pattern(ABC):
    """A symmetric set of cells that includes the diagonal; values follow it row by row."""

    size: int
    symmetric: bool
    diagonal: IntArray  # the places of the diagonal among the values
    n_values: int

    @property
    def identity(self) -> FloatArray:
        """The values of the identity matrix."""
        values = np.zeros(self.n_values)
        values[self.diagonal] = 1
        return values

    @abstractmethod
    def values_of(self, matrix: Any) -> FloatArray:
        """The values of a matrix that lies within the pattern."""

    @abstractmethod
    def matrix_of(self, values: FloatArray) -> Any:
        """The matrix with these values: sparse, or an array on the dense route."""

    @abstractmethod
    def transpose(self, values: FloatArray) -> FloatArray:
        """The values of the transposed matrix."""

    @abstractmethod
    def factor(self, values: FloatArray) -> "Factor":
        """Factor a matrix, or raise :class:`PivotError`."""

    def logdet(self, values: FloatArray) -> float:
        """The log-determinant alone, or :class:`PivotError`."""
        return self.factor(values).logdet


class Factor(ABC):
    """A factored matrix A."""

    pattern: Pattern
    logdet: float

    @abstractmethod
    def solve(self, rhs: FloatArray, transpose: bool = False) -> FloatArray:
        """Solve with A or its transpose; ``rhs`` has the units on its first axis."""

    @property
    @abstractmethod
    def selected_inverse(self) -> FloatArray:
        """The values of inv(A) on the pattern."""

    def inverse_diagonal(self) -> FloatArray:
        """The diagonal of inv(A)."""
        return self.selected_inverse[self.pattern.diagonal]

    def trace(self, values: FloatArray) -> float:
        """tr(inv(A) B) for B on the pattern: the derivative of log|A| along B."""
        inverse = self.selected_inverse
        if not self.pattern.symmetric:
            inverse = self.pattern.transpose(inverse)
        return float(values @ inverse)

    def _columns(self, rhs: FloatArray) -> FloatArray:
        if np.shape(rhs)[:1] != (self.pattern.size,):
            raise ValueError(
                f"expected {self.pattern.size} rows; got shape {np.shape(rhs)}"
            )
        return np.asarray(rhs, dtype=float).reshape(self.pattern.size, -1)


def analyze(*matrices: Any, symmetric: bool) -> Pattern:
    """Prepare for every matrix within the cells of ``matrices`` and their transposes.

    Symmetric matrices are factored by Cholesky. Others get LU without pivoting, which
    is stable when the diagonal dominates; the caller answers for that.
    """
    structure = abs(checked_csr(matrices[0]))
    size = structure.shape[0]
    for matrix in matrices[1:]:
        structure = structure + abs(checked_csr(matrix))
    if structure.nnz > DENSE_SHARE * size**2:
        return DensePattern(size, symmetric)
    structure = sparse.csr_array(structure + structure.T + sparse.eye_array(size))
    structure.sort_indices()
    return SparsePattern(structure, symmetric)


class SparsePattern(Pattern):
    """The multifrontal route."""

    def __init__(self, structure: sparse.csr_array, symmetric: bool) -> None:
        self.size = structure.shape[0]
        self.symmetric = symmetric
        self.n_values = structure.nnz
        self._indices, self._indptr = structure.indices, structure.indptr
        self.diagonal = np.flatnonzero(entry_rows(structure) == structure.indices)
        self.analysis = Analysis(structure, symmetric)

    @cached_property
    def fronts(self) -> Fronts:
        """The compiled kernel."""
        return Fronts(self.analysis)

    def __getstate__(self) -> dict[str, Any]:
        # Workers get the analysis, and make their own kernel from it.
        return {name: value for name, value in vars(self).items() if name != "fronts"}

    @cached_property
    def _mirror(self) -> IntArray:
        return self.matrix_of(np.arange(self.n_values)).T.tocsr().data

    def values_of(self, matrix: Any) -> FloatArray:
        """See :meth:`Pattern.values_of`."""
        csr = checked_csr(matrix)
        if csr.shape[0] != self.size:
            raise ValueError(f"expected {self.size} rows; got {csr.shape[0]}")
        rows = entry_rows(self.matrix_of(np.empty(self.n_values)))
        cells = rows * self.size + self._indices
        wanted = entry_rows(csr) * self.size + csr.indices
        found = np.searchsorted(cells, wanted)
        if (cells[found] != wanted).any():
            raise ValueError("the matrix has entries outside the analysed pattern")
        values = np.zeros(self.n_values)
        values[found] = csr.data
        return values

    def matrix_of(self, values: Any) -> sparse.csr_array:
        """See :meth:`Pattern.matrix_of`."""
        parts = (values, self._indices, self._indptr)
        return sparse.csr_array(parts, shape=(self.size, self.size), copy=True)

    def transpose(self, values: FloatArray) -> FloatArray:
        """See :meth:`Pattern.transpose`."""
        return values[self._mirror]

    def logdet(self, values: FloatArray) -> float:
        """The log-determinant, without storing the factor."""
        return _checked_logdet(self.fronts.factor(np.ascontiguousarray(values, float)))

    def factor(self, values: FloatArray) -> Factor:
        """See :meth:`Pattern.factor`."""
        return _SparseFactor(self, np.ascontiguousarray(values, float))


def _checked_logdet(logdet: float) -> float:
    if not np.isfinite(logdet):
        raise PivotError
    return float(logdet)


class _SparseFactor(Factor):
    pattern: SparsePattern

    def __init__(self, pattern: SparsePattern, values: FloatArray) -> None:
        self.pattern = pattern
        self._lower = np.empty(pattern.analysis.panel_starts[-1])
        self._upper = self._lower if pattern.symmetric else np.empty_like(self._lower)
        self.logdet = _checked_logdet(
            pattern.fronts.factor(values, self._lower, self._upper)
        )

    def solve(self, rhs: FloatArray, transpose: bool = False) -> FloatArray:
        analysis = self.pattern.analysis
        work = self._columns(rhs).take(analysis.order, axis=0)
        if transpose:
            self.pattern.fronts.solve(self._upper, self._lower, work)
        else:
            self.pattern.fronts.solve(self._lower, self._upper, work)
        return work.take(analysis.rank, axis=0).reshape(np.shape(rhs))

    @cached_property
    def _entries(self) -> FloatArray:
        """The selected inverse; under Cholesky only one of each mirrored pair."""
        entries = np.zeros(self.pattern.n_values)
        self.pattern.fronts.selected_inverse(self._lower, self._upper, entries)
        return entries

    def inverse_diagonal(self) -> FloatArray:
        return self._entries[self.pattern.diagonal]

    @cached_property
    def selected_inverse(self) -> FloatArray:
        if not self.pattern.symmetric:
            return self._entries
        entries = self._entries + self.pattern.transpose(self._entries)
        entries[self.pattern.diagonal] /= 2
        return entries


class DensePattern(Pattern):
    """The LAPACK route, for trade flows, distance decay and the like."""

    def __init__(self, size: int, symmetric: bool) -> None:
        require_memory(40.0 * size**2, f"factoring a dense matrix of {size:,} units")
        self.size = size
        self.symmetric = symmetric
        self.n_values = size**2
        self.diagonal = np.arange(size) * (size + 1)

    def values_of(self, matrix: Any) -> FloatArray:
        """See :meth:`Pattern.values_of`."""
        return checked_csr(matrix).toarray().reshape(self.n_values)

    def matrix_of(self, values: FloatArray) -> FloatArray:
        """See :meth:`Pattern.matrix_of`."""
        return np.reshape(values, (self.size, self.size))

    def transpose(self, values: FloatArray) -> FloatArray:
        """See :meth:`Pattern.transpose`."""
        return self.matrix_of(values).T.ravel()

    def factor(self, values: FloatArray) -> Factor:
        """See :meth:`Pattern.factor`."""
        return _DenseFactor(self, self.matrix_of(values))


class _DenseFactor(Factor):
    def __init__(self, pattern: DensePattern, matrix: FloatArray) -> None:
        self.pattern = pattern
        if pattern.symmetric:
            self._factor, info = lapack.dpotrf(matrix.T, lower=True)
            flips = 0
        else:
            self._factor, self._pivots, info = lapack.dgetrf(matrix)
            flips = (self._pivots != np.arange(pattern.size)).sum()
        pivots = self._factor.diagonal()
        if info != 0 or (flips + (pivots < 0).sum()) % 2:
            raise PivotError
        power = 2 if pattern.symmetric else 1  # Cholesky's factor counts twice.
        self.logdet = _checked_logdet(power * np.log(np.abs(pivots)).sum())

    def solve(self, rhs: FloatArray, transpose: bool = False) -> FloatArray:
        columns = self._columns(rhs)
        if columns.size == 0:
            solution = columns
        elif self.pattern.symmetric:
            solution = lapack.dpotrs(self._factor, columns, lower=True)[0]
        else:
            # SciPy's wrapper shifts the pivots in place, so threads must not share them.
            solution = lapack.dgetrs(
                self._factor, self._pivots.copy(), columns, int(transpose)
            )[0]
        return solution.reshape(np.shape(rhs))

    @cached_property
    def selected_inverse(self) -> FloatArray:
        return self.solve(np.eye(self.pattern.size)).ravel()
