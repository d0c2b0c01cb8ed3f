"""The precision of a panel with missing cells, where it is a Kronecker product.

That is P (x) inv(K) without measurement error, and I (x) inv(K + Theta) without weights; see
``waves``. Among the unknowns of ``cells`` it is then sparse: two are linked only if P links
their units. Let R hold the filled residuals of N units and q cells, and let C, the
unknowns' covariance, come from a selected inverse. Then B = R'PR + sum_ab C_ab P_ab is the
expectation of R'PR, and the deviance has the derivatives

    by K:    N inv(K) - inv(K) B inv(K)
    by rho:  tr(inv(K) dB) - 2 q dlog|S|,    where dB has P's derivative for P.

The route is our own; docs/validation.md lists its tests against a dense likelihood.
"""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from sm_spatial.continuous.core.cells import Cells, Precision
from sm_spatial.continuous.core.likelihood import SpatialFilter
from sm_spatial.continuous.core.precision import Network
from sm_spatial.continuous.core.system import InadmissibleError
from sm_spatial.continuous.core.waves import Covariance, Slopes
from sm_spatial.linalg.csr import entry_rows
from sm_spatial.linalg.factor import analyze
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.typing import FloatArray, IntArray

# Products of linked cells are taken for this many of them at a time.
_BLOCK = 64


class Links:
    """The pairs of missing cells whose units P links, and their analysed pattern.

    Attributes
    ----------
    first, second : ndarray
        Each pair's places among the missing cells.
    pair : ndarray
        Its place in a flat matrix of (cell, cell).
    places : ndarray
        Its place among the pattern's values.
    identity, linear, quadratic : ndarray
        Its entries of I, W + W' and W'W.
    """

    def __init__(self, spectrum: Spectrum | None, cells: Cells) -> None:
        size = cells.size
        matrix = spectrum.matrix if spectrum else sparse.csr_array((size, size))
        self.lag = spectrum.product_form if spectrum else matrix
        self.lag_transposed = self.lag.T
        units, place, counts = np.unique(
            cells.unit, return_inverse=True, return_counts=True
        )
        columns = cells.design[:, units]
        lagged = self.lag @ columns
        among = columns.T @ lagged
        parts = [columns.T @ columns, among + among.T, lagged.T @ lagged]
        identity, linear, quadratic = map(sparse.csr_array, parts)
        linked = (identity + abs(linear) + abs(quadratic) != 0).astype(float)
        require_memory(
            200.0 * (counts @ (linked @ counts)),
            f"integrating out {len(place):,} missing cells",
            "drop the emptiest waves or units",
        )
        structure = sparse.csr_array(linked[place][:, place])
        structure.sort_indices()
        self.pattern = analyze(structure, symmetric=True)
        self.places = np.flatnonzero(self.pattern.values_of(structure))
        self.first, self.second = entry_rows(structure), structure.indices
        self.pair = cells.cell[self.first] * len(cells.counts) + cells.cell[self.second]
        self.identity, self.linear, self.quadratic = (
            self.pattern.values_of(part[place][:, place])[self.places]
            for part in (identity, linear, quadratic)
        )

    @cached_property
    def _blocks(self) -> list[tuple[slice, IntArray, IntArray]]:
        """Runs of cells, the cells linked to each run, and its pairs' places among those."""
        blocks: list[tuple[slice, IntArray, IntArray]] = []
        starts = np.arange(0, self.pattern.size + _BLOCK, _BLOCK)
        ends = np.searchsorted(self.first, starts)
        for start, pairs in zip(starts, map(slice, ends, ends[1:]), strict=False):
            linked, place = np.unique(self.second[pairs], return_inverse=True)
            flat = (self.first[pairs] - start) * len(linked) + place
            blocks.append((slice(start, start + _BLOCK), linked, flat))
        return blocks

    def products(self, rows: FloatArray) -> FloatArray:
        """Each pair's inner product, from a row for each missing cell."""
        return np.concatenate(
            [(rows[run] @ rows[linked].T).take(at) for run, linked, at in self._blocks]
        )


