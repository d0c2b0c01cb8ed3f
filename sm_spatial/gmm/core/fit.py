"""The record of a fit, and the parts of it that all estimators make alike."""

from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from sm_spatial.gmm.core.equations import grand_mean, residuals, shift
from sm_spatial.gmm.core.levels import LevelData
from sm_spatial.gmm.core.problem import Problem
from sm_spatial.tools.records import BaseFit, saveable
from sm_spatial.tools.typing import BoolArray, FloatArray


@dataclass(frozen=True, eq=False, kw_only=True)
class PanelFit(BaseFit):
    """What both estimators of the spatial panel report.

    Attributes
    ----------
    error_rho, error_rho_bse, sigma2_v, sigma2_mu : float
        The errors' spatial parameter with its standard error, and their two variances.
    constant : float
        The mean residual in levels, plus any intercept.
    group_effects : ndarray or None
        (level periods, groups): the means that were taken out of the residuals.
    """

    error_rho: float
    sigma2_v: float
    sigma2_mu: float
    error_rho_at_bound: bool
    constant: float
    error_rho_bse: float = np.nan
    rho_at_bound: bool = False
    converged: bool = True
    group_effects: FloatArray | None = None


@saveable("gmm.fit")
@dataclass(frozen=True, eq=False, kw_only=True)
class Fit(PanelFit):
    """GMM's estimates, and what their tests need.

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
    padded : bool
        Whether ``moment_cov`` was singular, and has been raised along the dummies.
    n_forms, hansen, rho_correlation
        Under quadratic moments: their number, the test of all moments, and the
        correlation of the spatial lag's estimate with that of the errors' rho.
    """

    steps: int
    cov_type: str
    moments: FloatArray
    moment_cov: FloatArray | None
    sargan: float
    ar_stats: FloatArray
    strength: float
    padded: bool = False
    n_forms: int = 0
    hansen: float = np.nan
    rho_correlation: float = np.nan


class FittedFields(TypedDict):
    """The fields of a fit that follow from the coefficients alone."""

    params: FloatArray
    fitted: FloatArray
    resid: FloatArray
    constant: float
    group_effects: FloatArray | None


def fitted_fields(
    levels: LevelData, params: FloatArray, resid: FloatArray, cells: BoolArray
) -> FittedFields:
    """Lay (periods, units) residuals out on their ``cells``, by unit and then period."""
    resid, means = levels.net_of_groups(resid)
    constant = grand_mean(residuals(levels.unit_means, params), levels.counts)
    if levels.has_intercept:
        constant += float(params[-levels.deterministic.shape[1]])
    return FittedFields(
        params=params,
        fitted=(levels.data[..., 0] - resid).T[cells.T],
        resid=resid.T[cells.T],
        constant=constant,
        group_effects=None if means is None else means[levels.complete.any(axis=1)],
    )


def gmm_fields(problem: Problem, params: FloatArray) -> FittedFields:
    """:func:`fitted_fields` of the differences, the levels or the factor deviations."""
    cells = problem.has_residual
    resid = problem.level_residuals(params)
    if problem.common_factors:
        resid[cells] = problem.transformed.residuals(params).ravel()
    elif not problem.transformed.equations[-1].in_levels:
        resid = resid - shift(resid, 1)
    fields = fitted_fields(problem, params, resid, cells)
    if problem.common_factors:
        fields["constant"] = np.nan
    return fields


def refuse_exact_fit(resid: FloatArray, response: FloatArray) -> None:
    """Stop before rounding noise is taken for the errors."""
    if np.abs(resid).max() <= 1e-10 * np.abs(response).max():
        raise ValueError(
            "the regressors fit the response exactly, so there is no error to estimate"
        )
