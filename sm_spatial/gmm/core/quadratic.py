"""GMM on linear and quadratic moments of the filtered forward deviations.

Let f_t be inv(G) times the forward deviation of the residuals, less its cells' means if
there are groups. With instruments Z, and forms A_k that have a zero diagonal, the moments

    g = (sum_t Z_t'f_t,  sum_t f_t'A_k f_t)

have mean zero. The second kind identifies the spatial parameters even where the regressors
barely move the response. The estimate minimises g' inv(O_0) g, where O_0 is the covariance
of g under iid shocks of the variance s2 = mean(f^2); the two are updated in turn. With J
the Jacobian of g, O its covariance under any variances, and C the null space of J':

    F = inv(J' inv(O_0) J) J' inv(O_0),     cov = F O F',     Hansen = g'C inv(C'O C) C'g.

This is our own derivation, after Kuersteiner and Prucha (2020); its evidence is in
docs/studies/gmm.md.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from sm_spatial.gmm.core.cells import CellForms
from sm_spatial.gmm.core.changes import Changes
from sm_spatial.gmm.core.error_moments import search_range, variance_of_effects
from sm_spatial.gmm.core.errors import Cuts, ErrorKind, PanelFilter
from sm_spatial.gmm.core.fit import Fit, gmm_fields, refuse_exact_fit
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
    """The moments as functions of the coefficients, followed by the errors' rho if any.

    Attributes
    ----------
    linear, quadratic : ndarray
        What whitens each kind of moments under iid shocks of variance 1.
    nobs : int
        The equations, less one for each cell.
    """

    def __init__(
        self,
        problem: Problem,
        weights: Spectrum,
        kind: ErrorKind,
        spectrum: Spectrum | None,
    ) -> None:
        self.problem = problem
        self.kind = kind
        self.has_error_rho = spectrum is not None
        matrices = [weights.matrix]
        if spectrum is not None and spectrum is not weights:
            matrices.append(spectrum.matrix)
        self.forms: Forms | CellForms
        if problem.cells is None:
            self.forms = Forms(matrices, problem.present, problem.has_period_effects)
            self.nobs = int(problem.present.sum())
        else:
            self.forms = CellForms(matrices, problem.cells)
            self.nobs = problem.cells.n_contrasts
        self.linear = _whitener(problem.noise)
        self.quadratic = _whitener(self.forms.noise)
        self._cuts = Cuts(spectrum, problem.present)
        self._filtered: dict[float, tuple[PanelFilter, Stack, FloatArray]] = {}
        self._last: Trial | None = None

    def filtered(self, rho: float) -> tuple[PanelFilter, Stack, FloatArray]:
        """G, the filtered data, and their whitened products with the instruments."""
        if rho not in self._filtered:
            self.forget()
            problem = self.problem
            errors = PanelFilter(self.kind, self._cuts, rho)
            data = errors.undo(problem.transformed) if rho else problem.transformed
            if problem.cells is not None:
                data = problem.cells.project(data)
            products = self.linear @ problem.instruments.cross(data)
            self._filtered[rho] = errors, data, products
        return self._filtered[rho]

    def forget(self) -> None:
        """Free the filtered data and the last shocks, which are as large as the panel."""
        self._filtered.clear()
        self._last = None

    def scales(self, variance: float) -> FloatArray:
        """The whitened moments' standard deviations under shocks of one variance."""
        return np.repeat(
            [variance**0.5, variance], [len(self.linear), len(self.quadratic)]
        )

    def at(self, params: FloatArray) -> Trial:
        """Evaluate; the last answer is kept, as a search asks for its parts in turn."""
        if self._last is not None and np.array_equal(params, self._last.params):
            return self._last
        self._last = None
        slopes, rho = (params[:-1], params[-1]) if self.has_error_rho else (params, 0.0)
        errors, data, linear = self.filtered(float(rho))
        shocks = data.residuals(slopes)
        formed = self.forms.apply(shocks)
        # Each moment is its row of this table times (1, -slopes).
        quadratic = self.quadratic @ data.products(formed.T).T
        moments = np.vstack([linear, quadratic]) @ np.r_[1, -slopes]
        jacobian = -np.vstack([linear, 2 * quadratic])[:, 1:]
        if self.has_error_rho:
            change = self._change_by_rho(errors, slopes, shocks)
            by_rho = np.r_[
                self.linear @ self.problem.instruments.products(change),
                2 * self.quadratic @ np.tensordot(formed, change.T, 2),
            ]
            jacobian = np.column_stack([jacobian, by_rho])
        self._last = Trial(params.copy(), shocks, moments, jacobian)
        return self._last

    def _change_by_rho(
        self, errors: PanelFilter, slopes: FloatArray, shocks: FloatArray
    ) -> FloatArray:
        """The derivative of the shocks in the errors' rho."""
        cells = self.problem.cells
        if self.kind == "sma" and cells is None:
            return errors.slope(shocks)
        resid = self.problem.transformed.residuals(slopes)
        change = errors.slope(errors.undo_rows(resid) if self.kind == "sma" else resid)
        return change if cells is None else cells.project_rows(change)

    def best_on_line(self, rho: float, lags: FloatArray) -> tuple[float, FloatArray]:
        """The least criterion over these spatial lags, with the rest by 2SLS."""
        _, data, linear = self.filtered(rho)
        lag = 1 + self.problem.terms.lags
        others = np.delete(np.arange(data.width), [0, lag])
        lengths = np.linalg.norm(linear[:, others], axis=0)
        if not lengths.all():
            raise linalg.LinAlgError(_RANK_DEFICIENT)
        scaled = linear[:, others] / lengths
        fits = np.linalg.lstsq(scaled, linear[:, [0, lag]], rcond=None)[0]

        # The shocks are the 2SLS residual of y, less the lag times that of W y.
        combinations = np.zeros((data.width, 2))
        combinations[[0, lag], [0, 1]] = 1
        combinations[others] = -fits / lengths[:, None]
        pair = np.ascontiguousarray([data.dot(weights).T for weights in combinations.T])
        line = np.array([np.ones(len(lags)), -lags])
        columns = pair.reshape(2, -1)
        formed = [
            self.forms.apply(f.T).reshape(len(self.quadratic), -1) @ columns.T
            for f in pair
        ]
        sums = self.quadratic @ np.einsum("akb,ag,bg->kg", formed, line, line)
        variance = np.einsum("ab,ag,bg->g", columns @ columns.T, line, line) / self.nobs
        variance = np.maximum(variance, 1e-16 * variance.max())
        criterion = ((linear @ combinations @ line) ** 2).sum(axis=0) / variance
        criterion += ((sums / variance) ** 2).sum(axis=0)

        best = int(criterion.argmin())
        params = -(combinations @ line[:, best])[1:]
        if self.has_error_rho:
            params = np.append(params, rho)
        return float(criterion[best]), params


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
            trial = moments.at(found.x * unit)
            before = variance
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
    instruments = moments.problem.instruments
    cells = moments.problem.cells
    squares = trial.shocks**2
    if cells is not None:
        # A residual that has lost its cell's mean has only P_ii of its shock's variance.
        squares /= np.where(cells.diagonal > 0, cells.diagonal, 1)
    moment_cov = linalg.block_diag(
        instruments.cross(instruments, squares), moments.forms.covariance(trial.shocks)
    )
    # After whitening, O_0 is the identity.
    scales = moments.scales(variance)
    whiten = linalg.block_diag(moments.linear, moments.quadratic) / scales[:, None]
    moment_cov = whiten @ moment_cov @ whiten.T
    jacobian = trial.jacobian / scales[:, None]

    count = len(trial.params)
    q, r = linalg.qr(jacobian)
    if (np.abs(r.diagonal()) <= 1e-10 * np.linalg.norm(jacobian, axis=0)).any():
        raise linalg.LinAlgError(_RANK_DEFICIENT)
    projection = linalg.solve_triangular(r[:count], q[:, :count].T)
    cov = projection @ moment_cov @ projection.T
    linear = (projection @ whiten)[:, : instruments.width]
    influence = -instruments.by_unit(trial.shocks) @ linear.T

    null = q[:, count:]
    left = null.T @ (trial.moments / scales)
    left_cov = null.T @ moment_cov @ null
    testable = 0 < len(left) == len(independent_columns(left_cov, 1e-13))
    hansen = left @ np.linalg.solve(left_cov, left) if testable else np.nan
    return (cov + cov.T) / 2, influence, float(hansen)


