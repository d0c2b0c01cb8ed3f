"""Results of the dynamic spatial panel model: the fit, its tests and its summary."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.base.hypothesis import (
    HypothesisTest,
    chi2_test,
    normal_test,
    table_of_tests,
)
from sm_spatial.gmm import report
from sm_spatial.gmm.core.equations import residuals
from sm_spatial.gmm.core.estimator import Step
from sm_spatial.gmm.effects import Impacts
from sm_spatial.gmm.predict import Forecasting
from sm_spatial.tools.records import saveable
from sm_spatial.tools.tables import Table
from sm_spatial.tools.validation import (
    check_bool,
    check_int,
    check_names,
    list_some,
)

_VALID = "instruments are valid"


@saveable("DynamicSpatialGMMResults")
class DynamicSpatialGMMResults(Impacts, Forecasting):
    """What :meth:`DynamicSpatialGMM.fit` returns.

    ``resid`` holds the residuals of the differenced equations, and ``fittedvalues`` the
    response less those: last period's level plus the fitted change. Under system GMM both
    belong to the level equations, and under common factors to the deviations from those.

    Attributes
    ----------
    nobs : int
        The number of transformed equations; under system GMM, of level equations.

    Examples
    --------
    >>> import sm_spatial as sms
    >>> data, w, m = sms.datasets.simulate_dynamic_panel(rng=0)
    >>> res = sms.DynamicSpatialGMM.from_formula(
    ...     "y ~ x1 + x2", data, w, entity="unit", time="period",
    ...     error_weights=m, moments="quadratic",
    ... ).fit()
    >>> res.hansen.df, res.n_instruments
    (10, 12)
    """

    _title = "Dynamic spatial panel GMM"

    @property
    def steps(self) -> int:
        """1 or 2, as given to ``fit``."""
        return self._fit.steps

    @property
    def cov_type(self) -> str:
        """As given to ``fit``."""
        return self._fit.cov_type

    @cached_property
    def df_model(self) -> float:
        """The number of parameters, without the intercept."""
        return len(self.params) - self._spec.has_intercept

    @property
    def n_instruments(self) -> int:
        """Columns of the instrument matrix, counted by rank."""
        return len(self._fit.moments)

    @property
    def strength(self) -> float:
        """A first-stage F for the spatial lag, given the other regressors.

        NaN without one, and under quadratic moments. Below 10, expect bias and intervals
        that are too short.
        """
        return self._fit.strength

    @property
    def constant(self) -> float:
        """The mean residual in levels, plus any intercept; NaN under common factors."""
        return self._fit.constant

    @property
    def filled_share(self) -> float:
        """Under ``holes="fill"``, the share of the spatial weight on filled values."""
        return self._spec.filled_share

    def unit_effects(self, *, rescale: bool = False) -> pd.DataFrame:
        r"""The units' lasting departures from :attr:`constant`.

        Parameters
        ----------
        rescale : bool
            Scale :math:`\mu` to the variance ``sigma2_mu``, as Fingleton (2019) does.

        Returns
        -------
        DataFrame
            By unit: ``effect``, the mean level residual about the constant, which estimates
            :math:`G \mu`, and ``mu``, the same without the spatial filter.
        """
        errors = self._levels.errors()
        _, effects = self._levels.split(
            self.params, errors, check_bool(rescale, "rescale")
        )
        return pd.DataFrame(
            {"effect": effects, "mu": errors.undo(effects)}, self._spec.keys.entities
        )

    @property
    def resid_level(self) -> pd.Series:
        """Residuals in levels, net of the constant and the unit effects."""
        self._refuse_common_factors()
        panel = self._sample.panel
        resid = self._problem.within_residuals(self.params)[panel.tick, panel.unit]
        return panel.label_rows(resid[~np.isnan(resid)], ~np.isnan(resid))

    @property
    def error_params(self) -> pd.Series:
        """``rho``, ``sigma2_v`` and ``sigma2_mu`` of the errors; see :attr:`error_bse`."""
        fit = self._fit
        return pd.Series(
            {"rho": fit.error_rho, "sigma2_v": fit.sigma2_v, "sigma2_mu": fit.sigma2_mu}
        )

    @property
    def error_bse(self) -> pd.Series:
        """Standard errors of :attr:`error_params`: NaN but for a quadratic fit's ``rho``."""
        return pd.Series({"rho": self._fit.error_rho_bse}).reindex(
            self.error_params.index
        )

    @cached_property
    def max_root(self) -> float:
        """The largest modulus among the roots of the dynamics; stable below 1."""
        return self._spec.dynamics(self.params).max_root()

    @property
    def instruments(self) -> pd.DataFrame:
        """One row an instrument: its ``group``, ``series``, ``equation`` and ``lag``."""
        rows = [
            (z.group, z.name, "level" if z.in_levels else self._spec.transform, z.lag)
            for z in self._spec.instruments
        ]
        return pd.DataFrame(
            rows, columns=["group", "series", "equation", "lag"]
        ).astype({"lag": "Int64"})

    @property
    def _n_restrictions(self) -> int:
        """The moments less the parameters that they estimate."""
        spec = self._spec
        estimated = len(self.params) + (spec.is_quadratic and spec.errors != "iid")
        return self.n_instruments + self._fit.n_forms - estimated

    def _untestable(self) -> str:
        """Why the overidentifying restrictions cannot be tested robustly, if so."""
        if self._n_restrictions == 0:
            return (
                "The model is exactly identified, so its instruments cannot be tested."
            )
        fit = self._fit
        if fit.moment_cov is None and np.isnan(fit.hansen):
            return "There are too many instruments for Hansen's test."
        return ""

    @property
    def _second_step(self) -> Step:
        return Step(self._fit.moments, np.asarray(self._fit.moment_cov))

    @property
    def hansen(self) -> HypothesisTest:
        """Hansen's test of the instruments, at the two-step estimates after either step.

        Under quadratic moments it tests those too, and so the errors' model.
        """
        note, df = self._untestable(), self._n_restrictions
        if self._spec.is_quadratic:
            return chi2_test(
                "Hansen", "all moments are valid", self._fit.hansen, df, note
            )
        stat = np.nan if note else self._second_step.criterion
        return chi2_test("Hansen", _VALID, stat, df, note)

    @property
    def criterion(self) -> float:
        """The two-step criterion at these estimates, which R's pgmm prints as "Sargan"."""
        if self._fit.moment_cov is None or (self._fit.padded and self.steps == 1):
            return np.nan
        return self._second_step.criterion_of(residuals(self._fit.moments, self.params))

    @property
    def sargan(self) -> HypothesisTest:
        """Sargan's test at the one-step estimates. It needs shocks of equal variance."""
        df = self._n_restrictions
        note = self._untestable() if df == 0 else ""
        if self._spec.is_quadratic:
            note = "Sargan's test is for linear moments."
        if self._spec.system:
            note = (
                "Sargan's test needs an efficient one-step weight; system GMM has none."
            )
        return chi2_test(
            "Sargan",
            f"{_VALID} (iid shocks)",
            np.nan if note else self._fit.sargan,
            df,
            note,
        )

    def ar_test(self, order: int) -> HypothesisTest:
        """The Arellano-Bond test for serial correlation in the differenced shocks.

        Parameters
        ----------
        order : int
            Correlation at order 1 is expected. At order 2 it makes lag 2 of the response
            an invalid instrument.

        Returns
        -------
        HypothesisTest
            NaN if the panel is too short, or the estimated variance is negative.
        """
        stats = self._fit.ar_stats
        stat = (
            stats[order - 1] if check_int(order, "order", 1) <= len(stats) else np.nan
        )
        note = (
            f"AR({order}) has too few periods or a negative variance."
            if np.isnan(stat)
            else ""
        )
        if self._spec.common_factors:
            note = "The AR tests are not derived for common factors."
        return normal_test(
            f"AR({order})", f"differences uncorrelated at lag {order}", stat, note
        )

    def difference_in_hansen(self, instruments: Any) -> HypothesisTest:
        """Test some instruments, on the assumption that the others are valid.

        Parameters
        ----------
        instruments : str or sequence of str
            Names from the ``group`` or ``series`` columns of :attr:`instruments`, or
            "levels" for those that system GMM adds.

        Returns
        -------
        HypothesisTest
            The fall in Hansen's statistic without them. Both fits share one covariance of
            the moments, so it is never negative.
        """
        if self._spec.is_quadratic:
            raise ValueError(
                "difference_in_hansen is for moments='linear': it needs the efficient weight, "
                "which moments='quadratic' does not use"
            )
        table = self.instruments
        added = (table["equation"] == "level") & (table["group"] != "deterministic")
        known = [*["levels"][: int(added.any())], *table["group"], *table["series"]]
        names = check_names(instruments, "instruments", dict.fromkeys(known))
        if not names:
            raise ValueError("name at least one instrument to test")
        tested = (
            table["group"].isin(names)
            | table["series"].isin(names)
            | (added & ("levels" in names))
        )
        stat, note, fit = np.nan, self._untestable(), self._fit
        if not note and fit.moment_cov is not None:
            rest = np.flatnonzero(~tested)
            try:
                stat = (
                    self.hansen.stat
                    - Step(
                        fit.moments[rest], fit.moment_cov[np.ix_(rest, rest)]
                    ).criterion
                )
            except np.linalg.LinAlgError:
                note = f"Without {list_some(names)} the model is not identified."
        return chi2_test(
            "Diff.-in-Hansen",
            f"{', '.join(names)} are valid",
            stat,
            int(tested.sum()),
            note,
        )

    @cached_property
    def _tests(self) -> list[HypothesisTest]:
        if self._spec.is_quadratic:
            return [self.hansen, self.ar_test(1), self.ar_test(2)]
        levels = any(
            z.in_levels and z.group != "deterministic" for z in self._spec.instruments
        )
        second = self.difference_in_hansen("levels") if levels else self.sargan
        return [self.hansen, second, self.ar_test(1), self.ar_test(2)]

    def _warn_of_doubts(self) -> None:
        report.warn_of_doubts(self._spec, self._fit, lambda: self.hansen)

    def _facts(self) -> dict[str, Any]:
        return report.facts(self._spec, self._fit, self.max_root)

    def _statistics(self) -> dict[str, float]:
        return {
            "No. units": self._spec.n_groups,
            "No. periods": self._spec.n_periods,
            "No. instruments": self.n_instruments,
            **report.shares(self._spec),
            **{f"{test.name} p-value": test.pval for test in self._tests},
        }

    def _tables(self, alpha: float) -> list[Table]:
        spec, fit = self._spec, self._fit
        effects = {h: self.effects(h, alpha=alpha) for h in report.horizons(spec, fit)}
        return [
            *super()._tables(alpha),
            report.error_table(spec, self.error_params, self.error_bse, fit.constant),
            table_of_tests(self._tests),
            *report.effect_tables(spec, effects, alpha),
        ]

    def _notes(self) -> list[str]:
        return report.notes(self._spec, self._fit, self._tests)
