"""The exact discrete model and the Kalman filter, each with its reverse-mode derivative.

Symbols are those of `system.py`, with m states, k inputs and p variables. On a short step h,

    F = sum_j (A h)^j / j!,    G = h sum_j (A h)^j B / (j + 1)!,    W = sum_j q_j,

with q_0 = Q h and q_j = h (A q_(j-1) + q_(j-1) A') / (j + 1). A step is doubled by
W <- W + F W F', G <- G + F G and F <- F F: scaling and squaring (Moler and Van Loan 2003).

The filter takes one cell at a time (Koopman and Durbin 2000). For the loadings z, the state
a and its covariance P, the innovation v has the variance f = z'Pz + theta. The gain P z / f
updates a and P, and the deviance gains log f + v^2 / f. A group here is a batch of units
that share their intervals and holes, and so P.
"""

import numpy as np

from libc.math cimport INFINITY, fabs, isfinite, log
from libc.stdint cimport int64_t, uint8_t

ctypedef Py_ssize_t size

cdef extern from "small.h" nogil:
    void add_ab(size rows, size cols, size inner, double alpha, const double* a, const double* b, double* c)
    void add_atb(size rows, size cols, size inner, double alpha, const double* a, const double* b, double* c)
    void add_abt(size rows, size cols, size inner, double alpha, const double* a, const double* b, double* c)
    void add_strided(
        size rows, size cols, size inner, double alpha, const double* a, size a_row,
        size a_inner, const double* b, size b_inner, size b_col, double* c,
    )
    void add_scaled(size n, double alpha, const double* x, double* y)
    double dot(size n, const double* x, const double* y)
    void clear(size n, double* x)
    void assign(size n, const double* x, double* y)
    void symmetrize(size n, double* a)

cdef enum:
    # With norm(A) h <= 1/4, the first term left out is below rounding.
    TERMS = 14


