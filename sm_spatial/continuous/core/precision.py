"""The precision of a spatial panel with measurement error, by sparse factorisations.

Take V with V'(K + Theta)V = I and V'Theta V = diag(s). The columns of the residuals times
V are then independent, and column j has the precision P inv(E_j), where
E_j = (1 - s_j) I + s_j P is as sparse as P; see ``waves`` for the symbols. For N units
and q rotated columns r_j, complete data have

    deviance = N log|K + Theta| - 2 q log|S| + sum_j (log|E_j| + r_j' P inv(E_j) r_j).

In the code V is ``basis`` and s ``noise_share``. The route is our own; docs/validation.md
lists its tests against a dense likelihood.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from sm_spatial.continuous.core.cells import Cells, Precision
from sm_spatial.continuous.core.likelihood import SpatialFilter
from sm_spatial.continuous.core.system import InadmissibleError
from sm_spatial.continuous.core.waves import Covariance, Slopes
from sm_spatial.linalg.factor import Factor, analyze
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.typing import FloatArray

# Right-hand sides are solved in blocks of about this many numbers.
BLOCK_SIZE = 2**21


class Network:
    """The pattern of P, on which it is I - rho * linear + rho^2 * quadratic."""

    def __init__(self, spectrum: Spectrum) -> None:
        self.spectrum = spectrum
        self.size = spectrum.size
        self.lag = spectrum.product_form
        self.lag_transposed = self.lag.T
        both = spectrum.matrix + spectrum.matrix.T
        square = sparse.csr_array(self.lag_transposed @ self.lag)
        self.pattern = analyze(both, square, symmetric=True)
        self.identity = self.pattern.identity
        self.linear, self.quadratic = map(self.pattern.values_of, (both, square))

    def values(self, rho: float) -> FloatArray:
        """The values of P."""
        return self.identity - rho * self.linear + rho**2 * self.quadratic

    def factor(self, values: FloatArray, share: float) -> Factor:
        """Factor (1 - share) I + share P, from the values of P."""
        return self.pattern.factor((1 - share) * self.identity + share * values)

    def weigh(self, rho: float, columns: FloatArray) -> FloatArray:
        """P times some columns."""
        filtered = columns - rho * (self.lag @ columns)
        return filtered - rho * (self.lag_transposed @ filtered)


class NoisyPrecision(Precision):
    """For any Theta. The precision among the missing cells is a dense matrix.

    Rotated arrays have the shape (columns of V, units, right-hand sides).
    """

    def __init__(
        self, network: Network, cells: Cells, spatial: SpatialFilter, cov: Covariance
    ) -> None:
        require_memory(
            40.0 * len(cells.unit) ** 2,
            f"integrating out {len(cells.unit):,} missing cells under weights",
            "drop the emptiest waves, or cut unobserved units from the weights",
        )
        self.network = network
        self.cells = cells
        self.spatial = spatial
        self.cov = cov
        self._values = network.values(cov.rho)
        self.noise_share, self.basis, logdet = cov.rotation()
        self.signal_share = 1 - self.noise_share
        try:
            self._factors = [
                network.factor(self._values, share) if abs(share) > 1e-15 else None
                for share in self.noise_share
            ]
            self._missing_root = self._factor_missing()
        except np.linalg.LinAlgError as error:
            raise InadmissibleError("the covariance is singular") from error
        self.logdet = (
            network.size * logdet
            - 2 * len(self.basis) * spatial.logdet
            + sum(factor.logdet for factor in self._factors if factor)
            + 2 * np.log(self._missing_root.diagonal()).sum()
        )

    def _solve(self, column: int, rhs: FloatArray) -> tuple[FloatArray, ...]:
        """For w = inv(E_j) rhs: w, P w, and minus half the derivative of w'Pw by rho."""
        network = self.network
        factor = self._factors[column]
        rho = self.spatial.rho
        solved = factor.solve(rhs) if factor else rhs
        lagged = network.lag @ solved
        filtered = solved - rho * lagged
        weighted = filtered - rho * (network.lag_transposed @ filtered)
        return solved, weighted, np.vdot(lagged, filtered)

    def solve(self, rotated: FloatArray) -> tuple[FloatArray, FloatArray, float]:
        """Apply inv(E_j) and P inv(E_j); also differentiate the quadratic form by rho."""
        solved = np.empty_like(rotated)
        weighted = np.empty_like(rotated)
        by_rho = 0.0
        for j, share in enumerate(self.signal_share):
            solved[j], weighted[j], slope = self._solve(j, rotated[j])
            by_rho -= 2 * share * float(slope)
        return solved, weighted, by_rho

    def _factor_missing(self) -> FloatArray:
        """The Cholesky factor of the precision among the missing cells."""
        network = self.network
        units, place = np.unique(self.cells.unit, return_inverse=True)
        block = np.zeros((len(place), len(place)))
        if not len(place):
            return block
        among = np.empty((len(units), len(units)))
        width = max(BLOCK_SIZE // network.size, 1)
        exact = [j for j, factor in enumerate(self._factors) if not factor]
        noisy = [[j] for j, factor in enumerate(self._factors) if factor]
        for columns in filter(None, [exact, *noisy]):
            for start in range(0, len(units), width):
                some = units[start : start + width]
                rhs = np.zeros((network.size, len(some)))
                rhs[some, np.arange(len(some))] = 1
                among[:, start : start + width] = self._solve(columns[0], rhs)[1][units]
            loads = self.basis[self.cells.cell][:, columns]
            block += among[place][:, place] * (loads @ loads.T)
        return np.linalg.cholesky(block)

    def _rotate(self, resid: FloatArray) -> FloatArray:
        return (self.basis.T @ resid.T)[..., None]

    def weigh(self, resid: FloatArray) -> FloatArray:
        """See :class:`Precision`."""
        return self.solve(self._rotate(resid))[1][..., 0].T @ self.basis.T

    def _solve_missing(self, rhs: FloatArray) -> FloatArray:
        return linalg.cho_solve((self._missing_root, True), rhs, check_finite=False)

    def _with_constants(self) -> tuple[FloatArray, FloatArray]:
        ones = np.ones((len(self.basis), self.cells.size, 1))
        basis = self.basis
        weighted = self.solve(ones)[1][..., 0].T
        edge = weighted[self.cells.unit] * basis[self.cells.cell]
        return edge @ basis.T, basis * weighted.sum(axis=0) @ basis.T

    def _spread(self) -> Iterator[FloatArray]:
        """Rotated residuals whose outer products sum to the covariance of the unknowns."""
        cells = self.cells
        q = len(self.basis)
        count = len(self._missing_root)
        if not count:
            return
        rows = np.arange(q)[:, None] * cells.size + cells.unit
        scatter = sparse.csr_array(
            (
                self.basis[cells.cell].T.ravel(),
                (rows.ravel(), np.tile(np.arange(count), q)),
            ),
            shape=(q * cells.size, count),
        )
        root = linalg.lapack.dtrtri(self._missing_root, lower=True)[0].T
        common = np.zeros((q, count))
        if cells.effects:
            root = np.hstack([root, self.border.spread])
            common = np.hstack([common, self.basis.T @ self.border.root])
        width = max(BLOCK_SIZE // (q * cells.size), 1)
        for start in range(0, root.shape[1], width):
            some = slice(start, start + width)
            rotated = (scatter @ root[:, some]).reshape(q, cells.size, -1)
            yield rotated - common[:, None, some] if cells.effects else rotated

    def squares(self, resid: FloatArray, gradient: bool) -> tuple[float, Slopes | None]:
        """See :class:`Precision`."""
        rotated = self._rotate(resid)
        solved, weighted, by_rho = self.solve(rotated)
        value = float(np.vdot(rotated, weighted))
        if not gradient:
            return value, None
        solved = solved[..., 0]
        weighted = weighted[..., 0]
        by_signal, by_error, logdet_by_rho = self._logdet_slopes
        by_cov = Covariance.unrotated(
            self.basis,
            by_signal - weighted @ solved.T,
            by_error - weighted @ weighted.T,
            by_rho + logdet_by_rho,
        )
        return value, (by_cov, 2 * weighted.T @ self.basis.T)

    @cached_property
    def _logdet_slopes(self) -> tuple[FloatArray, FloatArray, float]:
        """Derivatives of the log-determinants by V'KV, by V'Theta V and by rho."""
        network = self.network
        q = len(self.basis)
        by_values = 2 * self.spatial.rho * network.quadratic - network.linear
        directions = np.array([network.identity, self._values, by_values])
        traces = np.array(
            [
                directions @ (factor.selected_inverse if factor else network.identity)
                for factor in self._factors
            ]
        )
        by_signal = np.diag(traces[:, 0])
        by_error = np.diag(traces[:, 1])
        by_rho = self.noise_share @ traces[:, 2] - 2 * q * self.spatial.logdet_slope
        for rotated in self._spread():
            solved, weighted, slope = self.solve(rotated)
            solved = solved.reshape(q, -1)
            weighted = weighted.reshape(q, -1)
            by_signal -= weighted @ solved.T
            by_error -= weighted @ weighted.T
            by_rho += slope
        if self.cells.effects and not len(self.cells.unit):
            # The effects of complete data are independent over the columns of V.
            ones = np.ones((q, network.size, 1))
            ones /= np.sqrt(self.solve(ones)[1].sum(axis=1, keepdims=True))
            solved, weighted, slope = self.solve(ones)
            by_signal -= np.diag((weighted * solved).sum(axis=(1, 2)))
            by_error -= np.diag((weighted**2).sum(axis=(1, 2)))
            by_rho += slope
        return by_signal, by_error, float(by_rho)

    def condition(
        self, resid: FloatArray, cross: FloatArray, prior: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """See :class:`Precision`."""
        loads = cross @ self.basis
        means = (loads @ self.solve(self._rotate(resid))[0][..., 0]).T
        outer = self.network.factor(self._values, 1.0).inverse_diagonal()
        # The diagonal of inv(P) inv(E_j), by partial fractions. A squared load is at
        # most its share of the signal, so a column without signal explains nothing.
        explained = np.zeros((len(self.basis), len(outer)))
        for j, factor in enumerate(self._factors):
            if self.signal_share[j] > 1e-11:
                inner = self.noise_share[j] * factor.inverse_diagonal() if factor else 0
                explained[j] = (outer - inner) / self.signal_share[j]
        variances = np.outer(outer, prior) - (loads**2 @ explained).T
        for rotated in self._spread():
            solved = self.solve(rotated)[0].transpose(1, 0, 2)
            spread = solved @ solved.transpose(0, 2, 1)
            for target, load in enumerate(loads):
                variances[:, target] += spread @ load @ load
        return means, variances
