"""Tabulate all that the units add to the deviance, so that an evaluation is free of N.

For complete data with measurement error. Let Q be an orthonormal basis of the responses
and inputs over the units, and E = (1 - s) I + s P. A rotated column r with the noise
share s adds h + r'Mr, where h = log|E| - log|P| and M = Q'P inv(E) Q depend only on s and
rho. Both are interpolated by a Chebyshev series in the two, and

    deviance = N log|K + Theta| + sum_j (h(s_j) + r_j' M(s_j) r_j),

with the rotation of ``precision``. The method is our own; docs/technical/continuous.md says
how each result is checked against the exact route.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev as series
from scipy import linalg

from sm_spatial.continuous.core.likelihood import Periods
from sm_spatial.continuous.core.precision import Network
from sm_spatial.continuous.core.system import InadmissibleError, System
from sm_spatial.continuous.core.waves import Covariance, Slopes, WaveRoute, Wide
from sm_spatial.linalg import chebyshev
from sm_spatial.linalg.resolvent import Resolvent
from sm_spatial.linalg.spectrum import start_vector
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.typing import FloatArray

# Beyond this transformed rho, about 1e-4 from an end, a table needs too many nodes.
_FURTHEST = 4.5


class Resolution(NamedTuple):
    """A table's half-width in the transformed rho, its nodes there, and its digits in s."""

    half: float
    nodes: int
    digits: float


# For the search, for the optimum, and for the long walks of a profile.
COARSE = Resolution(0.6, 6, 3)
FINE = Resolution(0.05, 7, 10)
FOR_PROFILES = Resolution(0.4, 12, 9)
AT_ONE_RHO = Resolution(1e-9, 1, 10)


def _polynomials(x: FloatArray | float, count: int) -> FloatArray:
    """The first Chebyshev polynomials, on a last axis."""
    return np.cos(np.multiply.outer(np.arccos(np.clip(x, -1, 1)), np.arange(count)))


def _derivative(count: int) -> FloatArray:
    """The matrix that turns the polynomials' values into their derivatives."""
    return series.chebder(np.eye(count + 1))[:, :count]


class _Shares:
    """The noise share as the argument of a series, if P's eigenvalues lie in a range.

    The singularities in s are then far from the nodes of log((1 - s + s low) /
    (1 - s + s high)), even when rho is near an end.
    """

    def __init__(self, low: float, high: float, digits: float) -> None:
        self._ends = np.array([low, high]) - 1
        self._span = np.log(high / low)
        decay = np.arcsinh(2 * np.pi / self._span)
        self.count = 1 + int(np.ceil(digits * np.log(10) / decay))

    def nodes(self) -> FloatArray:
        """From exactly 0 to exactly 1."""
        ratio = np.exp((chebyshev.nodes(self.count, lobatto=True) - 1) * self._span / 2)
        shares = (1 - ratio) / (ratio * self._ends[1] - self._ends[0])
        return np.r_[0, shares[1:-1], 1]

    def place(self, shares: FloatArray) -> FloatArray:
        """The argument, which falls from 1 to -1."""
        low, high = np.log1p(np.outer(self._ends, shares))
        return 1 + 2 * (low - high) / self._span

    def differences(self, shares: FloatArray, values: FloatArray) -> FloatArray:
        """Each polynomial's divided differences between the shares, which often tie.

        ``values`` are the polynomials there. The diagonals are the derivatives.
        """
        rates = (self._ends[:, None] / (1 + np.outer(self._ends, shares)))[:, None]
        steps = rates * np.subtract.outer(shares, shares)
        steps[steps == 0] = 1e-300
        low, high = rates * (np.log1p(steps) / steps)
        result = np.zeros((self.count, len(shares), len(shares)))
        result[1] = 1
        twice = 2 * values.T
        for n in range(2, self.count):
            result[n] = twice[1, :, None] * result[n - 1] + twice[n - 1] - result[n - 2]
        return result * (2 * (low - high) / self._span)