cdef class Discretization:
    """F = expm(A h), G = int expm(A s) B ds and W = int expm(A s) Q expm(A' s) ds.

    Each interval is halved until a power series converges, and the result is doubled
    back. Nothing is inverted and expm(-A h) never appears, so any drift and any length
    will do. The series' coefficients serve all intervals. A step is a row [F, G, W].
    """

    cdef size m, k, width
    cdef double short_step
    cdef const double[::1] intervals
    cdef double[:, ::1] drift, series, levels
    cdef double[::1] work

    def __init__(
        self,
        const double[:, ::1] drift not None,
        const double[:, ::1] effects not None,
        const double[:, ::1] diffusion not None,
        const double[::1] intervals not None,
    ):
        cdef size m = drift.shape[0], k = effects.shape[1], i, j, depth = 1
        cdef double norm = 0, longest = 0, row, column
        if m == 0 or k == 0 or not (
            m == drift.shape[1] == effects.shape[0] == diffusion.shape[0] == diffusion.shape[1]
        ):
            raise ValueError("the drift, the effects and the diffusion do not conform")
        for i in range(m):
            row = column = 0
            for j in range(m):
                row += fabs(drift[i, j])
                column += fabs(drift[j, i])
            if not isfinite(row + column):
                raise ValueError("the drift must be finite")
            norm = max(norm, row, column)
        for i in range(intervals.shape[0]):
            if not 0 <= intervals[i] < INFINITY:
                raise ValueError("intervals must be finite and not negative")
            longest = max(longest, intervals[i])
        self.short_step = 0.25 / norm if norm * longest > 0.25 else longest or 1.0
        while longest > self.short_step:
            longest /= 2
            depth += 1
        self.m, self.k, self.width, self.intervals = m, k, m * (2 * m + k), intervals
        self.drift = np.multiply(drift, self.short_step)
        self.series = np.zeros((TERMS, self.width))
        self.levels = np.empty((depth, self.width))
        self.work = np.empty(2 * (self.width + m * m))
        with nogil:
            self.expand(&effects[0, 0], &diffusion[0, 0])

    cdef void expand(self, const double* effects, const double* diffusion) noexcept nogil:
        """Term j holds the coefficients of (h / short_step)^(j + 1); F also starts from I."""
        cdef size m = self.m, k = self.k, g = m * m, w = m * (m + k), j
        cdef const double* a = &self.drift[0, 0]
        cdef double* old
        cdef double* new = &self.series[0, 0]
        assign(g, a, new)
        add_scaled(m * k, self.short_step, effects, new + g)
        add_scaled(g, self.short_step, diffusion, new + w)
        for j in range(1, TERMS):
            old, new = new, &self.series[j, 0]
            add_ab(m, m, m, 1.0 / (j + 1), a, old, new)
            add_ab(m, k, m, 1.0 / (j + 1), a, old + g, new + g)
            add_ab(m, m, m, 2.0 / (j + 1), a, old + w, new + w)
            symmetrize(m, new + w)

    cdef size double_up(self, double interval, double* fraction) noexcept nogil:
        """Fill `levels` with the steps of h / 2^s, ..., h, and return s."""
        cdef size m = self.m, k = self.k, g = m * m, w = m * (m + k), depth = 0, i, j
        cdef double* old
        cdef double* new = &self.levels[0, 0]
        cdef double* product = &self.work[0]
        cdef double x
        while interval > self.short_step:
            interval /= 2
            depth += 1
        x = fraction[0] = interval / self.short_step
        clear(self.width, new)
        for j in range(TERMS - 1, -1, -1):
            old = &self.series[j, 0]
            for i in range(self.width):
                new[i] = (new[i] + old[i]) * x
        for i in range(m):
            new[i * m + i] += 1
        for j in range(depth):
            old, new = new, &self.levels[j + 1, 0]
            clear(g, new)
            assign(self.width - g, old + g, new + g)
            add_ab(m, m, m, 1, old, old, new)
            add_ab(m, k, m, 1, old, old + g, new + g)
            clear(g, product)
            add_ab(m, m, m, 1, old, old + w, product)
            add_abt(m, m, m, 1, product, old, new + w)
            symmetrize(m, new + w)
        return depth

    cdef check(self, const double[:, ::1] steps):
        if steps.shape[0] != self.intervals.shape[0] or steps.shape[1] != self.width:
            raise ValueError("there must be one row [F, G, W] for each interval")

    def fill(self, double[:, ::1] steps not None):  # OUT
        """Write each interval's step."""
        cdef size i, depth
        cdef double fraction
        self.check(steps)
        with nogil:
            for i in range(steps.shape[0]):
                depth = self.double_up(self.intervals[i], &fraction)
                assign(self.width, &self.levels[depth, 0], &steps[i, 0])

    def pull_back(self, const double[:, ::1] slopes not None):
        """Turn derivatives by the steps into one row of derivatives by [A, B, Q]."""
        self.check(slopes)
        result = np.zeros(self.width)
        cdef double[::1] out = result
        cdef double[:, ::1] by_term = np.zeros((TERMS, self.width))
        cdef size m = self.m, k = self.k, g = m * m, w = m * (m + k), i, j
        cdef const double* a = &self.drift[0, 0]
        cdef double* old
        cdef double* new
        with nogil:
            for i in range(slopes.shape[0]):
                self.pull_back_doubling(self.intervals[i], &slopes[i, 0], &by_term[0, 0])
            for j in range(TERMS - 1, 0, -1):
                old, new = &self.series[j - 1, 0], &by_term[j, 0]
                symmetrize(m, new + w)
                add_abt(m, m, m, self.short_step / (j + 1), new, old, &out[0])
                add_abt(m, m, k, self.short_step / (j + 1), new + g, old + g, &out[0])
                add_ab(m, m, m, 2 * self.short_step / (j + 1), new + w, old + w, &out[0])
                old = &by_term[j - 1, 0]
                add_atb(m, m, m, 1.0 / (j + 1), a, new, old)
                add_atb(m, k, m, 1.0 / (j + 1), a, new + g, old + g)
                add_atb(m, m, m, 2.0 / (j + 1), a, new + w, old + w)
            add_scaled(self.width, self.short_step, &by_term[0, 0], &out[0])
            symmetrize(m, &out[w])
        return result

    cdef void pull_back_doubling(
        self, double interval, const double* slope, double* by_term
    ) noexcept nogil:
        """Add the derivatives by the series' terms, from those by one interval's step."""
        cdef size m = self.m, k = self.k, g = m * m, w = m * (m + k), j
        cdef double fraction, power = 1
        cdef size depth = self.double_up(interval, &fraction)
        cdef double* product = &self.work[0]
        cdef double* upper = product + g
        cdef double* lower = upper + self.width
        cdef double* step
        assign(self.width, slope, upper)
        symmetrize(m, upper + w)
        for j in range(depth - 1, -1, -1):
            step = &self.levels[j, 0]
            clear(g, lower)
            assign(self.width - g, upper + g, lower + g)
            clear(g, product)
            add_ab(m, m, m, 1, upper + w, step, product)
            add_abt(m, m, m, 1, upper, step, lower)
            add_atb(m, m, m, 1, step, upper, lower)
            add_abt(m, m, k, 1, upper + g, step + g, lower)
            add_ab(m, m, m, 2, product, step + w, lower)
            add_atb(m, k, m, 1, step, upper + g, lower + g)
            add_atb(m, m, m, 1, step, product, lower + w)
            upper, lower = lower, upper
        for j in range(TERMS):
            power *= fraction
            add_scaled(self.width, power, upper, by_term + j * self.width)


