"""The test results' second opinions: their checks, other lags, and Westerlund's tests."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from sm_spatial.base.results import SpatialResults
from sm_spatial.cointegration.checks import TEST_CHECKS
from sm_spatial.cointegration.core import bootstrap
from sm_spatial.cointegration.core.westerlund import NAMES, Orders, run_test
from sm_spatial.cointegration.refusals import check_westerlund
from sm_spatial.cointegration.spec import Spec
from sm_spatial.tools.exceptions import SpecificationWarning, warn
from sm_spatial.tools.parallel import Root, Work, check_reps
from sm_spatial.tools.typing import Seed
from sm_spatial.tools.validation import as_tuple, check_int


class FurtherTests(SpatialResults[Spec, bootstrap.Fit]):
    """The part of the results that tests the same null in other ways."""

    _checks = TEST_CHECKS
    # The workers and the progress bar of ``fit``, which its checks use too.
    _work = Work(None)
    _unsaved = (*SpatialResults._unsaved, "_work")

    @cached_property
    def _confirmations(self) -> dict[str, tuple[float, float]]:
        """The statistic and the p-value of both tested rows, on the fit's own seed."""
        spec = self._spec
        fit = self._fit
        assert fit.entropy is not None
        series = spec.series(self._sample)
        length = fit.block_length
        if fit.scheme != "cbb":
            length = bootstrap.default_block_length("cbb", series.n_periods)
        work = self._work._replace(rng=Root(fit.entropy))
        ratio, adf = bootstrap.confirm(
            series, spec.confirming_lags, fit.reps, length, work
        )
        return {"variance_ratio": ratio, "four_lags": adf}

    def _complete_figures(self) -> None:
        """Draw the figures that a fit without a rejection put off."""
        if self._figures and not self._figures["variance_ratio"]:
            self._fit = replace(self._fit, figures=self._confirmations)

    def checks(self) -> pd.DataFrame:
        """Whether two other tests confirm a rejection, so here a small p-value passes.

        Returns
        -------
        DataFrame
            With ``assumption``, ``statistic``, ``pvalue``, ``passed`` and ``advice``. If the
            mean test rejects at 5%, ``variance_ratio`` fails above a p-value of 0.05, and
            ``four_lags`` above 0.10. If it does not, both pass.
        """
        self._complete_figures()
        table = super().checks()
        lags = self._spec.confirming_lags
        if lags < 4:
            table.loc["four_lags", "assumption"] += f" (here {lags}: a unit is short)"
        return table

    def remove_data(self) -> None:
        """Drop every observation, keeping the estimates, the summary and the checks.

        ``resid`` and ``fittedvalues`` become None. The model object that ``fit`` was
        called on keeps its data.
        """
        self._complete_figures()
        super().remove_data()

    def lag_sensitivity(
        self,
        lags: Iterable[int] = range(6),
        *,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The mean test at each of several fixed lag orders, on the fit's own draws.

        Parameters
        ----------
        lags : sequence of int
            Orders that some unit is too short for are left out.
        n_jobs, progress
            As in ``fit``.

        Returns
        -------
        DataFrame
            ``statistic`` and ``pvalue`` by order. A rejection that fades as the lags grow
            may come from noise in the errors, or from the loss of power.

        Examples
        --------
        >>> import sm_spatial as sms
        >>> data = sms.datasets.simulate_cointegration(20, 60, loadings=(0, 2), rng=0)
        >>> res = sms.BootstrapPanelCointegration.from_formula(
        ...     "y ~ x1", data, entity="unit", time="time"
        ... ).fit(99, rng=0)
        >>> res.lag_sensitivity([0, 2])["pvalue"].to_dict()
        {0: 0.01, 2: 0.01}
        """
        spec = self._spec
        fit = self._fit
        if fit.entropy is None:
            raise ValueError(
                "these results were saved by version 0.1, which did not keep the seed; call "
                "results.model.fit() again"
            )
        orders = list(dict.fromkeys(check_int(lag, "lags") for lag in as_tuple(lags)))
        if not orders:
            raise ValueError("lags is empty")
        spec.require_periods(
            np.full(len(spec.lengths), 2 * min(orders) + 3), f"lags={min(orders)}"
        )
        series = spec.series(self._sample)
        work = Work(Root(fit.entropy), n_jobs, progress)
        rows = {}
        for lag in orders:
            if 2 * lag + 3 <= spec.lengths.min():
                problem = bootstrap.Problem.build(series, lag, None, lag)
                tests = bootstrap.mean_tests(
                    problem, fit.reps, fit.scheme, fit.block_length, work
                )
                rows[lag] = tests[bootstrap.FIXED_LAG]
        return pd.DataFrame.from_dict(
            rows, "index", columns=["statistic", "pvalue"]
        ).rename_axis("lags")

    def westerlund(
        self,
        lags: int = 1,
        leads: int = 0,
        bandwidth: int = 2,
        *,
        reps: int = 999,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Westerlund's tests of no error correction, with p-values for dependent units.

        Parameters
        ----------
        lags, leads : int
            Lagged changes of the response and the regressors, and leads of the latter.
        bandwidth : int
            Lags in the Bartlett weights of the long-run variances.
        reps : int
            Draws of a wild bootstrap, which gives each period one sign for all units.
        rng, n_jobs, progress
            As in ``fit``.

        Returns
        -------
        DataFrame
            Rows ``Gt`` and ``Ga``, means over the units, and the pooled ``Pt`` and ``Pa``;
            columns ``statistic`` and ``pvalue``.

        Notes
        -----
        The statistics follow Stata's ``xtwest``. Like the residual test, these reject far
        too often when the errors have a negative moving-average root.

        Examples
        --------
        >>> import sm_spatial as sms
        >>> data = sms.datasets.simulate_cointegration(20, 60, loadings=(0, 2), rng=0)
        >>> res = sms.BootstrapPanelCointegration.from_formula(
        ...     "y ~ x1", data, entity="unit", time="time"
        ... ).fit(99, rng=0)
        >>> res.westerlund(reps=199, rng=0)["pvalue"].to_dict()
        {'Gt': 0.005, 'Ga': 0.005, 'Pt': 0.005, 'Pa': 0.005}
        """
        orders = Orders(
            check_int(lags, "lags"),
            check_int(leads, "leads"),
            check_int(bandwidth, "bandwidth"),
        )
        reps = check_reps(reps)
        series = self._spec.series(self._sample)
        check_westerlund(self._spec, series, orders)
        statistics, below, valid = run_test(
            series, orders, reps, Work(rng, n_jobs, progress)
        )
        if valid < reps:
            warn(
                SpecificationWarning,
                f"{reps - valid} of {reps} draws were degenerate and are left out, as when "
                "a unit's fitted changes are explosive; use fewer lags",
            )
        pvalues = (1 + below) / (1 + valid) if valid else np.nan
        return pd.DataFrame({"statistic": statistics, "pvalue": pvalues}, list(NAMES))
