"""The record of a fit, and the parts of it that both estimators make alike."""

from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from sm_spatial.gmm.core.equations import differences, grand_mean, residuals, shift
from sm_spatial.gmm.core.errors import Cuts, ErrorKind, PanelFilter
from sm_spatial.gmm.core.problem import Problem
from sm_spatial.gmm.core.stack import Stack
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.records import BaseFit, saveable
from sm_spatial.tools.typing import FloatArray


@saveable("gmm.fit")
@dataclass(frozen=True, eq=False, kw_only=True)
class Fit(BaseFit):
    """The estimates, and what their tests need.

    Attributes
    ----------
    moments : ndarray
        Z' (y, R).
    moment_cov : ndarray or None
        The covariance of the moments from one-step residuals; None if it is singular.
    ar_stats : ndarray
        The Arellano-Bond statistic of order 1, 2, and so on.
    strength : float
        The first-stage F of the spatial lag; NaN without one.
    constant : float
        The mean residual in levels, plus any intercept.
    padded : bool
        Whether ``moment_cov`` was singular, and has been raised along the dummies.
    n_forms, hansen, error_rho_bse, rho_correlation, rho_at_bound, converged
        Under quadratic moments: their number, the test of all moments, the standard
        error of the errors' rho, its correlation with the spatial lag, whether that lag
        is at a bound, and whether the search settled.
    """

    steps: int
    cov_type: str
    error_rho: float
    sigma2_v: float
    sigma2_mu: float
    error_rho_at_bound: bool
    moments: FloatArray
    moment_cov: FloatArray | None
    sargan: float
    ar_stats: FloatArray
    strength: float
    constant: float
    padded: bool = False
    n_forms: int = 0
    hansen: float = np.nan
    error_rho_bse: float = np.nan
    rho_correlation: float = np.nan
    rho_at_bound: bool = False
    converged: bool = True


class FittedFields(TypedDict):
    """The fields of :class:`Fit` that follow from the coefficients alone."""

    params: FloatArray
    fitted: FloatArray
    resid: FloatArray
    constant: float


def fitted_fields(problem: Problem, params: FloatArray) -> FittedFields:
    """Residuals on the problem's cells, by unit and then period, and the constant."""
    if problem.common_factors:
        resid, constant = problem.transformed.residuals(params).T.ravel(), np.nan
    else:
        levels = problem.level_residuals(params)
        system = problem.transformed.equations[-1].in_levels
        resid = (levels if system else levels - shift(levels, 1)).T[problem.cells.T]
        constant = grand_mean(residuals(problem.unit_means, params), problem.counts)
        if problem.has_intercept:
            constant += float(params[-problem.deterministic.shape[1]])
    fitted = problem.data[..., 0].T[problem.cells.T] - resid
    return FittedFields(params=params, fitted=fitted, resid=resid, constant=constant)


def refuse_exact_fit(problem: Problem, params: FloatArray) -> None:
    """Stop before rounding noise is taken for the errors."""
    data = problem.transformed
    response = data.residuals(np.zeros_like(params))
    if np.abs(data.residuals(params)).max() <= 1e-10 * np.abs(response).max():
        raise ValueError(
            "the regressors fit the response exactly, so there is no error to estimate"
        )


class Changes:
    """The filtered first differences, which the variance and the AR tests always use."""

    def __init__(
        self, problem: Problem, kind: ErrorKind, spectrum: Spectrum | None, rho: float
    ) -> None:
        equations = differences(problem.complete)
        present = np.array([equation.present for equation in equations])
        data = Stack.of(equations, problem.data, problem.deterministic)
        self._data = PanelFilter(kind, Cuts(spectrum, present), rho).undo(data)
        self._dates = np.array([equation.date for equation in equations])
        self._count = int(present.sum())

    def variance(self, params: FloatArray) -> float:
        """That of the shocks in levels."""
        return float((self._data.residuals(params) ** 2).sum() / (2 * self._count))

    def serial_correlation(
        self, params: FloatArray, influence: FloatArray, cov: FloatArray
    ) -> FloatArray:
        """Arellano and Bond's statistic of each order; ``influence`` is (units, K)."""
        resid, gaps = self._data.residuals(params), self._dates[:, None] - self._dates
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
                products @ products
                - 2 * slope @ (products @ influence)
                + slope @ cov @ slope
            )
            if variance > 0:
                stats[order - 1] = products.sum() / np.sqrt(variance)
        return stats
