"""The shocks' variance and serial correlation, from their first differences.

Let f_t be the differenced residuals after the errors' filter, and a_i = sum_t f_it f_i,t-j.
The test of Arellano and Bond (1991) for correlation at order j is

    z = sum_i a_i / sqrt(sum_i a_i^2 - 2 h' sum_i q_i a_i + h' V h),

where h is the product of the differenced regressors with f_(t-j), q_i is unit i's influence
on the estimates, and V is their covariance. With effects by group, f has lost its group's
mean, which shrinks a_i^2 by a further 1 - 1/n in a group of n; that is undone.
"""

import numpy as np

from sm_spatial.gmm.core.cells import Cells
from sm_spatial.gmm.core.equations import differences
from sm_spatial.gmm.core.errors import Cuts, ErrorKind, PanelFilter
from sm_spatial.gmm.core.problem import Problem
from sm_spatial.gmm.core.stack import Stack
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.typing import FloatArray


class Changes:
    """The filtered first differences, which the variance and the AR tests always use."""

    def __init__(
        self, problem: Problem, kind: ErrorKind, spectrum: Spectrum | None, rho: float
    ) -> None:
        equations = differences(problem.complete)
        present = np.array([equation.present for equation in equations])
        data = Stack.of(equations, problem.data, problem.deterministic)
        errors = PanelFilter(kind, Cuts(spectrum, present), rho)
        self._data = errors.undo(data, overwrite=True)
        self._inflation = np.ones(present.shape[1])
        if problem.groups is not None:
            self._data = Cells(problem.groups, present).project(self._data)
            n = np.bincount(problem.groups)[problem.groups]
            self._inflation = n / np.maximum(n - 1, 1)
        self._dates = np.array([equation.date for equation in equations])
        self._count = int(present.sum())

    def variance(self, params: FloatArray) -> float:
        """That of the shocks in levels."""
        return float((self._data.residuals(params) ** 2).sum() / (2 * self._count))

    def serial_correlation(
        self, params: FloatArray, influence: FloatArray, cov: FloatArray
    ) -> FloatArray:
        """Arellano and Bond's statistic of each order; ``influence`` is (units, K)."""
        resid = self._data.residuals(params)
        gaps = self._dates[:, None] - self._dates
        # slopes[j] is the product of the data with the residuals of j periods before.
        slopes = np.zeros((gaps.max() + 1, self._data.width))
        for i, block in enumerate(self._data.blocks):
            earlier = resid[:i] @ block.values @ block.loadings
            slopes[gaps[i, :i, None], block.columns] += earlier
        stats = np.full(gaps.max(), np.nan)
        for order in np.unique(gaps[gaps > 0]):
            later, before = np.nonzero(gaps == order)
            products = np.einsum("tn,tn->n", resid[later], resid[before])
            slope = slopes[order, 1:]
            variance = (
                products @ (self._inflation * products)
                - 2 * slope @ (products @ influence)
                + slope @ cov @ slope
            )
            if variance > 0:
                stats[order - 1] = products.sum() / np.sqrt(variance)
        return stats