class Tables:
    """The data in the basis Q, and the tables that have been made of them.

    Parameters
    ----------
    wide : Wide
        Without missing cells.
    effects : bool
        Whether there are period effects.
    tick : callable
        Called after each factorisation.
    """

    def __init__(
        self, wide: Wide, network: Network, effects: bool, tick: Callable[[], object]
    ) -> None:
        self.network = network
        self.effects = effects
        self._tick = tick
        columns = np.hstack([wide.endog, wide.drive[0, :, :1], *wide.drive[:, :, 1:]])
        basis, triangle, _ = linalg.qr(columns, mode="economic", pivoting=True)
        sizes = np.abs(triangle.diagonal())
        self._basis = basis = np.ascontiguousarray(basis[:, sizes > 1e-13 * sizes[0]])
        self.wide = Wide(wide.grid, basis.T @ wide.endog, basis.T @ wide.drive)
        spectrum = network.spectrum
        largest_rho = 1 / (spectrum.radius or spectrum.radius_bound)
        # Complex eigenvalues put singularities anywhere on the circle of that radius.
        low, high = spectrum.bounds if spectrum.is_real else (-largest_rho, largest_rho)
        self._range = chebyshev.Window(
            max(low, -10 * largest_rho), min(high, 10 * largest_rho), -1, 1
        )
        # A hub, as in trade weights, spreads P's eigenvalues beyond what W's suggest.
        vector = start_vector(network.size)
        for _ in range(10):
            vector = network.lag_transposed @ (
                network.lag @ (vector / linalg.norm(vector))
            )
        self.stretch = max(float(linalg.norm(vector)) * largest_rho**2 / 1.5, 1.0)
        self._made: deque[TableRoute] = deque(maxlen=4)

    def around(
        self, rho: float, resolution: Resolution, shift: float = 0
    ) -> "TableRoute | None":
        """A table with rho well inside it; None if rho is too near an end.

        A new one is centred ``shift`` times a quarter of its width above rho.
        """
        for table in self._made:
            if table.resolution == resolution and abs(table.place(rho)) < 0.85:
                return table
        whole = self._range
        if not whole.to_rho(-_FURTHEST) < rho < whole.to_rho(_FURTHEST):
            return None
        centre = whole.to_u(rho) + shift * resolution.half / 2
        half = resolution.half
        window = chebyshev.Window(whole.low, whole.high, centre - half, centre + half)
        table = TableRoute(self, window, resolution)
        self._made.append(table)
        return table

    def nodes(
        self, rho: float, shares: Iterable[float]
    ) -> Iterator[tuple[float, FloatArray]]:
        """The exact h and M at each share, holding one factor at a time."""
        network = self.network
        basis = self._basis
        values = network.values(rho)
        weighted = network.weigh(rho, basis)
        logdet = 2 * Resolvent(network.spectrum, rho).logdet
        for share in shares:
            if share < 1e-15:
                yield -logdet, weighted.T @ basis
            elif share == 1:
                yield 0.0, np.eye(basis.shape[1])
            else:
                factor = network.factor(values, share)
                node = factor.logdet - logdet, weighted.T @ factor.solve(basis)
                del factor
                self._tick()
                yield node

    def exact(self, system: System) -> tuple[float, Periods]:
        """The deviance without interpolation, and the common means."""
        _, cov, resid = self.wide.moments(system)
        shares, basis, logdet = cov.rotation()
        size = self.network.size
        ones = self.wide.drive[0, :, 0]
        value = size * logdet
        totals = np.empty(len(shares))
        sums = np.empty(len(shares))
        for j, (h, matrix) in enumerate(self.nodes(system.rho, shares)):
            column = resid @ basis[:, j]
            totals[j] = ones @ matrix @ ones
            sums[j] = ones @ matrix @ column
            if self.effects:
                column -= ones * (sums[j] / totals[j])
                value += np.log(totals[j] / size)
            value += h + column @ matrix @ column
        means = np.linalg.solve(basis.T, sums / totals)
        periods = Periods(means, float(sums**2 @ (1 / totals)))
        return float(value - logdet if self.effects else value), periods


