"""The inverse covariance of a spatial panel, through sparse factorisations.

With P = S'S and S = I - rho W, the units' stacked waves have the covariance
inv(P) (x) K + I (x) Theta. Take V with V'(K + Theta)V = I and V'KV = diag(k). The columns
of the residuals times V are then independent, and column j has the precision P inv(E_j),
where E_j = k_j I + (1 - k_j) P is as sparse as P.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from sm_spatial.continuous.core.system import InadmissibleError
from sm_spatial.linalg.factor import Factor, analyze
from sm_spatial.linalg.resolvent import Resolvent
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.typing import BoolArray, FloatArray

# Right-hand sides are solved in blocks of about this many numbers.
BLOCK_SIZE = 2**21


class SpatialFilter:
    """S = I - rho W."""

    def __init__(self, spectrum: Spectrum, rho: float) -> None:
        if not spectrum.admits(rho):
            raise InadmissibleError("rho is outside its interval")
        self.spectrum, self.rho = spectrum, rho

    def at(self, rho: float) -> "SpatialFilter":
        """The filter at ``rho``; this one, with its factor, if rho has not moved."""
        return self if rho == self.rho else SpatialFilter(self.spectrum, rho)

    @cached_property
    def _resolvent(self) -> Resolvent:
        return Resolvent(self.spectrum, self.rho)

    @property
    def logdet(self) -> float:
        """log|S|."""
        return self._resolvent.logdet

    @cached_property
    def logdet_slope(self) -> float:
        """The derivative of log|S| by rho."""
        return -float(self._resolvent.diagonals()[1].sum())


class Network:
    """What does not depend on the parameters: the pattern of P, and the missing cells."""

    def __init__(self, spectrum: Spectrum, missing: BoolArray) -> None:
        self.size = spectrum.size
        self.lag = spectrum.product_form
        self.lag_transposed = self.lag.T
        both = spectrum.matrix + spectrum.matrix.T
        square = sparse.csr_array(self.lag_transposed @ self.lag)
        self.pattern = analyze(both, square, symmetric=True)
        self.identity = self.pattern.identity
        self.linear, self.quadratic = map(self.pattern.values_of, (both, square))
        self.missing_unit, self.missing_cell = np.nonzero(missing)
        require_memory(
            40.0 * len(self.missing_unit) ** 2,
            f"integrating out {len(self.missing_unit):,} missing cells under weights",
            "drop the emptiest waves, or cut unobserved units from the weights",
        )


class Precision:
    """The precision at one rho, K and Theta, with the missing cells integrated out.

    Rotated arrays have the shape (columns of V, units, right-hand sides).
    """

    def __init__(
        self,
        network: Network,
        spatial: SpatialFilter,
        signal: FloatArray,
        error_var: FloatArray,
    ) -> None:
        self.network, self.spatial = network, spatial
        self.signal, self.error_var = signal, error_var
        rho, total = spatial.rho, signal + np.diag(error_var)
        self._values = (
            network.identity - rho * network.linear + rho**2 * network.quadratic
        )
        if not np.isfinite(total).all():
            raise InadmissibleError("an observation has an infinite variance")
        try:
            # Rotating by Theta gets the small noise shares, and the zeros, accurately.
            self.noise_share, self.basis = linalg.eigh(np.diag(error_var), total)
            self.signal_share = 1 - self.noise_share
            self._factors = [
                self._factor(share) if abs(share) > 1e-15 else None
                for share in self.noise_share
            ]
            self._missing_root = self._factor_missing()
        except np.linalg.LinAlgError as error:
            raise InadmissibleError("the covariance is singular") from error
        self.logdet = (
            network.size * np.linalg.slogdet(total)[1]
            - 2 * len(total) * spatial.logdet
            + sum(factor.logdet for factor in self._factors if factor)
            + 2 * np.log(self._missing_root.diagonal()).sum()
        )

    def _factor(self, noise_share: float) -> Factor:
        network = self.network
        return network.pattern.factor(
            (1 - noise_share) * network.identity + noise_share * self._values
        )

    def _solve(self, column: int, rhs: FloatArray) -> tuple[FloatArray, ...]:
        """For w = inv(E_j) rhs: w, P w, and minus half the derivative of w'Pw by rho."""
        network, factor, rho = self.network, self._factors[column], self.spatial.rho
        solved = factor.solve(rhs) if factor else rhs
        lagged = network.lag @ solved
        filtered = solved - rho * lagged
        weighted = filtered - rho * (network.lag_transposed @ filtered)
        return solved, weighted, np.vdot(lagged, filtered)

    def solve(self, rotated: FloatArray) -> tuple[FloatArray, FloatArray, float]:
        """Apply inv(E_j) and P inv(E_j); also differentiate the quadratic form by rho."""
        solved, weighted = np.empty_like(rotated), np.empty_like(rotated)
        by_rho = 0.0
        for j, share in enumerate(self.signal_share):
            solved[j], weighted[j], slope = self._solve(j, rotated[j])
            by_rho -= 2 * share * float(slope)
        return solved, weighted, by_rho

    def _factor_missing(self) -> FloatArray:
        """The Cholesky factor of the precision among the missing cells."""
        network = self.network
        units, place = np.unique(network.missing_unit, return_inverse=True)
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
            loads = self.basis[network.missing_cell][:, columns]
            block += among[place][:, place] * (loads @ loads.T)
        return np.linalg.cholesky(block)

    def rotate(self, resid: FloatArray) -> FloatArray:
        """Rotate residuals, with each missing one at its conditional mean."""
        cells = self.network.missing_unit, self.network.missing_cell
        if len(cells[0]):
            resid = resid.copy()
            resid[cells] = 0
            weighted = self.solve((self.basis.T @ resid.T)[..., None])[1][..., 0]
            pull = (weighted.T @ self.basis.T)[cells]
            resid[cells] = -linalg.cho_solve(
                (self._missing_root, True), pull, check_finite=False
            )
        return (self.basis.T @ resid.T)[..., None]

    def missing_spread(self) -> Iterator[FloatArray]:
        """Rotated residuals whose outer products sum to the missing cells' covariance."""
        network, count = self.network, len(self._missing_root)
        if not count:
            return
        root = linalg.lapack.dtrtri(self._missing_root, lower=True)[0].T
        q = len(self.basis)
        rows = np.arange(q)[:, None] * network.size + network.missing_unit
        scatter = sparse.csr_array(
            (
                self.basis[network.missing_cell].T.ravel(),
                (rows.ravel(), np.tile(np.arange(count), q)),
            ),
            shape=(q * network.size, count),
        )
        width = max(BLOCK_SIZE // (q * network.size), 1)
        for start in range(0, count, width):
            yield (scatter @ root[:, start : start + width]).reshape(
                q, network.size, -1
            )

    @cached_property
    def logdet_slopes(self) -> tuple[FloatArray, FloatArray, float]:
        """Derivatives of ``logdet`` by V'KV, by V'Theta V and by rho."""
        network, q = self.network, len(self.basis)
        by_values = 2 * self.spatial.rho * network.quadratic - network.linear
        directions = np.array([network.identity, self._values, by_values])
        traces = np.array(
            [
                directions @ (factor.selected_inverse if factor else network.identity)
                for factor in self._factors
            ]
        )
        by_signal, by_error = np.diag(traces[:, 0]), np.diag(traces[:, 1])
        by_rho = self.noise_share @ traces[:, 2] - 2 * q * self.spatial.logdet_slope
        for rotated in self.missing_spread():
            solved, weighted, slope = self.solve(rotated)
            solved, weighted = solved.reshape(q, -1), weighted.reshape(q, -1)
            by_signal -= weighted @ solved.T
            by_error -= weighted @ weighted.T
            by_rho += slope
        return by_signal, by_error, float(by_rho)

    def condition(
        self, resid: FloatArray, cross: FloatArray, prior: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Each unit's conditional means and variances of some spatially filtered targets.

        At rho = 0, ``cross`` is their covariance with the cells and ``prior`` their
        variance.
        """
        loads = cross @ self.basis
        means = (loads @ self.solve(self.rotate(resid))[0][..., 0]).T
        outer = self._factor(1.0).inverse_diagonal()
        # The diagonal of inv(P) inv(E_j), by partial fractions. A squared load is at
        # most its share of the signal, so a column without signal explains nothing.
        explained = np.zeros((len(self.basis), len(outer)))
        for j, factor in enumerate(self._factors):
            if self.signal_share[j] > 1e-11:
                inner = self.noise_share[j] * factor.inverse_diagonal() if factor else 0
                explained[j] = (outer - inner) / self.signal_share[j]
        variances = np.outer(outer, prior) - (loads**2 @ explained).T
        for rotated in self.missing_spread():
            solved = self.solve(rotated)[0].transpose(1, 0, 2)
            spread = solved @ solved.transpose(0, 2, 1)
            for target, load in enumerate(loads):
                variances[:, target] += spread @ load @ load
        return means, variances
