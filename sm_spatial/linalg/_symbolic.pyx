"""Symbolic analysis of a sparse factorisation: tree, column counts and supernodes.

Patterns are CSR, structurally symmetric and already checked by the caller. analysis.py
defines the terms. Source: Liu (1992).
"""

import numpy as np

from libc.stdint cimport int64_t


def elimination_tree(const int64_t[::1] indptr, const int64_t[::1] indices):
    """Parent of each column, or -1 for a root."""
    cdef int64_t n = indptr.shape[0] - 1, row, p, node, above
    result = np.full(n, -1, dtype=np.int64)
    cdef int64_t[::1] parent = result
    cdef int64_t[::1] ancestor = result.copy()
    with nogil:
        for row in range(n):
            for p in range(indptr[row], indptr[row + 1]):
                node = indices[p]
                while node != -1 and node < row:
                    above = ancestor[node]
                    ancestor[node] = row  # shortens later walks
                    if above == -1:
                        parent[node] = row
                    node = above
    return result


def column_counts(
    const int64_t[::1] indptr, const int64_t[::1] indices, const int64_t[::1] parent
):
    """Entries in each column of the factor, the diagonal included."""
    cdef int64_t n = parent.shape[0], row, p, node
    result = np.ones(n, dtype=np.int64)
    cdef int64_t[::1] counts = result
    cdef int64_t[::1] seen_by = np.full(n, -1, dtype=np.int64)
    with nogil:
        for row in range(n):
            for p in range(indptr[row], indptr[row + 1]):
                node = indices[p]
                while node < row and seen_by[node] != row:
                    seen_by[node] = row
                    counts[node] += 1
                    node = parent[node]
    return result


def postorder(const int64_t[::1] parent, const int64_t[::1] by_count):
    """Order the columns so that each subtree is contiguous and ends at its root.

    `by_count` lists the columns by rising count. The longest child then comes last,
    next to its parent, where the two can share a supernode.
    """
    cdef int64_t n = parent.shape[0], i, node, child, root, done = 0
    result = np.empty(n, dtype=np.int64)
    cdef int64_t[::1] order = result
    cdef int64_t[::1] first_child = np.full(n, -1, dtype=np.int64)
    cdef int64_t[::1] sibling = np.full(n, -1, dtype=np.int64)
    with nogil:
        for i in range(n - 1, -1, -1):
            node = by_count[i]
            if parent[node] != -1:
                sibling[node] = first_child[parent[node]]
                first_child[parent[node]] = node
        for root in range(n):
            node = root if parent[root] == -1 else -1
            while node != -1:
                child = first_child[node]
                if child == -1:
                    order[done] = node
                    done += 1
                    node = parent[node]
                else:
                    first_child[node] = sibling[child]
                    node = child
    return result


def supernode_starts(const int64_t[::1] parent, const int64_t[::1] counts):
    """First column of each supernode of a postordered tree, then the column count.

    A run of columns joins the run above it when few zeros must be stored for that:
    fewer, larger fronts save more in assembly than the zeros cost.
    """
    cdef int64_t n = parent.shape[0], start = 0, stop, size = 0, width, j
    cdef double filled, stored, previous_filled = 0
    result = np.empty(n + 1, dtype=np.int64)
    cdef int64_t[::1] starts = result
    with nogil:
        while start < n:
            stop = start + 1
            while stop < n and parent[stop - 1] == stop and counts[stop] == counts[stop - 1] - 1:
                stop += 1
            filled = 0
            for j in range(start, stop):
                filled += counts[j]
            if size > 0 and parent[start - 1] == start:
                width = stop - starts[size - 1]
                stored = width * (counts[stop - 1] + (width - 1) / 2.0)
                if previous_filled + filled >= stored * (
                    0.6 if width <= 4 else 0.75 if width <= 16 else 0.92
                ):
                    previous_filled += filled
                    start = stop
                    continue
            starts[size] = start
            size += 1
            previous_filled = filled
            start = stop
        starts[size] = n
    return result[: size + 1].copy()


def front_rows(
    const int64_t[::1] indptr,
    const int64_t[::1] indices,
    const int64_t[::1] owner,  # supernode of each column
    const int64_t[::1] parent,  # of each supernode
    const int64_t[::1] row_starts,
):
    """Each front's rows in rising order, and where each lies in the parent's front."""
    cdef int64_t n = owner.shape[0], count = parent.shape[0], row, p, node, below
    rows_array = np.empty(row_starts[count], dtype=np.int64)
    places_array = np.zeros(row_starts[count], dtype=np.intc)
    cdef int64_t[::1] rows = rows_array
    cdef int[::1] places = places_array
    cdef int64_t[::1] end = np.array(row_starts[:count])
    cdef int64_t[::1] seen_by = np.full(count, -1, dtype=np.int64)
    cdef bint known
    with nogil:
        for row in range(n):
            node = owner[row]
            seen_by[node] = row
            rows[end[node]] = row
            end[node] += 1
            for p in range(indptr[row], indptr[row + 1]):
                if indices[p] >= row:
                    continue
                node = owner[indices[p]]
                below = -1
                while True:
                    known = seen_by[node] == row
                    if not known:
                        seen_by[node] = row
                        rows[end[node]] = row
                        end[node] += 1
                    if below != -1:
                        places[end[below] - 1] = <int>(end[node] - 1 - row_starts[node])
                    if known:
                        break
                    below = node
                    node = parent[node]
    return rows_array, places_array


def stack_offsets(const int64_t[::1] parent, const int64_t[::1] sizes):
    """Where each front leaves its update matrix, and the stack's greatest height."""
    cdef int64_t count = parent.shape[0], node, top = 0, height = 0
    result = np.full(count, -1, dtype=np.int64)
    cdef int64_t[::1] offsets = result
    with nogil:
        for node in range(count):
            if offsets[node] == -1:
                offsets[node] = top
            # A parent's update replaces those of its children.
            if parent[node] != -1 and offsets[parent[node]] == -1:
                offsets[parent[node]] = offsets[node]
            top = offsets[node] + sizes[node]
            height = max(height, top)
    return result, height
