"""The test results' estimates of the long-run relation."""

from dataclasses import replace
from typing import Any, Literal

import pandas as pd

from sm_spatial.base.results import SpatialResults
from sm_spatial.cointegration.core import bootstrap, longrun
from sm_spatial.cointegration.group_mean import GroupMeanEstimates
from sm_spatial.cointegration.refusals import check_cce, check_dols
from sm_spatial.cointegration.spec import Spec
from sm_spatial.tools.typing import FloatArray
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

        Notes
        -----
        These regressions are in levels, so their slopes lean to the short run when the
        response adjusts slowly. Report ``PooledMeanGroup`` beside them.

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
        check_choice(cov_type, "cov_type", ("spread", "dependent"))
        if method != "dols" and (leads is not None or lags is not None):
            raise ValueError("leads and lags apply only to method='dols'")
        if method in ("ols", "cce") and bandwidth is not None:
            raise ValueError(f"method={method!r} has no bandwidth")
        spec = self._spec
        averages = None
        if method == "cce":
            averages, labels = spec.averages(self._sample, "method='cce'")
            series = spec.series(self._sample)
            check_cce(spec, series, averages, labels)
            found = longrun.cce(series, averages)
            means = self._means("CCE", *found, spec.design.exog_names, use_t=True)
        elif method == "dols":
            leads = check_int(1 if leads is None else leads, "leads")
            lags = check_int(1 if lags is None else lags, "lags")
            check_dols(spec, spec.series(self._sample), leads, lags)
            name = f"DOLS with {leads} lead(s) and {lags} lag(s)"
            means = self._by_unit(name, longrun.dols, bandwidth, leads, lags)
        elif method == "ols":
            means = replace(self._by_unit("OLS", longrun.ols, None), bandwidth=None)
        else:
            means = self._by_unit("FM-OLS", longrun.fmols, bandwidth)
        if cov_type == "spread":
            return means
        variance = longrun.between_units(spec.series(self._sample), averages)
        added = pd.Series(variance, spec.param_names)[means.unit_params.columns]
        return replace(means, added_variance=added, use_t=True)

    def _by_unit(
        self, name: str, estimator: Any, bandwidth: int | None, *options: int
    ) -> GroupMeanEstimates:
        spec = self._spec
        fit = self._fit
        widths = fit.bandwidths if bandwidth is None else spec.bandwidths(bandwidth)
        if estimator is longrun.fmols and bandwidth is None:
            # The fit holds these, even after its data are removed.
            found = longrun.Estimates(fit.unit_params, fit.unit_bse, fit.resid)
        else:
            found = longrun.by_unit(
                estimator, spec.series(self._sample), widths, *options
            )
        used = pd.Series(widths, spec.keys.entities, name="bandwidth", copy=True)
        return self._means(name, *found, spec.param_names, bandwidth=used)

    def _means(
        self,
        name: str,
        params: FloatArray,
        bse: FloatArray,
        resid: FloatArray | None,
        terms: list[str],
        **fields: Any,
    ) -> GroupMeanEstimates:
        spec = self._spec
        labelled = None if resid is None else spec.by_row(resid, self._sample)
        return GroupMeanEstimates(
            name,
            pd.DataFrame(params, spec.keys.entities, terms, copy=True),
            pd.DataFrame(bse, spec.keys.entities, terms, copy=True),
            nobs=spec.nobs if labelled is None else len(labelled),
            _response=spec.design.endog_names[0],
            _resid=labelled,
            **fields,
        )
