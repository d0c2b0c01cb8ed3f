"""The log-determinant of a spatial lag."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sm_spatial.linalg.factor import PivotError
from sm_spatial.linalg.resolvent import Resolvent, is_stable_unpivoted
from sm_spatial.tools.typing import FloatArray
from sm_spatial.weights.core import SpatialWeights


class LogDet:
    r"""The exact :math:`\log|I - \rho W|` and its derivative, for many values of rho.

    The matrix is ordered and analysed once. Each rho then costs one numeric
    factorisation: supernodal Cholesky if W is symmetric or similar to a symmetric matrix
    (as row-standardised contiguity is), LU otherwise, and LAPACK if W is dense.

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
        return self._each(self._value, rho)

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
