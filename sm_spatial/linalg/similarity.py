"""Recognise weights that are similar to a symmetric matrix (Ord 1975).

W = inv(D) S D means that w_ij / w_ji = (d_j / d_i)^2 on every link. So log d, a unit's
``height``, changes along a link by ``rise`` = log(w_ij / w_ji) / 2, and s_ij^2 = w_ij w_ji.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sm_spatial.linalg.csr import entry_rows
from sm_spatial.tools.typing import FloatArray


def symmetrize(matrix: sparse.csr_array) -> tuple[sparse.csr_array, FloatArray] | None:
    """Find a symmetric S and scales d with W = inv(D) S D, if there are any.

    Row-standardised contiguity has this form. A symmetric pattern is not enough: the
    scales are fixed along a spanning forest, and every other link must agree.
    """
    mirror = sparse.csr_array(matrix.T)
    mirror.sort_indices()
    if not (
        np.array_equal(matrix.indptr, mirror.indptr)
        and np.array_equal(matrix.indices, mirror.indices)
        and np.array_equal(matrix.data > 0, mirror.data > 0)
    ):
        return None
    size = matrix.shape[0]
    if np.array_equal(matrix.data, mirror.data):
        return matrix, np.ones(size)
    rows, cols = entry_rows(matrix), matrix.indices
    rise = (np.log(np.abs(matrix.data)) - np.log(np.abs(mirror.data))) / 2

    # One search from an extra node, tied to each component, spans them all.
    _, component = csgraph.connected_components(matrix, directed=False)
    roots = np.unique(component, return_index=True)[1]
    indices = np.concatenate([cols, roots]).astype(np.intc)
    indptr = np.append(matrix.indptr, len(indices)).astype(np.intc)
    graph = sparse.csr_array(
        (np.ones(len(indices)), indices, indptr), shape=(size + 1, size + 1)
    )
    above = csgraph.breadth_first_order(graph, size)[1]
    above[size] = size
    in_forest = above[cols] == rows
    height = np.zeros(size + 1)
    height[cols[in_forest]] = rise[in_forest]
    # Each pass doubles the length of the path that has been summed towards the root.
    while (above != size).any():
        height, above = height + height[above], above[above]

    if np.abs(height[cols] - height[rows] - rise).max() > 1e-11 or np.ptp(height) > 200:
        return None
    sizes = np.sqrt(np.abs(matrix.data)) * np.sqrt(np.abs(mirror.data))
    parts = np.sign(matrix.data) * sizes, cols, matrix.indptr
    return sparse.csr_array(parts, shape=matrix.shape), np.exp(height[:size])
