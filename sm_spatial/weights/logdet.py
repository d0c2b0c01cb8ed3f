"""The log-determinant of a spatial lag, the Jacobian term of its likelihood (Ord 1975).

    f(rho) = log|I - rho W|,  f'(rho) = -tr(W inv(I - rho W)).

Both come from one sparse factorisation. A long grid is interpolated; see linalg/chebyshev.py.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sm_spatial.linalg.chebyshev import Series, Window
from sm_spatial.linalg.factor import PivotError
from sm_spatial.linalg.resolvent import Resolvent, is_stable_unpivoted
from sm_spatial.tools.typing import FloatArray
from sm_spatial.weights.core import SpatialWeights

_TOLERANCE = 1e-9
_LEAST_UNITS = 500


class LogDet:
    r"""The exact :math:`\log|I - \rho W|` and its derivative, for many values of rho.

    The matrix is ordered and analysed once. Each rho then costs one numeric
    factorisation: supernodal Cholesky if W is symmetric or similar to a symmetric matrix
    (as row-standardised contiguity is), LU otherwise, and LAPACK if W is dense.
    A long array of values is interpolated between fewer factorisations, with an absolute
    error below 1e-9.

    Parameters
    ----------
    weights : SpatialWeights
        Or anything that :class:`SpatialWeights` accepts.

    Examples
    --------
    >>> import sm_spatial as sms
    >>> logdet = sms.LogDet([[0, 1], [1, 0]])
    >>> round(logdet(0.6), 4), logdet.bounds
    (-0.4463, (-1.0, 1.0))
    """

    def __init__(self, weights: Any) -> None:
        self._spectrum = SpatialWeights(weights)._spectrum

    @property
    def bounds(self) -> tuple[float, float]:
        """The open interval of rho: one over the extreme real eigenvalues of W."""
        return self._spectrum.bounds

    def __call__(self, rho: ArrayLike) -> float | FloatArray:
        """Evaluate the log-determinant.

        Parameters
        ----------
        rho : float or array_like
            Inside :attr:`bounds`; anything else is a ValueError.

        Returns
        -------
        float or ndarray
            In the shape of ``rho``.
        """
        points = np.asarray(rho)
        if (series := self._interpolant(points)) is None:
            return self._each(self._value, rho)
        return np.where(points == 0, 0.0, series(points))

    def derivative(self, rho: ArrayLike) -> float | FloatArray:
        r"""Evaluate :math:`-\mathrm{tr}(W (I - \rho W)^{-1})`, by the selected inverse.

        Parameters
        ----------
        rho : float or array_like
            Inside :attr:`bounds`; anything else is a ValueError.

        Returns
        -------
        float or ndarray
            In the shape of ``rho``.
        """
        return self._each(
            lambda r: -Resolvent(self._spectrum, r).diagonals()[1].sum(), rho
        )

    def _interpolant(self, points: FloatArray) -> Series | None:
        """A series over the points, where that saves work and meets the tolerance."""
        spectrum = self._spectrum
        if points.dtype != float or points.size < 24 or spectrum.size < _LEAST_UNITS:
            return None
        first, last, real = points.min(), points.max(), spectrum.is_real
        if not (last > first and spectrum.admits(first) and spectrum.admits(last)):
            return None
        low, high = self._safe_bounds(first)
        if not low < first < last < high:
            return None
        window = Window.over((low, high), first, last)
        # The first terms grow with the number of units.
        count = 1 + int(np.log(0.02 * spectrum.size / _TOLERANCE) / window.decay(real))
        if not 3 < count < 0.8 * points.size:
            return None
        series = Series.through(self._value, window, count)
        if (excess := series.error(real) / _TOLERANCE) > 1:
            more = 2 + int(np.log(excess) / window.decay(real))
            series = series.extended(self._value, min(more, count // 2))
        return series if series.error(real) < _TOLERANCE else None

    def _safe_bounds(self, first: float) -> tuple[float, float]:
        """An interval within ``bounds``, found without the costly smallest eigenvalue."""
        spectrum = self._spectrum
        high = 1 / spectrum.radius if spectrum.radius else 0.0
        for stretch in (1.8, 1.4) if spectrum.is_real and first < -high / 2 else ():
            with suppress(PivotError):
                self._value(-stretch * high)
                return -stretch * high, high
        return -high, high

    def _value(self, rho: float) -> float:
        spectrum = self._spectrum
        if is_stable_unpivoted(spectrum, rho):
            return spectrum.pattern.logdet(spectrum.shifted(rho))
        return Resolvent(spectrum, rho).logdet

    def _each(
        self, function: Callable[[float], float], rho: ArrayLike
    ) -> float | FloatArray:
        points = np.asarray(rho)
        if points.dtype.kind not in "iuf":
            raise TypeError(
                f"rho must be a real number or an array of them; got {rho!r}"
            )
        values = np.empty(points.shape)
        for place, point in np.ndenumerate(points):
            if not self._spectrum.admits(float(point)):
                raise self._outside(point)
            try:
                values[place] = function(float(point))
            except PivotError:
                raise self._outside(point) from None
        return values if values.ndim else float(values)

    def _outside(self, rho: float) -> ValueError:
        low, high = self.bounds
        return ValueError(
            f"rho = {rho:.10g} is outside the interval ({low:.10g}, {high:.10g}) on which "
            "I - rho W is invertible"
        )