cdef struct Pass:
    size m, k, p
    # The model. The measurement is [loadings, offsets, error variances].
    const double* steps
    const double* measurement
    # One group.
    size waves, rows
    double count
    const int64_t* step_of
    const uint8_t* observed
    const double* data
    # Kept by the forward pass for the backward one.
    double* states
    double* innovations
    double* covariances
    double* gains
    double* precisions
    double* scratch
    # Written by the backward pass.
    double* by_steps
    double* by_measurement
    double* by_data
    double* variances


cdef double forward(Pass* job) noexcept nogil:
    """Filter a group, one cell at a time; return its part of -2 log-likelihood."""
    cdef size m = job.m, k = job.k, p = job.p, rows = job.rows, g = m * m, t, i, j, cell
    cdef const double* step
    cdef const double* data
    cdef const double* z
    cdef double* a
    cdef double* cov
    cdef double* gain
    cdef double* product = job.scratch
    cdef double variance, offset, v, logs = 0, squares = 0
    for t in range(job.waves):
        step = job.steps + job.step_of[t] * m * (2 * m + k)
        data, a = job.data + t * rows * (p + k), job.states + t * rows * m
        cov = job.covariances + t * p * g
        # Predict: a <- F a + G u, and P <- F P F' + W.
        clear(rows * m, a)
        add_strided(rows, m, k, 1, data + p, p + k, 1, step + g, 1, k, a)
        assign(g, step + m * (m + k), cov)
        if t > 0:
            add_abt(rows, m, m, 1, a - rows * m, step, a)
            clear(g, product)
            add_ab(m, m, m, 1, step, cov - g, product)
            add_abt(m, m, m, 1, product, step, cov)
            symmetrize(m, cov)
        for j in range(p):
            cell = t * p + j
            if j > 0:
                assign(g, cov, cov + g)
                cov += g
            if not job.observed[cell]:
                continue
            z, gain = job.measurement + j * m, job.gains + cell * m
            offset = job.measurement[p * m + j]
            # Update: f = z'Pz + theta, gain = P z / f, P <- P - gain z'P, a <- a + gain v.
            clear(m, product)
            add_ab(m, 1, m, 1, cov, z, product)
            variance = dot(m, z, product) + job.measurement[p * m + p + j]
            if not 0 < variance < INFINITY:
                return INFINITY
            job.precisions[cell] = 1 / variance
            logs += log(variance)
            for i in range(m):
                gain[i] = product[i] / variance
            add_ab(m, m, 1, -1, gain, product, cov)
            for i in range(rows):
                v = data[i * (p + k) + j] - offset * data[i * (p + k) + p] - dot(m, z, a + i * m)
                add_scaled(m, v, gain, a + i * m)
                job.innovations[cell * rows + i] = v
                squares += v * v * job.precisions[cell]
    return job.count * logs + squares


