"""One- and two-step GMM on linear moments.

With spatial errors the moments Z' G v are regrouped as (G'Z)' v. Each unit then
contributes a term in its own shocks alone, so the usual sums over units stay valid.
"""

import numpy as np
from scipy import linalg

from sm_spatial.gmm.core.errors import (
    Cuts,
    ErrorEstimates,
    ErrorKind,
    PanelFilter,
    estimate_errors,
    variance_of_effects,
)
from sm_spatial.gmm.core.fit import Changes, Fit, fitted_fields, refuse_exact_fit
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


def estimate(
    problem: Problem,
    kind: ErrorKind,
    spectrum: Spectrum | None,
    steps: int,
    cov_type: str,
) -> Fit:
    """Fit the model; ``spectrum`` is that of the errors' weights, None if they are iid."""
    instruments, robust = problem.instruments, cov_type == "robust"
    moments = instruments.cross(problem.transformed)
    first = Step(moments, problem.noise)
    refuse_exact_fit(problem, first.params)
    spatial, filtered = None, problem.transformed
    if spectrum is not None:
        spatial = estimate_errors(problem.level_residuals(first.params), kind, spectrum)
        errors = PanelFilter(kind, Cuts(spectrum, problem.present), spatial.rho)
        instruments, filtered = errors.transposed(instruments), errors.undo(filtered)
        first = Step(moments, instruments.noise())

    changes = Changes(problem, kind, spectrum, spatial.rho if spatial else 0.0)
    scores = instruments.by_unit(filtered.residuals(first.params))
    influence = scores @ first.projection.T
    variance, first_cov = changes.variance(first.params), influence.T @ influence
    moment_cov, padding = _moment_cov(problem, moments, scores, first_cov)
    final, cov = first, first_cov if robust else variance * first.bread
    if steps == 2:
        if moment_cov is None:
            n_dummies = problem.deterministic.shape[1]
            raise ValueError(
                f"the two-step weight is singular: there are {len(moments) - n_dummies} "
                f"instruments{' besides the dummies' * bool(n_dummies)} for "
                f"{problem.present.any(axis=0).sum()} units, or too few units in some "
                "periods; use collapse=True, fewer instrument_lags, or steps=1"
            )
        final = Step(moments, moment_cov)
        cov = final.bread - np.diag(padding)
        if robust:
            slope = _windmeijer_slope(final, instruments, filtered, scores)
            cov = cov + slope @ cov + cov @ slope.T + slope @ first_cov @ slope.T
        scores = instruments.by_unit(filtered.residuals(final.params))
        influence = scores @ final.projection.T

    if spatial is None:
        sigma2_v, levels = (
            changes.variance(final.params),
            problem.level_residuals(final.params),
        )
        spatial = ErrorEstimates(
            0.0, sigma2_v, variance_of_effects(levels, kind, None, 0.0, sigma2_v)
        )
    terms = problem.terms
    return Fit(
        **fitted_fields(problem, final.params),
        cov=(cov + cov.T) / 2,
        steps=steps,
        cov_type=cov_type,
        error_rho=spatial.rho,
        sigma2_v=spatial.sigma2_v,
        sigma2_mu=spatial.sigma2_mu,
        error_rho_at_bound=spatial.at_bound,
        moments=moments,
        moment_cov=moment_cov,
        padded=bool(padding.any()),
        sargan=first.criterion / variance,
        ar_stats=changes.serial_correlation(final.params, influence, cov),
        strength=_strength(problem, moments, terms.lags) if terms.spatial else np.nan,
    )


def _moment_cov(
    problem: Problem, moments: FloatArray, scores: FloatArray, first_cov: FloatArray
) -> tuple[FloatArray | None, FloatArray]:
    """An invertible covariance of the moments or None, and each coefficient's padding.

    Adding S D S' for the moments' slopes S moves neither the estimates nor Hansen's
    test, and adds D to the estimates' covariance. So the dummies need no units of their own.
    """
    cov, count = scores.T @ scores, len(moments)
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
    """A first-stage F for one regressor, given the others."""
    count, rows = len(moments), int(problem.present.sum())
    gram = problem.instruments.cross(problem.instruments)
    direction = Step(moments, gram).bread[:, regressor]
    explained = direction[regressor]
    unexplained = (problem.transformed.dot(np.r_[0, direction]) ** 2).sum() - explained
    if unexplained <= 0 or rows <= count:
        return np.nan
    return float(
        explained / (count - len(direction) + 1) / (unexplained / (rows - count))
    )
