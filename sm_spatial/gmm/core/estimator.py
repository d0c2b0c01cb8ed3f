"""One- and two-step GMM on plain arrays.

With spatial errors the moments Z' G v are regrouped as (G'Z)' v. Each unit then
contributes a term in its own shocks alone, so the usual sums over units stay valid.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from sm_spatial.gmm.core import instruments
from sm_spatial.gmm.core.equations import differences
from sm_spatial.gmm.core.errors import (
    ErrorEstimates,
    ErrorFilter,
    ErrorKind,
    estimate_errors,
)
from sm_spatial.gmm.core.instruments import Block
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import BoolArray, FloatArray, IntArray
from sm_spatial.tools.validation import independent_columns


@dataclass(frozen=True)
class Problem:
    """What the estimator needs.

    Attributes
    ----------
    data : ndarray
        (periods, units, 1 + K) in levels: the response, then the regressors.
    complete : ndarray of bool
        The (period, unit) cells without a missing value.
    transformed : ndarray
        (equations, units, 1 + K), with zero rows for absent units.
    blocks : list of Block
        Independent instruments, for each equation.
    noise : ndarray
        The covariance of the moments under iid errors.
    """

    data: FloatArray
    complete: BoolArray
    transformed: FloatArray
    blocks: list[Block]
    noise: FloatArray


@saveable("gmm.estimates")
@dataclass(frozen=True)
class Estimates:
    """A fit's figures; none of them is an observation.

    Attributes
    ----------
    moments : ndarray
        Z' (y, R).
    moment_cov : ndarray or None
        The covariance of the moments from one-step residuals; None if it is singular.
    ar_stats : ndarray
        The Arellano-Bond statistic of order 1, 2, and so on.
    """

    params: FloatArray
    cov: FloatArray
    error_rho: float
    sigma2_v: float
    sigma2_mu: float
    error_rho_at_bound: bool
    moments: FloatArray
    moment_cov: FloatArray | None
    sargan: float
    ar_stats: FloatArray


class Step:
    """GMM with the weight inv(``covariance``), solved without forming it.

    Everything is scaled to a unit diagonal first, so nothing depends on the data's units.
    """

    def __init__(self, moments: FloatArray, covariance: FloatArray) -> None:
        self._scale = np.sqrt(covariance.diagonal())[:, None]
        self._root = linalg.cholesky(
            covariance / self._scale / self._scale.T, lower=True
        )
        white = self._whiten(moments)
        q, r = np.linalg.qr(white[:, 1:])
        lengths = np.linalg.norm(white[:, 1:], axis=0)
        if len(r) < len(lengths) or (np.abs(r.diagonal()) <= 1e-10 * lengths).any():
            raise linalg.LinAlgError("the instruments do not identify the coefficients")
        inverse = linalg.solve_triangular(r, np.eye(len(r)))
        self.params = inverse @ (q.T @ white[:, 0])
        self.bread = inverse @ inverse.T
        # The estimate is this K x L matrix times Z'y.
        self.projection = self._colour(q @ inverse.T).T
        self._white_gap = white[:, :1] - white[:, 1:] @ self.params[:, None]
        self.criterion = float((self._white_gap**2).sum())

    def _whiten(self, values: FloatArray) -> FloatArray:
        return linalg.solve_triangular(self._root, values / self._scale, lower=True)

    def _colour(self, values: FloatArray) -> FloatArray:
        return (
            linalg.solve_triangular(self._root, values, lower=True, trans="T")
            / self._scale
        )

    def weighted_gap(self) -> FloatArray:
        """The weight times the moments at the estimate."""
        return self._colour(self._white_gap)[:, 0]

    def criterion_of(self, gap: FloatArray) -> float:
        """The quadratic form of any moments in this step's weight."""
        return float((self._whiten(gap[:, None]) ** 2).sum())


def residuals(data: FloatArray, params: FloatArray) -> FloatArray:
    """The response minus the fit, for data with (y, R) on the last axis."""
    return data @ np.r_[1.0, -params]


def _undo(errors: ErrorFilter, data: FloatArray) -> FloatArray:
    return np.ascontiguousarray(errors.undo(data.swapaxes(0, 1)).swapaxes(0, 1))


