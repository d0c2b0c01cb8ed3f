"""Walk the model space: enumeration, MC3, and least squares within given models.

All work is on ``gram``: cross-products of centred columns of length one, with each filter z
partialled out and the response last. So ``rss`` is 1 - R2. A model with d columns, the
filter's vectors among them, has against the intercept alone, with m = (N - 1) / 2,

    log BF = (m - d/2) log(1 + g) - m log(1 + g rss)      (Fernandez, Ley and Steel 2001).

Local empirical Bayes puts g = max(F - 1, 0), for the model's F statistic. The hyper-g prior
(Liang and others 2008) integrates over s = g / (1 + g):

    BF = (a - 2)/2 times the integral of (1 - s)^((d + a)/2 - 2) (1 - s R2)^-m.

The slopes have the mean E[s] beta, and the second moments
E[s^2] beta beta' + (E[s] - E[s^2] R2) V / (N - 3), where V is the ``inverse`` of their block.

The current model keeps V, so a column enters or leaves in O(k^2). For a column j with the
cross-products c, let u = V c, ``pivot`` = gram[j, j] - c'u and ``rest`` = gram[j, y] - c'beta.
Adding it lowers rss by rest^2 / pivot. Dropping a column raises rss by beta_j^2 / V_jj.
"""

import numpy as np

from libc.math cimport INFINITY, exp, fabs, lgamma, log, log1p
from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memcmp, memcpy

cdef double SINGULAR = 1e-11
cdef double LEAST_RSS = 1e-14

cdef enum:
    FIXED = 0
    EMPIRICAL = 1
    HYPER = 2
    MOVES_BETWEEN_REBUILDS = 256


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
    # For a large R2 the fraction converges slowly: take the complete beta less its tail.
    whole = lgamma(b) + lgamma(q) - lgamma(m) - b * log(r2) - q * log(rss)
    if whole > 50:
        return whole
    return whole + log1p(-_fraction(q, b, rss) / q * exp(-whole))


cdef inline Py_ssize_t _place(Fit* fit, Py_ssize_t j) noexcept nogil:
    cdef Py_ssize_t at = 0
    while fit.columns[at] != j:
        at += 1
    return at


cdef inline double _share(double rss) noexcept nogil:
    """Keep 1 - R2 within (0, 1] in spite of rounding."""
    return min(max(rss, LEAST_RSS), 1.0)


cdef inline double _empirical_g(double nobs, double rss, double d) noexcept nogil:
    return max((1 - rss) * (nobs - 1 - d) / (d * rss) - 1, 0.0) if d else 0


cdef void _scale(double* values, Py_ssize_t count, double factor) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        values[i] *= factor


cdef _mirrored(half):
    """Each pair was tallied on one side of the diagonal only."""
    whole = half + half.swapaxes(-1, -2)
    own = np.arange(half.shape[half.ndim - 1])
    whole[..., own, own] /= 2
    return whole