class GapPrecision(Precision):
    """See the module. ``spatial`` is None without weights."""

    def __init__(
        self, links: Links, cells: Cells, spatial: SpatialFilter | None, cov: Covariance
    ) -> None:
        self.links = links
        self.cells = cells
        self.spatial = spatial
        self.cov = cov
        q = len(cov.signal)
        rho = cov.rho
        self._linked = links.identity - rho * links.linear + rho**2 * links.quadratic
        values = np.zeros(links.pattern.n_values)
        try:
            root = np.linalg.cholesky(cov.total)
            self._inverse = linalg.cho_solve(
                (root, True), np.eye(q), check_finite=False
            )
            values[links.places] = self._linked * self._inverse.ravel()[links.pair]
            self._factor = links.pattern.factor(values)
        except np.linalg.LinAlgError as error:
            raise InadmissibleError("the covariance is singular") from error
        self.logdet = (
            2 * cells.size * np.log(root.diagonal()).sum()
            - (2 * q * spatial.logdet if spatial else 0)
            + self._factor.logdet
            - cells.log_counts
        )

    def _filter(self, columns: FloatArray) -> tuple[FloatArray, FloatArray]:
        """S and W times some columns."""
        lagged = self.links.lag @ columns
        return columns - self.cov.rho * lagged, lagged

    def _filter_transposed(self, columns: FloatArray) -> FloatArray:
        return columns - self.cov.rho * (self.links.lag_transposed @ columns)

    def weigh(self, resid: FloatArray) -> FloatArray:
        """See :class:`Precision`."""
        return self._filter_transposed(self._filter(resid)[0]) @ self._inverse

    def _solve_missing(self, rhs: FloatArray) -> FloatArray:
        return self._factor.solve(rhs)

    @cached_property
    def _row_sums(self) -> tuple[FloatArray, FloatArray]:
        """Those of P, and of its derivative by rho."""
        filtered, lagged = self._filter(np.ones(self.cells.size))
        slope = -(self.links.lag_transposed @ filtered) - self._filter_transposed(
            lagged
        )
        return self._filter_transposed(filtered), slope

    def _with_constants(self) -> tuple[FloatArray, FloatArray]:
        sums = self._row_sums[0]
        cells = self.cells
        return sums[cells.unit, None] * self._inverse[
            cells.cell
        ], sums.sum() * self._inverse

    @cached_property
    def _unknown_squares(self) -> list[FloatArray]:
        """What the unknowns add to the expectation of R'PR, and to its derivative by rho."""
        links = self.links
        cells = self.cells
        q = len(self._inverse)
        cov = self._factor.selected_inverse[links.places]
        if cells.effects:
            cov += links.products(self.border.spread)
        slope = 2 * self.cov.rho * links.quadratic - links.linear
        squares = [
            np.bincount(links.pair, cov * values, q * q).reshape(q, q).astype(float)
            for values in (self._linked, slope)
        ]
        if cells.effects:
            root, spread, _ = self.border
            starts = np.arange(len(spread) + 1)
            for square, sums in zip(squares, self._row_sums, strict=True):
                parts = sums[cells.unit], cells.cell, starts
                mixed = sparse.csc_array(parts, shape=(q, len(spread))) @ spread
                square += (sums.sum() * root - mixed) @ root.T - root @ mixed.T
        return squares

    def squares(self, resid: FloatArray, gradient: bool) -> tuple[float, Slopes | None]:
        """See :class:`Precision`."""
        filtered, lagged = self._filter(resid)
        inverse = self._inverse
        weighted = filtered @ inverse
        value = float(np.vdot(weighted, filtered))
        if not gradient:
            return value, None
        unknown, slope = self._unknown_squares
        by_total = self.cells.size * inverse - weighted.T @ weighted
        by_total -= inverse @ unknown @ inverse
        by_rho = float(np.vdot(inverse, slope) - 2 * np.vdot(weighted, lagged))
        if self.spatial:
            by_rho -= 2 * len(inverse) * self.spatial.logdet_slope
        by_cov = Covariance(by_total, by_total.diagonal(), by_rho)
        return value, (by_cov, 2 * self._filter_transposed(weighted))

    def condition(
        self, resid: FloatArray, cross: FloatArray, prior: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """See :class:`Precision`."""
        assert self.spatial is not None
        links = self.links
        cells = self.cells
        network = Network(self.spatial.spectrum)
        outer = network.factor(network.values(self.cov.rho), 1.0).inverse_diagonal()
        loads = cross @ self._inverse
        variances = np.outer(outer, prior - (loads * cross).sum(axis=1))
        own = np.flatnonzero(links.identity)
        cov = self._factor.selected_inverse[links.places[own]]
        first, second = cells.cell[links.first[own]], cells.cell[links.second[own]]
        unit = cells.unit[links.first[own]]
        for target, load in enumerate(loads):
            products = load[first] * cov * load[second]
            variances[:, target] += np.bincount(unit, products, cells.size)
        return resid @ loads.T, variances
