"""The test results' estimates of the long-run relation."""

from typing import Literal

import numpy as np
import pandas as pd

from sm_spatial.base.results import SpatialResults
from sm_spatial.cointegration.checks import check_cce, check_dols
from sm_spatial.cointegration.core import bootstrap, longrun
from sm_spatial.cointegration.group_mean import GroupMeanEstimates
from sm_spatial.cointegration.spec import Spec
from sm_spatial.tools.typing import IntArray
from sm_spatial.tools.validation import check_choice, check_int


class LongRunEstimates(SpatialResults[Spec, bootstrap.Fit]):
    """The part of the results that estimates the relation by other methods."""

    def long_run(
        self,
        method: Literal["fmols", "dols", "ols", "cce"] = "fmols",
        cov_type: Literal["spread", "dependent"] = "spread",
        *,
        bandwidth: int | None = None,
        leads: int | None = None,
        lags: int | None = None,
    ) -> GroupMeanEstimates:
        """Estimate the long-run relations by unit, with their group means.

        Parameters
        ----------
        method : {"fmols", "dols", "ols", "cce"}
            Fully modified, dynamic or static OLS; or Pesaran's common correlated effects,
            which adds each period's averages and so allows for an omitted common trend.
            The last two have no standard errors by unit, and "cce" reports only slopes.
        cov_type : {"spread", "dependent"}
            The means' variance from the spread of independent units, or with the
            covariances between units added. Under "dependent" or "cce", intervals and
            p-values use Student's t.
        bandwidth : int, optional
            By default that of the fit.
        leads, lags : int, optional
            Of the regressors' differences in DOLS; one of each by default.

        Returns
        -------
        GroupMeanEstimates

        Examples
        --------
        >>> import sm_spatial as sms
        >>> data = sms.datasets.simulate_cointegration(20, 60, loadings=(0, 2), rng=0)
        >>> res = sms.BootstrapPanelCointegration.from_formula(
        ...     "y ~ x1", data, entity="unit", time="time"
        ... ).fit(99, rng=0)
        >>> res.long_run("cce", "dependent").params.round(1).to_dict()
        {'x1': 1.0}
        """
        check_choice(method, "method", ("fmols", "dols", "ols", "cce"))
        dependent = (
            check_choice(cov_type, "cov_type", ("spread", "dependent")) != "spread"
        )
        if method != "dols" and (leads is not None or lags is not None):
            raise ValueError("leads and lags apply only to method='dols'")
        if method in ("ols", "cce") and bandwidth is not None:
            raise ValueError(f"method={method!r} has no bandwidth")
        spec, averages, widths = self._spec, None, None
        if method == "cce":
            series, (averages, labels) = (
                spec.series(self._sample),
                spec.averages(self._sample, "method='cce'"),
            )
            check_cce(spec, series, averages, labels)
            name, params = (
                "CCE",
                pd.DataFrame(
                    longrun.cce(series, averages),
                    spec.keys.entities,
                    spec.design.exog_names,
                ),
            )
            bse = params * np.nan
        else:
            own = None if bandwidth is None else spec.bandwidths(bandwidth)
            name, params, bse = self._by_unit(method, own, leads, lags)
            if method != "ols":
                used = self._fit.bandwidths if own is None else own
                widths = pd.Series(
                    used, spec.keys.entities, name="bandwidth", copy=True
                )
        added = None
        if dependent:
            variance = longrun.between_units(spec.series(self._sample), averages)
            added = pd.Series(variance, spec.param_names)[params.columns]
        return GroupMeanEstimates(
            name, params, bse, widths, added, dependent or method == "cce"
        )

    def _by_unit(
        self,
        method: str,
        own_widths: IntArray | None,
        leads: int | None,
        lags: int | None,
    ) -> tuple[str, pd.DataFrame, pd.DataFrame]:
        spec, fit = self._spec, self._fit
        if method == "fmols" and own_widths is None:
            return "FM-OLS", spec.by_unit(fit.unit_params), spec.by_unit(fit.unit_bse)
        series, widths = (
            spec.series(self._sample),
            fit.bandwidths if own_widths is None else own_widths,
        )
        if method == "dols":
            leads = check_int(1 if leads is None else leads, "leads")
            lags = check_int(1 if lags is None else lags, "lags")
            check_dols(spec, series, leads, lags)
            found = longrun.by_unit(longrun.dols, series, widths, leads, lags)
            name = f"DOLS with {leads} lead(s) and {lags} lag(s)"
        else:
            name, estimator = (
                ("OLS", longrun.ols) if method == "ols" else ("FM-OLS", longrun.fmols)
            )
            found = longrun.by_unit(estimator, series, widths)
        return name, spec.by_unit(found[0]), spec.by_unit(found[1])
