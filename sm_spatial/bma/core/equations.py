"""Residuals and predictions of one parametric candidate, at its posterior means."""

from dataclasses import dataclass

from scipy import sparse
from scipy.sparse.linalg import spsolve

from sm_spatial.bma.core.dependence import ERROR, LAG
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
        self, y: FloatArray, x: FloatArray, matrix: sparse.csr_array
    ) -> FloatArray:
        """The errors that the equation implies."""
        gap = y - self.level - self._change(x - self.x_means, matrix)
        return gap - self.rho * (
            matrix @ (gap if self.kind == ERROR else y - self.y_mean)
        )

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
        reach = sparse.csc_array(sparse.eye_array(len(y)) - self.rho * matrix)[:, new]
        normal = sparse.csc_matrix(reach.T @ reach)
        return y[new] - spsolve(normal, reach.T @ self.resid(y, x, matrix))
