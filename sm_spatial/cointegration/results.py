"""Results of the bootstrap panel cointegration test."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from sm_spatial.base.hypothesis import HypothesisTest
from sm_spatial.base.results import SpatialResults
from sm_spatial.cointegration import plots
from sm_spatial.cointegration.core import bootstrap, longrun, pedroni
from sm_spatial.cointegration.core.series import deterministic_terms
from sm_spatial.cointegration.group_mean import (
    DISPERSION_NOTE,
    GroupMeanEstimates,
    mean_and_cov,
    span_of,
)
from sm_spatial.inputs.source import Sample
from sm_spatial.tools.exceptions import SpecificationWarning
from sm_spatial.tools.records import saveable
from sm_spatial.tools.tables import Table, format_fixed
from sm_spatial.tools.typing import FloatArray, IntArray
from sm_spatial.tools.validation import check_choice, check_int

_STATISTICS = ["mean", "median"]
_COLUMNS = ["statistic", "pvalue", "fdb1", "fdb2"]


@saveable("BootstrapPanelCointegrationResults")
class BootstrapPanelCointegrationResults(SpatialResults):
    """The bootstrap test, with FM-OLS estimates of each unit's long-run relation.

    ``params`` are the group means of ``unit_params``. Their standard errors come from
    the spread across units and, unlike the test, assume independent units. ``resid``
    and ``fittedvalues`` are those of each unit's own FM-OLS relation.

    Attributes
    ----------
    reps : int
        Draws made, degenerate ones included.
    n_degenerate : int
        Draws that were left out because a unit's regression was singular.
    n_degenerate_fdb : int
        Draws left out of the fast double bootstrap, for a failure at either level.
    scheme : str
    block_length : int
    fixed_lag : int or None
        The lag of ``fixed_lag_tests``.
    """

    _title = "Bootstrap panel cointegration test"

    def __init__(
        self,
        model: Any,
        adf: FloatArray,
        lags: IntArray,
        draws: FloatArray,
        scheme: str,
        block_length: int,
        fixed_lag: int | None,
        bandwidths: IntArray,
    ) -> None:
        data, self.model = model._series, model
        self._unit_params, self._unit_bse = longrun.by_unit(
            longrun.fmols, data, bandwidths
        )
        fitted = self._relation(model._sample, model._rows)
        resid = model._sample.endog[model._rows, 0] - fitted
        super().__init__(model, *mean_and_cov(self._unit_params), fitted, resid)
        self.df_resid = self.nobs - int((~np.isnan(self._unit_params)).sum())
        self.scheme, self.block_length, self.fixed_lag = scheme, block_length, fixed_lag
        self._adf, self._lags, self._bandwidths = adf[0], lags, bandwidths
        self._z_alpha, self._z_t = longrun.phillips_ouliaris(data, bandwidths)
        self._tests = bootstrap.tabulate(adf[0], draws[:, 0])
        self._fixed_lag_tests = bootstrap.tabulate(adf[1], draws[:, 1])
        failed = np.isnan(draws[:, 0, :, 0])
        self._draws = draws[0, 0][~failed[0]]
        self._has_fdb = len(draws) == 2
        self.reps, self.n_degenerate = failed.shape[1], int(failed[0].sum())
        self.n_degenerate_fdb = int(failed.any(axis=0).sum()) * self._has_fdb
        self._raise_doubts()

    def _raise_doubts(self) -> None:
        if self.n_degenerate or self.n_degenerate_fdb:
            double = f" ({self.n_degenerate_fdb} in the fast double bootstrap)"
            self._warn(
                SpecificationWarning,
                f"{self.n_degenerate} of {self.reps} draws were degenerate and are left "
                f"out{double * self._has_fdb}: a unit's regression was singular, as when "
                "a dummy resamples to a constant",
            )
        pairs = zip(
            _STATISTICS, self._tests[:, 1], self._fixed_lag_tests[:, 1], strict=True
        )
        differ = [
            f"{name}: p = {chosen:.3f} against {fixed:.3f}"
            for name, chosen, fixed in pairs
            if (chosen <= 0.05) != (fixed <= 0.05)
        ]
        if differ:
            self._warn(
                SpecificationWarning,
                f"the tests with chosen lags and with {self.fixed_lag} fixed lag(s) "
                f"disagree at 5% ({'; '.join(differ)}). Chosen lags reject far too often "
                "when the errors have a negative moving-average root; fixed lags have "
                "less power",
            )

    @property
    def tests(self) -> pd.DataFrame:
        """Rows ``mean`` and ``median``: ``statistic``, ``pvalue``, ``fdb1`` and ``fdb2``.

        ``pvalue`` is (r + 1) / (B + 1), with r of the B draws below the statistic. The
        fast double bootstrap's are shares of B, and ``fdb2``, a check on ``fdb1``, can
        leave [0, 1].
        """
        return pd.DataFrame(self._tests, _STATISTICS, _COLUMNS, copy=True)

    @property
    def fixed_lag_tests(self) -> pd.DataFrame | None:
        """``tests`` with ``fixed_lag`` lags, on the same draws; None if none was chosen."""
        if self.fixed_lag is None:
            return None
        return pd.DataFrame(self._fixed_lag_tests, _STATISTICS, _COLUMNS, copy=True)

    @property
    def pedroni(self) -> HypothesisTest:
        """Pedroni's asymptotic group t test, which needs independent units."""
        counts = self.model._uses.sum(axis=1)
        return pedroni.group_t_test(self._adf, counts, self.model.trend)

    @property
    def draws(self) -> pd.DataFrame:
        """The ``mean`` and ``median`` of each bootstrap draw that was not degenerate."""
        return pd.DataFrame(self._draws, columns=_STATISTICS, copy=True)

    @property
    def units(self) -> pd.DataFrame:
        """By unit: ``adf`` with its ``lags`` and ``nobs``; ``z_alpha``, ``z_t``, ``bandwidth``."""
        columns = {
            "adf": self._adf,
            "lags": self._lags,
            "nobs": self.model._lengths - 1 - self._lags,
            "z_alpha": self._z_alpha,
            "z_t": self._z_t,
            "bandwidth": self._bandwidths,
        }
        return pd.DataFrame(columns, self.model.entities)

    @property
    def unit_params(self) -> pd.DataFrame:
        """FM-OLS estimates as units by terms; NaN where a unit leaves a term out."""
        return self._by_unit(self._unit_params)

    @property
    def unit_bse(self) -> pd.DataFrame:
        """Standard errors of ``unit_params``."""
        return self._by_unit(self._unit_bse)

    def _by_unit(self, values: FloatArray) -> pd.DataFrame:
        return pd.DataFrame(
            values, self.model.entities, self.model.param_names, copy=True
        )

    def long_run(
        self,
        method: Literal["fmols", "dols", "ols"] = "fmols",
        *,
        bandwidth: int | None = None,
        leads: int | None = None,
        lags: int | None = None,
    ) -> GroupMeanEstimates:
        """Estimate the long-run relations by unit, with their group means.

        Parameters
        ----------
        method : {"fmols", "dols", "ols"}
            Fully modified, dynamic or static OLS. Static OLS has no standard errors by
            unit.
        bandwidth : int, optional
            By default that of the fit.
        leads, lags : int, optional
            Of the regressors' differences in DOLS; one of each by default.

        Returns
        -------
        GroupMeanEstimates
        """
        model = self.model
        check_choice(method, "method", ("fmols", "dols", "ols"))
        if method != "dols" and (leads is not None or lags is not None):
            raise ValueError("leads and lags apply only to method='dols'")
        if method == "ols" and bandwidth is not None:
            raise ValueError("method='ols' has no bandwidth")
        widths = self._bandwidths if bandwidth is None else model._bandwidths(bandwidth)
        if method == "dols":
            leads = check_int(1 if leads is None else leads, "leads")
            lags = check_int(1 if lags is None else lags, "lags")
            self._check_dols(leads, lags)
            found = longrun.by_unit(longrun.dols, model._series, widths, leads, lags)
            name = f"DOLS with {leads} lead(s) and {lags} lag(s)"
        elif method == "ols":
            found, name = longrun.by_unit(longrun.ols, model._series, widths), "OLS"
        elif bandwidth is None:
            found, name = (self._unit_params, self._unit_bse), "FM-OLS"
        else:
            found, name = (
                longrun.by_unit(longrun.fmols, model._series, widths),
                "FM-OLS",
            )
        used = pd.Series(widths, model.entities, name="bandwidth", copy=True)
        return GroupMeanEstimates(
            name,
            self._by_unit(found[0]),
            self._by_unit(found[1]),
            None if method == "ols" else used,
        )

    def _check_dols(self, leads: int, lags: int) -> None:
        model, lost = self.model, leads + lags + 1
        fixed = model._series.n_deterministic
        needed = lost + fixed + (lost + 1) * model._uses.sum(axis=1) + 1
        model._require_periods(needed, f"DOLS with leads={leads} and lags={lags}")
        for batch in model._series.batches:
            levels = [model._design.exog_names[j] for j in batch.regressors]
            names = (
                model._deterministic_names + levels + [f"D.{x}" for x in levels] * lost
            )
            design, rows = longrun.dols_design(batch.x, fixed, leads, lags)
            for unit, exog, y in zip(batch.units, design, batch.y, strict=True):
                model._check_regression(unit, exog, names, y[rows])

    def _relation(self, sample: Sample, rows: Any = slice(None)) -> FloatArray:
        model, panel = self.model, sample.panel
        terms = deterministic_terms(
            model._ages(panel)[rows], len(model._deterministic_names)
        )
        regressors = model._adjusted(sample, rows)[:, sample.endog.shape[1] :]
        params = np.nan_to_num(self._unit_params)[panel.unit[rows]]
        relation = np.einsum("ij,ij->i", np.hstack([terms, regressors]), params)
        return relation + model._means_of(panel, rows)[:, 0]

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
        new = self.model._evaluate_new(exog, self.model.entities)
        return new.panel.label_rows(self._relation(new))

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
        check_choice(statistic, "statistic", _STATISTICS)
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
        return plots.fit_by_unit(self.model, self._fitted, units, "FM-OLS", ax)

    def _facts(self) -> dict[str, Any]:
        model = self.model
        chosen = f"{model.autolag}, at most {model.max_lag}"
        return model._shared_facts() | {
            "ADF lags": f"{model.max_lag}, fixed" if self.fixed_lag is None else chosen,
            "Bootstrap": "continuous-path blocks"
            if self.scheme == "cbb"
            else "residual",
            "Block length" if self.scheme == "cbb" else "Mean block": self.block_length,
            "No. draws": self.reps,
            "Degenerate draws": self.n_degenerate,
            "Bartlett bandwidth": span_of(self._bandwidths),
        }

    def _tables(self, alpha: float) -> list[Table]:
        # Enough decimals that the smallest possible p-value does not print as zero.
        decimals, width = max(3, len(str(self.reps))), 5 if self._has_fdb else 3
        blocks = {"": self._tests}
        if self.fixed_lag is not None:
            blocks[f", {self.fixed_lag} fixed lag(s)"] = self._fixed_lag_tests
        rows = [
            [f"{name.capitalize()} ADF{label}", format_fixed(row[0])]
            + [format_fixed(p, decimals) for p in row[1:]]
            for label, block in blocks.items()
            for name, row in zip(_STATISTICS, block, strict=True)
        ]
        test = self.pedroni
        shown = [format_fixed(test.stat), format_fixed(test.pval, decimals)]
        rows.append([f"{test.name} (asymptotic)", *shown, "", ""])
        header = ["", "statistic", "p-value", "FDB type 1", "FDB type 2"]
        return [
            Table([row[:width] for row in rows], header[:width], f"H0: {test.null}"),
            *self.long_run()._tables(alpha),
            Table.from_frame(self.units, "Residual tests by unit"),
        ]

    def _notes(self) -> list[str]:
        return [
            "Bootstrap p-values are (r + 1) / (B + 1). A rejection says that many units "
            "are cointegrated, not that all are.",
            f"Pedroni's test is for comparison only. {self.pedroni.note}",
            f"The estimates presume cointegration. {DISPERSION_NOTE}",
        ]