def _start(
    moments: Moments, weights: Spectrum, spectrum: Spectrum | None
) -> tuple[FloatArray, FloatArray]:
    """The best point of a grid in the spatial parameters, and all parameters' limits."""
    data = moments.filtered(0.0)[1]
    gram = data.cross(data)
    whiten = _whitener(gram[1:, 1:])
    least_squares = whiten.T @ (whiten @ gram[1:, 0])
    refuse_exact_fit(data.residuals(least_squares), data.first_column())

    lags = _grid(weights, 20)
    rhos = np.zeros(1) if spectrum is None else _grid(spectrum, 4)
    starts = [moments.best_on_line(float(rho), lags) for rho in rhos]
    start = min(starts, key=lambda pair: pair[0])[1]
    limits = np.tile([[-np.inf], [np.inf]], len(start))
    limits[:, moments.problem.terms.lags] = search_range(weights)
    if spectrum is not None:
        limits[:, -1] = search_range(spectrum)
    return start, limits


def estimate(
    problem: Problem,
    weights: Spectrum,
    kind: ErrorKind,
    spectrum: Spectrum | None,
    progress: bool | None = None,
) -> Fit:
    """Fit the model; ``spectrum`` is that of the errors' weights, None if they are iid."""
    moments = Moments(problem, weights, kind, spectrum)
    start, limits = _start(moments, weights, spectrum)
    trial, variance, converged = _minimise(moments, start, limits, progress)
    moments.forget()
    cov, influence, hansen = _inference(moments, trial, variance)
    n_forms = len(moments.quadratic)
    del moments

    lag = problem.terms.lags
    count = problem.transformed.width - 1
    params = trial.params[:count]
    at_bound = np.isclose(trial.params, limits, rtol=1e-6, atol=0)
    rho = 0.0
    rho_bse = np.nan
    correlation = np.nan
    if spectrum is not None:
        rho = float(trial.params[-1])
        rho_bse = float(np.sqrt(cov[-1, -1]))
        correlation = float(cov[lag, -1] / np.sqrt(cov[lag, lag]) / rho_bse)
    sigma2_mu = np.nan
    ar_stats: FloatArray = np.empty(0)
    if not problem.common_factors:
        levels = problem.level_residuals(params)
        sigma2_mu = variance_of_effects(levels, kind, spectrum, rho, variance)
        ar_stats = Changes(problem, kind, spectrum, rho).serial_correlation(
            params, influence[:, :count], cov[:count, :count]
        )
    return Fit(
        **gmm_fields(problem, params),
        cov=cov[:count, :count],
        steps=2,
        cov_type="robust",
        error_rho=rho,
        sigma2_v=variance,
        sigma2_mu=sigma2_mu,
        error_rho_at_bound=spectrum is not None and bool(at_bound[:, -1].any()),
        moments=problem.instruments.cross(problem.transformed),
        moment_cov=None,
        sargan=np.nan,
        ar_stats=ar_stats,
        strength=np.nan,
        n_forms=n_forms,
        hansen=hansen,
        error_rho_bse=rho_bse,
        rho_correlation=correlation,
        rho_at_bound=bool(at_bound[:, lag].any()),
        converged=converged,
    )
