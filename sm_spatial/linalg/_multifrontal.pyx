"""Multifrontal Cholesky and LU factorisation, with solves and the selected inverse.

A = L R', with L and R lower triangular; for Cholesky R is L. A supernode of `width`
columns has a dense column-major front of `size` rows, and its columns of L and of R are
kept as size x width panels. Nothing pivots, so one analysis serves every set of values.

A front sums its entries of A and its children's updates. With F11 its own columns,

    F11 = L11 R11',  L21 = F21 inv(R11'),  R21 = F12' inv(L11'),  update = F22 - L21 R21'.

The selected inverse Z runs from the root down, with Z22 taken from the parent's front:

    Z21 = -Z22 L21 inv(L11),  Z11 = inv(R11') (inv(L11) - R21' Z21),

and Z12 likewise. Sources: Liu (1992); Erisman and Tinney (1975).
"""

import numpy as np

from libc.math cimport INFINITY, NAN, frexp, log, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dgemm, dgemv, dsyrk, dtrsm, dtrsv
from scipy.linalg.cython_lapack cimport dpotrf

cdef enum:
    # Below this many multiplications, a BLAS call costs more than it saves.
    SMALL_WORK = 3000
    LU_BLOCK = 24
    # The same for one right-hand side.
    SMALL_PANEL = 300


cdef inline void gemm(
    char* ta, char* tb, int m, int n, int k, double alpha, const double* a, int lda,
    const double* b, int ldb, double beta, double* c, int ldc,
) noexcept nogil:
    if m > 0 and n > 0:
        dgemm(ta, tb, &m, &n, &k, &alpha, <double*>a, &lda, <double*>b, &ldb, &beta, c, &ldc)


cdef inline void trsm(
    char* side, char* uplo, char* trans, char* diag, int m, int n,
    const double* a, int lda, double* b, int ldb,
) noexcept nogil:
    cdef double one = 1
    if m > 0 and n > 0:
        dtrsm(side, uplo, trans, diag, &m, &n, &one, <double*>a, &lda, b, &ldb)


cdef inline void gemv(
    char* trans, int m, int n, double alpha, const double* a, int lda, double* x,
    double beta, double* y,
) noexcept nogil:
    cdef int step = 1
    if m > 0:
        dgemv(trans, &m, &n, &alpha, <double*>a, &lda, x, &step, &beta, y, &step)


cdef inline void trsv(char* trans, int n, const double* a, int lda, double* x) noexcept nogil:
    cdef int step = 1
    dtrsv("L", trans, "N", &n, <double*>a, &lda, x, &step)


cdef bint cholesky_front(double* front, int size, int width) noexcept nogil:
    """Eliminate `width` columns in the lower triangle; False at a non-positive pivot."""
    cdef int rest = size - width, info = 0
    cdef int64_t m = size, i, j, k, last
    cdef double one = 1, minus_one = -1, scale, a, b, c, d
    cdef double* column
    cdef const double* left
    if width * m * m >= SMALL_WORK and width > 2:
        dpotrf("L", &width, front, &size, &info)
        if info != 0:
            return False
        if rest > 0:
            trsm("R", "L", "T", "N", rest, width, front, size, front + width, size)
            dsyrk("L", "N", &rest, &width, &minus_one, front + width, &size, &one,
                  front + width * m + width, &size)
        return True
    for j in range(m):
        column = front + j * m
        last = min(j, width)
        k = 0
        # Several columns at a time spare loads and stores of the target.
        while k + 4 <= last:
            left = front + k * m
            a, b, c, d = left[j], left[m + j], left[2 * m + j], left[3 * m + j]
            for i in range(j, m):
                column[i] -= (a * left[i] + b * left[m + i]) + (
                    c * left[2 * m + i] + d * left[3 * m + i]
                )
            k += 4
        if k + 2 <= last:
            left = front + k * m
            a, b = left[j], left[m + j]
            for i in range(j, m):
                column[i] -= a * left[i] + b * left[m + i]
            k += 2
        if k < last:
            left = front + k * m
            a = left[j]
            for i in range(j, m):
                column[i] -= a * left[i]
        if j < width:
            if not column[j] > 0:
                return False
            column[j] = sqrt(column[j])
            scale = 1 / column[j]
            for i in range(j + 1, m):
                column[i] *= scale
    return True


cdef bint lu_unblocked(double* a, int64_t lda, int64_t size, int64_t width) noexcept nogil:
    cdef int64_t i, j, k
    cdef double scale
    cdef double* left
    cdef double* column
    for k in range(width):
        left = a + k * lda
        if not left[k] > 0:
            return False
        scale = 1 / left[k]
        for i in range(k + 1, size):
            left[i] *= scale
        for j in range(k + 1, size):
            column = a + j * lda
            scale = column[k]
            if scale != 0:
                for i in range(k + 1, size):
                    column[i] -= scale * left[i]
    return True


