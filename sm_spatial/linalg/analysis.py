"""Order a sparsity pattern and lay out its fronts, once for all values.

Eliminating a column links its neighbours to each other, so the order sets how full the
factor is; minimum degree keeps it sparse. A column's parent in the elimination tree is the
first row below the diagonal in that column of the factor. Adjacent columns with one pattern
form a supernode, and its front is the dense matrix on the rows of that pattern.
Source: Liu (1992).
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from sm_spatial.linalg import _symbolic
from sm_spatial.linalg.csr import entry_rows
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.typing import IntArray


def _minimum_degree(structure: sparse.csr_array) -> IntArray:
    """SuperLU's multiple minimum degree order, from a factorisation that drops all."""
    size = structure.shape[0]
    on_diagonal = structure.indices == entry_rows(structure)
    dominant = sparse.csc_array(
        (
            np.where(on_diagonal, float(size), -1.0),
            structure.indices.astype(np.intc),
            structure.indptr.astype(np.intc),
        ),
        shape=structure.shape,
    )
    factor = spilu(
        dominant,
        drop_tol=1e9,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": True, "Equil": False},
    )
    return _inverse(factor.perm_c)


def _inverse(permutation: IntArray) -> IntArray:
    inverse = np.empty(len(permutation), dtype=np.int64)
    inverse[permutation] = np.arange(len(permutation))
    return inverse


def _permuted(
    structure: sparse.csr_array, order: IntArray
) -> tuple[IntArray, IntArray]:
    by_row = structure[order]
    return by_row.indptr.astype(np.int64), _inverse(order)[by_row.indices]


def _starts(sizes: IntArray) -> IntArray:
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


class Analysis:
    """The index arrays that the multifrontal kernel follows.

    Parameters
    ----------
    structure : csr_array
        Structurally symmetric, with sorted indices and a full diagonal.
    symmetric : bool
        Whether the values will be, so that one triangle serves.

    Attributes
    ----------
    order, rank : ndarray
        The columns in the order of elimination, and each column's place in that order.
    starts, row_starts, panel_starts, entry_starts : ndarray
        For each supernode: its first column, and where it begins in ``rows`` and
        ``places``, in the factor, and in ``entry_source`` and ``entry_target``.
    rows, places : ndarray
        The rows of each front, and their places in the parent's front.
    entry_source, entry_target : ndarray
        Which stored value goes to which cell of its front.
    last_child, sibling, offsets : ndarray
        The tree of supernodes, and where each leaves its update on the stack.
    """

    def __init__(self, structure: sparse.csr_array, symmetric: bool) -> None:
        self.symmetric = symmetric
        self.n_values = structure.nnz
        order = _minimum_degree(structure)
        pattern = _permuted(structure, order)
        parent = _symbolic.elimination_tree(*pattern)
        counts = _symbolic.column_counts(*pattern, parent)
        post = _symbolic.postorder(
            parent, np.argsort(counts, kind="stable").astype(np.int64)
        )
        parent = np.append(_inverse(post), -1)[parent[post]]
        self.order = order[post]
        self.rank = _inverse(self.order)
        counts = counts[post]

        self.starts = _symbolic.supernode_starts(parent, counts)
        widths = np.diff(self.starts)
        last = self.starts[1:] - 1
        sizes = widths + counts[last] - 1
        owner = np.repeat(np.arange(len(widths), dtype=np.int64), widths)
        above = np.append(owner, -1)[parent[last]]
        self.row_starts = _starts(sizes)
        self.panel_starts = _starts(sizes * widths)
        self.offsets, self.stack_size = _symbolic.stack_offsets(
            above, (sizes - widths) ** 2
        )
        self.largest = int(sizes.max())
        factor_size = (1 if symmetric else 2) * self.panel_starts[-1]
        require_memory(
            8.0 * (factor_size + self.stack_size + 2 * self.largest**2),
            f"factoring a matrix of {len(order):,} units",
            "long-range links fill the factor, so drop the weakest",
        )
        self.rows, self.places = _symbolic.front_rows(
            *_permuted(structure, self.order), owner, above, self.row_starts
        )
        self._link_children(above)
        self._place_entries(structure, owner, sizes)

    def _link_children(self, above: IntArray) -> None:
        children = np.flatnonzero(above >= 0)
        children = children[np.argsort(above[children], kind="stable")]
        same_parent = np.diff(above[children]) == 0
        self.sibling = np.full(len(above), -1, dtype=np.int64)
        self.sibling[children[1:][same_parent]] = children[:-1][same_parent]
        self.last_child = np.full(len(above), -1, dtype=np.int64)
        np.maximum.at(self.last_child, above[children], children)

    def _place_entries(
        self, structure: sparse.csr_array, owner: IntArray, sizes: IntArray
    ) -> None:
        """An entry belongs to the front of its row or its column, whichever is first."""
        rank = self.rank
        n = len(self.order)
        row, col = rank[entry_rows(structure)], rank[structure.indices]
        source = np.flatnonzero(row >= col) if self.symmetric else np.arange(len(row))
        source = source[np.argsort(np.minimum(row, col)[source], kind="stable")]
        row, col = row[source], col[source]
        near, far = np.minimum(row, col), np.maximum(row, col)
        front = owner[near]
        keys = np.repeat(np.arange(len(sizes), dtype=np.int64), sizes) * n + self.rows
        far = np.searchsorted(keys, front * n + far) - self.row_starts[front]
        near = near - self.starts[front]
        self.entry_source = source.astype(np.int64)
        self.entry_target = np.where(
            row >= col, near * sizes[front] + far, far * sizes[front] + near
        )
        self.entry_starts = _starts(np.bincount(front, minlength=len(sizes)))
