"""Results of the pooled mean group model."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.base.hypothesis import HypothesisTest, chi2_test, table_of_tests
from sm_spatial.base.results import LikelihoodResults
from sm_spatial.cointegration import plots, report
from sm_spatial.cointegration.checks import ERROR_CORRECTION, POOLED_CHECKS
from sm_spatial.cointegration.core import pmg
from sm_spatial.cointegration.core.pmg_bootstrap import FittedUnit, draw_ratios
from sm_spatial.cointegration.core.series import mean_and_cov
from sm_spatial.cointegration.estimates import FixedEffectsEstimates
from sm_spatial.cointegration.group_mean import GroupMeanEstimates
from sm_spatial.cointegration.pmg_spec import Spec
from sm_spatial.tools.exceptions import ConvergenceWarning, warn
from sm_spatial.tools.parallel import Work, check_reps
from sm_spatial.tools.records import saveable
from sm_spatial.tools.tables import Table
from sm_spatial.tools.typing import Seed
from sm_spatial.tools.validation import check_alpha, check_int


@saveable("PooledMeanGroupResults")
class PooledMeanGroupResults(LikelihoodResults[Spec, pmg.Fit]):
    """Pooled long-run slopes, and each unit's adjustment to them.

    ``params`` holds the long-run slopes under their terms' names, then ``ec`` and the
    short-run terms. All but the pooled slopes are means across units, with standard
    errors from their spread; their covariance with the pooled slopes is set to zero.
    ``fittedvalues`` are one-step predictions of the level of the response.

    Examples
    --------
    >>> import sm_spatial as sms
    >>> data = sms.datasets.simulate_cointegration(20, 60, loadings=(0, 2), rng=0)
    >>> res = sms.PooledMeanGroup.from_formula(
    ...     "y ~ x1", data, entity="unit", time="time"
    ... ).fit()
    >>> fits = res, res.mean_group, res.fixed_effects
    >>> [round(float(fit.params["x1"]), 1) for fit in fits]
    [1.0, 1.0, 1.0]
    """

    _title = "Pooled mean group estimates"
    _checks = POOLED_CHECKS

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return self._fit.llf

    @property
    def converged(self) -> bool:
        """Whether the estimates are at a maximum of the likelihood."""
        return self._fit.converged

    @cached_property
    def df_resid(self) -> float:
        """The observations less the pooled slopes and all the units' own coefficients."""
        return self.nobs - int(self._fit.n_own.sum() + self._spec.pooled.sum())

    @property
    def _n_free(self) -> int:
        return int(self.nobs - self.df_resid) + len(self._spec.lengths)

    @property
    def unit_params(self) -> pd.DataFrame:
        """Units by terms: 0 for a lag that was not chosen, NaN for an excluded term."""
        return self._spec.by_unit(self._fit.unit_params)

    @property
    def unit_bse(self) -> pd.DataFrame:
        """Standard errors of ``unit_params``, from the full information matrix."""
        return self._spec.by_unit(self._fit.unit_bse)

    @property
    def ec(self) -> pd.Series:
        """Each unit's error-correction coefficient; ``params["ec"]`` is their mean."""
        return self.unit_params["ec"]

    @property
    def orders(self) -> pd.DataFrame:
        """Each unit's ARDL order for the response and for each regressor."""
        spec = self._spec
        names = spec.design.endog_names + spec.design.exog_names
        return pd.DataFrame(spec.orders, spec.keys.entities, names, copy=True)

    @property
    def units(self) -> pd.DataFrame:
        """By unit: ``nobs``, ``llf``, ``sigma`` and ``rsquared_adj`` of the differences.

        The last two allow for the degrees of freedom of the unit's own coefficients.
        """
        nobs = self._spec.lengths - self._spec.lost
        variance = self._fit.rss / (nobs - self._fit.n_own)
        columns = {
            "nobs": nobs,
            "llf": pmg.unit_llf(self._fit.rss / nobs, nobs),
            "sigma": np.sqrt(variance),
            "rsquared_adj": 1 - variance / self._fit.change_variance,
        }
        return pd.DataFrame(columns, self._spec.keys.entities)

    @property
    def maxima(self) -> pd.DataFrame:
        """The maxima found, highest first: pooled slopes, ``llf`` and number of ``starts``."""
        frame = pd.DataFrame(
            self._fit.maxima[:, :-1], columns=[*self._spec.pooled_names, "llf"]
        )
        return frame.assign(starts=self._fit.maxima[:, -1].astype(int))

    @property
    def mean_group(self) -> GroupMeanEstimates:
        """The mean group estimator: the same equations by OLS, with nothing pooled."""
        spec = self._spec
        resid = self._fit.separate_resid
        return GroupMeanEstimates(
            ERROR_CORRECTION,
            spec.by_unit(self._fit.separate_params),
            spec.by_unit(self._fit.separate_bse),
            nobs=spec.nobs,
            _response=spec.design.endog_names[0],
            _resid=None if resid is None else spec.by_row(resid, self._sample),
        )

    @property
    def fixed_effects(self) -> FixedEffectsEstimates:
        """Dynamic fixed effects, for comparison: the same rows, with everything pooled.

        Each unit keeps only its deterministic terms and averages, and the orders are the
        largest of any unit. Errors are clustered by unit. It has ``params``, ``bse``,
        ``pvalues``, ``conf_int``, ``resid`` and ``summary``, and goes into tables.
        """
        spec = self._spec
        if not spec.uses.all():
            raise ValueError(
                "fixed_effects gives all units the same regressors; fit without exclude"
            )
        equations = spec.equations(self._sample)
        params, cov, resid = pmg.fixed_effects(equations, len(spec.terms))
        names = spec.param_names[: len(params)]
        return FixedEffectsEstimates(
            pd.Series(params, names),
            pd.DataFrame(cov, names, names),
            nobs=spec.nobs,
            _response=spec.design.endog_names[0],
            _resid=spec.by_row(resid, self._sample),
        )

    @property
    def hausman(self) -> HypothesisTest:
        """Hausman's test of the pooled slopes against their mean group estimates."""
        pooled = np.flatnonzero(self._spec.pooled)
        mean, cov = mean_and_cov(self._fit.separate_params[:, pooled])
        scale = np.sqrt(self._fit.cov.diagonal()[pooled])
        gap = (mean - self.params[pooled]) / scale
        spread = (cov - self._fit.cov[np.ix_(pooled, pooled)]) / np.outer(scale, scale)
        name = "Hausman"
        null = "the pooled slopes are equal across units"
        if np.isfinite(spread).all() and np.linalg.eigvalsh(spread)[0] > 1e-10:
            stat = float(gap @ np.linalg.solve(spread, gap))
            return chi2_test(name, null, stat, len(gap))
        note = (
            "Hausman's test does not exist here: the mean group covariance less the "
            "pooled one is not positive definite."
        )
        return chi2_test(name, null, np.nan, len(gap), note)

    def bootstrap_conf_int(
        self,
        alpha: float = 0.05,
        *,
        reps: int = 999,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Intervals of the pooled slopes that allow for few periods and dependent units.

        Each draw rebuilds the responses from the fitted equations, with one random sign a
        period on the residuals of all units. The intervals are symmetric, from the draws'
        absolute t ratios.

        Parameters
        ----------
        alpha : float
            The intervals are meant to cover ``1 - alpha``.
        reps : int
            The number of draws.
        rng : int or Generator, optional
            One seed gives the same result for any ``n_jobs``.
        n_jobs : int, optional
            Workers of joblib; -1 uses all cores.
        progress : bool or None
            Show a progress bar.
            None waits three seconds, and needs a terminal or a notebook.

        Returns
        -------
        DataFrame
            Columns 0 and 1, as in ``conf_int``. ``attrs["n_failed"]`` counts the draws
            that reached no maximum, and are left out; over 1% of them warns.

        Examples
        --------
        >>> import sm_spatial as sms
        >>> data = sms.datasets.simulate_cointegration(20, 60, loadings=(0, 2), rng=0)
        >>> res = sms.PooledMeanGroup.from_formula(
        ...     "y ~ x1", data, entity="unit", time="time"
        ... ).fit()
        >>> low, high = res.bootstrap_conf_int(reps=99, rng=0).loc["x1"]
        >>> low < 1 < high
        True
        """
        alpha = check_alpha(alpha)
        reps = check_reps(reps)
        spec = self._spec
        least = int(np.ceil(1 / alpha - 1 - 1e-9))
        if reps < least:
            raise ValueError(
                f"alpha={alpha:g} needs reps of at least {least}; got {reps}"
            )
        places = np.flatnonzero(spec.pooled)
        theta = self.params[places]
        bse = self.bse[places]
        if not (self.converged and np.isfinite(bse).all()):
            raise ValueError(
                "the fit reached no maximum, so there is nothing to draw from"
            )
        work = Work(rng, n_jobs, progress)
        ratios = draw_ratios(self._fitted_units(), spec.pooled, theta, reps, work)
        failed = reps - len(ratios)
        if failed > 0.01 * reps:
            warn(
                ConvergenceWarning,
                f"{failed} of {reps} draws reached no maximum and are left out, so the "
                "intervals may be too narrow; test whether there is a long-run relation",
            )
        half = np.nan
        if len(ratios) >= least:
            half = bse * np.quantile(
                np.abs(ratios), 1 - alpha, axis=0, method="weibull"
            )
        limits = pd.DataFrame({0: theta - half, 1: theta + half}, spec.pooled_names)
        limits.attrs["n_failed"] = failed
        return limits

    def _fitted_units(self) -> list[FittedUnit]:
        spec = self._spec
        sample = self._sample
        k = len(
            spec.pooled
        )  # The place of ec, which the response's lagged changes follow.
        return [
            FittedUnit(
                eq, params[k], params[k + 1 : k + max(orders[0], 1)], resid, periods
            )
            for eq, params, orders, resid, periods in zip(
                spec.equations(sample),
                self._fit.unit_params,
                spec.orders,
                spec.split(self._fit.resid),
                spec.split(sample.panel.period[spec.rows]),
                strict=True,
            )
        ]

    def diagnostics(self, lags: int = 4) -> pd.DataFrame:
        """Test each unit's residuals, taking the pooled slopes as known.

        Parameters
        ----------
        lags : int
            The order of serial correlation that is tested.

        Returns
        -------
        DataFrame
            One row a unit, with a chi-squared statistic and its ``*_pvalue`` for
            ``serial_correlation`` (Breusch-Godfrey), ``functional_form`` (RESET, LM
            form), ``normality`` (Jarque-Bera) and ``heteroskedasticity`` (Koenker's
            Breusch-Pagan). The second and last use the squared fitted differences. A
            test for which a unit is too short is NaN.
        """
        lags = check_int(lags, "lags", 1)
        pooled = self._spec.pooled
        theta = self.params[np.flatnonzero(pooled)]
        rows = []
        for eq in self._spec.equations(self._sample):
            y, z = eq.given(pooled, theta)
            rows.append(pmg.residual_tests(y, z, eq.dy, lags))
        columns = [test + suffix for test in pmg.TESTS for suffix in ("", "_pvalue")]
        return pd.DataFrame(rows, self._spec.keys.entities, columns)

    def predict(self, exog: Any = None) -> pd.Series:
        """One-step predictions of the level of the response.

        Parameters
        ----------
        exog : DataFrame, optional
            Units, periods, regressors and the response. Lags that these rows lack come
            from the fitted data. By default the fitted values.

        Returns
        -------
        Series
            NaN where a lag is lacking and, with time effects or ``cce_lags``, in periods
            outside the fit. The period averages stay those of the fit.
        """
        if exog is None:
            return self.fittedvalues
        spec = self._spec
        rows = self._join_new(exog, spec.keys.entities, lags=True)
        new = rows.evaluate(spec.design, None, response=True)
        _, y_lag, x, w = spec.columns(new)
        params = self._fit.unit_params
        if self._fit.average_params is not None:
            params = np.hstack([params, self._fit.average_params])
        params = np.nan_to_num(params)[new.panel.unit]
        k = x.shape[1]
        ec = params[:, k : k + 1]
        weights = np.hstack([1 + ec, -ec * params[:, :k], params[:, k + 1 :]])
        # A lag that the unit does not use may be missing.
        parts = np.where(weights == 0, 0, weights * np.column_stack([y_lag, x, w]))
        values = (parts.sum(axis=1) + spec.means_of(new.panel)[:, 0])[rows.is_new]
        if not spec.warn_of_new_periods(rows.new, spec.period_averages):
            rows.warn_of_blanks(values)
        return rows.new.label_rows(values)

    def plot_fit(self, units: Any = None, ax: Any = None) -> Any:
        """Draw the response and its one-step predictions, one panel a unit.

        Parameters
        ----------
        units : label or sequence of labels, optional
            By default all, if there are at most 60.
        ax : Axes or sequence of Axes, optional
            One for each unit.

        Returns
        -------
        Figure
        """
        return plots.fit_by_unit(
            self._sample, self._spec, self._fit.fitted, units, "one step ahead", ax
        )

    def _warn_of_doubts(self) -> None:
        report.warn_of_pmg(self._fit)

    @property
    def _criteria(self) -> dict[str, float]:
        return {"Log-likelihood": self.llf, "AIC": self.aic, "BIC": self.bic}

    def _facts(self) -> dict[str, Any]:
        return report.pmg_facts(self._spec) | self._criteria

    def _statistics(self) -> dict[str, float]:
        test = {"Hausman p-value": self.hausman.pval}
        return report.counts(self._spec) | self._criteria | test

    def _tables(self, alpha: float) -> list[Table]:
        frames = self.summary_frame(alpha), self.mean_group.summary_frame(alpha)
        return [
            *report.pmg_estimates(self._spec, *frames, alpha),
            table_of_tests([self.hausman]),
            *report.pmg_units(self._spec, self._fit, self.units),
        ]

    def _notes(self) -> list[str]:
        return report.pmg_notes(self._spec, self.hausman)
