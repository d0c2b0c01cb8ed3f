"""GMM on linear and quadratic moments of the filtered forward deviations.

The shocks f are uncorrelated across units, so E f'A f = 0 for any A with a zero diagonal.
That identifies the spatial parameters even where the regressors barely move the response.
The idea is that of Kuersteiner and Prucha (2020).
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from sm_spatial.gmm.core.errors import (
    Cuts,
    ErrorKind,
    PanelFilter,
    search_range,
    variance_of_effects,
)
from sm_spatial.gmm.core.fit import Changes, Fit, fitted_fields, refuse_exact_fit
from sm_spatial.gmm.core.forms import Forms
from sm_spatial.gmm.core.problem import Problem
from sm_spatial.gmm.core.stack import Stack
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.parallel import progress_bar
from sm_spatial.tools.typing import FloatArray
from sm_spatial.tools.validation import independent_columns

_MOST_ROUNDS = 50
_MOST_TRIALS = 200
_RANK_DEFICIENT = "the moments do not identify the coefficients"


def _whitener(covariance: FloatArray) -> FloatArray:
    """A matrix that turns this covariance into the identity, whatever its scale."""
    scale = np.sqrt(covariance.diagonal())
    root = linalg.cholesky(covariance / np.outer(scale, scale), lower=True)
    return linalg.solve_triangular(root, np.diag(1 / scale), lower=True)


@dataclass(frozen=True)
class Trial:
    """At some parameters: the shocks, and the whitened moments with their Jacobian."""

    params: FloatArray
    shocks: FloatArray
    moments: FloatArray
    jacobian: FloatArray


class Moments:
    """The moments as functions of the coefficients, followed by the errors' rho if any."""

    def __init__(
        self,
        problem: Problem,
        weights: Spectrum,
        kind: ErrorKind,
        spectrum: Spectrum | None,
    ) -> None:
        self.problem, self.kind, self.spatial = problem, kind, spectrum is not None
        spectra = (
            [weights]
            if spectrum is None or spectrum is weights
            else [weights, spectrum]
        )
        demeaned = problem.common_factors or problem.deterministic.size > 0
        self.forms = Forms([s.matrix for s in spectra], problem.present, demeaned)
        self.linear, self.quadratic = (
            _whitener(problem.noise),
            _whitener(self.forms.noise),
        )
        self.nobs = int(problem.present.sum())
        self._cuts = Cuts(spectrum, problem.present)
        self._filtered: dict[float, tuple[PanelFilter, Stack, FloatArray]] = {}
        self._last: Trial | None = None

    def filtered(self, rho: float) -> tuple[PanelFilter, Stack, FloatArray]:
        """G, the filtered data, and their whitened products with the instruments."""
        if rho not in self._filtered:
            self._filtered.clear()
            errors, data = (
                PanelFilter(self.kind, self._cuts, rho),
                self.problem.transformed,
            )
            data = errors.undo(data) if rho else data
            self._filtered[rho] = (
                errors,
                data,
                self.linear @ self.problem.instruments.cross(data),
            )
        return self._filtered[rho]

    def scales(self, variance: float) -> FloatArray:
        """The whitened moments' standard deviations under shocks of one variance."""
        return np.repeat(
            [variance**0.5, variance], [len(self.linear), len(self.quadratic)]
        )

    def at(self, params: FloatArray) -> Trial:
        """Evaluate; the last answer is kept, as a search asks for its parts in turn."""
        if self._last is not None and np.array_equal(params, self._last.params):
            return self._last
        slopes = params[: len(params) - self.spatial]
        errors, data, linear = self.filtered(float(params[-1]) if self.spatial else 0.0)
        shocks = data.residuals(slopes)
        formed = self.forms.apply(shocks)
        products = self.quadratic @ data.products(formed.T).T
        table = np.vstack([linear, products])
        moments = table @ np.r_[1, -slopes]
        jacobian = -np.vstack([linear, 2 * products])[:, 1:]
        if self.spatial:
            change = errors.slope(
                shocks
                if self.kind == "sma"
                else self.problem.transformed.residuals(slopes)
            )
            by_rho = np.r_[
                self.linear @ self.problem.instruments.products(change),
                2 * self.quadratic @ np.tensordot(formed, change.T, 2),
            ]
            jacobian = np.column_stack([jacobian, by_rho])
        self._last = Trial(params.copy(), shocks, moments, jacobian)
        return self._last

    def best_on_line(self, rho: float, lags: FloatArray) -> tuple[float, FloatArray]:
        """The least criterion over these spatial lags, with the rest by 2SLS."""
        _, data, linear = self.filtered(rho)
        lag = 1 + self.problem.terms.lags
        others = np.delete(np.arange(data.width), [0, lag])
        lengths = np.linalg.norm(linear[:, others], axis=0)
        if not lengths.all():
            raise linalg.LinAlgError(_RANK_DEFICIENT)
        fits = np.linalg.lstsq(
            linear[:, others] / lengths, linear[:, [0, lag]], rcond=None
        )[0]
        # The shocks are the first combination of the data less the lag times the second.
        ends = np.zeros((data.width, 2))
        ends[[0, lag], [0, 1]], ends[others] = 1, -fits / lengths[:, None]
        pair = np.array([data.dot(end) for end in ends.T])
        line = np.array([np.ones(len(lags)), -lags])
        columns = pair.transpose(0, 2, 1).reshape(2, -1)
        formed = [
            self.forms.apply(f).reshape(len(self.quadratic), -1) @ columns.T
            for f in pair
        ]
        sums = self.quadratic @ np.einsum("akb,ag,bg->kg", formed, line, line)
        variance = np.einsum("ab,ag,bg->g", columns @ columns.T, line, line) / self.nobs
        variance = np.maximum(variance, 1e-16 * variance.max())
        criterion = ((linear @ ends @ line) ** 2).sum(axis=0) / variance
        criterion += ((sums / variance) ** 2).sum(axis=0)
        best = int(criterion.argmin())
        return float(criterion[best]), np.r_[
            -(ends @ line[:, best])[1:], [rho] * self.spatial
        ]