cdef bint lu_front(double* front, int size, int width) noexcept nogil:
    """Eliminate `width` columns, leaving unit L below the diagonal and U on and above."""
    cdef int64_t m = size
    cdef int done = 0, block, rest
    cdef double* corner
    if width * m * m < SMALL_WORK // 2:
        return lu_unblocked(front, m, m, width)
    while done < width:
        block = min(LU_BLOCK, width - done)
        rest = size - done - block
        corner = front + done * m + done
        if not lu_unblocked(corner, m, block, block):
            return False
        trsm("R", "U", "N", "N", rest, block, corner, size, corner + block, size)
        trsm("L", "L", "N", "U", block, rest, corner, size, corner + block * m, size)
        gemm("N", "N", rest, rest, block, -1, corner + block, size, corner + block * m, size,
             1, corner + block * m + block, size)
        done += block
    return True


cdef void invert_small_front(
    double* z, int64_t m, int64_t width, const double* lower, const double* upper
) noexcept nogil:
    """Takahashi's recursion: fill the first `width` rows and columns of the inverse."""
    cdef int64_t i, j, k
    cdef double scale, total
    cdef double* column
    cdef const double* l
    cdef const double* r
    for j in range(width - 1, -1, -1):
        column, l, r = z + j * m, lower + j * m, upper + j * m
        for i in range(j + 1, m):
            column[i] = 0
        for k in range(j + 1, m):
            scale = l[k] / l[j]
            for i in range(j + 1, m):
                column[i] -= scale * z[k * m + i]
        for i in range(j + 1, m):
            if lower == upper:
                z[i * m + j] = column[i]
            else:
                total = 0
                for k in range(j + 1, m):
                    total += r[k] * z[i * m + k]
                z[i * m + j] = -total / r[j]
        total = 1 / l[j]
        for k in range(j + 1, m):
            total -= r[k] * column[k]
        column[j] = total / r[j]


cdef void invert_front(
    double* z, int size, int width, const double* lower, const double* upper, double* work
) noexcept nogil:
    """The same by blocks, with Y = L21 inv(L11) and X = R21 inv(R11)."""
    cdef int64_t m = size, rest = size - width, i, j
    cdef double* y = work
    cdef double* x = work if lower == upper else work + rest * width
    cdef double* z22 = z + width * m + width
    for j in range(width):
        memcpy(y + j * rest, lower + j * m + width, rest * sizeof(double))
        memcpy(x + j * rest, upper + j * m + width, rest * sizeof(double))
        memset(z + j * m, 0, width * sizeof(double))
        z[j * m + j] = 1
    trsm("L", "L", "N", "N", width, width, lower, size, z, size)
    trsm("L", "L", "T", "N", width, width, upper, size, z, size)
    if rest == 0:
        return
    trsm("R", "L", "N", "N", rest, width, lower, size, y, rest)
    gemm("N", "N", rest, width, rest, -1, z22, size, y, rest, 0, z + width, size)
    if lower == upper:
        for i in range(width, m):
            for j in range(width):
                z[i * m + j] = z[j * m + i]
    else:
        trsm("R", "L", "N", "N", rest, width, upper, size, x, rest)
        gemm("T", "N", width, rest, rest, -1, x, rest, z22, size, 0, z + width * m, size)
    gemm("T", "N", width, width, rest, -1, x, rest, z + width, size, 1, z, size)


