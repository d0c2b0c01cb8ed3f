"""The accept step of BAIS, in which each chain's decision changes the next one's.

The ratio of Keith, Kroese and Sofronov (2008) needs |C_y| / |C|, where C is the chains' scatter
matrix and C_y the same after one chain moves from x to y. With z = (1, x), w = (1, y) and
K = inv(sum of z z' over the chains), which is ``kept``, the determinant lemma gives

    ratio = |C_y| / |C| = added * removed + shared^2,
    added = 1 + w'K w,    removed = 1 - z'K z,    shared = w'K z.

After a move, with old = K z and new = K w, Woodbury's identity gives

    K += (added old old' - removed new new' - shared (old new' + new old')) / ratio.
"""

import numpy as np

from libc.math cimport log


cdef double _multiply(
    const double[:, ::1] matrix, const double* vector, double* product
) noexcept nogil:
    """Store matrix @ vector, and return the quadratic form."""
    cdef Py_ssize_t i, j
    cdef double total, form = 0
    for i in range(matrix.shape[0]):
        total = 0
        for j in range(matrix.shape[0]):
            total += matrix[i, j] * vector[j]
        product[i] = total
        form += total * vector[i]
    return form


def accept(
    const double[:, ::1] current,
    const double[:, ::1] proposed,
    const double[:, ::1] inverse,
    const double[::1] margins,
):
    """Decide for each chain in turn whether it moves to its proposal.

    Rows of ``current`` and ``proposed`` are points with a 1 in front, ``inverse`` is
    inv(current' current), and ``margins`` is log f(y) - log f(x) - log(uniform). A move
    is taken if its margin exceeds -(M - 1) / 2 times the change in log|C|, where C is
    the scatter matrix of the M chains as they then stand.
    """
    cdef Py_ssize_t chains = current.shape[0], size = current.shape[1], chain, i, j
    if (
        size == 0
        or (proposed.shape[0], proposed.shape[1]) != (chains, size)
        or (inverse.shape[0], inverse.shape[1]) != (size, size)
        or margins.shape[0] != chains
    ):
        raise ValueError("the shapes of the points, inverse and margins do not agree")
    taken = np.zeros(chains, dtype=np.uint8)
    cdef unsigned char[::1] moved = taken
    cdef double[:, ::1] kept = np.array(inverse)
    cdef double[::1] old = np.empty(size), new = np.empty(size)
    cdef double removed, added, shared, ratio
    with nogil:
        for chain in range(chains):
            removed = 1 - _multiply(kept, &current[chain, 0], &old[0])
            added = 1 + _multiply(kept, &proposed[chain, 0], &new[0])
            shared = 0
            for i in range(size):
                shared += old[i] * proposed[chain, i]
            ratio = added * removed + shared * shared
            if not (ratio > 0 and margins[chain] + 0.5 * (chains - 1) * log(ratio) > 0):
                continue
            moved[chain] = 1
            # Woodbury's identity for one row in and one row out.
            for i in range(size):
                for j in range(size):
                    kept[i, j] += (
                        added * old[i] * old[j]
                        - removed * new[i] * new[j]
                        - shared * (old[i] * new[j] + new[i] * old[j])
                    ) / ratio
    return taken.view(bool)
