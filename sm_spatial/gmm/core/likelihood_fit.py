"""Fit a spatial panel by quasi-likelihood, under each correction for the unit effects.

In the notation of likelihood.py:

    None        every effect is a parameter: L without F, with J = I in S, and sigma2 over n T
    "exact"     the root of the adjusted scores, for one variance (Yang 2018)
    "robust"    the same with variances by unit and by period (our own)
    "large-t"   the root without F, less its bias of order 1 / T (Yu, de Jong and Lee 2008)

That bias of (b, sigma2) is minus inv(N) times (S[s / (1 - a)], S[l s / (1 - a)] twice, 0 for
each slope, m / (2 sigma2)), for the information N. A root with Re(a) > 1 - 1/m counts as a
unit root: it takes a = 0, and adds T / (2 (1 - rho)) to the first three.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from sm_spatial.gmm.core import likelihood_cov as covariances
from sm_spatial.gmm.core.dynamics import Dynamics
from sm_spatial.gmm.core.equations import residuals
from sm_spatial.gmm.core.error_moments import variance_of_effects
from sm_spatial.gmm.core.errors import ErrorKind
from sm_spatial.gmm.core.fit import PanelFit, fitted_fields, refuse_exact_fit
from sm_spatial.gmm.core.likelihood import Evaluation, Panel, Scores, cross
from sm_spatial.gmm.core.likelihood_search import Concentrated, find_root, search_limits
from sm_spatial.gmm.core.traces import TimeEffects
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import FloatArray

Correction = Literal["robust", "exact", "large-t"] | None
# Chi-square(1) at 0.05: a peak within this likelihood ratio belongs in the interval.
_CRITICAL_RATIO = 3.84


@saveable("likelihood.fit")
@dataclass(frozen=True, eq=False, kw_only=True)
class Fit(PanelFit):
    """The estimates of :class:`SpatialPanelML`.

    Attributes
    ----------
    correction : str or None
        The one that was used.
    has_root : bool
        False if the correction that was asked for had none, so that another was used.
    llf : float
        NaN where the estimates maximise no likelihood.
    jacobian : ndarray or None
        A, where the estimates are a root of the adjusted scores.
    period_squares : ndarray
        Each period's sum of squared residuals.
    unit_intercepts : ndarray
        Each unit's mean level residual.
    second_r : float or None
        The errors' rho at another maximum that fits about as well.
    """

    correction: Correction
    cov_type: str
    has_root: bool
    llf: float
    jacobian: FloatArray | None
    period_squares: FloatArray
    unit_intercepts: FloatArray
    second_r: float | None


@dataclass(frozen=True)
class _Estimate:
    """b, r and sigma2; ``point`` holds the scores there, if they were needed."""

    correction: Correction
    params: FloatArray
    r: float
    sigma2: float
    point: Evaluation | None = None
    llf: float = np.nan
    has_root: bool = True
    converged: bool = True
    second_r: float | None = None


def _require_dense(panel: Panel, what: str, advice: str) -> None:
    n_units = panel.spectrum.size
    what = f"{what}, with dense matrices of {n_units:,} units,"
    require_memory(56.0 * n_units**2, what, advice)


def _sum_of_squares(panel: Panel, params: FloatArray, r: float = 0.0) -> float:
    v = residuals(panel.treated(r), params)
    return float(cross(v, v))


def _maximum(panel: Panel, effects: TimeEffects, correction: Correction) -> _Estimate:
    """The maximum of L without F."""
    (value, params, r), *others = Concentrated(panel, effects).peaks()
    refuse_exact_fit(residuals(panel.treated(r), params), panel.treated(r)[..., 0])
    n_periods = panel.n_periods if correction is None else panel.n_periods - 1
    count = effects.rank * n_periods
    llf = n_periods * value - count / 2 * (1 + np.log(2 * np.pi / count))
    sigma2 = _sum_of_squares(panel, params, r) / count
    close = [p.r for p in others if 2 * n_periods * (value - p.value) < _CRITICAL_RATIO]
    second_r = float(close[0]) if close else None
    return _Estimate(correction, params, r, sigma2, llf=float(llf), second_r=second_r)


def _large_t(panel: Panel, start: _Estimate) -> _Estimate:
    """From the root without F."""
    effects = panel.effects
    terms = panel.terms
    n_periods = panel.n_periods
    sigma2 = _sum_of_squares(panel, start.params) / (effects.rank * n_periods)
    dynamics = Dynamics(terms, start.params, None)
    between = effects.eigenvalues_between(panel.spectrum.matrix)
    roots = np.r_[panel.spectrum.eigenvalues, between]
    signs = np.repeat([1, -1], [panel.spectrum.size, len(between)])

    s = 1 / (1 - dynamics.rho * roots)
    a = (dynamics.gamma[0] + dynamics.theta * roots) * s
    is_unit_root = a.real > 1 - 1 / effects.rank
    lasting = s / (1 - np.where(is_unit_root, 0, a))
    sums = (np.array([lasting, roots * lasting, roots * lasting]) @ signs).real
    sums += signs @ is_unit_root * n_periods / (2 * (1 - dynamics.rho))

    score_bias = np.zeros(len(start.params) + 1)
    score_bias[: terms.count] = sums[[True, terms.spatial, terms.spacetime]]
    score_bias[-1] = effects.rank / (2 * sigma2)
    information = covariances.information(
        panel, effects, start.params, 0.0, sigma2, n_periods, uncorrected=False
    )
    shift = covariances.inverse(information) @ score_bias
    return _Estimate("large-t", start.params + shift[:-1], 0.0, sigma2 + shift[-1])


def _is_likelihood(panel: Panel) -> bool:
    """Whether the static L is the likelihood of the data without the time effects."""
    return not panel.terms.spatial or panel.effects.closes(panel.spectrum.matrix)


def _estimate(panel: Panel, scores: Scores, correction: Correction) -> _Estimate:
    terms = panel.terms
    start = _maximum(panel, scores.effects, correction)
    if correction is None:
        return start
    if panel.error_spectrum is not None:
        return replace(
            start, correction="exact" if correction == "robust" else correction
        )
    robust = correction == "robust" and terms.count > 0
    if not terms.lags and not robust and _is_likelihood(panel):
        return start

    if not terms.lags or correction != "large-t":
        point = find_root(scores, start.params, adjusted=True, robust=robust)
        if point is not None:
            return _Estimate(correction, point.params, 0.0, point.q, point)
        if terms.lags:
            advice = "use DynamicSpatialGMM with moments='quadratic'"
            what = 'the scores have no root, and correction="large-t" in their place'
            _require_dense(panel, what, advice)
        return replace(_without_bias_terms(panel, scores, start), has_root=False)
    return _without_bias_terms(panel, scores, start)


def _without_bias_terms(panel: Panel, scores: Scores, start: _Estimate) -> _Estimate:
    """The estimate under "large-t". Where even its scores have no root, the start serves."""
    point = find_root(scores, start.params, adjusted=False, robust=False)
    found = _Estimate("large-t", start.params, 0.0, start.sigma2)
    if point is not None:
        found = _Estimate("large-t", point.params, 0.0, point.q, point)
    if panel.terms.lags:
        found = _large_t(panel, found)
    return replace(found, converged=point is not None)


def _covariance(
    panel: Panel, scores: Scores, found: _Estimate, cov_type: str
) -> FloatArray:
    """That of b, followed by r under spatial errors."""
    effects = scores.effects
    is_dynamic = bool(panel.terms.lags)
    if cov_type == "robust" and panel.error_spectrum is not None:
        return covariances.robust_cov_with_errors(panel, effects, found.params, found.r)
    if cov_type == "robust":
        point = found.point or scores.at(found.params, adjusted=False, robust=False)
        return covariances.robust_cov(panel, effects, point)
    if is_dynamic and found.point is not None:
        return covariances.adjusted_cov(found.point)
    uncorrected = found.correction is None
    n_periods = panel.n_periods if uncorrected or is_dynamic else panel.n_periods - 1
    information = covariances.information(
        panel, effects, found.params, found.r, found.sigma2, n_periods, uncorrected
    )
    return covariances.inverse(information)[:-1, :-1]


def _refuse_large(panel: Panel, correction: Correction, cov_type: str) -> None:
    terms = panel.terms
    if panel.error_spectrum is not None:
        _require_dense(
            panel, 'errors="sar"', "use DynamicSpatialGMM, which stays sparse"
        )
    if terms.lags and correction == "large-t":
        _require_dense(panel, 'correction="large-t"', 'use correction="robust"')
    is_sandwich = terms.lags and correction in ("robust", "exact")
    if cov_type == "classical" and terms.spatial and not is_sandwich:
        _require_dense(panel, 'cov_type="classical"', 'use cov_type="robust"')


def _is_at_limit(value: float, spectrum: Spectrum) -> bool:
    low, high = search_limits(spectrum)
    return not low < value < high


def estimate(panel: Panel, correction: Correction, cov_type: str) -> Fit:
    """Fit the model."""
    _refuse_large(panel, correction, cov_type)
    effects = panel.effects
    if correction is None:
        effects = TimeEffects(None, panel.spectrum.size)
    scores = Scores(panel, effects)
    found = _estimate(panel, scores, correction)
    cov = _covariance(panel, scores, found, cov_type)

    params = found.params
    errors = panel.error_spectrum
    terms = panel.terms
    count = len(params)
    kind: ErrorKind = "iid" if errors is None else "sar"
    levels = panel.level_residuals(params)
    is_adjusted = bool(terms.lags) and found.point is not None
    return Fit(
        **fitted_fields(panel, params, panel.within_residuals(params), panel.complete),
        cov=cov[:count, :count],
        error_rho=found.r,
        error_rho_bse=np.nan if errors is None else float(np.sqrt(cov[-1, -1])),
        error_rho_at_bound=errors is not None and _is_at_limit(found.r, errors),
        rho_at_bound=terms.spatial and _is_at_limit(params[terms.lags], panel.spectrum),
        sigma2_v=found.sigma2,
        sigma2_mu=variance_of_effects(levels, kind, errors, found.r, found.sigma2),
        converged=found.converged,
        correction=found.correction,
        cov_type=cov_type,
        second_r=found.second_r,
        has_root=found.has_root,
        llf=found.llf,
        jacobian=found.point.jacobian if found.point and is_adjusted else None,
        period_squares=(residuals(panel.treated(found.r), params) ** 2).sum(axis=0),
        unit_intercepts=residuals(panel.unit_means, params),
    )
