"""Walk the model space: enumeration, MC3, and least squares within given models.

All work is on cross-products of centred columns of length one, with each filter
partialled out and the response last. The current model keeps the inverse of its block,
so a column enters or leaves in O(k^2).
"""

import numpy as np

from libc.math cimport INFINITY, exp, fabs, lgamma, log, log1p
from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memcpy

cdef double SINGULAR = 1e-11
cdef double LEAST_RSS = 1e-14

cdef enum:
    FIXED = 0
    EMPIRICAL = 1
    HYPER = 2
    MOVES_BETWEEN_REBUILDS = 256

cdef struct Fit:
    Py_ssize_t k
    double rss
    int64_t* columns
    double* beta
    double* inverse  # k x k within rows of `width`


cdef double _fraction(double a, double b, double x) noexcept nogil:
    """2F1(a + b, 1; a + 1; x), by the incomplete beta's continued fraction."""
    cdef double c = 1, d = 1 / (1 - (a + b) * x / (a + 1)), value = d, step, m = 0
    while m < 1e5:
        m += 1
        step = m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m))
        d = 1 / (1 + step * d)
        c = 1 + step / c
        value *= c * d
        step = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        d = 1 / (1 + step * d)
        c = 1 + step / c
        value *= c * d
        if fabs(c * d - 1) < 1e-15:
            break
    return value


cdef double _log_integral(double b, double m, double rss) noexcept nogil:
    """log of the integral over (0, 1) of (1 - s)^(b - 1) (1 - s R2)^-m."""
    cdef double q = m - b, r2 = 1 - rss, whole
    if q < 0.25 or r2 < (b + 1) / (m + 2):
        return log(_fraction(b, q, r2) / b)
    whole = lgamma(b) + lgamma(q) - lgamma(m) - b * log(r2) - q * log(rss)
    if whole > 50:
        return whole
    return whole + log1p(-_fraction(q, b, rss) / q * exp(-whole))


