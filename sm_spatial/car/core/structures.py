"""The two covariance structures, reduced to what the likelihood and predictions need.

In both, the errors have covariance ``scale * V(theta)``. A *cell* is what carries one CAR
effect: a region in a period, or a region. For errors with observed cells o and missing ones m,

    inv(V) = Q_oo - Q_om inv(Q_mm) Q_mo,        -log|V| = log|Q| - log|Q_mm|,

and a missing error is predicted as -inv(Q_mm) Q_mo e_o (Rue and Held 2005, chapter 2). For
latent effects, with A the regions' dummies, C = A'A and g = sigma2 / sigma2_noise,

    V = I + g A inv(Q) A',    H = Q + g C,    -log|V| = log|Q| - log|H|,

and the effects are predicted as g inv(H) A'e, with the variance g inv(H) (Henderson 1975).
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from sm_spatial.car.core.precision import MatrixFamily, PanelPrecision, Precision
from sm_spatial.linalg.chebyshev import Series
from sm_spatial.linalg.dummies import as_dense
from sm_spatial.linalg.factor import PivotError
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.typing import FloatArray, IntArray


class Structure(ABC):
    """Rows of data, each in one of the ``cells``, under a CAR precision."""

    latent: bool
    precision: Precision
    cells: IntArray
    n_cells: int
    # If given, it stands in for the factorisation that finds log|Q|.
    series: Series | None = None

    @abstractmethod
    def moments(self, thetas: FloatArray) -> tuple[FloatArray, FloatArray]:
        """-log|V| and Z' inv(V) Z at each point; -inf where V does not exist."""

    @abstractmethod
    def logdets(self, thetas: FloatArray) -> FloatArray:
        """The log-determinant of the precision of all cells, at each point."""

    @abstractmethod
    def joint_terms(self) -> list[sparse.csr_array]:
        """For sparse data, the terms of the matrix M of ``core/normal_equations.py``."""

    @abstractmethod
    def joint_coefficients(self, theta: FloatArray) -> FloatArray:
        """The multiples of :meth:`joint_terms`."""

    @abstractmethod
    def signal(
        self, theta: FloatArray, columns: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Predict each cell's effect from each column of errors, with its variance.

        The variance is in units of the scale.
        """

    def effects(
        self, theta: FloatArray, columns: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """As :meth:`signal`, except that an effect which is observed is itself."""
        return self.signal(theta, columns)


class PeriodErrors(Structure):
    """CAR errors drawn anew each period, or AR(1); cells without a row are marginalised out.

    The missing cells of all periods form one matrix Q_mm.
    """

    latent = False

    def __init__(
        self, panel: PanelPrecision, unit: IntArray, period: IntArray, data: Any
    ) -> None:
        self.panel = panel
        self.n_periods = panel.n_periods
        self.precision = precision = panel.space
        self.cells = unit * self.n_periods + period
        self.n_cells = precision.size * self.n_periods
        require_memory(
            24.0 * self.n_cells * (1 if sparse.issparse(data) else data.shape[1]),
            f"{precision.size:,} regions in each of {self.n_periods:,} periods",
        )
        absent = np.ones(self.n_cells, dtype=bool)
        absent[self.cells] = False
        self.missing = np.flatnonzero(absent)
        self._data = data
        self._width = data.shape[1]
        if self.missing.size:
            self._missing_rows = [term[self.missing] for term in panel.terms]
            self._blocks = [rows[:, self.missing] for rows in self._missing_rows]
            self._gaps = MatrixFamily(self._blocks)

    @cached_property
    def _cross_products(self) -> tuple[FloatArray, FloatArray]:
        """For each term M of the precision, Z'M Z and the missing cells' rows of M Z."""
        require_memory(
            16.0 * self._width * len(self.panel.pairs) * len(self.missing),
            f"marginalising {len(self.missing):,} region-periods without data",
        )
        grams = []
        crossed = []
        for gram, product in self._products(self._data):
            grams.append(gram.ravel())
            crossed.append(product.ravel())
        return np.array(grams), np.array(crossed)

    def _products(self, data: Any) -> Iterator[tuple[FloatArray, FloatArray]]:
        if sparse.issparse(data):
            for term in self.panel.terms:
                product = term[:, self.cells] @ data
                gram = data.T @ product[self.cells]
                yield gram.toarray(), product[self.missing].toarray()
            return
        grid = self._spread(data)
        for space, time in self.panel.pairs:
            product = self.panel.times(space, time, grid)
            yield grid.T @ product, product[self.missing]

    def logdets(self, thetas: FloatArray) -> FloatArray:
        """See :meth:`Structure.logdets`."""
        return self.panel.extend(self.precision.logdets_at(thetas, self.series), thetas)

    def joint_terms(self) -> list[sparse.csr_array]:
        """Each term's cross-products of the missing cells' dummies and the data."""
        identity = sparse.eye_array(self.n_cells, format="csc")
        parts = [identity[:, self.missing], identity[:, self.cells] @ self._data]
        columns = sparse.csr_array(sparse.hstack(parts))
        return [sparse.csr_array(columns.T @ (t @ columns)) for t in self.panel.terms]

    def joint_coefficients(self, theta: FloatArray) -> FloatArray:
        """See :meth:`Structure.joint_coefficients`."""
        return self.panel.coefficients(theta)

    def _spread(self, columns: FloatArray) -> FloatArray:
        grid = np.zeros((self.n_cells, columns.shape[1]))
        grid[self.cells] = columns
        return grid

    def moments(self, thetas: FloatArray) -> tuple[FloatArray, FloatArray]:
        """See :meth:`Structure.moments`."""
        coefficients = self.panel.coefficients(thetas)
        logdets = self.logdets(thetas)
        term_grams, term_crossed = self._cross_products
        grams = (coefficients @ term_grams).reshape(-1, self._width, self._width)
        for i in np.flatnonzero(np.isfinite(logdets)) if self.missing.size else ():
            try:
                factor = self._gaps.pattern.factor(coefficients[i] @ self._gaps.values)
            except PivotError:
                logdets[i] = -np.inf
                continue
            crossed = (coefficients[i] @ term_crossed).reshape(-1, self._width)
            logdets[i] -= factor.logdet
            grams[i] -= crossed.T @ factor.solve(crossed)
        return logdets, grams

    @cached_property
    def _links(self) -> tuple[list[sparse.csr_array], MatrixFamily]:
        """The terms of Q_om, and Q_mm with the cells that share an observed neighbour."""
        links = [sparse.csr_array(rows.T)[self.cells] for rows in self._missing_rows]
        reach: Any = sum(abs(link) for link in links)
        return links, MatrixFamily(self._blocks, [reach.T @ reach])

    def _fill(
        self, theta: FloatArray, columns: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The completed errors, their variances, and what gaps take from each Q_ii."""
        columns = as_dense(columns)
        grid = self._spread(columns)
        variance = np.zeros(self.n_cells)
        if not self.missing.size:
            return grid, variance, np.zeros(len(self.cells))
        coefficients = self.panel.coefficients(theta)
        links, gaps = self._links
        link: Any = sum(c * term for c, term in zip(coefficients, links, strict=True))
        factor = gaps.pattern.factor(coefficients @ gaps.values)
        grid[self.missing] = -factor.solve(link.T @ columns)
        variance[self.missing] = factor.inverse_diagonal()
        inverse = gaps.pattern.matrix_of(factor.selected_inverse)
        return grid, variance, link.multiply(link @ inverse).sum(axis=1)

    def effects(
        self, theta: FloatArray, columns: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """See :meth:`Structure.effects`."""
        return self._fill(theta, columns)[:2]

    def signal(
        self, theta: FloatArray, columns: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The mean and variance of each cell, given the other observed cells."""
        grid, variance, lost = self._fill(theta, columns)
        pattern = self.precision.pattern
        values = self.precision.values_at(theta)
        terms = zip(
            self.panel.time_coefficients(theta), self.panel.time_terms, strict=True
        )
        time: Any = sum(c * term for c, term in terms) if self.panel.ar1 else None
        in_time = np.ones(self.n_periods) if time is None else time.diagonal()
        own = np.outer(values[pattern.diagonal], in_time).ravel()[self.cells] - lost
        product = self.panel.times(pattern.matrix_of(values), time, grid)[self.cells]
        grid[self.cells] -= product / own[:, None]
        variance[self.cells] = 1 / own
        return grid, variance

    def prior_variance(self, theta: FloatArray) -> FloatArray:
        """The variance of each region in a period without data."""
        values = self.precision.values_at(theta)
        return self.precision.pattern.factor(values).inverse_diagonal()


class LatentEffects(Structure):
    """Constant CAR effects plus noise; ``theta`` ends with their variance ratio g.

    With C the counts and H = Q + g C, inv(V) acts on the region means as C inv(H) Q.
    This form holds at g = 0, and nothing cancels for a large g.
    """

    latent = True

    def __init__(self, precision: Precision, unit: IntArray, data: Any) -> None:
        self.precision = precision
        self.cells = unit
        self.n_cells = precision.size
        self.counts = np.bincount(unit, minlength=self.n_cells).astype(float)
        self._sum = sparse.csr_array(
            (np.ones(len(unit)), (unit, np.arange(len(unit)))),
            shape=(self.n_cells, len(unit)),
        )
        self._data = data

    @cached_property
    def _cross_products(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The regions' totals, Z'Z within regions, and each term of Q times the means."""
        data = as_dense(self._data)
        totals = self._sum @ data
        means = totals / np.maximum(self.counts, 1)[:, None]
        within = data - means[self.cells]
        products = np.array([(term @ means).ravel() for term in self.precision.terms])
        return totals, within.T @ within, products

    def logdets(self, thetas: FloatArray) -> FloatArray:
        """See :meth:`Structure.logdets`."""
        return self.precision.logdets_at(thetas, self.series)

    def joint_terms(self) -> list[sparse.csr_array]:
        """Three blocks for each term of Q and for C; then Z'Z within the regions."""
        size = self.n_cells + self._data.shape[1]
        identity = sparse.eye_array(size, format="csr")
        regions = identity[: self.n_cells]
        data = self._data @ identity[self.n_cells :]
        means = sparse.diags_array(1 / np.maximum(self.counts, 1)) @ self._sum @ data
        within = data - self._sum.T @ means
        terms = []
        for term in [*self.precision.terms, sparse.diags_array(self.counts)]:
            crossed = regions.T @ term @ means
            terms += [
                regions.T @ term @ regions,
                crossed + crossed.T,
                means.T @ term @ means,
            ]
        return [sparse.csr_array(term) for term in [*terms, within.T @ within]]

    def joint_coefficients(self, theta: FloatArray) -> FloatArray:
        """See :meth:`Structure.joint_coefficients`."""
        g = theta[-1]
        c = np.sqrt(g) / (1 + g)
        of_precision = np.kron(self.precision.coefficients(theta), [1, -c, c**2])
        return np.r_[of_precision, g, c, 1 / (1 + g) ** 2, 1]

    def _factor(self, theta: FloatArray, coefficients: FloatArray) -> Any:
        values = coefficients.dot(self.precision.values)
        values[self.precision.pattern.diagonal] += theta[-1] * self.counts
        return self.precision.pattern.factor(values)

    def moments(self, thetas: FloatArray) -> tuple[FloatArray, FloatArray]:
        """See :meth:`Structure.moments`."""
        coefficients = self.precision.coefficients(thetas)
        logdets = self.logdets(thetas)
        totals, within, products = self._cross_products
        grams = np.tile(within, (len(thetas), 1, 1))
        for i in np.flatnonzero(np.isfinite(logdets)):
            try:
                factor = self._factor(thetas[i], coefficients[i])
            except PivotError:
                logdets[i] = -np.inf
                continue
            product = coefficients[i].dot(products).reshape(totals.shape)
            logdets[i] -= factor.logdet
            grams[i] += totals.T @ factor.solve(product)
        return logdets, grams

    def signal(
        self, theta: FloatArray, columns: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The best linear unbiased predictor of each region's effect."""
        factor = self._factor(theta, self.precision.coefficients(theta))
        return (
            theta[-1] * factor.solve(as_dense(self._sum @ columns)),
            theta[-1] * factor.inverse_diagonal(),
        )
