"""The parametric filter I - rho W: its forms, its Jacobian and its cross-products.

All work is with W / r, where r is the spectral radius, so that rho lies in (-1, 1). The
lag of a centred column is centred again, which frees every fit from the data's origins.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import linalg

from sm_spatial.linalg.chebyshev import Series, Window
from sm_spatial.linalg.csr import row_sums
from sm_spatial.linalg.factor import DensePattern
from sm_spatial.linalg.resolvent import Resolvent
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import BoolArray, FloatArray, IntArray

# What rho multiplies: nothing, the response's lag, or the errors'. The kernel has these too.
NONE, LAG, ERROR = range(3)
# For each form, the kind of its rho, and whether the covariates' lags enter.
FORMS = {
    "lag": (LAG, False),
    "error": (ERROR, False),
    "durbin": (LAG, True),
    "slx": (NONE, True),
    "durbin-error": (ERROR, True),
    "none": (NONE, False),
}
N_NODES = 128
_WINDOW = Window(-1, 1, -7, 7)
_TABLE_POINTS = 4097


def jacobian_series(spectrum: Spectrum, advance: Callable[[], Any]) -> Series:
    """Interpolate log|A| and the log of t = mean(inv(A) 1), for A = I - rho W / r.

    Their sum is the log Jacobian on the contrasts. It is NaN if t is not always positive.
    """
    radius, ones = spectrum.radius, np.ones(spectrum.size)

    def by_factor(rho: float) -> tuple[float, float]:
        shifted = Resolvent(spectrum, rho / radius)
        return shifted.logdet, shifted.solve(ones).mean()

    def by_eigenvalues(rho: float) -> tuple[float, float]:
        whole, part = (
            np.log(1 + 0j - rho / radius * values).sum() for values in spectra
        )
        return whole.real, np.exp(part - whole).real

    def logs(rho: float) -> tuple[float, float]:
        logdet, total = (by_eigenvalues if spectra else by_factor)(rho)
        advance()
        return logdet, np.log(total) if total > 0 else np.nan

    spectra = _spectra(spectrum) if isinstance(spectrum.pattern, DensePattern) else ()
    return Series.through(logs, _WINDOW, N_NODES)


def _spectra(spectrum: Spectrum) -> tuple[Any, ...]:
    """The eigenvalues of W, and of W on the contrasts."""
    values, sums = spectrum.eigenvalues, row_sums(spectrum.matrix)
    if np.ptp(sums) <= 1e-12 * spectrum.radius:
        return values, np.delete(values, np.abs(values - sums[0]).argmin())
    dense = spectrum.matrix.toarray()
    return values, linalg.eigvals(dense - dense.mean(axis=0), overwrite_a=True)


@saveable("bma.dependence")
@dataclass(frozen=True, eq=False)
class Dependence:
    """The candidates, each a matrix and a form, and what is known of each matrix.

    Attributes
    ----------
    forms, matrices
        For each candidate, its key in ``FORMS`` and the place of its matrix.
    radii, mean_sums : ndarray
        For each matrix, r and the mean row sum of W / r. "No matrix" is zero, with r = 1.
    series : ndarray
        The terms of :func:`jacobian_series`.
    crossed, squared : ndarray
        Z'LZ and (LZ)'LZ, where Z holds the search's columns and L is the centred lag.
    lag_means, lag_lengths : ndarray
        What centred the lags of the covariates and the response, and scaled the former.
    """

    reach: ClassVar[float] = _WINDOW.stop

    forms: list[str]
    matrices: IntArray
    radii: FloatArray
    mean_sums: FloatArray
    series: FloatArray
    crossed: FloatArray
    squared: FloatArray
    lag_means: FloatArray
    lag_lengths: FloatArray

    @cached_property
    def kinds(self) -> IntArray:
        """What each candidate's rho multiplies."""
        return np.array([FORMS[form][0] for form in self.forms], np.int64)

    @cached_property
    def has_theta(self) -> BoolArray:
        """Which candidates hold the covariates' lags."""
        return np.array([FORMS[form][1] for form in self.forms])

    @cached_property
    def tables(self) -> FloatArray:
        """The log Jacobian plus the log prior density of u = atanh(rho), at even u."""
        u = np.linspace(-self.reach, self.reach, _TABLE_POINTS)
        jacobian = Series(_WINDOW, self.series.sum(axis=2).T)(np.tanh(u))
        return np.ascontiguousarray(jacobian - 2 * np.log(np.cosh(u)) - np.log(2))

    def multipliers(self, z: int, rho: FloatArray, n_units: int) -> FloatArray:
        """What b and theta are multiplied by in the direct and the total effect.

        The axes are the effect, the coefficient and rho. theta is that of W as given.
        """
        m, one = self.matrices[z], np.ones(len(rho))
        own, total, spread = 0 * one, one, self.mean_sums[m] * one
        if self.kinds[z] == LAG:
            rho = rho.clip(*np.tanh([-self.reach, self.reach]))
            series, away = Series(_WINDOW, self.series[m]), np.abs(rho) > 1e-7
            own = -series.derivative(rho)[0] / n_units
            gain = np.expm1(series(rho)[1] - series(0.0)[1])
            total, spread[away] = 1 + gain, gain[away] / rho[away]
        r = self.radii[m]
        return np.array([[1 + rho * own, r * own], [total, r * spread]])


def lagged_products(
    table: FloatArray, matrix: Any, radius: float, theta: bool
) -> tuple[FloatArray, ...]:
    """One matrix's Z'Z, Z'LZ, (LZ)'LZ, and the means and lengths of the table's lags.

    ``table`` holds the standardised covariates and then the response; with ``theta``, Z
    has the covariates' lags between them.
    """

    def lag(values: FloatArray) -> tuple[FloatArray, FloatArray]:
        lagged = np.zeros_like(values) if matrix is None else matrix @ values / radius
        means = lagged.mean(axis=0)
        lagged -= means
        return lagged, means

    lagged, means = lag(table)
    lengths = np.linalg.norm(lagged[:, :-1], axis=0)
    # A lag that is constant but for rounding stays so, and can enter no model.
    lengths[lengths < 1e-9] = 1
    if theta:
        further = lagged[:, :-1] / lengths
        table = np.hstack([table[:, :-1], further, table[:, -1:]])
        lagged = np.hstack([lagged[:, :-1], lag(further)[0], lagged[:, -1:]])
    return table.T @ table, table.T @ lagged, lagged.T @ lagged, means, lengths