class TableRoute(WaveRoute):
    """The deviance for rho within a window; beyond it, none."""

    def __init__(
        self, tables: Tables, window: chebyshev.Window, resolution: Resolution
    ) -> None:
        self.wide = tables.wide
        self.window = window
        self.resolution = resolution
        self._size = tables.network.size
        self._effects = tables.effects
        ends = window.to_rho(np.array([window.start, window.stop]))
        sizes = np.append(
            (1 - np.outer(ends, [1 / window.low, 1 / window.high])) ** 2, (0.8, 1.25)
        )
        # The error grows with the number of cells, and its tolerance does not.
        more = max(np.log10(self._size * self.wide.endog.shape[1] / 1e5), 0)
        digits = resolution.digits + (more if resolution is not COARSE else 0)
        self._shares = shares = _Shares(
            sizes.min() / tables.stretch, sizes.max() * tables.stretch, digits
        )
        shape = resolution.nodes, shares.count, 1 + len(self.wide.endog) ** 2
        require_memory(
            24.0 * np.prod(shape, dtype=float),
            f"tabulating the likelihood of {len(self.wide.grid):,} waves",
            "use fewer waves or inputs",
        )
        values = np.empty(shape)
        for row, rho in zip(values, window.nodes(resolution.nodes), strict=True):
            for cell, (h, matrix) in zip(
                row, tables.nodes(rho, shares.nodes()), strict=True
            ):
                cell[0] = h
                cell[1:] = (matrix + matrix.T).ravel() / 2
        terms = chebyshev.coefficients(chebyshev.coefficients(values), 1, lobatto=True)
        self._terms = terms.reshape(resolution.nodes, -1)
        self._slopes = _derivative(resolution.nodes)

    def place(self, rho: float) -> float:
        """Where rho lies: from -1 to 1 within the window."""
        if not self.window.low < rho < self.window.high:
            return np.inf
        return float(self.window.place(rho))

    def _at(self, rho: float) -> tuple[FloatArray, FloatArray]:
        """The series in s of h and of M; on the first axis, their values and slopes by rho."""
        place = self.place(rho)
        if not abs(place) <= 1:
            raise InadmissibleError("rho is outside the table")
        values = _polynomials(place, self.resolution.nodes)
        rank = len(self.wide.endog)
        both = np.array([values, values @ self._slopes * self.window.slope(rho)])
        terms = (both @ self._terms).reshape(2, self._shares.count, -1)
        return terms[..., 0], terms[..., 1:].reshape(2, -1, rank, rank)

    def _evaluate(
        self, cov: Covariance, resid: FloatArray, gradient: bool
    ) -> tuple[float, Slopes | None]:
        h, matrices = self._at(cov.rho)
        shares, basis, logdet = cov.rotation()
        shares = np.clip(shares, 0, 1)
        count = self._size - 1 if self._effects else self._size
        values = _polynomials(self._shares.place(shares), self._shares.count)
        rotated = resid @ basis
        value, by_rho = h @ values.sum(axis=0)
        by_terms = h[0]
        if self._effects:
            ones = self.wide.drive[0, :, 0]
            weighted = matrices @ ones
            squares = weighted @ ones
            totals, slopes = squares @ values.T
            sums = (values @ weighted[0] * rotated.T).sum(axis=1)
            rotated = rotated - np.outer(ones, sums / totals)
            value += np.log(totals / self._size).sum()
            by_rho += (slopes / totals).sum()
            by_terms = by_terms + squares[0] / totals[:, None]
        products = matrices @ rotated
        weighted, moved = np.einsum("knrj,jn->krj", products, values)
        value += count * logdet + np.vdot(rotated, weighted)
        if not gradient:
            return float(value), None

        differences = self._shares.differences(shares, values)
        by_share = (differences.diagonal(0, 1, 2).T * by_terms).sum(axis=1)
        divided = (differences * (rotated.T @ products[0])).sum(axis=0)
        by_signal = (
            np.diag(count - shares * by_share) - weighted.T @ rotated - shares * divided
        )
        by_error = by_signal + np.diag(by_share) + divided
        by_rho += np.vdot(rotated, moved)
        by_cov = Covariance.unrotated(basis, by_signal, by_error, by_rho)
        return float(value), (by_cov, 2 * weighted @ basis.T)
