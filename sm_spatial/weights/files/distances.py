"""Recognise distances that stand where weights belong."""

import numpy as np
from scipy import sparse

from sm_spatial.linalg.csr import checked_csr, entry_rows

_ROUNDING = 1e-3
_MOST_PATHS = 10**6


def look_like_distances(matrix: sparse.coo_array) -> bool:
    """Whether values vary, agree on mutual links and obey the triangle inequality.

    Inverse distances break that inequality in any triangle with one short side.
    """
    links = checked_csr(matrix)
    values = links.data
    if not values.size or values.min() < 0 or links.diagonal().any():
        return False
    if not np.isfinite(values.max()) or np.ptp(values) <= _ROUNDING * values.max():
        return False
    both = sparse.csr_array(links.maximum(links.T))
    both.sort_indices()
    size, rows = both.shape[0], entry_rows(both)
    keys = rows * size + both.indices
    own = keys.searchsorted(entry_rows(links) * size + links.indices)
    if (both.data[own] > values * (1 + _ROUNDING)).any():
        return False
    # Paths i -> j -> k, from every link or, among many, from an even sample of them.
    onward = np.diff(both.indptr)[both.indices]
    chosen = np.arange(0, both.nnz, 1 + onward.sum() // _MOST_PATHS)
    counts = onward[chosen]
    first = chosen.repeat(counts)
    steps = np.arange(len(first)) - (counts.cumsum() - counts).repeat(counts)
    second = both.indptr[both.indices[first]] + steps
    closing = rows[first] * size + both.indices[second]
    third = np.minimum(keys.searchsorted(closing), both.nnz - 1)
    detour = (both.data[first] / 2 + both.data[second] / 2) * (1 + _ROUNDING)
    return not ((keys[third] == closing) & (both.data[third] / 2 > detour)).any()