cdef void backward(Pass* job) noexcept nogil:
    """Smooth a group. The smoother's r and N are also the derivative's adjoints.

    By a predicted state, the derivative of -2 log-likelihood is -2 r; by its covariance,
    it is N - r r'.
    """
    cdef size m = job.m, k = job.k, p = job.p, rows = job.rows, g = m * m, t, i, j, cell
    cdef size width = m * (2 * m + k)
    cdef double* n = job.scratch
    cdef double* product = n + g
    cdef double* nk = product + g
    cdef double* r = nk + m
    cdef double* r_next = r + rows * m
    cdef const double* step
    cdef const double* data
    cdef const double* z
    cdef double* a
    cdef double* cov
    cdef double* gain
    cdef double* slope
    cdef double* by_data
    cdef double e, d
    clear(g, n)
    clear(rows * m, r)
    for t in range(job.waves - 1, -1, -1):
        data, a = job.data + t * rows * (p + k), job.states + t * rows * m
        by_data = job.by_data + t * rows * (p + k)
        cov = job.covariances + (t * p + p - 1) * g
        if t < job.waves - 1:
            step = job.steps + job.step_of[t + 1] * width
            slope = job.by_steps + job.step_of[t + 1] * width
            # Step back: r <- F'r and N <- F'NF; a becomes the smoothed state, a + P r.
            r, r_next = r_next, r
            clear(rows * m, r)
            add_ab(rows, m, m, 1, r_next, step, r)
            add_ab(rows, m, m, 1, r, cov, a)
            clear(g, product)
            add_ab(m, m, m, 1, n, step, product)
            add_atb(m, m, rows, -2, r_next, a, slope)
            add_ab(m, m, m, 2 * job.count, product, cov, slope)
            clear(g, n)
            add_atb(m, m, m, 1, step, product, n)
            symmetrize(m, n)
        if job.variances != NULL:
            clear(g, product)
            add_ab(m, m, m, 1, cov, n, product)
            for i in range(m):
                job.variances[t * m + i] = cov[i * m + i] - dot(m, product + i * m, cov + i * m)
        for j in range(p - 1, -1, -1):
            cell = t * p + j
            if not job.observed[cell]:
                continue
            z, gain = job.measurement + j * m, job.gains + cell * m
            slope = job.by_measurement
            # The smoothing error is e = v / f - gain'r, with variance d = 1 / f + gain'N gain.
            clear(m, nk)
            add_ab(m, 1, m, 1, n, gain, nk)
            d = job.precisions[cell] + dot(m, gain, nk)
            add_scaled(m, 2 * job.count, gain, slope + j * m)
            add_ab(m, 1, m, -2 * job.count, job.covariances + cell * g, nk, slope + j * m)
            slope[p * m + p + j] += job.count * d
            for i in range(rows):
                e = job.innovations[cell * rows + i] * job.precisions[cell] - dot(m, gain, r + i * m)
                add_scaled(m, e, z, r + i * m)
                add_scaled(m, -2 * e, a + i * m, slope + j * m)
                slope[p * m + j] -= 2 * e * data[i * (p + k) + p]
                slope[p * m + p + j] -= e * e
                by_data[i * (p + k) + j] = 2 * e
                by_data[i * (p + k) + p] -= 2 * e * job.measurement[p * m + j]
            add_ab(m, m, 1, -1, z, nk, n)
            add_ab(m, m, 1, -1, nk, z, n)
            add_ab(m, m, 1, d, z, z, n)
        step = job.steps + job.step_of[t] * width
        slope = job.by_steps + job.step_of[t] * width
        add_strided(m, k, rows, -2, r, 1, m, data + p, p + k, 1, slope + g)
        for i in range(rows):
            add_ab(1, k, m, -2, r + i * m, step + g, by_data + i * (p + k) + p)
        clear(g, product)
        add_scaled(g, job.count, n, product)
        add_atb(m, m, rows, -1, r, r, product)
        add_scaled(g, 1, product, slope + m * (m + k))


