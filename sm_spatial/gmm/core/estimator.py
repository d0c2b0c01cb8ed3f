"""One- and two-step GMM on linear moments.

With instruments Z and transformed data (y, R), let S = Z'R and s = Z'y. For a weight inv(O),

    b = inv(S' inv(O) S) S' inv(O) s.

The first step takes O from iid shocks, and the second takes O = sum_i q_i q_i' from unit i's
moments q_i at the first (Arellano and Bond 1991). Its covariance has the correction of
Windmeijer (2005), and its criterion is the test of Hansen (1982).

With spatial errors G v, the fit has the three stages of Baltagi, Fingleton and Pirotte
(2014): a first fit, the errors' parameters from its residuals, and the fit again. The
moments Z' G v are regrouped as (G'Z)' v. Each unit then contributes a term in its own
shocks alone, so the usual sums over units stay valid.
"""

import numpy as np
from scipy import linalg

from sm_spatial.gmm.core.changes import Changes
from sm_spatial.gmm.core.error_moments import (
    ErrorEstimates,
    estimate_errors,
    variance_of_effects,
)
from sm_spatial.gmm.core.errors import Cuts, ErrorKind, PanelFilter
from sm_spatial.gmm.core.fit import Fit, gmm_fields, refuse_exact_fit
from sm_spatial.gmm.core.problem import Problem
from sm_spatial.gmm.core.stack import Stack
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.typing import FloatArray
from sm_spatial.tools.validation import independent_columns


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
        self.projection = self._whiten_transposed(q @ inverse.T).T
        self._white_gap = white[:, :1] - white[:, 1:] @ self.params[:, None]
        self.criterion = float((self._white_gap**2).sum())

    def _whiten(self, values: FloatArray) -> FloatArray:
        return linalg.solve_triangular(self._root, values / self._scale, lower=True)

    def _whiten_transposed(self, values: FloatArray) -> FloatArray:
        return (
            linalg.solve_triangular(self._root, values, lower=True, trans="T")
            / self._scale
        )

    def weighted_gap(self) -> FloatArray:
        """The weight times the moments at the estimate."""
        return self._whiten_transposed(self._white_gap)[:, 0]

    def criterion_of(self, gap: FloatArray) -> float:
        """The quadratic form of any moments in this step's weight."""
        return float((self._whiten(gap[:, None]) ** 2).sum())


def estimate(
    problem: Problem,
    kind: ErrorKind,
    spectrum: Spectrum | None,
    steps: int,
    cov_type: str,
) -> Fit:
    """Fit the model; ``spectrum`` is that of the errors' weights, None if they are iid."""
    instruments = problem.instruments
    data = problem.transformed
    moments = instruments.cross(data)
    first = Step(moments, problem.noise)
    refuse_exact_fit(data.residuals(first.params), data.first_column())
    errors = None
    if spectrum is not None:
        errors = estimate_errors(problem.level_residuals(first.params), kind, spectrum)
        filters = PanelFilter(kind, Cuts(spectrum, problem.present), errors.rho)
        instruments = filters.transposed(instruments)
        data = filters.undo(data)
        first = Step(moments, instruments.noise())

    changes = Changes(problem, kind, spectrum, errors.rho if errors else 0.0)
    variance = changes.variance(first.params)
    scores = instruments.by_unit(data.residuals(first.params))
    influence = scores @ first.projection.T
    first_cov = influence.T @ influence
    moment_cov, padding = _moment_cov(problem, moments, scores, first_cov)
    final = first
    cov = first_cov if cov_type == "robust" else variance * first.bread
    if steps == 2:
        if moment_cov is None:
            raise _singular_weight(problem)
        final = Step(moments, moment_cov)
        cov = final.bread - np.diag(padding)
        if cov_type == "robust":
            slope = _windmeijer_slope(final, instruments, data, scores)
            cov = cov + slope @ cov + cov @ slope.T + slope @ first_cov @ slope.T
        scores = instruments.by_unit(data.residuals(final.params))
        influence = scores @ final.projection.T

    if errors is None:
        sigma2_v = changes.variance(final.params)
        levels = problem.level_residuals(final.params)
        sigma2_mu = variance_of_effects(levels, kind, None, 0.0, sigma2_v)
        errors = ErrorEstimates(0.0, sigma2_v, sigma2_mu)
    terms = problem.terms
    return Fit(
        **gmm_fields(problem, final.params),
        cov=(cov + cov.T) / 2,
        steps=steps,
        cov_type=cov_type,
        error_rho=errors.rho,
        sigma2_v=errors.sigma2_v,
        sigma2_mu=errors.sigma2_mu,
        error_rho_at_bound=errors.at_bound,
        moments=moments,
        moment_cov=moment_cov,
        padded=bool(padding.any()),
        sargan=first.criterion / variance,
        ar_stats=changes.serial_correlation(final.params, influence, cov),
        strength=_strength(problem, moments, terms.lags) if terms.spatial else np.nan,
    )


def _singular_weight(problem: Problem) -> ValueError:
    n_dummies = problem.deterministic.shape[1]
    besides = " besides the dummies" if n_dummies else ""
    return ValueError(
        f"the two-step weight is singular: there are {len(problem.labels) - n_dummies} "
        f"instruments{besides} for {problem.present.any(axis=0).sum()} units, or too few "
        "units in some periods; use collapse=True, fewer instrument_lags, or steps=1"
    )


def _moment_cov(
    problem: Problem, moments: FloatArray, scores: FloatArray, first_cov: FloatArray
) -> tuple[FloatArray | None, FloatArray]:
    """An invertible covariance of the moments or None, and each coefficient's padding.

    Adding S D S' for the moments' slopes S moves neither the estimates nor Hansen's
    test, and adds D to the estimates' covariance. So the dummies need no units of their own.
    """
    cov = scores.T @ scores
    count = len(moments)
    n_groups = problem.present.any(axis=0).sum()
    padding = np.zeros(len(first_cov))
    for n_dummies in sorted({0, problem.deterministic.shape[1]}):
        if n_dummies:
            padding[-n_dummies:] = first_cov.diagonal()[-n_dummies:]
            cov = cov + (moments[:, 1:] * padding) @ moments[:, 1:].T
        if (
            count - n_dummies < n_groups
            and len(independent_columns(cov, 1e-13)) == count
        ):
            return cov, padding
    return None, np.zeros_like(padding)


def _windmeijer_slope(
    second: Step, instruments: Stack, filtered: Stack, scores: FloatArray
) -> FloatArray:
    """How the estimates move with those behind their weight (Windmeijer 2005)."""
    gap = second.weighted_gap()
    by_unit = np.broadcast_to(scores @ gap, (len(filtered.blocks), len(scores)))
    change = instruments.cross(filtered, by_unit)
    change += scores.T @ filtered.by_unit(instruments.dot(gap))
    return second.projection @ change[:, 1:]


def _strength(problem: Problem, moments: FloatArray, regressor: int) -> float:
    """A first-stage F for one regressor, given the others.

    With P the projection on the instruments, u is R times that column of inv(R'P R), and
    F = (u'P u / (L - K + 1)) / (u'(I - P) u / (rows - L)) for L instruments and K regressors.
    """
    count = len(moments)
    rows = int(problem.present.sum())
    gram = problem.instruments.cross(problem.instruments)
    direction = Step(moments, gram).bread[:, regressor]
    explained = direction[regressor]
    unexplained = (problem.transformed.dot(np.r_[0, direction]) ** 2).sum() - explained
    if unexplained <= 0 or rows <= count:
        return np.nan
    return float(
        explained / (count - len(direction) + 1) / (unexplained / (rows - count))
    )