def _grid(spectrum: Spectrum, count: int) -> FloatArray:
    """0, and equal steps from it towards each bound."""
    steps = np.arange(1, count) / count / 0.999
    return np.r_[0, np.outer(search_range(spectrum), steps).ravel()]


def _minimise(
    moments: Moments, start: FloatArray, limits: FloatArray, progress: bool | None
) -> tuple[Trial, float, bool]:
    """Alternate between the parameters and the variance that weighs the two kinds."""
    trial = moments.at(start)
    variance = float((trial.shocks**2).sum() / moments.nobs)
    # In these units a step of 1 is about a standard error, whatever the data's scale.
    lengths = np.linalg.norm(trial.jacobian / moments.scales(variance)[:, None], axis=0)
    unit = 2.0 ** -np.round(np.log2(np.where(lengths > 0, lengths, 1)))
    tolerance = 1e-2
    with progress_bar(_MOST_ROUNDS, "rounds (at most)", progress) as bar:
        for _ in range(_MOST_ROUNDS):
            scales = moments.scales(variance)
            found = optimize.least_squares(
                lambda x, s: moments.at(x * unit).moments / s,
                trial.params / unit,
                lambda x, s: moments.at(x * unit).jacobian * unit / s[:, None],
                limits / unit,
                "dogbox",
                ftol=None,
                xtol=1e-13,
                gtol=tolerance,
                max_nfev=_MOST_TRIALS,
                args=(scales,),
            )
            trial, before = moments.at(found.x * unit), variance
            variance = float((trial.shocks**2).sum() / moments.nobs)
            bar.update()
            change = abs(variance / before - 1)
            if change < 1e-8 and tolerance == 1e-7:
                return trial, variance, found.status > 0
            # While the variance still moves, a rough minimum serves.
            tolerance = max(min(tolerance, change) / 10, 1e-7)
    return trial, variance, False


