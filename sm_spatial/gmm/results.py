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
from sm_spatial.gmm import checks
from sm_spatial.gmm.core.equations import residuals, shift
from sm_spatial.gmm.core.estimator import Step
from sm_spatial.gmm.core.fit import Fit
from sm_spatial.gmm.panel_results import PanelResults
from sm_spatial.gmm.spec import Spec
from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.tools.records import saveable
from sm_spatial.tools.tables import Table
from sm_spatial.tools.typing import FloatArray
from sm_spatial.tools.validation import (
    check_int,
    check_names,
    list_some,
)

_VALID = "instruments are valid"
_TRANSFORMS = {"difference": "first differences", "fod": "orthogonal deviations"}


@saveable("DynamicSpatialGMMResults")
class DynamicSpatialGMMResults(PanelResults[Spec, Fit]):
    """What :meth:`DynamicSpatialGMM.fit` returns.

    ``resid`` holds the residuals of the differenced equations, and ``fittedvalues`` the
    response less those: last period's level plus the fitted change. Under system GMM both
    belong to the level equations, and under common factors to the deviations from those.
    With effects by group, the residuals are net of their group's mean.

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
    ...     error_weights=m, moments="quadratic", time_effects=False,
    ... ).fit()
    >>> res.hansen.df, res.n_instruments
    (10, 12)
    """

    _title = "Dynamic spatial panel GMM"
    _checks = checks.CHECKS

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
    def filled_share(self) -> float:
        """Under ``holes="fill"``, the share of the spatial weight on filled values."""
        return self._spec.filled_share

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
        known = [*table["group"], *table["series"]]
        if added.any():
            known.insert(0, "levels")
        names = check_names(instruments, "instruments", dict.fromkeys(known))
        if not names:
            raise ValueError("name at least one instrument to test")
        tested = (
            table["group"].isin(names)
            | table["series"].isin(names)
            | (added & ("levels" in names))
        )
        fit = self._fit
        stat, note = np.nan, self._untestable()
        if not note and fit.moment_cov is not None:
            rest = np.flatnonzero(~tested)
            try:
                without = Step(fit.moments[rest], fit.moment_cov[np.ix_(rest, rest)])
                stat = self.hansen.stat - without.criterion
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

    def _fitted_grid(self, data: FloatArray, panel: PanelIndex) -> FloatArray:
        spec, own = self._spec, data.shape[2] - 1
        fitted = data[..., 1:] @ self.params[:own]
        fitted += (spec.deterministic(panel) @ self.params[own:])[:, None]
        if spec.time_effects:
            fitted[self._level_places(panel) < 0] = np.nan
        if not spec.system:
            fitted += shift(data[..., 0] - fitted, 1)
        return fitted + self._group_effects(panel)

    def _warn_of_doubts(self) -> None:
        checks.warn_of_doubts(self._spec, self._fit)

    def _shares(self) -> dict[str, float]:
        """What the holes cost."""
        spec = self._spec
        shares = {"Filled share": spec.filled_share} if spec.fills_holes else {}
        return shares | ({"Equations lost": spec.lost_share} if spec.lost_share else {})

    def _facts(self) -> dict[str, Any]:
        spec, fit = self._spec, self._fit
        steps, robust = ("two", "Windmeijer") if fit.steps == 2 else ("one", "robust")
        facts = {
            "No. units": spec.n_groups,
            "No. periods": spec.n_periods,
            "No. instruments": f"{self.n_instruments}{' (collapsed)' if spec.collapse else ''}",
            "Largest root": self.max_root,
            "Estimator": f"{steps}-step {'system' if spec.system else 'difference'} GMM",
            "Transform": _TRANSFORMS[spec.transform],
            "Covariance": robust if fit.cov_type == "robust" else "uncorrected",
            **self._weights_facts(),
        }
        if spec.is_quadratic:
            facts["No. instruments"] = f"{self.n_instruments} and {fit.n_forms} forms"
            facts |= {"Estimator": "quadratic GMM", "Covariance": "robust"}
        elif spec.lag_terms.spatial:
            facts["Spatial lag F"] = f"{fit.strength:.1f}"
        if spec.common_factors:
            facts["Transform"] = "common factors removed"
        return facts | self._shares()

    def _statistics(self) -> dict[str, float]:
        return {
            "No. units": self._spec.n_groups,
            "No. periods": self._spec.n_periods,
            "No. instruments": self.n_instruments,
            **self._shares(),
            **{f"{test.name} p-value": test.pval for test in self._tests},
        }

    def _tables(self, alpha: float) -> list[Table]:
        return [
            *super()._tables(alpha),
            self._error_table(),
            table_of_tests(self._tests),
            *self._effect_tables(alpha),
        ]

    def _net_dependence(self) -> str:
        """The spatial lag less the errors' rho, which is all that the data fix if M is W."""
        spec, fit = self._spec, self._fit
        assert spec.spectrum is not None and spec.error_spectrum is not None
        scale = spec.error_spectrum.radius_bound / spec.spectrum.radius_bound
        lag = spec.lag_terms.lags
        first, second = self.bse[lag], scale * fit.error_rho_bse
        variance = first**2 + second**2 - 2 * fit.rho_correlation * first * second
        return (
            "The spatial lag less the errors' rho, the net dependence between neighbours, is "
            f"{self.params[lag] - scale * fit.error_rho:.3f} (std err {np.sqrt(variance):.3f})."
        )

    def _notes(self) -> list[str]:
        spec, fit = self._spec, self._fit
        notes = [
            f"{status.capitalize()}: {', '.join(names)}."
            for status, names in spec.statuses.items()
            if names
        ]
        if spec.system and not spec.has_intercept:
            notes.append(
                "The level equations have no intercept; system_constant=True adds one."
            )
        notes += super()._notes()
        if spec.is_quadratic and spec.errors == "sma" and spec.errors_share_weights:
            notes.append(self._net_dependence())
        if fit.cov_type == "uncorrected" and fit.steps == 2:
            notes.append(
                "Uncorrected two-step standard errors are too small in finite samples."
            )
        # The checks say why Hansen's test or that of AR(2) is missing.
        said = {"", self.hansen.note, self.ar_test(2).note}
        notes += dict.fromkeys(t.note for t in self._tests if t.note not in said)
        if spec.filled_share:
            notes.append(
                "Spatial lags use filled values, so the estimates are approximate."
            )
        if spec.lag_terms.spatial and not spec.is_quadratic:
            notes.append(
                "Linear moments often bias the spatial lag; moments='quadratic' is more reliable."
            )
        return notes