cdef class Walker:
    """Scratch space and running sums for one task on a ``ModelSpace``."""

    def __init__(self, space):
        self.gram = space.gram
        self.n_vectors = space.n_vectors
        self.starts = space.starts
        self.needs = space.needs
        self.log_prior = space.log_prior
        self.n_always = space.n_always
        self.nobs = space.nobs
        self.parameter = space.g_parameter
        self.rule = ("fixed", "ebl", "hyper").index(space.g_rule)
        self.n_filters = self.gram.shape[0]
        self.n_columns = self.gram.shape[1] - 1
        self.n_terms = self.starts.shape[0] - 1
        self.n_plain = self.starts[self.n_terms]
        self.copies = space.copies
        self.room = space.room
        if not (
            self.gram.shape[2] == self.n_columns + 1
            and self.n_vectors.shape[0] == self.copies.shape[0] == self.n_filters > 0
            and 0 <= self.n_always <= self.n_terms
            and self.log_prior.shape[0] == self.n_terms - self.n_always + 1
            and self.starts[0] == 0
            and self.n_plain * space.copies.max() == self.n_columns
            and (np.diff(space.starts) > 0).all()
            and (space.n_vectors >= 0).all()
            and self.needs.shape[1] == 2
            and ((0 <= space.needs) & (space.needs < self.n_terms)).all()
            and space.nobs > 3
        ):
            raise ValueError("the arrays of the model space do not fit together")
        self.log1p_g = log1p(self.parameter)
        self.width = min(self.n_columns, space.nobs - 3) + 1
        self.plain = True
        self.n_moments = self.n_columns
        self.total = 1
        self.u = np.zeros(2 * self.width)
        self.factor = np.zeros(self.width * self.width)
        self.mask = np.zeros(self.n_terms + 1, np.uint8)
        self.members = np.zeros(self.n_terms + 1, np.int64)

    cdef start_sums(self, Py_ssize_t count):
        """Second moments go into one table, or into one for each filter."""
        self.by_filter = np.zeros((self.n_filters, 3 + self.n_moments + self.n_terms))
        self.second = np.zeros((count, self.n_moments, self.n_moments))
        self.sizes = np.zeros(self.log_prior.shape[0])
        self.pairs = np.zeros((self.n_terms, self.n_terms))

    cdef reserve(self, Py_ssize_t count):
        self.store = np.zeros((count, self.width * (self.width + 1)))
        self.column_store = np.zeros((count, self.width), np.int64)

    cdef Fit slot(self, Py_ssize_t i) noexcept nogil:
        cdef Fit fit
        fit.k, fit.rss, fit.columns = 0, 1, &self.column_store[i, 0]
        fit.beta, fit.inverse = &self.store[i, 0], &self.store[i, self.width]
        return fit

    cdef void copy(self, Fit* source, Fit* target) noexcept nogil:
        cdef Py_ssize_t i, k = source.k, w = self.width
        target.k = k
        target.rss = source.rss
        memcpy(target.columns, source.columns, 8 * k)
        memcpy(target.beta, source.beta, 8 * k)
        for i in range(k):
            memcpy(target.inverse + i * w, source.inverse + i * w, 8 * k)

    cdef double regress(self, Fit* fit, const double* row, Py_ssize_t j) noexcept nogil:
        """Regress column j, with these cross-products, on the model; return 1 + u'u."""
        cdef Py_ssize_t a, b, k = fit.k
        cdef double* u = &self.u[0]
        cdef double* cross = u + self.width
        cdef double* line
        cdef double pivot = row[j], rest = row[self.n_columns], length = 1, total
        for a in range(k):
            cross[a] = row[fit.columns[a]]
        for a in range(k):
            line = fit.inverse + a * self.width
            total = 0
            for b in range(k):
                total += line[b] * cross[b]
            u[a] = total
            pivot -= total * cross[a]
            rest -= fit.beta[a] * cross[a]
            length += total * total
        self.pivot = pivot
        self.rest = rest
        return length

    cdef bint probe(self, Fit* fit, Py_ssize_t z, Py_ssize_t j, double tolerance) noexcept nogil:
        """Regress column j on the model. False if the model cannot take it."""
        if fit.k >= self.room[z]:
            return False
        cdef double length = self.regress(fit, &self.gram[z, j, 0], j)
        # The pivot's rounding error grows with the length of u.
        return self.pivot > tolerance * length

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
        target.beta[k] = slope
        target.columns[k] = j
        target.rss = fit.rss - slope * self.rest
        target.k = k + 1

    cdef bint leave(self, Fit* fit, Py_ssize_t j) noexcept nogil:
        """Drop column j. True if it was nearly collinear, so that digits were lost."""
        cdef Py_ssize_t a, b, at = _place(fit, j), last = fit.k - 1, w = self.width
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
        fit.beta[at] = fit.beta[last]
        fit.columns[at] = fit.columns[last]
        fit.rss = fit.rss + slope * slope / own
        fit.k = last
        return own > 1e4

    cdef bint add_term(self, Fit* fit, Fit* target, Py_ssize_t z, Py_ssize_t term, double tolerance) noexcept nogil:
        cdef Py_ssize_t part, j
        for part in range(self.copies[z]):
            for j in range(self.starts[term], self.starts[term + 1]):
                if not self.probe(fit, z, j + part * self.n_plain, tolerance):
                    return False
                self.enter(fit, target, j + part * self.n_plain)
                fit = target
        return True

    cdef bint drop_term(self, Fit* fit, Py_ssize_t z, Py_ssize_t term) noexcept nogil:
        cdef Py_ssize_t part, j
        cdef bint stale = False
        for part in range(self.copies[z]):
            for j in range(self.starts[term], self.starts[term + 1]):
                stale |= self.leave(fit, j + part * self.n_plain)
        return stale

    cdef bint build(self, Fit* fit, Py_ssize_t z, double tolerance) noexcept nogil:
        """Fit the terms in the mask from scratch."""
        cdef Py_ssize_t term
        fit.k = 0
        fit.rss = self.gram[z, self.n_columns, self.n_columns]
        for term in range(self.n_terms):
            if self.mask[term] and not self.add_term(fit, fit, z, term, tolerance):
                return False
        return self.room[z] >= 0

    cdef void extend(self, Fit* always, Fit* fit, Py_ssize_t z, const uint8_t* mask) noexcept nogil:
        """Fit a model that has mass, starting from the terms that are always in."""
        cdef Py_ssize_t term
        self.copy(always, fit)
        for term in range(self.n_always, self.n_terms):
            if mask[term]:
                self.add_term(fit, fit, z, term, 0)

    cdef double eliminate(self, Py_ssize_t k, double tolerance) noexcept nogil:
        """The RSS, by LDL' of the lower triangle in ``factor``; infinite if singular."""
        cdef Py_ssize_t a, b, c, w = self.width
        cdef double* lower = &self.factor[0]
        cdef double* u = &self.u[0]
        cdef double reciprocal, scaled
        for c in range(k):
            if not lower[c * w + c] > tolerance:
                return INFINITY
            reciprocal = 1 / lower[c * w + c]
            for a in range(c + 1, k + 1):
                u[a] = lower[a * w + c]
                scaled = u[a] * reciprocal
                for b in range(c + 1, a + 1):
                    lower[a * w + b] -= scaled * u[b]
        return lower[k * w + k]

    cdef double score(self, Fit* fit, Py_ssize_t z) noexcept nogil:
        """The log Bayes factor against the intercept alone."""
        return self.log_bf(fit.rss, fit.k + self.n_vectors[z])

    cdef double score_elsewhere(self, Fit* fit, Fit* spare, Py_ssize_t z) noexcept nogil:
        """The score of the same terms under another filter."""
        cdef Py_ssize_t a, b, k = fit.k
        cdef const double* row
        if k > self.room[z]:
            return -INFINITY
        fit.columns[k] = self.n_columns
        for a in range(k + 1):
            row = &self.gram[z, fit.columns[a], 0]
            for b in range(a + 1):
                self.factor[a * self.width + b] = row[fit.columns[b]]
        cdef double rss = self.eliminate(k, SINGULAR)
        return -INFINITY if rss == INFINITY else self.log_bf(rss, k + self.n_vectors[z])

    cdef Fit* given(self, Fit* fit, Py_ssize_t z, double rho) noexcept nogil:
        """The least squares at one rho; ``total`` becomes the response's sum of squares."""
        return fit

    cdef double log_bf(self, double rss, double d) noexcept nogil:
        cdef double g = self.parameter, log1p_g = self.log1p_g, m = (self.nobs - 1) / 2
        if d == 0:
            return 0
        rss = _share(rss)
        if self.rule == HYPER:
            return log(g / 2 - 1) + _log_integral((d + g) / 2 - 1, m, rss)
        if self.rule == EMPIRICAL:
            g = _empirical_g(self.nobs, rss, d)
            log1p_g = log1p(g)
        return (m - d / 2) * log1p_g - m * log(1 + g * rss)

    cdef bint hereditary(self) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.needs.shape[0]):
            if self.mask[self.needs[i, 0]] > self.mask[self.needs[i, 1]]:
                return False
        return True

    cdef (double, double, double) shrinkage(self, double rss, double d) noexcept nogil:
        """The posterior means of s = g / (1 + g) and of its square, and R-squared."""
        cdef double g = self.parameter, m = (self.nobs - 1) / 2, s, shape, base
        rss = _share(rss)
        if self.rule == HYPER:
            shape = (d + g) / 2 - 1
            base = _log_integral(shape, m, rss)
            s = 1 - exp(_log_integral(shape + 1, m, rss) - base)
            return s, 2 * s - 1 + exp(_log_integral(shape + 2, m, rss) - base), 1 - rss
        if self.rule == EMPIRICAL:
            g = _empirical_g(self.nobs, rss, d)
        s = g / (1 + g)
        return s, s * s, 1 - rss

    cdef void tally(self, Fit* fit, Py_ssize_t z, Py_ssize_t size, double weight, bint scored) noexcept nogil:
        """Add a model's posterior moments to the sums. ``scored``: it was the last scored."""
        cdef double s, s2, r2
        s, s2, r2 = self.shrinkage(fit.rss, fit.k + self.n_vectors[z])
        self.count_terms(z, size, weight)
        self.by_filter[z, 1] += weight * s
        self.by_filter[z, 2] += weight * (1 - s * r2) / (self.nobs - 3)
        self.add_slopes(fit, z, weight * s, weight * s2, weight * (s - s2 * r2) / (self.nobs - 3))

    cdef void count_terms(self, Py_ssize_t z, Py_ssize_t size, double weight) noexcept nogil:
        cdef Py_ssize_t a, b, count = 0
        cdef int64_t* members = &self.members[0]
        cdef double* row
        self.by_filter[z, 0] += weight
        self.sizes[size] += weight
        for a in range(self.n_terms):
            members[count] = a
            count += self.mask[a]  # A term that is out is overwritten, without a branch.
        for a in range(count):
            self.by_filter[z, 3 + self.n_moments + members[a]] += weight
            row = &self.pairs[members[a], 0]
            for b in range(a + 1):
                row[members[b]] += weight

    cdef void add_slopes(self, Fit* fit, Py_ssize_t z, double mean, double outer, double spread) noexcept nogil:
        """Add multiples of the slopes, of their outer product, and of the inverse."""
        cdef Py_ssize_t a, b, table = z if self.second.shape[0] > 1 else 0
        cdef double* sums = &self.by_filter[z, 3]
        cdef double* row
        cdef double scaled
        for a in range(fit.k):
            sums[fit.columns[a]] += mean * fit.beta[a]
            row, scaled = &self.second[table, fit.columns[a], 0], outer * fit.beta[a]
            for b in range(a + 1):
                row[fit.columns[b]] += scaled * fit.beta[b] + spread * fit.inverse[a * self.width + b]

    cdef sums(self):
        second = np.asarray(self.second)
        pairs = np.asarray(self.pairs)
        return np.asarray(self.by_filter), _mirrored(second), np.asarray(self.sizes), _mirrored(pairs)

    cdef void rescale(self, Py_ssize_t z, double peak) noexcept nogil:
        """Express the sums relative to a new highest score."""
        cdef double factor = exp(self.peak - peak)
        self.peak = peak
        _scale(&self.by_filter[z, 0], self.by_filter.shape[1], factor)
        _scale(&self.sizes[0], self.sizes.shape[0], factor)
        _scale(&self.second[0, 0, 0], self.n_moments * self.n_moments, factor)
        _scale(&self.pairs[0, 0], self.n_terms * self.n_terms, factor)

    cdef void descend(self, Fit* fit, Py_ssize_t z, Py_ssize_t size, Py_ssize_t first, Py_ssize_t count, int64_t code) noexcept nogil:
        """Tally this model, then each that adds a candidate from ``first`` on, depth first."""
        cdef Py_ssize_t bit
        cdef double score
        cdef Fit child = self.slot(first + 1)
        if self.hereditary():
            score = self.score(fit, z) + self.log_prior[size]
            self.scores[code] = score
            if score > self.peak:
                self.rescale(z, score)
            self.tally(fit, z, size, exp(score - self.peak), True)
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
        self.start_sums(1)
        self.scores = np.full(1 << count, -np.inf)
        self.peak = -INFINITY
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
        # Those of the flips hold until the chain moves.
        cdef double[::1] tried = np.zeros(self.n_terms)
        cdef int64_t[::1] tried_at = np.full(self.n_terms, -1, np.int64)
        cdef Py_ssize_t free = self.n_terms - self.n_always, i, j, at, term, other, step
        cdef Py_ssize_t stay = 0, states = 0, flips = 0, switches = 0
        cdef double current, proposed, rss = 1, gain, odds
        cdef bint valid, single, stale
        self.reserve(2)
        self.start_sums(1 if self.plain else self.n_filters)
        cdef Fit fit = self.slot(0), trial = self.slot(1)
        if not self.build(&fit, z, 0):
            raise ValueError("the chain starts at a model without mass")
        with nogil:
            current = self.score(&fit, z)
            for i in range(draws + 1):
                # Step 1 proposes to flip one term. A single column is scored without a refit.
                valid = False
                if i < draws and free:
                    term = self.n_always + min(max(<Py_ssize_t>(uniforms[i, 0] * free), 0), free - 1)
                    step = -1 if self.mask[term] else 1
                    j = self.starts[term]
                    single = self.plain and self.starts[term + 1] == j + 1
                    stale = False
                    self.mask[term] ^= 1
                    valid = self.hereditary()
                    self.mask[term] ^= 1
                    odds = self.log_prior[size + step] - self.log_prior[size]
                    if valid and not single and tried_at[term] == flips + switches:
                        valid = uniforms[i, 1] < exp(tried[term] - current + odds)
                    if not valid:
                        pass
                    elif single and step > 0:
                        valid = self.probe(&fit, z, j, SINGULAR)
                        rss = fit.rss - self.rest * self.rest / self.pivot
                    elif single:
                        at = _place(&fit, j)
                        rss = fit.rss + fit.beta[at] * fit.beta[at] / fit.inverse[at * self.width + at]
                    elif step > 0:
                        valid = self.add_term(&fit, &trial, z, term, SINGULAR)
                    else:
                        self.copy(&fit, &trial)
                        stale = self.drop_term(&trial, z, term)
                    if valid:
                        if single:
                            proposed = self.log_bf(rss, fit.k + step + self.n_vectors[z])
                        else:
                            proposed = tried[term] = self.score(&trial, z)
                            tried_at[term] = flips + switches
                        gain = proposed - current + odds
                        valid = gain >= 0 or uniforms[i, 1] < exp(gain)
                # A state is tallied when the chain leaves it, weighted by the length of stay.
                if (valid or i == draws) and stay:
                    self.tally(&fit, z, size, stay, False)
                    memcpy(&masks[states, 0], &self.mask[0], self.n_terms)
                    filters[states] = z
                    stays[states] = stay
                    scores[states] = current + self.log_prior[size]
                    states = states + 1
                    stay = 0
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
                    size = size + step
                    flips = flips + 1
                    current = proposed
                    if (stale or flips % MOVES_BETWEEN_REBUILDS == 0) and self.build(&trial, z, 0):
                        fit, trial = trial, fit
                        current = self.score(&fit, z)
                # Step 2 proposes one of the other filters.
                if self.n_filters > 1:
                    other = <Py_ssize_t>(uniforms[i, 2] * (self.n_filters - 1))
                    other = min(max(other, 0), self.n_filters - 2)
                    if other >= z:
                        other += 1
                    if known_at[other] != flips:
                        known[other], known_at[other] = self.score_elsewhere(&fit, &trial, other), flips
                    gain = known[other] - current + log_filter_prior[other] - log_filter_prior[z]
                    if (gain >= 0 or uniforms[i, 3] < exp(gain)) and self.build(&trial, other, SINGULAR):
                        if stay:
                            self.tally(&fit, z, size, stay, False)
                            memcpy(&masks[states, 0], &self.mask[0], self.n_terms)
                            filters[states] = z
                            stays[states] = stay
                            scores[states] = current + self.log_prior[size]
                            states = states + 1
                            stay = 0
                        fit, trial = trial, fit
                        z = other
                        current = known[other]
                        switches = switches + 1
                stay += 1
        path = [np.asarray(part)[:states] for part in (masks.base, filters.base, scores.base, stays.base)]
        return path, (flips, switches), self.sums()

    def project(self, const uint8_t[:, ::1] masks, const double[::1] rho, Py_ssize_t z, const double[:, ::1] contrasts):
        """Least squares in each model, at its own rho.

        Returns c'b and c'Vc for each row c of ``contrasts``; then, in three rows, the
        share left unexplained, the dimension and the response's sum of squares.
        """
        if masks.shape[1] != self.n_terms or contrasts.shape[1] != self.n_columns or rho.shape[0] != masks.shape[0]:
            raise ValueError("the models or contrasts do not belong to this space")
        cdef Py_ssize_t count = masks.shape[0], i, c, a, b
        cdef double[:, ::1] centre = np.zeros((count, contrasts.shape[0]))
        cdef double[:, ::1] spread = np.zeros((count, contrasts.shape[0]))
        cdef double[:, ::1] facts = np.empty((3, count))
        cdef double value, total
        cdef double* picked = &self.u[0]
        self.load(np.zeros(self.n_terms, np.uint8), z)
        self.reserve(2)
        cdef Fit always = self.slot(0), model = self.slot(1)
        cdef Fit* fit
        with nogil:
            self.build(&always, z, 0)
            for i in range(count):
                if i == 0 or memcmp(&masks[i, 0], &masks[i - 1, 0], self.n_terms):
                    self.extend(&always, &model, z, &masks[i, 0])
                fit = self.given(&model, z, rho[i])
                facts[0, i] = _share(fit.rss / self.total)
                facts[1, i] = fit.k + self.n_vectors[z]
                facts[2, i] = self.total
                for c in range(contrasts.shape[0]):
                    for a in range(fit.k):
                        picked[a] = contrasts[c, fit.columns[a]]
                    for a in range(fit.k):
                        value = picked[a]
                        if value != 0:
                            total = 0
                            for b in range(fit.k):
                                total += fit.inverse[a * self.width + b] * picked[b]
                            centre[i, c] += value * fit.beta[a]
                            spread[i, c] += value * total
        return np.asarray(centre), np.asarray(spread), np.asarray(facts)
