"""Walk the model space with rho integrated out of each model.

The models are those of LeSage and Parent (2007). Given rho, ``_search`` gives the Bayes factor
of the filtered regression, whose response has the sum of squares T (``total``). Then

    log integrand(u) = log_bf(RSS / T, k) - (N - 1)/2 log T + table(u),    u = atanh(rho),

where ``table`` holds the log Jacobian and the log prior density of u. Every cross-product of
filtered columns is gram - rho (crossed + crossed') + rho^2 squared. In the lag forms only the
response is filtered, so the RSS is a quadratic in rho (``left``), and a node costs O(1). In the
error forms the columns are filtered too (``packed``), and a node costs one LDL'.

The integral is a trapezoid sum, on a lattice that is fitted to the model's own posterior.
That rule is our own; docs/technical/bma.md describes it and its checks.
"""

import numpy as np

from libc.math cimport INFINITY, exp, fabs, log, sqrt
from libc.stdint cimport int64_t, uint8_t

from sm_spatial.bma.core._search cimport Fit, Walker

# The lattice ends where the log integrand has fallen this far, or rho is 1 to rounding.
cdef double FALL = 16, FURTHEST = 18
cdef double WIDEST = 0.25
cdef double TINY = 1e-14
# An enumerated model below this share of the best so far, e^-25, adds no moments.
cdef double NEGLIGIBLE = 1.4e-11

cdef enum:
    NONE = 0
    LAG = 1
    ERROR = 2
    SCAN = 17
    HALF = 8192
    REFINEMENT = 16

cdef struct Peak:
    double u
    double step
    double below
    double value
    double above


cdef inline double _rho(double u) noexcept nogil:
    return 1 - 2 / (exp(2 * u) + 1)


cdef inline double _cubic(const double* values, Py_ssize_t count, double place) noexcept nogil:
    """Interpolate evenly spaced values through the four nearest."""
    cdef Py_ssize_t i = min(max(<Py_ssize_t>place, 1), count - 3)
    cdef double t = place - i
    return (t + 1) * (t - 2) / 2 * ((t - 1) * values[i] - t * values[i + 1]) + t * (t - 1) / 6 * (
        (t + 1) * values[i + 2] - (t - 2) * values[i - 1]
    )


