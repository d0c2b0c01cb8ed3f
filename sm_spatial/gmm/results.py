"""Results of the dynamic spatial panel model: the fit, its tests and its summary."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sm_spatial.base.hypothesis import (
    HypothesisTest,
    chi2_test,
    normal_test,
    table_of_tests,
)
from sm_spatial.base.results import SpatialResults, wald_table
from sm_spatial.gmm.core.estimator import Estimates, Step, residuals, strength
from sm_spatial.gmm.core.problem import level_grid
from sm_spatial.gmm.core.scenario import Levels
from sm_spatial.gmm.effects import Impacts
from sm_spatial.gmm.predict import Forecasting, stability_doubt
from sm_spatial.gmm.regressors import shift
from sm_spatial.inputs.frames import find_column
from sm_spatial.inputs.newdata import read_frame
from sm_spatial.tools.exceptions import (
    BoundaryWarning,
    InstrumentWarning,
    StabilityWarning,
)
from sm_spatial.tools.records import saveable
from sm_spatial.tools.tables import Table
from sm_spatial.tools.typing import FloatArray
from sm_spatial.tools.validation import (
    check_bool,
    check_int,
    check_names,
    list_some,
    show,
)

if TYPE_CHECKING:
    from sm_spatial.gmm.model import DynamicSpatialGMM

_WEAK_F = 10
_MANY_INSTRUMENTS = 0.75
_VALID = "instruments are valid"
_ERRORS = {
    "sma": "spatial moving average",
    "sar": "spatial autoregressive",
    "iid": "iid",
}


@saveable("DynamicSpatialGMMResults")
class DynamicSpatialGMMResults(Impacts, Forecasting, SpatialResults):
    """What :meth:`DynamicSpatialGMM.fit` returns.

    ``resid`` holds the residuals of the differenced equations, and ``fittedvalues`` the
    response less those: last period's level plus the fitted change. Under system GMM both
    belong to the level equations.

    Attributes
    ----------
    nobs : int
        The number of transformed equations; under system GMM, of level equations.
    n_instruments : int
        Columns of the instrument matrix, counted by rank.
    strength : float
        A first-stage F for the spatial lag, given the other regressors; NaN without one.
        Below 10, expect bias and intervals that are too short.
    constant : float
        The mean residual in levels, plus any intercept.
    steps : int
    cov_type : str
    """

    _title = "Dynamic spatial panel GMM"

    def __init__(
        self,
        model: "DynamicSpatialGMM",
        estimates: Estimates,
        steps: int,
        cov_type: str,
    ) -> None:
        panel, rows = model._sample.panel, model._rows
        self._estimates, self.steps, self._cov_type = estimates, steps, cov_type
        level_resid = residuals(model._problem.data, estimates.params)
        resid = level_resid if model.system else level_resid - shift(level_resid, 1)
        resid = resid[panel.tick[rows], panel.unit[rows]]
        super().__init__(
            model,
            estimates.params,
            estimates.cov,
            model._sample.endog[rows, 0] - resid,
            resid,
        )
        self.df_model = len(self.params) - model._has_intercept
        self.n_instruments = len(estimates.moments)
        terms = model._lag_terms
        self.strength = (
            strength(model._problem, terms.lags) if terms.spatial else np.nan
        )
        self.constant = self._levels.split(self.params, self._levels.errors(), False)[0]
        if model._has_intercept:
            self.constant += float(self.params[model.param_names.index("Intercept")])
        self._raise_doubts()

    def _restored(self) -> None:
        super()._restored()
        self.cov_type = self._cov_type

    def _raise_doubts(self) -> None:
        model = self.model
        if doubt := stability_doubt(self._dynamics):
            self._warn(
                StabilityWarning, f"{doubt}; long-run effects and forecasts mean little"
            )
        if self.strength < _WEAK_F:
            self._warn(
                InstrumentWarning,
                f"the instruments are weak for the spatial lag (F = {self.strength:.1f}, below "
                f"{_WEAK_F}), so its estimate may be biased and its interval too short",
            )
        if self.n_instruments > _MANY_INSTRUMENTS * model.n_groups:
            self._warn(
                InstrumentWarning,
                f"{self.n_instruments} instruments are many for {model.n_groups} units, "
                "which biases the estimates and weakens Hansen's test; use collapse=True or "
                "fewer instrument_lags",
            )
        if model.system and not model._has_intercept and self.hansen.pval < 0.01:
            self._warn(
                InstrumentWarning,
                "Hansen's test rejects, and the level equations have no intercept, which "
                "biases the estimates when the data trend or an exogenous regressor has a "
                "mean; pass system_constant=True",
            )
        if self._estimates.error_rho_at_bound:
            self._warn(
                BoundaryWarning,
                f"the errors' spatial parameter is at its bound, {self._estimates.error_rho:.4g}; "
                "try the other error process, or time effects",
            )

    @cached_property
    def _level_data(self) -> FloatArray:
        """The data in levels, NaN in incomplete cells, with no jump across a gap.

        Time effects on two sides of a period that no difference spans have separate
        bases. The shift between those is estimated here, within units.
        """
        model, problem = self.model, self.model._problem
        data = np.where(problem.complete[..., None], problem.data, np.nan)
        used = np.flatnonzero(problem.complete.any(axis=1))
        bases = (
            np.setdiff1d(used, model._dummy_ticks) if model.time_effects else used[:1]
        )
        if len(bases) > 1:
            tick, unit = np.nonzero(problem.complete)
            # 1 before each later base, so that the last stretch keeps its level.
            before = pd.DataFrame(tick[:, None] < bases[1:], dtype=float)
            within = (before - before.groupby(unit).transform("mean")).to_numpy()
            jumps = np.linalg.lstsq(within, data[tick, unit], rcond=None)[0]
            data[tick, unit] -= before.to_numpy() @ jumps
        return data

    @cached_property
    def _levels(self) -> Levels:  # type: ignore[override]
        model, estimates = self.model, self._estimates
        counts = model._problem.complete.sum(axis=0)
        return Levels(
            np.nansum(self._level_data, axis=0)
            / np.where(counts > 0, counts, np.nan)[:, None],
            counts,
            model._deterministic(model._sample.panel)[self._origin],
            model.errors,
            model._error_spectrum,
            estimates.error_rho,
            estimates.sigma2_v,
            estimates.sigma2_mu,
        )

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
            {"effect": effects, "mu": errors.undo(effects)}, self.model.entities
        )

    @property
    def resid_level(self) -> pd.Series:
        """Residuals in levels, net of the constant and the unit effects."""
        panel = self.model._sample.panel
        resid = residuals(self._level_data - self._levels.unit_means, self.params)[
            panel.tick, panel.unit
        ]
        return panel.label_rows(resid[~np.isnan(resid)], ~np.isnan(resid))

    def predict(self, exog: Any = None) -> pd.Series:
        """Fitted values on other data, given their own lags and neighbours.

        Parameters
        ----------
        exog : DataFrame, optional
            The keys, the regressors and the response. To look past the last observed
            response, use :meth:`forecast`.

        Returns
        -------
        Series
            Under the rows' labels; NaN where a lag or a neighbour is absent.
        """
        if exog is None:
            return self.fittedvalues
        model = self.model
        frame = read_frame(exog, model._design)
        response = model._design.responses[0]
        if response.code.isidentifier() and find_column(frame, response.code) is None:
            raise ValueError(
                f"predict needs the response {show(response.name)} for its lags; to look past "
                "the sample, use forecast(steps, exog)"
            )
        units = None if model.weights is None else model.entities
        sample = model._evaluate_new(
            frame, units, model._matrix, response=True, keyed=True
        )
        panel = sample.panel
        data = level_grid(sample, model._lag_terms, model._matrix)
        width = data.shape[2] - 1
        fitted = data[..., 1:] @ self.params[:width]
        fitted += (model._deterministic(panel) @ self.params[width:])[:, None]
        if model.time_effects:
            periods = panel.labels_at(np.arange(panel.n_ticks))
            fitted[~periods.isin(model._level_periods)] = np.nan
        if not model.system:
            fitted += shift(data[..., 0] - fitted, 1)
        return panel.label_rows(fitted[panel.tick, panel.unit])

    @property
    def error_params(self) -> pd.Series:
        """``rho``, ``sigma2_v`` and ``sigma2_mu`` of the errors; they have no standard errors."""
        fit = self._estimates
        return pd.Series(
            {"rho": fit.error_rho, "sigma2_v": fit.sigma2_v, "sigma2_mu": fit.sigma2_mu}
        )

    @cached_property
    def max_root(self) -> float:
        """The largest modulus among the roots of the dynamics; stable below 1."""
        return self._dynamics.max_root()

    @property
    def instruments(self) -> pd.DataFrame:
        """One row an instrument: its ``group``, ``series``, ``equation`` and ``lag``."""
        rows = [
            (z.group, z.name, "level" if z.in_levels else self.model.transform, z.lag)
            for z in self.model._instruments
        ]
        return pd.DataFrame(
            rows, columns=["group", "series", "equation", "lag"]
        ).astype({"lag": "Int64"})

    def _untestable(self) -> str:
        """Why the overidentifying restrictions cannot be tested robustly, if so."""
        if self.n_instruments == len(self.params):
            return (
                "The model is exactly identified, so its instruments cannot be tested."
            )
        if self._estimates.moment_cov is None:
            return "There are too many instruments for Hansen's test."
        return ""

    @property
    def _second_step(self) -> Step:
        return Step(self._estimates.moments, np.asarray(self._estimates.moment_cov))

    @property
    def hansen(self) -> HypothesisTest:
        """Hansen's test of the instruments, at the two-step estimates after either step."""
        note = self._untestable()
        stat = np.nan if note else self._second_step.criterion
        return chi2_test(
            "Hansen", _VALID, stat, self.n_instruments - len(self.params), note
        )

    @property
    def criterion(self) -> float:
        """The two-step criterion at these estimates, which R's pgmm prints as "Sargan"."""
        if self._estimates.moment_cov is None:
            return np.nan
        return self._second_step.criterion_of(
            residuals(self._estimates.moments, self.params)
        )

    @property
    def sargan(self) -> HypothesisTest:
        """Sargan's test at the one-step estimates. It needs shocks of equal variance."""
        df = self.n_instruments - len(self.params)
        note = self._untestable() if df == 0 else ""
        if self.model.system:
            note = (
                "Sargan's test needs an efficient one-step weight; system GMM has none."
            )
        return chi2_test(
            "Sargan",
            f"{_VALID} (iid shocks)",
            np.nan if note else self._estimates.sargan,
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
        stats = self._estimates.ar_stats
        stat = (
            stats[order - 1] if check_int(order, "order", 1) <= len(stats) else np.nan
        )
        note = (
            f"AR({order}) has too few periods or a negative variance."
            if np.isnan(stat)
            else ""
        )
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
        stat, note, fit = np.nan, self._untestable(), self._estimates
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

    def _tests(self) -> list[HypothesisTest]:
        levels = any(
            z.in_levels and z.group != "deterministic" for z in self.model._instruments
        )
        second = self.difference_in_hansen("levels") if levels else self.sargan
        return [self.hansen, second, self.ar_test(1), self.ar_test(2)]

    def _facts(self) -> dict[str, Any]:
        model = self.model
        method = "system" if model.system else "difference"
        robust = "Windmeijer" if self.steps == 2 else "robust"
        facts = {
            "No. units": model.n_groups,
            "No. periods": model._n_periods,
            "No. instruments": f"{self.n_instruments}{' (collapsed)' if model.collapse else ''}",
            "Largest root": self.max_root,
            "Estimator": f"{'two' if self.steps == 2 else 'one'}-step {method} GMM",
            "Transform": "first differences"
            if model.transform == "difference"
            else "orthogonal deviations",
            "Covariance": robust if self._cov_type == "robust" else "uncorrected",
            "Errors": _ERRORS[model.errors],
        }
        if model.weights is not None:
            facts["Weights"] = model.weights.scaling
        if model.error_weights is not None:
            facts["Error weights"] = model.error_weights.scaling
        if model._lag_terms.spatial:
            facts["Spatial lag F"] = f"{self.strength:.1f}"
        return facts

    def _tables(self, alpha: float) -> list[Table]:
        errors = self.error_params.drop(["rho"] if self.model.errors == "iid" else [])
        tables = [
            *super()._tables(alpha),
            Table(
                [[*errors, self.constant]],
                [*errors.index, "constant"],
                "Error parameters and constant",
                (),
            ),
            table_of_tests(self._tests()),
        ]
        if not self._variables or self._effects_note():
            return tables
        spatial = self.model.weights is not None
        for horizon in ("short", "long") if self._dynamics.is_stable else ("short",):
            frame = self.effects(horizon, alpha=alpha)
            if spatial or horizon == "long":
                frame = frame if spatial else frame.xs("total", level="effect")
                tables.append(
                    wald_table(frame, alpha, f"{horizon.title()}-run effects")
                )
        return tables

    def _effects_note(self) -> str:
        if not self._dynamics.is_admissible:
            return "Effects are not shown, as the spatial lag is inadmissible."
        if any(regressor.operators.spatial > 2 for regressor in self.model._regressors):
            return "Effects are not available with W applied three times or more."
        return ""

    def _notes(self) -> list[str]:
        model = self.model
        notes = [
            f"{status.capitalize()}: {', '.join(names)}."
            for status, names in model._statuses.items()
            if names
        ]
        if model.system and not model._has_intercept:
            notes.append(
                "The level equations have no intercept; system_constant=True adds one."
            )
        if model.errors == "sma":
            notes.append(
                "Errors are (I - rho M)(mu + v): a negative rho is positive dependence."
            )
        if model.errors == "sar":
            notes.append("Errors are inv(I - rho M)(mu + v).")
        if self._cov_type == "uncorrected" and self.steps == 2:
            notes.append(
                "Uncorrected two-step standard errors are too small in finite samples."
            )
        if self._effects_note():
            notes.append(self._effects_note())
        elif not self._dynamics.is_stable:
            notes.append("Long-run effects are not shown, as the model is unstable.")
        return notes + list(
            dict.fromkeys(test.note for test in self._tests() if test.note)
        )
