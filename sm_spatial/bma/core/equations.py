"""Residuals and predictions of one parametric candidate, at its posterior means.

With dX = X - ``x_means``, the trend is ``level`` + dX b + W dX theta. The residual is

    y - trend - rho W (y - ``y_mean``)     in the lag forms,
    (I - rho W)(y - trend)                 in the error forms.

With absorbed groups, y and X come net of their groups' means, and so is each lag taken.
"""

from dataclasses import dataclass

from scipy import sparse
from scipy.sparse.linalg import spsolve

from sm_spatial.bma.core.dependence import ERROR, LAG
from sm_spatial.linalg.groups import demean
from sm_spatial.linalg.resolvent import Resolvent
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.typing import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Equation:
    """One form's equation, for W as given and with every lag taken about the fit's means.

    Attributes
    ----------
    kind : int
        What rho multiplies; see ``FORMS``.
    level : float
        The mean of the right-hand side.
    x_means, y_mean
        The means of the fitted rows.
    """

    kind: int
    rho: float
    slopes: FloatArray
    theta: FloatArray
    level: float
    x_means: FloatArray
    y_mean: float

    def _change(self, dx: FloatArray, matrix: sparse.csr_array) -> FloatArray:
        return dx @ self.slopes + matrix @ (dx @ self.theta)

    def resid(
        self,
        y: FloatArray,
        x: FloatArray,
        matrix: sparse.csr_array,
        groups: IntArray | None = None,
    ) -> FloatArray:
        """The errors that the equation implies."""
        gap: FloatArray = y - self.level - self._change(x - self.x_means, matrix)
        if groups is not None:
            gap = demean(gap, groups)
        lag = matrix @ (gap if self.kind == ERROR else y - self.y_mean)
        return gap - self.rho * (lag if groups is None else demean(lag, groups))

    def response(self, dx: FloatArray, spectrum: Spectrum) -> FloatArray:
        """How every unit's response moves when the covariates move by ``dx``."""
        change = self._change(dx, spectrum.matrix)
        if self.kind != LAG or not change.any():
            return change
        return Resolvent(spectrum, self.rho).solve(change)

    def complete(
        self, y: FloatArray, x: FloatArray, matrix: sparse.csr_array, new: IntArray
    ) -> FloatArray:
        """The responses at ``new`` that minimise the sum of all squared residuals."""
        y = y.copy()
        y[new] = self.y_mean
        # How each residual moves with each new response.
        slopes = sparse.csc_array(sparse.eye_array(len(y)) - self.rho * matrix)[:, new]
        normal = sparse.csc_matrix(slopes.T @ slopes)
        return y[new] - spsolve(normal, slopes.T @ self.resid(y, x, matrix))
