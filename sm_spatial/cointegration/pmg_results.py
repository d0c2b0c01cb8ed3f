"""Results of the pooled mean group model."""

from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.base.hypothesis import HypothesisTest, chi2_test, table_of_tests
from sm_spatial.base.results import LikelihoodResults, wald_table
from sm_spatial.cointegration import plots
from sm_spatial.cointegration.core import pmg
from sm_spatial.cointegration.core.pmg_diagnostics import TESTS, residual_tests
from sm_spatial.cointegration.group_mean import (
    GroupMeanEstimates,
    mean_and_cov,
    unit_table,
)
from sm_spatial.tools.exceptions import ConvergenceWarning, StabilityWarning
from sm_spatial.tools.records import saveable
from sm_spatial.tools.tables import Table
from sm_spatial.tools.typing import FloatArray
from sm_spatial.tools.validation import check_int, list_some


@saveable("PooledMeanGroupResults")
class PooledMeanGroupResults(LikelihoodResults):
    """Pooled long-run slopes, and each unit's adjustment to them.

    ``params`` holds the long-run slopes under their terms' names, then ``ec`` and the
    short-run terms. All but the pooled slopes are means across units, with standard
    errors from their spread; their covariance with the pooled slopes is set to zero.
    ``fittedvalues`` are one-step predictions of the level of the response.

    Attributes
    ----------
    converged : bool
        Whether the estimates are at a maximum of the likelihood.
    """

    _title = "Pooled mean group estimates"

    def __init__(
        self,
        model: Any,
        likelihood: pmg.Likelihood,
        ends: list[tuple[FloatArray, float, bool]],
        separate_params: FloatArray,
        separate_bse: FloatArray,
    ) -> None:
        self._maxima = pmg.distinct_maxima(likelihood, [e[:2] for e in ends if e[2]])
        theta, self._llf, self.converged = max(ends, key=lambda end: (end[2], end[1]))
        cov_theta = np.linalg.inv(likelihood.derivatives(theta)[1])
        if not (cov_theta.diagonal() > 0).all():
            cov_theta[:] = np.nan
        equations, pooled = model._equations, np.flatnonzero(model._pooled)
        units = [
            pmg.unit_estimates(e, model._pooled, theta, cov_theta) for e in equations
        ]
        self._unit_params = np.array([unit[0] for unit in units])
        self._unit_bse = np.array([unit[1] for unit in units])
        self._separate_params, self._separate_bse = separate_params, separate_bse

        params, cov = mean_and_cov(self._unit_params)
        cov[pooled] = cov[:, pooled] = 0
        params[pooled], cov[np.ix_(pooled, pooled)] = theta, cov_theta
        resid = np.concatenate([unit[2] for unit in units])
        fitted = model._sample.endog[model._rows, 0] - resid
        super().__init__(model, params, cov, fitted, resid)

        self._rss = np.array([unit[2] @ unit[2] for unit in units])
        self._change_variance = np.array([eq.dy.var(ddof=1) for eq in equations])
        self._n_own = np.array(
            [eq.given(model._pooled, theta)[1].shape[1] for eq in equations]
        )
        self.df_resid = self.nobs - int(self._n_own.sum()) - len(pooled)
        self._n_free = self.nobs - self.df_resid + len(equations)
        self._raise_doubts(max(end[1] for end in ends))

    def _raise_doubts(self, highest: float) -> None:
        if not self.converged:
            self._warn(
                ConvergenceWarning,
                "no start reached a maximum of the likelihood; raise maxiter, or test "
                "whether there is a long-run relation at all",
            )
        elif highest > self._llf + 1e-6:
            self._warn(
                ConvergenceWarning,
                f"a start that did not converge reached a higher likelihood ({highest:.3f}) "
                "than these estimates; raise maxiter",
            )
        if len(self._maxima) > 1:
            self._warn(
                ConvergenceWarning,
                f"the starts ended at {len(self._maxima)} maxima of the likelihood. The "
                f"highest ({self._llf:.3f}) is reported, and the next is "
                f"{self._maxima[1, -2]:.3f}; see the results' maxima",
            )
        ec = self.ec
        unstable = ec.index[(ec <= -2) | (ec >= 0)]
        if len(unstable):
            self._warn(
                StabilityWarning,
                f"ec is outside (-2, 0) in unit {list_some(unstable)}, which may not "
                "return to the long-run relation",
            )

    def _by_unit(self, values: FloatArray) -> pd.DataFrame:
        return pd.DataFrame(
            values, self.model.entities, self.model.param_names, copy=True
        )

    @property
    def _pooled_names(self) -> list[str]:
        return [self.model.param_names[j] for j in np.flatnonzero(self.model._pooled)]

    @property
    def unit_params(self) -> pd.DataFrame:
        """Units by terms: 0 for a lag that was not chosen, NaN for an excluded slope."""
        return self._by_unit(self._unit_params)

    @property
    def unit_bse(self) -> pd.DataFrame:
        """Standard errors of ``unit_params``, from the full information matrix."""
        return self._by_unit(self._unit_bse)

    @property
    def ec(self) -> pd.Series:
        """Each unit's error-correction coefficient; ``params["ec"]`` is their mean."""
        return self.unit_params["ec"]

    @property
    def orders(self) -> pd.DataFrame:
        """Each unit's ARDL order for the response and for each regressor."""
        model = self.model
        names = model._design.endog_names + model._design.exog_names
        return pd.DataFrame(model._orders, model.entities, names, copy=True)

    @property
    def units(self) -> pd.DataFrame:
        """By unit: ``nobs``, ``llf``, ``sigma`` and ``rsquared_adj`` of the differences.

        The last two allow for the degrees of freedom of the unit's own coefficients.
        """
        nobs = self.model._lengths - self.model._lost
        variance = self._rss / (nobs - self._n_own)
        columns = {
            "nobs": nobs,
            "llf": pmg.unit_llf(self._rss / nobs, nobs),
            "sigma": np.sqrt(variance),
            "rsquared_adj": 1 - variance / self._change_variance,
        }
        return pd.DataFrame(columns, self.model.entities)

    @property
    def maxima(self) -> pd.DataFrame:
        """The maxima found, highest first: pooled slopes, ``llf`` and number of ``starts``."""
        frame = pd.DataFrame(self._maxima[:, :-1], columns=[*self._pooled_names, "llf"])
        return frame.assign(starts=self._maxima[:, -1].astype(int))

    @property
    def mean_group(self) -> GroupMeanEstimates:
        """The mean group estimator: the same equations by OLS, with nothing pooled."""
        return GroupMeanEstimates(
            "Error correction",
            self._by_unit(self._separate_params),
            self._by_unit(self._separate_bse),
        )

    @property
    def hausman(self) -> HypothesisTest:
        """Hausman's test of the pooled slopes against their mean group estimates."""
        pooled = np.flatnonzero(self.model._pooled)
        mean, cov = mean_and_cov(self._separate_params[:, pooled])
        scale = np.sqrt(self._cov.diagonal()[pooled])
        gap = (mean - self.params[pooled]) / scale
        spread = (cov - self._cov[np.ix_(pooled, pooled)]) / np.outer(scale, scale)
        name, null = "Hausman", "the pooled slopes are equal across units"
        if np.isfinite(spread).all() and np.linalg.eigvalsh(spread)[0] > 1e-10:
            return chi2_test(name, null, gap @ np.linalg.solve(spread, gap), len(gap))
        note = (
            "Hausman's test does not exist here: the mean group covariance less the "
            "pooled one is not positive definite."
        )
        return chi2_test(name, null, np.nan, len(gap), note)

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
        lags, pooled = check_int(lags, "lags", 1), self.model._pooled
        theta = self.params[np.flatnonzero(pooled)]
        rows = []
        for eq in self.model._equations:
            y, z = eq.given(pooled, theta)
            rows.append(residual_tests(y, z, eq.dy, lags))
        columns = [test + suffix for test in TESTS for suffix in ("", "_pvalue")]
        return pd.DataFrame(rows, self.model.entities, columns)

    def predict(self, exog: Any = None) -> pd.Series:
        """One-step predictions of the level of the response.

        Parameters
        ----------
        exog : DataFrame, optional
            Units, periods, regressors and the response, from which lags are taken; the
            response may be missing in the last period. By default the fitted values.

        Returns
        -------
        Series
            NaN where a lag is lacking and, with time effects, in periods outside the fit.
        """
        if exog is None:
            return self.fittedvalues
        model = self.model
        new = model._evaluate_new(exog, model.entities, response=True)
        _, y_lag, x, w = model._columns(new)
        params, k = np.nan_to_num(self._unit_params)[new.panel.unit], x.shape[1]
        ec = params[:, k : k + 1]
        weights = np.hstack([1 + ec, -ec * params[:, :k], params[:, k + 1 :]])
        # A lag that the unit does not use may be missing.
        parts = np.where(weights == 0, 0, weights * np.column_stack([y_lag, x, w]))
        return new.panel.label_rows(
            parts.sum(axis=1) + model._means_of(new.panel)[:, 0]
        )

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
        return plots.fit_by_unit(self.model, self._fitted, units, "one step ahead", ax)

    def _facts(self) -> dict[str, Any]:
        model = self.model
        rule = f"{model.autolag}, at most " if model.autolag else ""
        return model._shared_facts() | {
            "ARDL orders": f"{rule}{model.max_lag}",
            "Log-likelihood": self.llf,
            "AIC": self.aic,
            "BIC": self.bic,
        }

    def _tables(self, alpha: float) -> list[Table]:
        frame, pooled = self.summary_frame(alpha), self._pooled_names
        slopes = self.model._design.exog_names
        own = [name for name in slopes if name not in pooled]
        parts = {
            "Long run, pooled": frame.loc[pooled],
            "Long run, means across units": frame.loc[own],
            "Short run, means across units": frame.drop(slopes),
            "Long run, mean group estimator": self.mean_group.summary_frame(alpha).loc[
                slopes
            ],
        }
        shown, units = ["ec", *own], self.units
        if self.model.autolag:
            units["orders"] = [" ".join(map(str, row)) for row in self.model._orders]
        return [
            *(
                wald_table(part, alpha, title)
                for title, part in parts.items()
                if len(part)
            ),
            table_of_tests([self.hausman]),
            *unit_table(
                self.unit_params[shown], self.unit_bse[shown], "By unit [t ratio]"
            ),
            Table.from_frame(units, "Fit by unit"),
        ]

    def _notes(self) -> list[str]:
        notes = [
            "The model presumes a long-run relation and independent units. Standard "
            "errors of means come from the spread of the units' estimates.",
            self.hausman.note,
        ]
        return [note for note in notes if note]
