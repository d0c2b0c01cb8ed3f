"""The two covariance structures, reduced to what the likelihood and predictions need.

In both, the errors have covariance ``scale * V(theta)``. A *cell* is what carries one
CAR effect: a region in a period, or a region.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from sm_spatial.car.core.precision import MatrixFamily, PanelPrecision, Precision
from sm_spatial.linalg.chebyshev import Series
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
    # For sparse data without gaps: each term's Z'M Z, which is sparse too.
    sparse_grams: Sequence[sparse.csr_array] = ()

    @abstractmethod
    def moments(self, thetas: FloatArray) -> tuple[FloatArray, FloatArray]:
        """-log|V| and Z' inv(V) Z at each point; -inf where V does not exist."""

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
        self.panel, self.n_periods = panel, panel.n_periods
        self.precision = precision = panel.space
        self.cells = unit * self.n_periods + period
        self.n_cells = precision.size * self.n_periods
        n_missing = self.n_cells - len(unit)
        require_memory(
            8.0 * data.shape[1] * (3 * self.n_cells + len(panel.pairs) * n_missing),
            f"{precision.size:,} regions in each of {self.n_periods:,} periods",
        )
        absent = np.ones(self.n_cells, dtype=bool)
        absent[self.cells] = False
        self.missing = np.flatnonzero(absent)
        grams, crossed = [], []
        for gram, product in self._products(data):
            grams.append(gram.ravel())
            crossed.append(product.ravel())
        self._width = data.shape[1]
        self._grams, self._crossed = np.array(grams), np.array(crossed)
        if n_missing:
            self._missing_rows = [term[self.missing] for term in panel.terms]
            self._blocks = [rows[:, self.missing] for rows in self._missing_rows]
            self._gaps = MatrixFamily(self._blocks)

    def _products(self, data: Any) -> Iterator[tuple[FloatArray, FloatArray]]:
        """For each term M of the precision, Z'M Z and the missing cells' rows of M Z."""
        if sparse.issparse(data):
            for term in self.panel.terms:
                product = term[:, self.cells] @ data
                gram = data.T @ product[self.cells]
                if not self.missing.size:
                    self.sparse_grams = [*self.sparse_grams, sparse.csr_array(gram)]
                yield gram.toarray(), product[self.missing].toarray()
            return
        grid = self._spread(data)
        for space, time in self.panel.pairs:
            product = self.panel.times(space, time, grid)
            yield grid.T @ product, product[self.missing]

    def _spread(self, columns: FloatArray) -> FloatArray:
        grid = np.zeros((self.n_cells, columns.shape[1]))
        grid[self.cells] = columns
        return grid

    def moments(self, thetas: FloatArray) -> tuple[FloatArray, FloatArray]:
        """See :meth:`Structure.moments`."""
        coefficients = self.panel.coefficients(thetas)
        logdets = self.panel.extend(
            self.precision.logdets_at(thetas, self.series), thetas
        )
        grams = (coefficients @ self._grams).reshape(-1, self._width, self._width)
        for i in np.flatnonzero(np.isfinite(logdets)) if self.missing.size else ():
            try:
                factor = self._gaps.pattern.factor(coefficients[i] @ self._gaps.values)
            except PivotError:
                logdets[i] = -np.inf
                continue
            crossed = (coefficients[i] @ self._crossed).reshape(-1, self._width)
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
        grid, variance = self._spread(columns), np.zeros(self.n_cells)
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
        pattern, values = self.precision.pattern, self.precision.values_at(theta)
        terms = zip(
            self.panel.time_coefficients(theta), self.panel.time_terms, strict=True
        )
        time: Any = sum(c * term for c, term in terms) if self.panel.ar1 else None
        in_time = np.ones(self.n_periods) if time is None else time.diagonal()
        own = np.outer(values[pattern.diagonal], in_time).ravel()[self.cells] - lost
        pull = self.panel.times(pattern.matrix_of(values), time, grid)[self.cells]
        grid[self.cells] -= pull / own[:, None]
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

    def __init__(self, precision: Precision, unit: IntArray, data: FloatArray) -> None:
        self.precision, self.cells, self.n_cells = precision, unit, precision.size
        self.counts = np.bincount(unit, minlength=self.n_cells).astype(float)
        self._sum = sparse.csr_array(
            (np.ones(len(unit)), (unit, np.arange(len(unit)))),
            shape=(self.n_cells, len(unit)),
        )
        self._totals = self._sum @ data
        means = self._totals / np.maximum(self.counts, 1)[:, None]
        within = data - means[unit]
        self._within = within.T @ within
        self._products = np.array([(term @ means).ravel() for term in precision.terms])

    def _factor(self, theta: FloatArray, coefficients: FloatArray) -> Any:
        values = coefficients.dot(self.precision.values)
        values[self.precision.pattern.diagonal] += theta[-1] * self.counts
        return self.precision.pattern.factor(values)

    def moments(self, thetas: FloatArray) -> tuple[FloatArray, FloatArray]:
        """See :meth:`Structure.moments`."""
        coefficients = self.precision.coefficients(thetas)
        logdets = self.precision.logdets_at(thetas, self.series)
        grams = np.tile(self._within, (len(thetas), 1, 1))
        for i in np.flatnonzero(np.isfinite(logdets)):
            try:
                factor = self._factor(thetas[i], coefficients[i])
            except PivotError:
                logdets[i] = -np.inf
                continue
            product = coefficients[i].dot(self._products).reshape(self._totals.shape)
            logdets[i] -= factor.logdet
            grams[i] += self._totals.T @ factor.solve(product)
        return logdets, grams

    def signal(
        self, theta: FloatArray, columns: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The best linear unbiased predictor of each region's effect."""
        factor = self._factor(theta, self.precision.coefficients(theta))
        return (
            theta[-1] * factor.solve(self._sum @ columns),
            theta[-1] * factor.inverse_diagonal(),
        )
