"""Designs that are mostly dummies, which stay sparse.

A design X is factored as X = B T, where T is upper triangular. A dense design gets its QR
decomposition. Dummies are nearly orthogonal as they are, so there B is only rescaled, and
least squares goes through the Cholesky factor of B'B as long as that is well conditioned.
The method is our own; the tests hold it to the dense QR.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from sm_spatial.linalg.groups import group_means
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.typing import BoolArray, FloatArray, IntArray

# From this many columns, a design's cross-products save much of the work of its QR.
MANY_COLUMNS = 100
# A design with a larger share of entries that are not zero is dense.
LARGEST_FILL = 0.1


def as_dense(matrix: Any) -> FloatArray:
    """An array as it is, or a sparse matrix as an array if several copies fit in memory."""
    if not sparse.issparse(matrix):
        return matrix
    rows, columns = matrix.shape
    require_memory(
        48.0 * rows * columns, f"a design of {rows:,} rows and {columns:,} columns"
    )
    return matrix.toarray()


def conditioned_root(columns: Any) -> FloatArray | None:
    """The Cholesky factor of B'B for sparse columns of length 1, if it costs few digits."""
    gram = (columns.T @ columns).toarray()
    root, failed = lapack.dpotrf(gram)
    if failed or not lapack.dpocon(root, np.abs(gram).sum(axis=0).max())[0] > 1e-8:
        return None
    return root


def sparse_columns(exog: Any) -> tuple[FloatArray, Any] | None:
    """T and a sparse B, if the design is wide and mostly zeros. It may be sparse itself.

    The columns of B have length 1, and the full ones are orthonormal among themselves, so
    that their levels do no harm.
    """
    n_rows, n_columns = exog.shape
    if n_columns < MANY_COLUMNS:
        return None
    counts = (exog != 0).sum(axis=0)
    if counts.sum() > LARGEST_FILL * n_rows * n_columns or not counts.all():
        return None
    full = np.flatnonzero(counts > n_rows / 2)
    thin = np.flatnonzero(counts <= n_rows / 2)
    exog = sparse.csc_array(exog)
    basis, block = np.linalg.qr(exog[:, full].toarray())
    if (np.abs(block.diagonal()) < 1e-8 * np.linalg.norm(block, axis=0)).any():
        return None
    lengths = np.sqrt(exog.power(2).sum(axis=0))
    scaled = exog[:, thin] @ sparse.diags_array(1 / lengths[thin])
    columns = sparse.csc_array(sparse.hstack([sparse.csc_array(basis), scaled]))
    triangle = np.diag(lengths)
    triangle[np.ix_(full, full)] = block
    return triangle, sparse.csr_array(columns[:, np.argsort(np.r_[full, thin])])


def factor_design(exog: Any) -> tuple[Any, FloatArray, FloatArray | None]:
    """B, T and the Cholesky factor of B'B, which is None for a dense orthonormal B."""
    found = sparse_columns(exog)
    if found is not None:
        triangle, basis = found
        root = conditioned_root(basis)
        if root is not None:
            return basis, triangle, root
    basis, triangle = np.linalg.qr(as_dense(exog))
    return basis, triangle, None


def is_well_conditioned(exog: FloatArray) -> bool:
    """Whether a design is mostly dummies and clearly has full rank, so that it needs no QR."""
    found = sparse_columns(exog)
    return found is not None and conditioned_root(found[1]) is not None


def spanned_dummies(exog: FloatArray, codes: IntArray) -> BoolArray:
    """Which groups' dummies a design of full rank and the earlier dummies span.

    A combination of the design that is constant within the groups equals a combination of
    their dummies. The last dummy with a share in it is spanned.
    """
    basis = np.linalg.qr(exog)[0]
    means = group_means(basis, codes)
    _, sizes, axes = np.linalg.svd(basis - means[codes], full_matrices=False)
    shares = np.sqrt(np.bincount(codes))[:, None] * means @ axes[sizes < 1e-9].T
    spanned = np.zeros(len(means), dtype=bool)
    for _ in range(shares.shape[1]):
        lengths = np.linalg.norm(shares, axis=1)
        last = np.flatnonzero(lengths > 1e-7)[-1]
        spanned[last] = True
        # Keep the combinations in which that dummy has no share.
        direction = shares[last] / lengths[last]
        shares -= np.outer(shares @ direction, direction)
    return spanned