cdef class Walker:
    """Scratch space and running sums for one task on a ``ModelSpace``."""

    cdef const double[:, :, ::1] gram
    cdef const int64_t[::1] n_vectors, starts
    cdef const int64_t[:, ::1] needs
    cdef const double[::1] log_prior
    cdef Py_ssize_t n_columns, n_terms, n_always, n_filters, width, most
    cdef int rule
    cdef double nobs, parameter, log1p_g, pivot, rest
    cdef double[:, ::1] store, by_filter, second
    cdef int64_t[:, ::1] column_store
    cdef double[::1] u, factor, sizes, scores
    cdef uint8_t[::1] mask
    cdef double peak

    def __init__(self, space):
        self.gram, self.n_vectors = space.gram, space.n_vectors
        self.starts, self.needs = space.starts, space.needs
        self.log_prior, self.n_always = space.log_prior, space.n_always
        self.nobs, self.parameter = space.nobs, space.g_parameter
        self.rule = ("fixed", "ebl", "hyper").index(space.g_rule)
        self.n_filters, self.n_columns = self.gram.shape[0], self.gram.shape[1] - 1
        self.n_terms = self.starts.shape[0] - 1
        if not (
            self.gram.shape[2] == self.n_columns + 1
            and self.n_vectors.shape[0] == self.n_filters > 0
            and 0 <= self.n_always <= self.n_terms
            and self.log_prior.shape[0] == self.n_terms - self.n_always + 1
            and self.starts[0] == 0
            and self.starts[self.n_terms] == self.n_columns
            and (np.diff(space.starts) > 0).all()
            and (space.n_vectors >= 0).all()
            and self.needs.shape[1] == 2
            and ((0 <= space.needs) & (space.needs < self.n_terms)).all()
            and space.nobs > 3
        ):
            raise ValueError("the arrays of the model space do not fit together")
        self.log1p_g = log1p(self.parameter)
        self.most = space.nobs - 3
        self.width = min(self.n_columns, self.most) + 1
        self.u = np.zeros(2 * self.width)
        self.factor = np.zeros(self.width * self.width)
        self.mask = np.zeros(self.n_terms + 1, np.uint8)
        self.by_filter = np.zeros((self.n_filters, 3 + self.n_columns + self.n_terms))
        self.second = np.zeros((self.n_columns + 1, self.n_columns + 1))
        self.sizes = np.zeros(self.log_prior.shape[0])

    cdef reserve(self, Py_ssize_t count):
        self.store = np.zeros((count, self.width * (self.width + 1)))
        self.column_store = np.zeros((count, self.width), np.int64)

    cdef inline Fit slot(self, Py_ssize_t i) noexcept nogil:
        cdef Fit fit
        fit.k, fit.rss, fit.columns = 0, 1, &self.column_store[i, 0]
        fit.beta, fit.inverse = &self.store[i, 0], &self.store[i, self.width]
        return fit

    cdef void copy(self, Fit* source, Fit* target) noexcept nogil:
        cdef Py_ssize_t i, k = source.k, w = self.width
        target.k, target.rss = k, source.rss
        memcpy(target.columns, source.columns, 8 * k)
        memcpy(target.beta, source.beta, 8 * k)
        for i in range(k):
            memcpy(target.inverse + i * w, source.inverse + i * w, 8 * k)

    cdef bint probe(self, Fit* fit, Py_ssize_t z, Py_ssize_t j, double tolerance) noexcept nogil:
        """Regress column j on the model. False if the model cannot take it."""
        cdef Py_ssize_t a, b, k = fit.k
        cdef const double* row = &self.gram[z, j, 0]
        cdef double* u = &self.u[0]
        cdef double* cross = u + self.width
        cdef double* line
        cdef double pivot = row[j], rest = row[self.n_columns], length = 1, total
        if k + 1 + self.n_vectors[z] > self.most:
            return False
        for a in range(k):
            cross[a] = row[fit.columns[a]]
        for a in range(k):
            line, total = fit.inverse + a * self.width, 0
            for b in range(k):
                total += line[b] * cross[b]
            u[a] = total
            pivot -= total * cross[a]
            rest -= fit.beta[a] * cross[a]
            length += total * total
        self.pivot, self.rest = pivot, rest
        # The pivot's rounding error grows with the length of u.
        return pivot > tolerance * length

    cdef void enter(self, Fit* fit, Fit* target, Py_ssize_t j) noexcept nogil:
        """Add the column just probed. ``target`` may be ``fit``."""
        cdef Py_ssize_t a, b, k = fit.k, w = self.width
        cdef double* u = &self.u[0]
        cdef double reciprocal = 1 / self.pivot, slope = self.rest * reciprocal, scaled
        for a in range(k):
            scaled = u[a] * reciprocal
            for b in range(k):
                target.inverse[a * w + b] = fit.inverse[a * w + b] + scaled * u[b]
            target.inverse[a * w + k] = target.inverse[k * w + a] = -scaled
            target.beta[a] = fit.beta[a] - slope * u[a]
            target.columns[a] = fit.columns[a]
        target.inverse[k * w + k] = reciprocal
        target.beta[k], target.columns[k] = slope, j
        target.rss, target.k = fit.rss - slope * self.rest, k + 1

    cdef inline Py_ssize_t place(self, Fit* fit, Py_ssize_t j) noexcept nogil:
        cdef Py_ssize_t at = 0
        while fit.columns[at] != j:
            at += 1
        return at

    cdef bint leave(self, Fit* fit, Py_ssize_t j) noexcept nogil:
        """Drop column j. True if it was nearly collinear, so that digits were lost."""
        cdef Py_ssize_t a, b, at = self.place(fit, j), last = fit.k - 1, w = self.width
        cdef double* u = &self.u[0]
        cdef double own = fit.inverse[at * w + at], slope = fit.beta[at], scaled
        memcpy(u, fit.inverse + at * w, 8 * fit.k)
        for a in range(fit.k):
            scaled = u[a] / own
            fit.beta[a] -= scaled * slope
            for b in range(fit.k):
                fit.inverse[a * w + b] -= scaled * u[b]
        for a in range(fit.k):
            fit.inverse[at * w + a] = fit.inverse[last * w + a]
        for a in range(last):
            fit.inverse[a * w + at] = fit.inverse[a * w + last]
        fit.beta[at], fit.columns[at] = fit.beta[last], fit.columns[last]
        fit.rss, fit.k = fit.rss + slope * slope / own, last
        return own > 1e4

    cdef bint add_term(self, Fit* fit, Fit* target, Py_ssize_t z, Py_ssize_t term, double tolerance) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.starts[term], self.starts[term + 1]):
            if not self.probe(fit, z, j, tolerance):
                return False
            self.enter(fit, target, j)
            fit = target
        return True

    cdef bint build(self, Fit* fit, Py_ssize_t z, double tolerance) noexcept nogil:
        """Fit the terms in the mask from scratch."""
        cdef Py_ssize_t term
        fit.k, fit.rss = 0, self.gram[z, self.n_columns, self.n_columns]
        for term in range(self.n_terms):
            if self.mask[term] and not self.add_term(fit, fit, z, term, tolerance):
                return False
        return self.n_vectors[z] <= self.most

    cdef double score_elsewhere(self, Fit* fit, Py_ssize_t z) noexcept nogil:
        """The log Bayes factor of the same columns under another filter, by LDL'."""
        cdef Py_ssize_t a, b, c, k = fit.k, w = self.width
        cdef double* lower = &self.factor[0]
        cdef double* u = &self.u[0]
        cdef const double* row
        cdef double reciprocal, scaled
        if k + self.n_vectors[z] > self.most:
            return -INFINITY
        fit.columns[k] = self.n_columns
        for a in range(k + 1):
            row = &self.gram[z, fit.columns[a], 0]
            for b in range(a + 1):
                lower[a * w + b] = row[fit.columns[b]]
        for c in range(k):
            if not lower[c * w + c] > SINGULAR:
                return -INFINITY
            reciprocal = 1 / lower[c * w + c]
            for a in range(c + 1, k + 1):
                u[a] = lower[a * w + c]
                scaled = u[a] * reciprocal
                for b in range(c + 1, a + 1):
                    lower[a * w + b] -= scaled * u[b]
        return self.log_bf(lower[k * w + k], k + self.n_vectors[z])

    cdef inline double empirical_g(self, double rss, double d) noexcept nogil:
        return max((1 - rss) * (self.nobs - 1 - d) / (d * rss) - 1, 0.0) if d else 0

    cdef double log_bf(self, double rss, double d) noexcept nogil:
        cdef double g = self.parameter, log1p_g = self.log1p_g, m = (self.nobs - 1) / 2
        if d == 0:
            return 0
        rss = min(max(rss, LEAST_RSS), 1.0)
        if self.rule == HYPER:
            return log(g / 2 - 1) + _log_integral((d + g) / 2 - 1, m, rss)
        if self.rule == EMPIRICAL:
            g = self.empirical_g(rss, d)
            log1p_g = log1p(g)
        return (m - d / 2) * log1p_g - m * log(1 + g * rss)

    cdef bint hereditary(self) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.needs.shape[0]):
            if self.mask[self.needs[i, 0]] > self.mask[self.needs[i, 1]]:
                return False
        return True

    cdef void tally(self, Fit* fit, Py_ssize_t z, Py_ssize_t size, double weight) noexcept nogil:
        """Add a model's posterior moments to the sums; s is g / (1 + g)."""
        cdef Py_ssize_t a, b
        cdef double rss = min(max(fit.rss, LEAST_RSS), 1.0), d = fit.k + self.n_vectors[z]
        cdef double g = self.parameter, m = (self.nobs - 1) / 2, s, s2, shape, base
        cdef double outer, spread
        cdef double* sums = &self.by_filter[z, 0]
        cdef double* row
        if self.rule == HYPER:
            shape = (d + g) / 2 - 1
            base = _log_integral(shape, m, rss)
            s = 1 - exp(_log_integral(shape + 1, m, rss) - base)
            s2 = 2 * s - 1 + exp(_log_integral(shape + 2, m, rss) - base)
        else:
            if self.rule == EMPIRICAL:
                g = self.empirical_g(rss, d)
            s = g / (1 + g)
            s2 = s * s
        spread = weight * (s - s2 * (1 - rss)) / (self.nobs - 3)
        sums[0] += weight
        sums[1] += weight * s
        sums[2] += weight * (1 - s * (1 - rss)) / (self.nobs - 3)
        self.sizes[size] += weight
        for a in range(fit.k):
            sums[3 + fit.columns[a]] += weight * s * fit.beta[a]
            row, outer = &self.second[fit.columns[a], 0], weight * s2 * fit.beta[a]
            for b in range(a + 1):
                row[fit.columns[b]] += outer * fit.beta[b] + spread * fit.inverse[a * self.width + b]
        sums += 3 + self.n_columns
        for a in range(self.n_terms):
            sums[a] += weight * self.mask[a]

    cdef sums(self):
        # Each pair of columns was tallied on one side of the diagonal only.
        half = np.asarray(self.second)[: self.n_columns, : self.n_columns]
        second = half + half.T - np.diag(half.diagonal())
        return np.asarray(self.by_filter), second, np.asarray(self.sizes)

    cdef void rescale(self, Py_ssize_t z, double peak) noexcept nogil:
        cdef Py_ssize_t a, b
        cdef double factor = exp(self.peak - peak)
        self.peak = peak
        for a in range(self.by_filter.shape[1]):
            self.by_filter[z, a] *= factor
        for a in range(self.sizes.shape[0]):
            self.sizes[a] *= factor
        for a in range(self.n_columns):
            for b in range(self.n_columns):
                self.second[a, b] *= factor

    cdef void descend(self, Fit* fit, Py_ssize_t z, Py_ssize_t size, Py_ssize_t first, Py_ssize_t count, int64_t code) noexcept nogil:
        cdef Py_ssize_t bit
        cdef double score
        cdef Fit child = self.slot(first + 1)
        if self.hereditary():
            score = self.log_bf(fit.rss, fit.k + self.n_vectors[z]) + self.log_prior[size]
            self.scores[code] = score
            if score > self.peak:
                self.rescale(z, score)
            self.tally(fit, z, size, exp(score - self.peak))
        for bit in range(first, count):
            if self.add_term(fit, &child, z, self.n_always + bit, SINGULAR):
                self.mask[self.n_always + bit] = 1
                self.descend(&child, z, size + 1, bit + 1, count, code | (<int64_t>1 << bit))
                self.mask[self.n_always + bit] = 0

    cdef Py_ssize_t load(self, const uint8_t[::1] mask, Py_ssize_t z) except -1:
        cdef Py_ssize_t term, size = 0
        if mask.shape[0] != self.n_terms or not 0 <= z < self.n_filters:
            raise ValueError("the model does not belong to this space")
        for term in range(self.n_terms):
            self.mask[term] = term < self.n_always or mask[term] != 0
            size += self.mask[term]
        return size - self.n_always

    def is_admissible(self, const uint8_t[::1] mask, Py_ssize_t z):
        """Whether a model has positive mass."""
        self.load(mask, z)
        self.reserve(1)
        cdef Fit fit = self.slot(0)
        return self.hereditary() and self.build(&fit, z, SINGULAR)

    def enumerate(self, const uint8_t[::1] mask, Py_ssize_t z, Py_ssize_t count):
        """Visit every subset of the first ``count`` candidates, the others as in ``mask``.

        Returns each subset's log posterior, their peak, and sums relative to that peak.
        """
        cdef Py_ssize_t size = self.load(mask, z)
        if not 0 <= count <= min(30, self.n_terms - self.n_always) or np.any(
            mask[self.n_always : self.n_always + count]
        ):
            raise ValueError("count must cover candidates that the mask leaves out")
        self.reserve(count + 2)
        self.scores, self.peak = np.full(1 << count, -np.inf), -INFINITY
        cdef Fit fit = self.slot(0)
        with nogil:
            if self.build(&fit, z, SINGULAR):
                self.descend(&fit, z, size, 0, count, 0)
        return np.asarray(self.scores), self.peak, self.sums()

    def sample(self, const uint8_t[::1] mask, Py_ssize_t z, const double[:, ::1] uniforms, const double[::1] log_filter_prior):
        """Run one MC3 iteration for each row of four uniforms.

        Returns the successive distinct states (masks, filters, log posteriors, lengths
        of stay), the accepted moves of each step, and the sums.
        """
        cdef Py_ssize_t size = self.load(mask, z), draws = uniforms.shape[0]
        if uniforms.shape[1] != 4 or log_filter_prior.shape[0] != self.n_filters:
            raise ValueError("give four uniforms a draw and one prior a filter")
        cdef uint8_t[:, ::1] masks = np.empty((draws + 1, self.n_terms), np.uint8)
        cdef int64_t[::1] filters = np.empty(draws + 1, np.int64)
        cdef int64_t[::1] stays = np.empty(draws + 1, np.int64)
        cdef double[::1] scores = np.empty(draws + 1)
        # Bayes factors under the other filters hold until the covariates change.
        cdef double[::1] known = np.zeros(self.n_filters)
        cdef int64_t[::1] known_at = np.full(self.n_filters, -1, np.int64)
        cdef Py_ssize_t free = self.n_terms - self.n_always, i, j, at, term, other, step, k
        cdef Py_ssize_t stay = 0, states = 0, flips = 0, switches = 0
        cdef double current, proposed, rss = 1, gain
        cdef bint valid, single, stale
        self.reserve(2)
        cdef Fit fit = self.slot(0), trial = self.slot(1)
        if not self.build(&fit, z, 0):
            raise ValueError("the chain starts at a model without mass")
        with nogil:
            current = self.log_bf(fit.rss, fit.k + self.n_vectors[z])
            for i in range(draws + 1):
                valid = False
                if i < draws and free:
                    term = self.n_always + min(max(<Py_ssize_t>(uniforms[i, 0] * free), 0), free - 1)
                    step = -1 if self.mask[term] else 1
                    j = self.starts[term]
                    single, stale = self.starts[term + 1] == j + 1, False
                    k = fit.k + step * (self.starts[term + 1] - j)
                    self.mask[term] ^= 1
                    valid = self.hereditary()
                    self.mask[term] ^= 1
                    if not valid:
                        pass
                    elif single and step > 0:
                        valid = self.probe(&fit, z, j, SINGULAR)
                        rss = fit.rss - self.rest * self.rest / self.pivot
                    elif single:
                        at = self.place(&fit, j)
                        rss = fit.rss + fit.beta[at] * fit.beta[at] / fit.inverse[at * self.width + at]
                    elif step > 0:
                        valid = self.add_term(&fit, &trial, z, term, SINGULAR)
                        rss = trial.rss
                    else:
                        self.copy(&fit, &trial)
                        for at in range(j, self.starts[term + 1]):
                            stale |= self.leave(&trial, at)
                        rss = trial.rss
                    if valid:
                        proposed = self.log_bf(rss, k + self.n_vectors[z])
                        gain = proposed - current + self.log_prior[size + step] - self.log_prior[size]
                        valid = gain >= 0 or uniforms[i, 1] < exp(gain)
                if (valid or i == draws) and stay:
                    self.tally(&fit, z, size, stay)
                    memcpy(&masks[states, 0], &self.mask[0], self.n_terms)
                    filters[states], stays[states] = z, stay
                    scores[states] = current + self.log_prior[size]
                    states, stay = states + 1, 0
                if i == draws:
                    break
                if valid:
                    if not single:
                        fit, trial = trial, fit
                    elif step > 0:
                        self.enter(&fit, &fit, j)
                    else:
                        stale = self.leave(&fit, j)
                    self.mask[term] ^= 1
                    size, flips, current = size + step, flips + 1, proposed
                    if (stale or flips % MOVES_BETWEEN_REBUILDS == 0) and self.build(&trial, z, 0):
                        fit, trial = trial, fit
                        current = self.log_bf(fit.rss, fit.k + self.n_vectors[z])
                if self.n_filters > 1:
                    other = <Py_ssize_t>(uniforms[i, 2] * (self.n_filters - 1))
                    other = min(max(other, 0), self.n_filters - 2)
                    other += other >= z
                    if known_at[other] != flips:
                        known[other], known_at[other] = self.score_elsewhere(&fit, other), flips
                    gain = known[other] - current + log_filter_prior[other] - log_filter_prior[z]
                    if (gain >= 0 or uniforms[i, 3] < exp(gain)) and self.build(&trial, other, SINGULAR):
                        if stay:
                            self.tally(&fit, z, size, stay)
                            memcpy(&masks[states, 0], &self.mask[0], self.n_terms)
                            filters[states], stays[states] = z, stay
                            scores[states] = current + self.log_prior[size]
                            states, stay = states + 1, 0
                        fit, trial = trial, fit
                        z, current, switches = other, known[other], switches + 1
                stay += 1
        path = [np.asarray(part)[:states] for part in (masks.base, filters.base, scores.base, stays.base)]
        return path, (flips, switches), self.sums()

    def project(self, const uint8_t[:, ::1] masks, Py_ssize_t z, const double[:, ::1] contrasts):
        """For each model and row c of ``contrasts``, c'b and c'Vc; then each RSS and dimension."""
        if masks.shape[1] != self.n_terms or contrasts.shape[1] != self.n_columns or not 0 <= z < self.n_filters:
            raise ValueError("the models or contrasts do not belong to this space")
        cdef Py_ssize_t count = masks.shape[0], i, c, a, b
        cdef double[:, ::1] centre = np.zeros((count, contrasts.shape[0]))
        cdef double[:, ::1] spread = np.zeros((count, contrasts.shape[0]))
        cdef double[::1] rss = np.empty(count), dimension = np.empty(count)
        cdef double value
        self.reserve(1)
        cdef Fit fit = self.slot(0)
        with nogil:
            for i in range(count):
                memcpy(&self.mask[0], &masks[i, 0], self.n_terms)
                self.build(&fit, z, 0)
                rss[i] = min(max(fit.rss, LEAST_RSS), 1.0)
                dimension[i] = fit.k + self.n_vectors[z]
                for c in range(contrasts.shape[0]):
                    for a in range(fit.k):
                        value = contrasts[c, fit.columns[a]]
                        if value != 0:
                            centre[i, c] += value * fit.beta[a]
                            for b in range(fit.k):
                                spread[i, c] += value * fit.inverse[a * self.width + b] * contrasts[c, fit.columns[b]]
        return np.asarray(centre), np.asarray(spread), np.asarray(rss), np.asarray(dimension)
