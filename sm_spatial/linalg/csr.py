"""The one door through which users' matrices reach compiled code."""

from typing import Any

import numpy as np
from scipy import sparse

from sm_spatial.tools.typing import IntArray


def checked_csr(matrix: Any, name: str = "the matrix") -> sparse.csr_array:
    """Copy a square matrix to sorted float CSR without stored zeros or duplicates."""
    try:
        source = (
            _checked_copy(matrix) if sparse.issparse(matrix) else np.asarray(matrix)
        )
    except (ValueError, IndexError) as error:
        raise ValueError(f"{name} is malformed: {error}") from error
    if source.ndim != 2 or source.shape[0] != source.shape[1] or source.shape[0] == 0:
        raise ValueError(
            f"{name} must be square and not empty; got shape {source.shape}"
        )
    if source.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers; got dtype {source.dtype}")
    csr = sparse.csr_array(source.astype(float, copy=False))
    csr.sum_duplicates()
    csr.eliminate_zeros()
    return csr


def _checked_copy(matrix: Any) -> Any:
    # SciPy's own conversions trust the indices, and crash on bad ones.
    if matrix.format == "lil":
        if any(len(r) != len(d) for r, d in zip(matrix.rows, matrix.data, strict=True)):
            raise ValueError("its rows and data differ in length")
        matrix = matrix.tocsr()
    if matrix.format in ("csr", "csc", "bsr"):
        parts = (matrix.data, matrix.indices, matrix.indptr)
        copy = type(matrix)(parts, shape=matrix.shape, copy=True)
        if (copy.indptr[1:] < copy.indptr[:-1]).any():
            raise ValueError("its index pointer decreases")
        copy.check_format(full_check=True)
        return copy
    if matrix.format == "dia":
        matrix = type(matrix)((matrix.data, matrix.offsets), shape=matrix.shape)
    coo = matrix.tocoo()
    return sparse.coo_array((coo.data, (coo.row, coo.col)), shape=coo.shape, copy=True)


def entry_rows(matrix: sparse.csr_array) -> IntArray:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int64), np.diff(matrix.indptr))


def row_sums(matrix: sparse.csr_array) -> Any:
    """The sum of each row."""
    return matrix @ np.ones(matrix.shape[1])


def is_symmetric(matrix: sparse.csr_array) -> bool:
    """Whether a matrix equals its transpose, to rounding."""
    gap = abs(matrix - matrix.T)
    return gap.nnz == 0 or bool(gap.max() <= 1e-12 * abs(matrix).max())


def rows_sum_to_one(matrix: sparse.csr_array) -> bool:
    """Whether each row with a link sums to 1, within the rounding that its values show."""
    counts, values = np.diff(matrix.indptr), matrix.data
    gaps = np.abs(row_sums(matrix) - 1)[counts > 0]
    if not gaps.size or gaps.max() > 0.1:
        return False
    # Files hold a third as 0.333333, or as 0.33.
    if gaps.max() < 1e-5:
        return True
    leading = np.floor(np.log10(np.abs(values)))
    decimals = [np.full(len(values), 10.0**-places) for places in range(2, 9)]
    digits = [10.0 ** np.maximum(leading - places, -300) for places in range(2, 6)]
    for unit in decimals + digits:
        if np.allclose(values, np.round(values / unit) * unit, rtol=2e-7, atol=0):
            slack = np.bincount(entry_rows(matrix), unit / 2, len(counts))[counts > 0]
            if (gaps <= slack + 1e-6).all():
                return True
    return False
