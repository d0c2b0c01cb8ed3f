from libc.stdint cimport int64_t, uint8_t

cdef struct Fit:
    Py_ssize_t k
    double rss
    int64_t* columns
    double* beta
    double* inverse  # k x k within rows of `width`


cdef class Walker:
    cdef const double[:, :, ::1] gram
    cdef const int64_t[::1] n_vectors, starts, room, copies
    cdef const int64_t[:, ::1] needs
    cdef const double[::1] log_prior
    cdef Py_ssize_t n_columns, n_plain, n_moments, n_terms, n_always, n_filters, width
    cdef int rule
    cdef bint plain
    cdef double nobs, parameter, log1p_g, pivot, rest, total, peak
    cdef double[:, ::1] store, by_filter, pairs
    cdef double[:, :, ::1] second
    cdef int64_t[:, ::1] column_store
    cdef int64_t[::1] members
    cdef double[::1] u, factor, sizes, scores
    cdef uint8_t[::1] mask

    cdef reserve(self, Py_ssize_t count)
    cdef start_sums(self, Py_ssize_t count)
    cdef Fit slot(self, Py_ssize_t i) noexcept nogil
    cdef void copy(self, Fit* source, Fit* target) noexcept nogil
    cdef double regress(self, Fit* fit, const double* row, Py_ssize_t j) noexcept nogil
    cdef bint probe(self, Fit* fit, Py_ssize_t z, Py_ssize_t j, double tolerance) noexcept nogil
    cdef void enter(self, Fit* fit, Fit* target, Py_ssize_t j) noexcept nogil
    cdef bint leave(self, Fit* fit, Py_ssize_t j) noexcept nogil
    cdef bint add_term(self, Fit* fit, Fit* target, Py_ssize_t z, Py_ssize_t term, double tolerance) noexcept nogil
    cdef bint drop_term(self, Fit* fit, Py_ssize_t z, Py_ssize_t term) noexcept nogil
    cdef bint build(self, Fit* fit, Py_ssize_t z, double tolerance) noexcept nogil
    cdef void extend(self, Fit* always, Fit* fit, Py_ssize_t z, const uint8_t* mask) noexcept nogil
    cdef double eliminate(self, Py_ssize_t k, double tolerance) noexcept nogil
    cdef double log_bf(self, double rss, double d) noexcept nogil
    cdef (double, double, double) shrinkage(self, double rss, double d) noexcept nogil
    cdef bint hereditary(self) noexcept nogil
    cdef void count_terms(self, Py_ssize_t z, Py_ssize_t size, double weight) noexcept nogil
    cdef void add_slopes(self, Fit* fit, Py_ssize_t z, double mean, double outer, double spread) noexcept nogil
    cdef sums(self)
    cdef void rescale(self, Py_ssize_t z, double peak) noexcept nogil
    cdef void descend(self, Fit* fit, Py_ssize_t z, Py_ssize_t size, Py_ssize_t first, Py_ssize_t count, int64_t code) noexcept nogil
    cdef Py_ssize_t load(self, const uint8_t[::1] mask, Py_ssize_t z) except -1

    # What a walker that integrates over rho replaces.
    cdef double score(self, Fit* fit, Py_ssize_t z) noexcept nogil
    cdef double score_elsewhere(self, Fit* fit, Fit* spare, Py_ssize_t z) noexcept nogil
    cdef void tally(self, Fit* fit, Py_ssize_t z, Py_ssize_t size, double weight, bint scored) noexcept nogil
    cdef Fit* given(self, Fit* fit, Py_ssize_t z, double rho) noexcept nogil
