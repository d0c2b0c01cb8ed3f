"""One- and two-step GMM on plain arrays.

With spatial errors the moments Z' G v are regrouped as (G'Z)' v. Each unit then
contributes a term in its own shocks alone, so the usual sums over units stay valid.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from sm_spatial.gmm.core import instruments
from sm_spatial.gmm.core.equations import (
    differences,
    grand_mean,
    residual_cells,
    residuals,
    shift,
)
from sm_spatial.gmm.core.errors import (
    ErrorEstimates,
    ErrorFilter,
    ErrorKind,
    estimate_errors,
)
from sm_spatial.gmm.core.instruments import Block
from sm_spatial.gmm.core.problem import Problem
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.records import BaseFit, saveable
from sm_spatial.tools.typing import FloatArray, IntArray
from sm_spatial.tools.validation import independent_columns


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


def _undo(errors: ErrorFilter, data: FloatArray) -> FloatArray:
    return np.ascontiguousarray(errors.undo(data.swapaxes(0, 1)).swapaxes(0, 1))


def estimate(
    problem: Problem,
    kind: ErrorKind,
    spectrum: Spectrum | None,
    steps: int,
    cov_type: str,
) -> Fit:
    """Fit the model; ``spectrum`` is that of the errors' weights."""
    blocks, count, robust = problem.blocks, len(problem.noise), cov_type == "robust"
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
    fitted, resid = _fitted_and_resid(problem, final.params)
    terms = problem.terms
    return Fit(
        params=final.params,
        cov=(cov + cov.T) / 2,
        fitted=fitted,
        resid=resid,
        steps=steps,
        cov_type=cov_type,
        error_rho=variances.rho,
        sigma2_v=variances.sigma2_v,
        sigma2_mu=variances.sigma2_mu,
        error_rho_at_bound=variances.at_bound,
        moments=moments,
        moment_cov=moment_cov if invertible else None,
        sargan=first.criterion / variance,
        ar_stats=_serial_correlation(changes, dates, final.params, influence, cov),
        strength=_strength(problem, moments, terms.lags) if terms.spatial else np.nan,
        constant=_constant(problem, final.params),
    )


def _fitted_and_resid(
    problem: Problem, params: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """By unit, then period; of the differences, or of the levels under system GMM."""
    system = any(block.equation.in_levels for block in problem.blocks)
    levels = residuals(problem.data, params)
    cells = residual_cells(problem.complete, system).T
    resid = (levels if system else levels - shift(levels, 1)).T[cells]
    return problem.data[..., 0].T[cells] - resid, resid


def _constant(problem: Problem, params: FloatArray) -> float:
    constant = grand_mean(residuals(problem.unit_means, params), problem.counts)
    if problem.has_intercept:
        constant += float(params[-problem.deterministic.shape[1]])
    return constant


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
    counts = problem.counts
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


def _strength(problem: Problem, moments: FloatArray, regressor: int) -> float:
    """A first-stage F for one regressor, given the others."""
    count, regressors = len(problem.noise), problem.transformed[..., 1:]
    gram = np.zeros((count, count))
    for block in problem.blocks:
        gram[np.ix_(block.columns, block.columns)] += block.values.T @ block.values
    direction = Step(moments, gram).bread[:, regressor]
    explained = direction[regressor]
    unexplained = ((regressors @ direction) ** 2).sum() - explained
    rows = sum(int(block.equation.present.sum()) for block in problem.blocks)
    if unexplained <= 0 or rows <= count:
        return np.nan
    return float(
        explained / (count - len(direction) + 1) / (unexplained / (rows - count))
    )