def estimate(
    problem: Problem,
    kind: ErrorKind,
    spectrum: Spectrum | None,
    steps: int,
    robust: bool,
) -> Estimates:
    """Fit the model; ``spectrum`` is that of the errors' weights."""
    blocks, count = problem.blocks, len(problem.noise)
    moments = instruments.cross_products(blocks, problem.transformed, count)
    first = Step(moments, problem.noise)
    _refuse_exact_fit(problem, first.params)
    spatial = None
    if kind != "iid" and spectrum is not None:
        level_resid = residuals(
            problem.data[problem.complete.all(axis=1)], first.params
        )
        spatial = estimate_errors(level_resid, kind, spectrum)
    errors = ErrorFilter(kind, spectrum, spatial.rho if spatial else 0.0)
    if spatial:
        blocks = [
            replace(b, values=errors.apply(b.values, transpose=True)) for b in blocks
        ]
        first = Step(moments, instruments.noise_covariance(blocks, count))

    filtered = _undo(errors, problem.transformed)
    # The variance and the AR tests use differences, whichever transform the estimate uses.
    differenced = differences(problem.complete)
    dates = np.array([equation.date for equation in differenced])
    n_changes = sum(int(equation.present.sum()) for equation in differenced)
    changes = _undo(errors, np.array([e.apply(problem.data) for e in differenced]))
    scores = instruments.unit_moments(blocks, residuals(filtered, first.params), count)
    moment_cov = scores.T @ scores
    n_groups = np.any([block.equation.present for block in blocks], axis=0).sum()
    invertible = (
        count < n_groups and len(independent_columns(moment_cov, 1e-13)) == count
    )
    influence = scores @ first.projection.T
    variance = (residuals(changes, first.params) ** 2).sum() / (2 * n_changes)
    final, cov = first, influence.T @ influence if robust else variance * first.bread
    if steps == 2:
        if not invertible:
            raise ValueError(
                f"the two-step weight is singular: there are {count} instruments for "
                f"{n_groups} units, or too few units in some periods; use collapse=True, "
                "fewer instrument_lags, or steps=1"
            )
        final = Step(moments, moment_cov)
        cov = (
            _windmeijer(final, cov, blocks, filtered, scores) if robust else final.bread
        )
        scores = instruments.unit_moments(
            blocks, residuals(filtered, final.params), count
        )
        influence = scores @ final.projection.T

    variances = spatial or _iid_variances(problem, final.params, changes, n_changes)
    return Estimates(
        final.params,
        (cov + cov.T) / 2,
        variances.rho,
        variances.sigma2_v,
        variances.sigma2_mu,
        variances.at_bound,
        moments,
        moment_cov if invertible else None,
        first.criterion / variance,
        _serial_correlation(changes, dates, final.params, influence, cov),
    )


def _refuse_exact_fit(problem: Problem, params: FloatArray) -> None:
    left = np.abs(residuals(problem.transformed, params)).max()
    if left <= 1e-10 * np.abs(problem.transformed[..., 0]).max():
        raise ValueError(
            "the regressors fit the response exactly, so there is no error to estimate"
        )


def _iid_variances(
    problem: Problem, params: FloatArray, changes: FloatArray, n_changes: int
) -> ErrorEstimates:
    sigma2_v = float((residuals(changes, params) ** 2).sum() / (2 * n_changes))
    counts = problem.complete.sum(axis=0)
    means = (
        np.nansum(residuals(problem.data, params), axis=0)[counts > 0]
        / counts[counts > 0]
    )
    between = means.var() - sigma2_v * (1 / counts[counts > 0]).mean()
    return ErrorEstimates(0.0, sigma2_v, max(float(between), 0.0))


def _windmeijer(
    second: Step,
    first_cov: FloatArray,
    blocks: list[Block],
    filtered: FloatArray,
    scores: FloatArray,
) -> FloatArray:
    """Add the variance that comes from estimating the weight (Windmeijer 2005)."""
    gap, regressors = second.weighted_gap(), filtered[..., 1:]
    along_gap = np.array([block.values @ gap[block.columns] for block in blocks])
    change = instruments.cross_products(
        blocks, regressors * (scores @ gap)[:, None], len(gap)
    )
    change += scores.T @ np.einsum("tn,tnk->nk", along_gap, regressors)
    slope = second.projection @ change
    cross = slope @ second.bread
    return second.bread + cross + cross.T + slope @ first_cov @ slope.T


def _serial_correlation(
    changes: FloatArray,
    dates: IntArray,
    params: FloatArray,
    influence: FloatArray,
    cov: FloatArray,
) -> FloatArray:
    resid = residuals(changes, params)
    # by_dates[t, s] is the product of the regressors at t with the residuals at s.
    by_dates = (resid @ changes)[..., 1:]
    gaps = dates[:, None] - dates
    stats = np.full(gaps.max(), np.nan)
    for order in np.unique(gaps[gaps > 0]):
        later, earlier = np.nonzero(gaps == order)
        products = np.einsum("tn,tn->n", resid[later], resid[earlier])
        slope = by_dates[later, earlier].sum(axis=0)
        variance = (
            products @ products
            - 2 * slope @ (products @ influence)
            + slope @ cov @ slope
        )
        if variance > 0:
            stats[order - 1] = products.sum() / np.sqrt(variance)
    return stats


def strength(problem: Problem, regressor: int) -> float:
    """A first-stage F for one regressor, given the others."""
    count, regressors = len(problem.noise), problem.transformed[..., 1:]
    gram = np.zeros((count, count))
    for block in problem.blocks:
        gram[np.ix_(block.columns, block.columns)] += block.values.T @ block.values
    moments = instruments.cross_products(problem.blocks, problem.transformed, count)
    direction = Step(moments, gram).bread[:, regressor]
    explained = direction[regressor]
    unexplained = ((regressors @ direction) ** 2).sum() - explained
    rows = sum(int(block.equation.present.sum()) for block in problem.blocks)
    if unexplained <= 0 or rows <= count:
        return np.nan
    return float(
        explained / (count - len(direction) + 1) / (unexplained / (rows - count))
    )