cdef class RhoWalker(Walker):
    """A ``Walker`` on a space with a ``Dependence``. rho is the last of its moments."""

    cdef const int64_t[::1] kinds, matrices
    cdef const double[:, :, ::1] crossed, squared
    cdef const double[:, ::1] tables
    cdef double reach
    cdef double[::1] lattice, row, modes, steps, lagged, spare_store
    cdef double[:, ::1] packed
    cdef int64_t[::1] spare_columns
    cdef Fit spare
    # The model that `prepare` saw last: polynomials in rho, and then its lattice.
    cdef Py_ssize_t k, kind, first, last
    cdef const double* table
    cdef double totals[3]
    cdef double left[3]
    cdef double origin, step, log_sum

    def __init__(self, space):
        Walker.__init__(self, space)
        lags = space.dependence
        w = self.width
        self.kinds = lags.kinds
        self.matrices = lags.matrices
        self.tables = lags.tables
        self.crossed = lags.crossed
        self.squared = lags.squared
        self.reach = lags.reach
        if not (
            lags.crossed.shape == lags.squared.shape == (len(lags.tables), *space.gram.shape[1:])
            and len(lags.kinds) == len(lags.matrices) == self.n_filters
            and ((0 <= lags.matrices) & (lags.matrices < len(lags.tables))).all()
            and lags.tables.shape[1] > 3
        ):
            raise ValueError("the arrays of the model space do not fit together")
        self.plain = False
        self.n_moments = self.n_columns + 1
        self.modes = np.zeros(self.n_filters)
        self.steps = np.full(self.n_filters, 0.1)
        self.lattice = np.empty(2 * HALF + 1)
        self.packed = np.empty((3, w * (w + 1) // 2))
        self.row = np.zeros(self.n_columns + 1)
        self.lagged = np.zeros(w)
        self.spare_store = np.zeros(w * (w + 1))
        self.spare_columns = np.zeros(w, np.int64)
        self.spare.columns, self.spare.beta = &self.spare_columns[0], &self.spare_store[0]
        self.spare.inverse = &self.spare_store[self.width]

    cdef void prepare(self, Fit* fit, Py_ssize_t z) noexcept nogil:
        """Set the coefficients of 1, rho and rho^2 in T, and in the RSS or the products."""
        cdef Py_ssize_t a, b, i, j, at = 0, k = fit.k, y = self.n_columns, m = self.matrices[z]
        cdef double* cross = &self.u[0]
        cdef double total
        self.k, self.kind, self.table = k, self.kinds[z], &self.tables[m, 0]
        self.totals[0] = self.gram[z, y, y]
        self.totals[1] = -2 * self.crossed[m, y, y]
        self.totals[2] = self.squared[m, y, y]
        if self.kind == LAG:
            # ``lagged`` gets the slopes of the response's lag on the model's columns.
            self.left[0] = fit.rss
            self.left[1] = self.totals[1]
            self.left[2] = self.totals[2]
            for a in range(k):
                cross[a] = self.crossed[m, fit.columns[a], y]
            for a in range(k):
                total = 0
                for b in range(k):
                    total += fit.inverse[a * self.width + b] * cross[b]
                self.lagged[a] = total
                self.left[1] += 2 * fit.beta[a] * cross[a]
                self.left[2] -= total * cross[a]
            return
        fit.columns[k] = y
        for a in range(k + 1):
            i = fit.columns[a]
            for b in range(a + 1):
                j = fit.columns[b]
                self.packed[0, at] = self.gram[z, i, j]
                self.packed[1, at] = -self.crossed[m, i, j] - self.crossed[m, j, i]
                self.packed[2, at] = self.squared[m, i, j]
                at += 1

    cdef inline double entry(self, Py_ssize_t at, double rho) noexcept nogil:
        return self.packed[0, at] + rho * (self.packed[1, at] + rho * self.packed[2, at])

    cdef inline double set_total(self, double rho) noexcept nogil:
        self.total = max(self.totals[0] + rho * (self.totals[1] + rho * self.totals[2]), TINY)
        return self.total

    cdef double rss_at(self, double rho) noexcept nogil:
        cdef Py_ssize_t a, b, at = 0
        if self.kind == LAG:
            return self.left[0] + rho * (self.left[1] + rho * self.left[2])
        for a in range(self.k + 1):
            for b in range(a + 1):
                self.factor[a * self.width + b] = self.entry(at + b, rho)
            at += a + 1
        return self.eliminate(self.k, TINY)

    cdef double integrand(self, double u) noexcept nogil:
        """The log of the Bayes factor given rho, times the prior density of u."""
        cdef Py_ssize_t last = self.tables.shape[1] - 1
        cdef double rho = _rho(u), total = self.set_total(rho), jacobian
        cdef double place = (u / self.reach + 1) * last / 2
        if place < 0:
            jacobian = self.table[0] + place * (self.table[1] - self.table[0])
        elif place > last:
            jacobian = self.table[last] + (place - last) * (self.table[last] - self.table[last - 1])
        else:
            jacobian = _cubic(self.table, last + 1, place)
        return jacobian + self.log_bf(self.rss_at(rho) / total, self.k) - (self.nobs - 1) / 2 * log(total)

    cdef Peak climb(self, double u, double step, double low, double high) noexcept nogil:
        """Three points around a mode between ``low`` and ``high``, 0.8 SD apart or less."""
        cdef Peak peak
        cdef double curvature, wanted, move
        cdef int attempt
        for attempt in range(100):
            peak.u = u
            peak.step = step
            peak.value = self.integrand(u)
            peak.below = self.integrand(u - step)
            peak.above = self.integrand(u + step)
            curvature = 2 * peak.value - peak.below - peak.above
            # Move to the vertex of the parabola through the points, or else uphill.
            if curvature > 0:
                move = step * (peak.above - peak.below) / (2 * curvature)
                wanted = min(0.8 * step / sqrt(curvature), WIDEST)
            else:
                move = 0.5 if peak.above > peak.below else -0.5
                wanted = WIDEST
            if fabs(move) <= step <= 1.1 * wanted and (step > 0.7 * wanted or attempt > 8):
                break
            if peak.value >= max(peak.below, peak.above):
                low, high = u - step, u + step
            elif peak.above > peak.below:
                low = u
            else:
                high = u
            u += min(max(move, -0.5), 0.5)
            if not low < u < high:
                u = (low + high) / 2
            step = max(min(wanted, (high - low) / 2), 1e-10)
        return peak

    cdef bint fill(self, Peak* peak, double low, double high) noexcept nogil:
        """Lay the lattice through a peak, over ``low`` to ``high`` and out into the tails."""
        cdef double* values = &self.lattice[HALF]
        cdef double best = peak.value, u, total = 0
        cdef Py_ssize_t i, side
        self.lattice[HALF - 1] = peak.below
        values[0] = peak.value
        values[1] = peak.above
        self.origin = peak.u
        self.step = peak.step
        for side in range(-1, 2, 2):
            for i in range(2, HALF + 1):
                u = peak.u + side * i * peak.step
                values[side * i] = self.integrand(u)
                best = max(best, values[side * i])
                if fabs(u) > FURTHEST or (not values[side * i] >= best - FALL and not low <= u <= high):
                    break
            else:
                return False
            if side < 0:
                self.first = -i
            self.last = i
        for i in range(self.first, self.last + 1):
            total += exp(values[i] - best)
        self.log_sum = best + log(total)
        return True

    cdef double score(self, Fit* fit, Py_ssize_t z) noexcept nogil:
        if self.kinds[z] == NONE:
            return Walker.score(self, fit, z)
        cdef double scan[SCAN + 2]
        cdef Peak peaks[SCAN]
        cdef Peak best
        cdef Py_ssize_t i, count = 0
        cdef double u, low, high, step
        self.prepare(fit, z)
        if self.kind == ERROR:
            # Filtered columns can give two modes.
            scan[0] = scan[SCAN + 1] = -INFINITY
            for i in range(1, SCAN + 1):
                scan[i] = self.integrand(0.5 * i - 4.5)
            for i in range(1, SCAN + 1):
                if scan[i - 1] < scan[i] >= scan[i + 1]:
                    u = 0.5 * i - 4.5
                    low, high = u - 0.5 if i > 1 else -FURTHEST, u + 0.5 if i < SCAN else FURTHEST
                    peaks[count] = self.climb(self.modes[z] if low < self.modes[z] < high else u, self.steps[z], low, high)
                    count += 1
        if count == 0:
            peaks[0] = self.climb(self.modes[z], self.steps[z], -FURTHEST, FURTHEST)
            count = 1
        best = peaks[0]
        for i in range(1, count):
            if peaks[i].value > best.value:
                best = peaks[i]
        self.modes[z] = best.u
        self.steps[z] = best.step
        low = best.u
        high = best.u
        step = best.step
        for i in range(count):
            if peaks[i].value > best.value - FALL:
                low = min(low, peaks[i].u)
                high = max(high, peaks[i].u)
                step = min(step, peaks[i].step)
        # One lattice covers all peaks at the smallest step, doubled until it fits.
        while step != best.step or not self.fill(&best, low, high):
            if step == best.step:
                step *= 2
            best.step = step
            best.below = self.integrand(best.u - step)
            best.above = self.integrand(best.u + step)
        return self.log_sum + log(self.step)

    cdef double score_elsewhere(self, Fit* fit, Fit* spare, Py_ssize_t z) noexcept nogil:
        # The sampler refuses a singular model when it comes to move there.
        return self.score(spare, z) if self.build(spare, z, 0) else -INFINITY

    cdef Fit* refit(self, Fit* fit, double rho) noexcept nogil:
        """As ``given``, for the model that was prepared."""
        cdef Py_ssize_t a, b, at = 0, end = fit.k * (fit.k + 1) // 2
        cdef Fit* spare = &self.spare
        self.set_total(rho)
        if self.kind == LAG:
            self.copy(fit, spare)
            spare.rss = self.rss_at(rho)
            for a in range(fit.k):
                spare.beta[a] -= rho * self.lagged[a]
            return spare
        spare.k = 0
        spare.rss = self.total
        for a in range(fit.k):
            for b in range(a + 1):
                self.row[fit.columns[b]] = self.entry(at + b, rho)
            self.row[self.n_columns] = self.entry(end + a, rho)
            self.regress(spare, &self.row[0], fit.columns[a])
            self.pivot = max(self.pivot, TINY)
            self.enter(spare, spare, fit.columns[a])
            at += a + 1
        return spare

    cdef Fit* given(self, Fit* fit, Py_ssize_t z, double rho) noexcept nogil:
        if self.kinds[z] == NONE:
            self.total = 1
            return fit
        self.prepare(fit, z)
        return self.refit(fit, rho)

    cdef void add_products(self, Fit* fit, Py_ssize_t table, double weight) noexcept nogil:
        """Add a multiple of the slopes to the moments of their products with rho."""
        cdef Py_ssize_t a
        for a in range(fit.k):
            self.second[table, self.n_columns, fit.columns[a]] += weight * fit.beta[a]

    cdef void tally(self, Fit* fit, Py_ssize_t z, Py_ssize_t size, double weight, bint scored) noexcept nogil:
        if self.kinds[z] == NONE:
            Walker.tally(self, fit, z, size, weight, scored)
            return
        if weight < NEGLIGIBLE:
            return
        if not scored:
            self.score(fit, z)
        cdef Py_ssize_t i, power, y = self.n_columns, table = z if self.second.shape[0] > 1 else 0
        cdef double w, rho, rss, s, s2, r2, spread, whole_spread = 0, centre
        cdef double means[3]
        cdef double outers[3]
        cdef Fit* node = fit
        cdef Fit lag = fit[0]
        for power in range(3):
            means[power] = outers[power] = 0
        self.count_terms(z, size, weight)
        for i in range(self.first, self.last + 1):
            w = weight * exp(self.lattice[HALF + i] - self.log_sum)
            rho = _rho(self.origin + i * self.step)
            if self.kind == LAG:
                rss = self.rss_at(rho)
            else:
                node = self.refit(fit, rho)
                rss = node.rss
            s, s2, r2 = self.shrinkage(rss / self.set_total(rho), fit.k)
            spread = w * self.total * (s - s2 * r2) / (self.nobs - 3)
            self.by_filter[z, 1] += w * s
            self.by_filter[z, 2] += w * self.total * (1 - s * r2) / (self.nobs - 3)
            self.by_filter[z, 3 + y] += w * rho
            self.second[table, y, y] += w * rho * rho
            if self.kind == ERROR:
                self.add_slopes(node, z, w * s, w * s2, spread)
                self.add_products(node, table, w * s * rho)
                continue
            whole_spread += spread
            for power in range(3):
                means[power] += w * s
                outers[power] += w * s2
                w *= rho
        if self.kind == LAG and outers[0] > 0:
            # The slopes are linear in rho: their value at its centre, and their gradient.
            centre, lag.beta = outers[1] / outers[0], &self.lagged[0]
            node = self.refit(fit, centre)
            self.add_slopes(node, z, means[0], outers[0], whole_spread)
            self.add_products(node, table, means[1])
            self.add_slopes(&lag, z, means[0] * centre - means[1], outers[2] - outers[1] * centre, 0)
            self.add_products(&lag, table, means[1] * centre - means[2])

    def quantiles(self, const uint8_t[:, ::1] masks, Py_ssize_t z, const int64_t[::1] counts, const double[::1] offsets):
        """Each model's posterior quantiles of rho, at (j + offset) / count for j < count."""
        if masks.shape[1] != self.n_terms or not masks.shape[0] == counts.shape[0] == offsets.shape[0] or np.min(counts) < 1:
            raise ValueError("give each model of this space a positive count and an offset")
        self.load(np.zeros(self.n_terms, np.uint8), z)
        cdef double[::1] rho = np.zeros(np.sum(counts)), masses = np.empty(2 * HALF * REFINEMENT)
        cdef Py_ssize_t i, j, cell, n_cells, at = 0
        cdef double total, below, level
        if self.kinds[z] == NONE:
            return np.asarray(rho)
        self.reserve(2)
        cdef Fit always = self.slot(0), fit = self.slot(1)
        with nogil:
            self.build(&always, z, 0)
            for i in range(masks.shape[0]):
                self.extend(&always, &fit, z, &masks[i, 0])
                self.score(&fit, z)
                n_cells = (self.last - self.first) * REFINEMENT
                total = 0
                for cell in range(n_cells):
                    level = _cubic(&self.lattice[HALF + self.first], self.last - self.first + 1, (cell + 0.5) / REFINEMENT)
                    masses[cell] = exp(level - self.log_sum)
                    total += masses[cell]
                cell = 0
                below = 0
                for j in range(counts[i]):
                    level = (j + offsets[i]) / counts[i] * total
                    while below + masses[cell] <= level and cell + 1 < n_cells:
                        below += masses[cell]
                        cell += 1
                    level = cell + min((level - below) / masses[cell], 1.0)
                    rho[at] = _rho(self.origin + (self.first + level / REFINEMENT) * self.step)
                    at += 1
        return np.asarray(rho)
