"""Error-correction equations by unit, and the likelihood with pooled long-run slopes.

The pooled mean group estimator of Pesaran, Shin and Smith (1999). A unit has n rows of

    dy = ec gap + w g + error,    gap = y_lag - x theta,

with its own ec, short-run coefficients g and error variance; ``theta`` is shared. Given theta
each unit is fitted by OLS, with variance = RSS / n. With dy, y_lag and x purged of w, and
sums over the units,

    llf = -sum n (log(2 pi variance) + 1) / 2,
    score = -sum (ec / variance) x'resid,
    known = sum (ec^2 / variance) x'x,
    information = known - sum (ec^2 / variance) x'gap gap'x / gap'gap.

``known`` is the information if each ec were known; a static unit's is, at -1. The covariance
of theta is inv(information). The paper's back-fitting step is inv(known) score, and the
scoring step is inv(information) score.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from statsmodels.regression.linear_model import OLS
from statsmodels.stats.diagnostic import acorr_breusch_godfrey, het_breuschpagan
from statsmodels.stats.stattools import jarque_bera

from sm_spatial.cointegration.core.longrun import least_squares
from sm_spatial.cointegration.core.series import mean_and_cov
from sm_spatial.linalg.groups import group_sums
from sm_spatial.tools.records import BaseFit, per_row, saveable
from sm_spatial.tools.typing import BoolArray, FloatArray, IntArray

# The squared distance to the maximum, in standard errors, at which a climb stops.
_TOLERANCE = 1e-16
TESTS = ("serial_correlation", "functional_form", "normality", "heteroskedasticity")


@dataclass(frozen=True, eq=False)
class Equation:
    """One unit's data.

    ``x`` has every regressor, with zeros where ``uses`` is False. ``w`` has every
    short-run term, and ``kept`` marks this unit's; ``excluded`` marks those of the
    regressors that it leaves out. A static unit has ``ec = -1``.
    """

    dy: FloatArray
    y_lag: FloatArray
    x: FloatArray
    w: FloatArray
    uses: BoolArray
    kept: BoolArray
    excluded: BoolArray
    static: bool

    def free_columns(self, pooled: BoolArray) -> FloatArray:
        """The regressors whose coefficients are this unit's own, apart from ``ec``."""
        return np.hstack([self.x[:, self.uses & ~pooled], self.w[:, self.kept]])

    def given(
        self, pooled: BoolArray, theta: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The response and regressors of the linear model at these pooled slopes."""
        gap = self.y_lag - self.x[:, pooled] @ theta
        free = self.free_columns(pooled)
        if self.static:
            return self.dy + gap, free
        return self.dy, np.column_stack([gap, free])

    def columns(self, pooled: BoolArray) -> FloatArray:
        """The free columns, the pooled regressors, the lagged level and the change."""
        free = self.free_columns(pooled)
        return np.column_stack([free, self.x[:, pooled], self.y_lag, self.dy])


def purge(columns: FloatArray, n_pooled: int) -> FloatArray:
    """A few rows with the cross-products of :meth:`Equation.columns`, given the free ones."""
    *batch, rows, width = columns.shape
    if rows < width:
        columns = np.concatenate(
            [columns, np.zeros((*batch, width - rows, width))], axis=-2
        )
    triangle = np.asarray(np.linalg.qr(columns, mode="r"))
    return triangle[..., -n_pooled - 2 :, -n_pooled - 2 :]


class Likelihood:
    """The likelihood of the pooled slopes, with all else concentrated out.

    ``r`` holds each equation's :func:`purge`.
    """

    def __init__(self, r: FloatArray, equations: list[Equation]) -> None:
        self.x = r[..., :-2]
        self.y_lag = r[..., -2]
        self.dy = r[..., -1]
        self.xx = self.x.swapaxes(1, 2) @ self.x
        self.nobs = np.array([len(eq.dy) for eq in equations])
        self.static = np.array([eq.static for eq in equations])

    def _profile(self, theta: FloatArray) -> tuple[FloatArray, ...]:
        """Each unit's gap, gap'gap, ec, residuals and variance."""
        gap = self.y_lag - self.x @ theta
        squares = (gap * gap).sum(axis=1)
        ec = np.where(self.static, -1.0, (gap * self.dy).sum(axis=1) / squares)
        resid = self.dy - ec[:, None] * gap
        return gap, squares, ec, resid, (resid * resid).sum(axis=1) / self.nobs

    def __call__(self, theta: FloatArray) -> float:
        """The log-likelihood."""
        return float(unit_llf(self._profile(theta)[-1], self.nobs).sum())

    def derivatives(
        self, theta: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The score, the information, and the information if each ``ec`` were known."""
        gap, squares, ec, resid, variance = self._profile(theta)
        score = -np.einsum("i,it,itk->k", ec / variance, resid, self.x)
        weight = ec**2 / variance
        known = np.einsum("i,ijk->jk", weight, self.xx)
        # Scaled before it is squared: a fourth power of the response can leave the range.
        along = np.einsum("it,itk->ik", gap, self.x) / np.sqrt(squares)[:, None]
        lost = (along.T * np.where(self.static, 0.0, weight)) @ along
        return score, known - lost, known

    def within(self) -> FloatArray:
        """Pooled OLS of the level on the regressors, given each unit's free columns."""
        y = (self.dy + self.y_lag).ravel()
        return least_squares(self.x.reshape(len(y), -1), y)[0]

    def climb(
        self, theta: FloatArray, maxiter: int, tolerance: float = _TOLERANCE
    ) -> tuple[FloatArray, float, bool]:
        """Where the ascent from a start ends, the height there, and if it is a maximum."""
        for _ in range(maxiter):
            score, information, known = self.derivatives(theta)
            try:
                scoring = np.linalg.solve(information, score)
                backfit = np.linalg.solve(known, score)
            except np.linalg.LinAlgError:
                break
            distance = score @ scoring
            if 0 <= distance < tolerance:
                return theta, self(theta), True
            # The information drowns in rounding as the slopes run off to infinity.
            lost_in_rounding = information.diagonal() < 1e-12 * known.diagonal()
            if lost_in_rounding.any() or distance < 0:
                break
            # Back-fitting never descends but can crawl; scoring is fast but can overshoot.
            slow = theta + backfit
            fast = theta + scoring
            if distance > 1e-8:
                theta = fast if self(fast) > self(slow) else slow
                continue
            # Near the top heights differ by rounding only, so take a secant step on the score.
            curvature = distance - self.derivatives(fast)[0] @ scoring
            theta = theta + scoring * distance / curvature if curvature > 0 else slow
        return theta, self(theta), False


def unit_llf(variance: FloatArray, nobs: IntArray) -> FloatArray:
    """Each unit's Gaussian log-likelihood at its own residual variance."""
    return -nobs / 2 * (np.log(2 * np.pi * variance) + 1)


def starting_values(
    likelihood: Likelihood, unit_slopes: FloatArray
) -> list[FloatArray]:
    """The units' mean and median, within OLS, and units spread over each slope's range."""
    median = np.nanmedian(unit_slopes, axis=0)
    filled = np.where(np.isnan(unit_slopes), median, unit_slopes)
    ranks = np.round(np.linspace(0.05, 0.95, 7) * (len(filled) - 1)).astype(int)
    spread = np.unique(np.argsort(filled, axis=0)[ranks])
    return [
        np.nanmean(unit_slopes, axis=0),
        median,
        likelihood.within(),
        *filled[spread],
    ]


def distinct_maxima(
    likelihood: Likelihood, ends: list[tuple[FloatArray, float]]
) -> FloatArray:
    """Rows of slopes, height and number of starts that end there, the highest first."""
    rows: list[FloatArray] = []
    for theta, height in sorted(ends, key=lambda end: -end[1]):
        information = likelihood.derivatives(theta)[1]
        for row in rows:
            if (theta - row[:-2]) @ information @ (theta - row[:-2]) < 1e-6:
                row[-1] += 1
                break
        else:
            rows.append(np.append(theta, [height, 1]))
    return np.array(rows).reshape(len(rows), likelihood.x.shape[2] + 2)


def _to_long_run(
    coef: FloatArray, cov: FloatArray, n_levels: int
) -> tuple[FloatArray, FloatArray]:
    """Turn the coefficients b that follow ec into -b / ec, by the delta method."""
    ec = coef[0]
    levels = slice(1, 1 + n_levels)
    jacobian = np.eye(len(coef))
    jacobian[levels] /= -ec
    jacobian[levels, 0] = coef[levels] / ec**2
    params = coef.copy()
    params[levels] /= -ec
    return params, jacobian @ cov @ jacobian.T


def fixed_effects(
    equations: list[Equation], n_changes: int
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Dynamic fixed effects: the long-run slopes, ec and changes; covariance; residuals.

    All units share these coefficients; the terms of ``w`` after its ``n_changes`` stay a
    unit's own, and are purged from z. With the units' scores s_i = z_i'resid_i, the
    clustered covariance is inv(z'z) (sum s_i s_i') inv(z'z) N / (N - 1).
    """
    purged = []
    for eq in equations:
        columns = np.column_stack([eq.dy, eq.y_lag, eq.x, eq.w[:, :n_changes]])
        basis = np.linalg.qr(eq.w[:, n_changes:])[0]
        purged.append(columns - basis @ (basis.T @ columns))
    within = np.vstack(purged)
    y = within[:, 0]
    z = within[:, 1:]
    static = all(eq.static for eq in equations)
    if static:
        y = y + z[:, 0]
        z = z[:, 1:]
    coef, resid, inverse = least_squares(z, y)
    count = len(equations)
    unit = np.arange(count).repeat([len(eq.dy) for eq in equations])
    influence = group_sums(z * resid[:, None], unit) @ inverse
    cov: FloatArray = influence.T @ influence * count / (count - 1)
    if static:
        coef = np.append(-1.0, coef)
        cov = np.pad(cov, (1, 0))
    k = equations[0].x.shape[1]
    params, cov = _to_long_run(coef, cov, k)
    if static:
        cov[0] = cov[:, 0] = np.nan
    order = np.r_[1 : k + 1, 0, k + 1 : len(params)]
    return params[order], cov[np.ix_(order, order)], resid


def unit_estimates(
    eq: Equation, pooled: BoolArray, theta: FloatArray, cov_theta: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """A unit's long-run slopes, ec and short-run terms; their errors; its residuals.

    With nothing pooled this is OLS, with the variance RSS / (n - k). Otherwise it is
    maximum likelihood, and the errors allow for those of the pooled slopes.
    """
    y, z = eq.given(pooled, theta)
    coef, resid, inverse = least_squares(z, y)
    ec = -1.0 if eq.static else coef[0]
    df = len(y) if pooled.any() else len(y) - len(coef)
    cov: FloatArray = inverse * (resid @ resid) / df
    # The derivative of the coefficients in theta.
    shift = inverse @ z.T @ eq.x[:, pooled] * ec
    cov += shift @ cov_theta @ shift.T
    if eq.static:
        coef = np.append(ec, coef)
        cov = np.pad(cov, (1, 0))

    own = np.flatnonzero(eq.uses & ~pooled)
    coef, cov = _to_long_run(coef, cov, len(own))
    k = len(pooled)
    places = np.concatenate([[k], own, k + 1 + np.flatnonzero(eq.kept)])
    # A lag that was not chosen has the coefficient zero; an excluded term has none.
    params = np.r_[np.full(k, np.nan), 0, np.where(eq.excluded, np.nan, 0)]
    bse = np.full(len(params), np.nan)
    params[places] = coef
    bse[places] = np.sqrt(cov.diagonal())
    shared = np.flatnonzero(pooled & eq.uses)
    params[shared] = theta[eq.uses[pooled]]
    bse[shared] = np.sqrt(cov_theta.diagonal())[eq.uses[pooled]]
    return params, np.where(bse > 0, bse, np.nan), resid


@saveable("pmg.fit")
@dataclass(frozen=True, eq=False, kw_only=True)
class Fit(BaseFit):
    """The pooled slopes, and the means of the units' other coefficients.

    Attributes
    ----------
    maxima : ndarray
        From :func:`distinct_maxima`.
    highest : float
        The highest likelihood of any start, whether or not it converged.
    unit_params, unit_bse, separate_params, separate_bse : ndarray
        Units by parameters: at the pooled slopes, and with nothing pooled.
    rss, change_variance, n_own : ndarray
        Each unit's residual sum of squares, variance of dy, and own coefficients.
    average_params : ndarray or None
        Each unit's coefficients of the cross-section averages, if the model has those.
    separate_resid : ndarray or None
        The residuals with nothing pooled. Versions before 0.3 did not keep them.
    """

    llf: float
    converged: bool
    maxima: FloatArray
    highest: float = -np.inf
    unit_params: FloatArray
    unit_bse: FloatArray
    separate_params: FloatArray
    separate_bse: FloatArray
    rss: FloatArray
    change_variance: FloatArray
    n_own: IntArray
    average_params: FloatArray | None = None
    separate_resid: FloatArray | None = per_row(default=None)


def estimate(
    equations: list[Equation],
    endog: FloatArray,
    pooled: BoolArray,
    more_starts: list[FloatArray],
    maxiter: int,
    n_params: int,
) -> Fit:
    """Climb from each start; ``endog`` is the response's level on the equations' rows.

    The coefficients after the first ``n_params`` are those of averages, and not reported.
    """
    nothing = (np.zeros_like(pooled), np.empty(0), np.empty((0, 0)))
    separate = [unit_estimates(eq, *nothing) for eq in equations]
    separate_params = np.array([unit[0][:n_params] for unit in separate])
    places = np.flatnonzero(pooled)
    purged = np.array([purge(eq.columns(pooled), len(places)) for eq in equations])
    likelihood = Likelihood(purged, equations)
    starts = starting_values(likelihood, separate_params[:, places]) + more_starts
    ends = [likelihood.climb(start, maxiter) for start in starts]
    # A maximum beats any point at which a climb gave up.
    theta, llf, converged = max(ends, key=lambda end: (end[2], end[1]))
    cov_theta = np.linalg.inv(likelihood.derivatives(theta)[1])
    if not (cov_theta.diagonal() > 0).all():
        cov_theta[:] = np.nan
    units = [unit_estimates(eq, pooled, theta, cov_theta) for eq in equations]
    unit_params, averages = np.hsplit(np.array([unit[0] for unit in units]), [n_params])
    params, cov = mean_and_cov(unit_params)
    cov[places] = cov[:, places] = 0
    params[places] = theta
    cov[np.ix_(places, places)] = cov_theta
    resid = np.concatenate([unit[2] for unit in units])
    return Fit(
        params=params,
        cov=cov,
        fitted=endog - resid,
        resid=resid,
        llf=llf,
        converged=converged,
        maxima=distinct_maxima(likelihood, [end[:2] for end in ends if end[2]]),
        highest=max(end[1] for end in ends),
        unit_params=unit_params,
        unit_bse=np.array([unit[1][:n_params] for unit in units]),
        separate_params=separate_params,
        separate_bse=np.array([unit[1][:n_params] for unit in separate]),
        separate_resid=np.concatenate([unit[2] for unit in separate]),
        rss=np.array([unit[2] @ unit[2] for unit in units]),
        change_variance=np.array([eq.dy.var(ddof=1) for eq in equations]),
        n_own=np.array([eq.given(pooled, theta)[1].shape[1] for eq in equations]),
        average_params=averages if averages.size else None,
    )


def residual_tests(
    y: FloatArray, z: FloatArray, change: FloatArray, lags: int
) -> list[float]:
    """The statistic and the p-value of each of ``TESTS``; NaN where rows are too few.

    ``y`` on ``z`` is the unit's regression given the pooled slopes, and ``change`` is
    the difference of the response, whose fitted square the second and last tests use.
    """
    rows = len(y)
    spare = rows - z.shape[1]
    if z.shape[1] == 0:
        return [np.nan] * 4 + [*jarque_bera(y)[:2]] + [np.nan] * 2
    # An orthonormal basis gives the same tests, whatever the regressors' units.
    basis = np.linalg.qr(z)[0]
    fit = OLS(y / y.std(), basis).fit()
    squares = (change / y.std() - fit.resid) ** 2
    squares /= squares.mean()
    serial = form = (np.nan, np.nan)
    if spare > lags + 1:
        with warnings.catch_warnings():
            # statsmodels is moving to a named tuple, which begins with the same two items.
            warnings.filterwarnings("ignore", "acorr_breusch_godfrey", FutureWarning)
            serial = tuple(acorr_breusch_godfrey(fit, nlags=lags))[:2]
    if spare > 1:
        wider = OLS(fit.model.endog, np.column_stack([basis, squares])).fit()
        form = wider.compare_lm_test(fit)[:2]
    variance = het_breuschpagan(fit.resid, np.column_stack([np.ones(rows), squares]))
    return [*serial, *form, *jarque_bera(fit.resid)[:2], *variance[:2]]