cdef class Filter:
    """Kalman filter and smoother for groups of units that share a covariance recursion.

    Group g has `waves[g]` waves of `rows[g]` data rows, which stand for `counts[g]` units.
    A data row is the responses, then the inputs that drove the step into its wave, of which
    the first is the constant. A group's first step is its start, whose F is not used. The
    object holds no state, so threads may share it.
    """

    cdef const int64_t[::1] waves, rows, step_of
    cdef const double[::1] counts
    cdef const uint8_t[:, ::1] observed
    cdef size n_rows, n_steps, longest, widest, largest

    def __init__(self, waves, rows, counts, step_of, observed):
        waves, rows, step_of = (np.array(v, dtype=np.int64) for v in (waves, rows, step_of))
        self.waves, self.rows, self.step_of = waves, rows, step_of
        self.counts = np.array(counts, dtype=float)
        self.observed = np.array(observed, dtype=np.uint8, order="C")
        if not (
            0 < len(waves) == len(rows) == len(counts)
            and waves.sum() == len(step_of) == len(observed)
            and min(waves.min(), rows.min(), self.observed.shape[1]) > 0
            and step_of.min() >= 0
        ):
            raise ValueError("the groups, the steps and the observed cells do not conform")
        self.n_rows, self.n_steps = waves @ rows, step_of.max() + 1
        self.longest, self.widest, self.largest = waves.max(), rows.max(), (waves * rows).max()

    def run(
        self,
        const double[:, ::1] steps not None,
        const double[::1] measurement not None,
        const double[:, ::1] data not None,
        bint gradient=False,
        bint smooth=False,
    ):
        """Return -2 log-likelihood without its constant, or infinity, and a tuple.

        With `gradient`, the tuple holds the derivatives by the three arguments. With `smooth`,
        it holds each data row's smoothed state and each wave's variances.
        """
        cdef Pass job
        cdef size p = self.observed.shape[1], k = data.shape[1] - p
        cdef size m = measurement.shape[0] // p - 2, group, wave = 0, row = 0
        if not (
            min(m, k) > 0
            and measurement.shape[0] == p * (m + 2)
            and steps.shape[0] >= self.n_steps
            and steps.shape[1] == m * (2 * m + k)
            and data.shape[0] == self.n_rows
        ):
            raise ValueError("the model and the data do not conform to the groups")
        cdef size cells = self.longest * p
        cdef double[::1] work = np.empty(
            self.largest * (m + p) + cells * (m * m + m + 1) + m * (2 * m + 1 + 2 * self.widest)
        )
        job.m, job.k, job.p = m, k, p
        job.steps, job.measurement = &steps[0, 0], &measurement[0]
        job.states = &work[0]
        job.innovations = job.states + self.largest * m
        job.covariances = job.innovations + self.largest * p
        job.gains = job.covariances + cells * m * m
        job.precisions = job.gains + cells * m
        job.scratch = job.precisions + cells
        job.variances = NULL
        cdef double[:, ::1] by_steps, by_data, means, variances
        cdef double[::1] by_measurement
        out = ()
        if gradient or smooth:
            out = (
                np.zeros((steps.shape[0], steps.shape[1])),
                np.zeros(measurement.shape[0]),
                np.zeros((self.n_rows, p + k)),
            )
            by_steps, by_measurement, by_data = out
            job.by_steps, job.by_measurement = &by_steps[0, 0], &by_measurement[0]
        if smooth:
            out = np.empty((self.n_rows, m)), np.empty((self.step_of.shape[0], m))
            means, variances = out
        cdef double total = 0
        with nogil:
            for group in range(self.waves.shape[0]):
                job.waves, job.rows = self.waves[group], self.rows[group]
                job.count = self.counts[group]
                job.step_of, job.observed = &self.step_of[wave], &self.observed[wave, 0]
                job.data = &data[row, 0]
                if smooth:
                    job.states, job.variances = &means[row, 0], &variances[wave, 0]
                total += forward(&job)
                if not isfinite(total):
                    total = INFINITY
                    break
                if gradient or smooth:
                    job.by_data = &by_data[row, 0]
                    backward(&job)
                wave += job.waves
                row += job.waves * job.rows
        return total, out