cdef class Fronts:
    """Numeric work on an `Analysis`. It holds no state, so threads may share it."""

    cdef const int64_t[::1] starts, row_starts, rows, offsets, panel_starts
    cdef const int64_t[::1] last_child, sibling, entry_starts, entry_source, entry_target
    cdef const int[::1] places
    cdef int64_t count, n_values, largest, stack_size
    cdef bint symmetric

    def __init__(self, analysis):
        self.starts = analysis.starts
        self.row_starts = analysis.row_starts
        self.rows = analysis.rows
        self.places = analysis.places
        self.offsets = analysis.offsets
        self.panel_starts = analysis.panel_starts
        self.last_child = analysis.last_child
        self.sibling = analysis.sibling
        self.entry_starts = analysis.entry_starts
        self.entry_source = analysis.entry_source
        self.entry_target = analysis.entry_target
        self.count = len(analysis.starts) - 1
        self.n_values = analysis.n_values
        self.largest = analysis.largest
        self.stack_size = analysis.stack_size + 1
        self.symmetric = analysis.symmetric

    cdef check_panels(self, const double[::1] lower, const double[::1] upper):
        cdef int64_t needed = self.panel_starts[self.count]
        if lower is None or upper is None or lower.shape[0] != needed or upper.shape[0] != needed:
            raise ValueError("the factor does not belong to this pattern")

    def factor(
        self,
        const double[::1] values not None,  # IN
        double[::1] lower=None,  # OUT, or None for the determinant alone
        double[::1] upper=None,  # OUT; the same array as `lower` for Cholesky
    ):
        """Return the log-determinant, or NaN if a pivot is not positive."""
        if values.shape[0] != self.n_values:
            raise ValueError(f"expected {self.n_values} values; got {values.shape[0]}")
        cdef double* l = NULL
        cdef double* r = NULL
        if lower is not None:
            self.check_panels(lower, upper)
            l, r = &lower[0], &upper[0]
        cdef double[::1] work = np.empty(self.largest * self.largest + self.stack_size)
        cdef double result
        with nogil:
            result = self.eliminate(&values[0], &work[self.stack_size], &work[0], l, r)
        return result

    cdef double eliminate(
        self, const double* values, double* front, double* stack, double* lower, double* upper
    ) noexcept nogil:
        cdef int64_t s, m, width, rest, child, i, j, exponent = 0
        cdef int power
        cdef double mantissa = 1, pivot
        cdef const int* places
        cdef double* update
        cdef double* column
        for s in range(self.count):
            m = self.row_starts[s + 1] - self.row_starts[s]
            width = self.starts[s + 1] - self.starts[s]
            memset(front, 0, m * m * sizeof(double))
            for i in range(self.entry_starts[s], self.entry_starts[s + 1]):
                front[self.entry_target[i]] = values[self.entry_source[i]]
            child = self.last_child[s]
            while child != -1:
                rest = self.update_size(child)
                places = &self.places[self.row_starts[child + 1] - rest]
                update = stack + self.offsets[child]
                for j in range(rest):
                    column = front + places[j] * m
                    for i in range(j if self.symmetric else 0, rest):
                        column[places[i]] += update[j * rest + i]
                child = self.sibling[child]

            if not (cholesky_front(front, m, width) if self.symmetric else lu_front(front, m, width)):
                return NAN
            for j in range(width):
                pivot = front[j * m + j]
                if not 0 < pivot < INFINITY:
                    return NAN
                # A running product needs one logarithm in all, not one a pivot.
                if not (1e-100 < mantissa < 1e100 and 1e-100 < pivot < 1e100):
                    mantissa = frexp(mantissa, &power)
                    exponent += power
                    pivot = frexp(pivot, &power)
                    exponent += power
                mantissa *= pivot

            rest = m - width
            update = stack + self.offsets[s]
            for j in range(rest):
                column = front + (width + j) * m + width
                for i in range(j if self.symmetric else 0, rest):
                    update[j * rest + i] = column[i]
            if lower != NULL:
                column = lower + self.panel_starts[s]
                memcpy(column, front, m * width * sizeof(double))
                if not self.symmetric:
                    update = upper + self.panel_starts[s]
                    for j in range(width):
                        column[j * m + j] = 1
                        for i in range(j, m):
                            update[j * m + i] = front[i * m + j]
        return (log(mantissa) + exponent * log(2.0)) * (2 if self.symmetric else 1)

    cdef inline int64_t update_size(self, int64_t s) noexcept nogil:
        return (self.row_starts[s + 1] - self.row_starts[s]) - (self.starts[s + 1] - self.starts[s])

    def solve(
        self,
        const double[::1] lower,  # IN; swap the two to solve with the transpose
        const double[::1] upper,  # IN
        double[:, ::1] rhs not None,  # IN and OUT, in the order of elimination
    ):
        """Overwrite `rhs` with the solution of L R' x = rhs."""
        self.check_panels(lower, upper)
        if rhs.shape[0] != self.starts[self.count]:
            raise ValueError(f"expected {self.starts[self.count]} rows; got {rhs.shape[0]}")
        cdef int64_t k = rhs.shape[1], s
        if k == 0:
            return
        cdef double[::1] work = np.empty(self.largest * k)
        with nogil:
            for s in range(self.count):
                self.forward(s, &lower[self.panel_starts[s]], &rhs[0, 0], k, &work[0])
            for s in range(self.count - 1, -1, -1):
                self.backward(s, &upper[self.panel_starts[s]], &rhs[0, 0], k, &work[0])

    cdef inline void forward(
        self, int64_t s, const double* panel, double* x, int64_t k, double* work
    ) noexcept nogil:
        cdef int64_t m = self.row_starts[s + 1] - self.row_starts[s], i, j, c
        cdef int64_t width = self.starts[s + 1] - self.starts[s]
        cdef const int64_t* rows = &self.rows[self.row_starts[s]]
        cdef double* own = x + rows[0] * k
        cdef double* target
        cdef double value
        if k == 1 and width * m > SMALL_PANEL:
            trsv("N", width, panel, m, own)
            gemv("N", m - width, width, 1, panel + width, m, own, 0, work)
            for i in range(m - width):
                x[rows[width + i]] -= work[i]
        elif k == 1:
            for j in range(width):
                value = own[j] / panel[j * m + j]
                own[j] = value
                for i in range(j + 1, m):
                    x[rows[i]] -= value * panel[j * m + i]
        elif width * m * k < SMALL_WORK // 4:
            for j in range(width):
                value = 1 / panel[j * m + j]
                for c in range(k):
                    own[j * k + c] *= value
                for i in range(j + 1, m):
                    target, value = x + rows[i] * k, panel[j * m + i]
                    for c in range(k):
                        target[c] -= value * own[j * k + c]
        else:
            # BLAS sees the row-major right-hand sides as their transpose.
            trsm("R", "L", "T", "N", k, width, panel, m, own, k)
            gemm("N", "T", k, m - width, width, 1, own, k, panel + width, m, 0, work, k)
            for i in range(m - width):
                target = x + rows[width + i] * k
                for c in range(k):
                    target[c] -= work[i * k + c]

    cdef inline void backward(
        self, int64_t s, const double* panel, double* x, int64_t k, double* work
    ) noexcept nogil:
        cdef int64_t m = self.row_starts[s + 1] - self.row_starts[s], i, j, c
        cdef int64_t width = self.starts[s + 1] - self.starts[s]
        cdef const int64_t* rows = &self.rows[self.row_starts[s]]
        cdef double* own = x + rows[0] * k
        cdef const double* source
        cdef double value
        if k == 1 and width * m > SMALL_PANEL:
            for i in range(m - width):
                work[i] = x[rows[width + i]]
            gemv("T", m - width, width, -1, panel + width, m, work, 1, own)
            trsv("T", width, panel, m, own)
        elif k == 1:
            for j in range(width - 1, -1, -1):
                value = own[j]
                for i in range(j + 1, m):
                    value -= panel[j * m + i] * x[rows[i]]
                own[j] = value / panel[j * m + j]
        elif width * m * k < SMALL_WORK // 4:
            for j in range(width - 1, -1, -1):
                for i in range(j + 1, m):
                    source, value = x + rows[i] * k, panel[j * m + i]
                    for c in range(k):
                        own[j * k + c] -= value * source[c]
                value = 1 / panel[j * m + j]
                for c in range(k):
                    own[j * k + c] *= value
        else:
            for i in range(m - width):
                memcpy(work + i * k, x + rows[width + i] * k, k * sizeof(double))
            gemm("N", "N", k, width, m - width, -1, work, k, panel + width, m, 1, own, k)
            trsm("R", "L", "N", "N", k, width, panel, m, own, k)

    def selected_inverse(
        self,
        const double[::1] lower,  # IN
        const double[::1] upper,  # IN
        double[::1] entries not None,  # OUT; Cholesky fills one of each mirrored pair
    ):
        """The inverse on the pattern of the matrix.

        Fronts are visited root first, and the stack of updates now carries each front's
        block of the inverse down to its children.
        """
        self.check_panels(lower, upper)
        if entries.shape[0] != self.n_values:
            raise ValueError(f"expected {self.n_values} entries; got {entries.shape[0]}")
        cdef double[::1] front = np.empty(self.largest * self.largest)
        cdef double[::1] work = np.empty(self.largest * self.largest // 2 + 1)
        cdef double[::1] stack = np.empty(self.stack_size)
        cdef double* z = &front[0]
        cdef double* block
        cdef const double* l
        cdef const double* r
        cdef const int* places
        cdef int64_t s, m, width, rest, child, i, j
        with nogil:
            for s in range(self.count - 1, -1, -1):
                m = self.row_starts[s + 1] - self.row_starts[s]
                width = self.starts[s + 1] - self.starts[s]
                rest = m - width
                block = &stack[self.offsets[s]]
                for j in range(rest):
                    memcpy(z + (width + j) * m + width, block + j * rest, rest * sizeof(double))
                l, r = &lower[self.panel_starts[s]], &upper[self.panel_starts[s]]
                if width * m * m < SMALL_WORK // 2:
                    invert_small_front(z, m, width, l, r)
                else:
                    invert_front(z, m, width, l, r, &work[0])
                for i in range(self.entry_starts[s], self.entry_starts[s + 1]):
                    entries[self.entry_source[i]] = z[self.entry_target[i]]
                child = self.last_child[s]
                while child != -1:
                    rest = self.update_size(child)
                    places = &self.places[self.row_starts[child + 1] - rest]
                    block = &stack[self.offsets[child]]
                    for j in range(rest):
                        for i in range(rest):
                            block[j * rest + i] = z[places[j] * m + places[i]]
                    child = self.sibling[child]
