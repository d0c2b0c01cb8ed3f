"""Results of the bootstrap panel cointegration test."""

from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from sm_spatial.base.hypothesis import HypothesisTest
from sm_spatial.cointegration import plots, report
from sm_spatial.cointegration.core import longrun, pedroni
from sm_spatial.cointegration.effects import LongRunEstimates
from sm_spatial.cointegration.further_tests import FurtherTests
from sm_spatial.cointegration.group_mean import table_by_unit
from sm_spatial.cointegration.report import STATISTICS
from sm_spatial.tools.records import saveable
from sm_spatial.tools.tables import Table
from sm_spatial.tools.validation import check_choice

_COLUMNS = ["statistic", "pvalue", "fdb1", "fdb2"]


@saveable("BootstrapPanelCointegrationResults")
class BootstrapPanelCointegrationResults(LongRunEstimates, FurtherTests):
    """The bootstrap test, with FM-OLS estimates of each unit's long-run relation.

    ``params`` are the group means of ``unit_params``. Their standard errors come from
    the spread across units and, unlike the test, assume independent units; see
    :meth:`long_run`. ``resid`` and ``fittedvalues`` are those of each unit's own FM-OLS relation.

    Examples
    --------
    >>> import sm_spatial as sms
    >>> data = sms.datasets.simulate_cointegration(20, 60, loadings=(0, 2), rng=0)
    >>> res = sms.BootstrapPanelCointegration.from_formula(
    ...     "y ~ x1", data, entity="unit", time="time"
    ... ).fit(99, rng=0)
    >>> res.checks()["passed"].dropna().astype(bool).to_dict()
    {'variance_ratio': True, 'four_lags': True}
    """

    _title = "Bootstrap panel cointegration test"

    @cached_property
    def df_resid(self) -> float:
        """The observations less all the units' coefficients."""
        return self.nobs - int((~np.isnan(self._fit.unit_params)).sum())

    @property
    def reps(self) -> int:
        """Draws made, degenerate ones included."""
        return self._fit.reps

    @property
    def n_degenerate(self) -> int:
        """Draws that were left out because a unit's regression was singular."""
        return self._fit.n_degenerate

    @property
    def n_degenerate_fdb(self) -> int:
        """Draws left out of the fast double bootstrap, for a failure at either level."""
        return self._fit.n_degenerate_fdb

    @property
    def scheme(self) -> str:
        """As given to ``fit``."""
        return self._fit.scheme

    @property
    def block_length(self) -> int:
        """The length of a block; under the "residual" scheme, its mean."""
        return self._fit.block_length

    @property
    def fixed_lag(self) -> int | None:
        """The lag of ``fixed_lag_tests``."""
        return self._fit.fixed_lag

    @property
    def tests(self) -> pd.DataFrame:
        """Rows ``mean`` and ``median``: ``statistic``, ``pvalue``, ``fdb1`` and ``fdb2``.

        ``pvalue`` is (r + 1) / (B + 1), with r of the B draws below the statistic. The
        fast double bootstrap's are shares of B, and ``fdb2``, a check on ``fdb1``, can
        leave [0, 1].
        """
        return pd.DataFrame(self._fit.tests, STATISTICS, _COLUMNS, copy=True)

    @property
    def fixed_lag_tests(self) -> pd.DataFrame | None:
        """``tests`` with ``fixed_lag`` lags, on the same draws; None if none was chosen."""
        if self.fixed_lag is None:
            return None
        return pd.DataFrame(self._fit.fixed_lag_tests, STATISTICS, _COLUMNS, copy=True)

    @property
    def pedroni(self) -> HypothesisTest:
        """Pedroni's asymptotic group t test, which needs independent units."""
        z = pedroni.group_t(
            self._fit.adf, self._spec.uses.sum(axis=1), self._spec.trend
        )
        note = "It rejects too often with dependent units or few periods."
        if np.isnan(z):
            note = "The moments are tabulated for at most 7 regressors."
        name = "Pedroni's group t"
        null = "no unit is cointegrated"
        return HypothesisTest(
            name, null, z, float(special.ndtr(z)), None, "N(0, 1)", note
        )

    @property
    def draws(self) -> pd.DataFrame:
        """The ``mean`` and ``median`` of each bootstrap draw that was not degenerate."""
        return pd.DataFrame(self._fit.draws, columns=STATISTICS, copy=True)

    @property
    def units(self) -> pd.DataFrame:
        """By unit: ``adf`` with its ``lags`` and ``nobs``; ``z_alpha``, ``z_t``, ``bandwidth``."""
        columns = {
            "adf": self._fit.adf,
            "lags": self._fit.lags,
            "nobs": self._spec.lengths - 1 - self._fit.lags,
            "z_alpha": self._fit.z_alpha,
            "z_t": self._fit.z_t,
            "bandwidth": self._fit.bandwidths,
        }
        return pd.DataFrame(columns, self._spec.keys.entities)

    @property
    def unit_params(self) -> pd.DataFrame:
        """FM-OLS estimates as units by terms; NaN where a unit leaves a term out."""
        return self._spec.by_unit(self._fit.unit_params)

    @property
    def unit_bse(self) -> pd.DataFrame:
        """Standard errors of ``unit_params``."""
        return self._spec.by_unit(self._fit.unit_bse)

    def predict(self, exog: Any = None) -> pd.Series:
        """The response on each unit's own long-run relation.

        Parameters
        ----------
        exog : DataFrame, optional
            Regressors, units and periods. By default the fitted values.

        Returns
        -------
        Series
            NaN where a regressor is missing and, with time effects, in periods outside
            the fit, whose means are unknown.
        """
        if exog is None:
            return self.fittedvalues
        spec = self._spec
        new = self._evaluate_new(exog, spec.keys.entities)
        panel = new.panel
        params = self._fit.unit_params[panel.unit]
        relation = longrun.relation(params, spec.ages(panel), spec.adjusted(new))
        spec.warn_of_new_periods(panel)
        return panel.label_rows(relation + spec.means_of(panel)[:, 0])

    def plot_distribution(
        self,
        statistic: Literal["mean", "median"] = "mean",
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """Draw the bootstrap distribution, with the statistic and the critical value.

        Parameters
        ----------
        statistic : {"mean", "median"}
        alpha : float
            The level of the critical value.
        ax : Axes, optional

        Returns
        -------
        Figure
        """
        check_choice(statistic, "statistic", STATISTICS)
        test = self.tests.loc[statistic]
        return plots.distribution(self.draws[statistic], test, alpha, ax)

    def plot_fit(self, units: Any = None, ax: Any = None) -> Any:
        """Draw the response and its FM-OLS fit, one panel a unit.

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
            self._sample, self._spec, self._fit.fitted, units, "FM-OLS", ax
        )

    def _warn_of_doubts(self) -> None:
        report.warn_of_bootstrap(self._fit)

    def _facts(self) -> dict[str, Any]:
        return report.bootstrap_facts(self._spec, self._fit)

    def _statistics(self) -> dict[str, float]:
        return report.bootstrap_statistics(self._spec, self._fit, self.pedroni)

    def _tables(self, alpha: float) -> list[Table]:
        return [
            report.bootstrap_table(self._fit, self.pedroni),
            *self.long_run()._tables(alpha),
            table_by_unit(self.units, "Residual tests by unit", "units"),
        ]

    def _notes(self) -> list[str]:
        return report.bootstrap_notes(self._spec, self._fit, self.pedroni)