def _inference(
    moments: Moments, trial: Trial, variance: float
) -> tuple[FloatArray, FloatArray, float]:
    """The covariance of all parameters, each unit's influence on them, and Hansen's J."""
    instruments, scales = moments.problem.instruments, moments.scales(variance)
    whiten = linalg.block_diag(moments.linear, moments.quadratic) / scales[:, None]
    spread = linalg.block_diag(
        instruments.cross(instruments, trial.shocks**2),
        moments.forms.covariance(trial.shocks, 2),
    )
    spread, jacobian = whiten @ spread @ whiten.T, trial.jacobian / scales[:, None]
    count = len(trial.params)
    q, r = linalg.qr(jacobian)
    if (np.abs(r.diagonal()) <= 1e-10 * np.linalg.norm(jacobian, axis=0)).any():
        raise linalg.LinAlgError(_RANK_DEFICIENT)
    projection, null = linalg.solve_triangular(r[:count], q[:, :count].T), q[:, count:]
    linear = (projection @ whiten)[:, : instruments.width]
    influence = -instruments.by_unit(trial.shocks) @ linear.T
    left, left_cov = null.T @ (trial.moments / scales), null.T @ spread @ null
    testable = 0 < len(left) == len(independent_columns(left_cov, 1e-13))
    hansen = left @ np.linalg.solve(left_cov, left) if testable else np.nan
    cov = projection @ spread @ projection.T
    return (cov + cov.T) / 2, influence, float(hansen)


def estimate(
    problem: Problem,
    weights: Spectrum,
    kind: ErrorKind,
    spectrum: Spectrum | None,
    progress: bool | None = None,
) -> Fit:
    """Fit the model; ``spectrum`` is that of the errors' weights, None if they are iid."""
    moments = Moments(problem, weights, kind, spectrum)
    lag, count = problem.terms.lags, problem.transformed.width - 1
    gram = problem.transformed.cross(problem.transformed)
    whiten = _whitener(gram[1:, 1:])
    refuse_exact_fit(problem, whiten.T @ (whiten @ gram[1:, 0]))

    limits = np.tile([[-np.inf], [np.inf]], count + moments.spatial)
    limits[:, lag] = search_range(weights)
    rhos: FloatArray = np.zeros(1)
    if spectrum is not None:
        limits[:, -1], rhos = search_range(spectrum), _grid(spectrum, 4)
    lags = _grid(weights, 20)
    starts = [moments.best_on_line(float(rho), lags) for rho in rhos]
    start = min(starts, key=lambda pair: pair[0])[1]
    trial, variance, converged = _minimise(moments, start, limits, progress)

    cov, influence, hansen = _inference(moments, trial, variance)
    params, bse = trial.params[:count], np.sqrt(cov.diagonal())
    rho = float(trial.params[-1]) if moments.spatial else 0.0
    at_bound = np.isclose(trial.params, limits, rtol=1e-6, atol=0).any(axis=0)
    sigma2_mu = np.nan
    ar_stats: FloatArray = np.empty(0)
    if not problem.common_factors:
        levels = problem.level_residuals(params)
        sigma2_mu = variance_of_effects(levels, kind, spectrum, rho, variance)
        ar_stats = Changes(problem, kind, spectrum, rho).serial_correlation(
            params, influence[:, :count], cov[:count, :count]
        )
    return Fit(
        **fitted_fields(problem, params),
        cov=cov[:count, :count],
        steps=2,
        cov_type="robust",
        error_rho=rho,
        sigma2_v=variance,
        sigma2_mu=sigma2_mu,
        error_rho_at_bound=moments.spatial and bool(at_bound[-1]),
        moments=problem.instruments.cross(problem.transformed),
        moment_cov=None,
        sargan=np.nan,
        ar_stats=ar_stats,
        strength=np.nan,
        n_forms=len(moments.quadratic),
        hansen=hansen,
        error_rho_bse=float(bse[-1]) if moments.spatial else np.nan,
        rho_correlation=float(cov[lag, -1] / bse[lag] / bse[-1])
        if moments.spatial
        else np.nan,
        rho_at_bound=bool(at_bound[lag]),
        converged=converged,
    )
