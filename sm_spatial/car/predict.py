"""Predictions and forecasts."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from sm_spatial.base.results import wald_frame
from sm_spatial.car.effects import EffectResults, FitT
from sm_spatial.car.spec import with_lags
from sm_spatial.inputs.newdata import Future, NewRows, read_frame
from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.tools.exceptions import MissingDataWarning, warn
from sm_spatial.tools.typing import FloatArray, IntArray
from sm_spatial.tools.validation import check_choice, check_int, list_some


class PredictionResults(EffectResults[FitT]):
    """Results that place new rows among the fitted cells."""

    def _ticks(self, panel: PanelIndex) -> IntArray:
        """New rows' steps from the first period of the fitted data."""
        return self._sample.panel.ticks_of(panel)

    def _new_design(self, data: Any, keyed: bool) -> tuple[PanelIndex, FloatArray]:
        """The sorted rows of new data, and their lags and regressors."""
        spec, design, count = self._spec, self._spec.design, self._spec.lags
        frame = read_frame(data, design)
        has_response = bool(count and design.responses[0].columns_among(frame.columns))
        new = self._evaluate_new(
            frame,
            spec.regions if keyed or count or design.uses_weights else None,
            spec.weights[0]._matrix,
            response=has_response,
            allow_repeats=True,
        )
        lags = np.full((len(new.panel), count), np.nan)
        if has_response:
            lags = with_lags(new, count)[:, :count]
        has_data = self._fit.resid is not None
        if count and (has_data or not has_response):
            sample, ticks = self._sample, self._ticks(new.panel)
            known = pd.MultiIndex.from_arrays([sample.panel.unit, sample.panel.tick])
            for lag, column in enumerate(lags.T, 1):
                wanted = pd.MultiIndex.from_arrays([new.panel.unit, ticks - lag])
                rows = known.get_indexer(wanted)
                fill = np.isnan(column) & (rows >= 0)
                column[fill] = sample.endog[rows[fill], 0]
        return new.panel, np.hstack([lags, new.exog])

    def _new_cells(self, panel: PanelIndex) -> IntArray:
        """The cell of each row, in the coding of ``cell_moments``."""
        if self._spec.latent or self._sample.panel.calendar is None:
            return panel.unit
        fitted, periods = self._sample.panel, self._spec.used_periods(self._sample)
        used = pd.Index(fitted.period_ticks[periods])
        period = used.get_indexer(self._ticks(panel))
        return np.where(period < 0, -1 - panel.unit, panel.unit * len(used) + period)

    def predict(
        self, exog: Any = None, kind: Literal["conditional", "marginal"] = "conditional"
    ) -> pd.Series:
        """Predict the response, also for unobserved regions and region-periods.

        Parameters
        ----------
        exog : DataFrame, optional
            Rows with the regressors, the region and the period. Lags of the response
            come from these rows, or else from the fitted data. By default the fitted
            rows.
        kind : {"conditional", "marginal"}
            With the predicted effect, or the regression alone. A CAR error is predicted
            from the other regions in the fitted data of its period; in any other period
            it is zero.

        Returns
        -------
        Series
            Under the labels of the rows; NaN where a regressor or a lag is missing.
        """
        marginal = check_choice(kind, "kind", ("conditional", "marginal")) == "marginal"
        if exog is None:
            if not marginal:
                return self.fittedvalues
            return self._label_rows(self._likelihood.exog @ self._slopes)
        panel, design = self._new_design(exog, keyed=not marginal)
        mean = design @ self._slopes
        if not marginal:
            cells = self._new_cells(panel)
            mean = mean + self._fit.signal(cells)
        return panel.label_rows(mean)

    def prediction_frame(self, exog: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Conditional predictions of the response, with prediction intervals.

        Parameters
        ----------
        exog : DataFrame, optional
            As for :meth:`predict`.
        alpha : float
            The normal intervals cover ``1 - alpha``.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_err``, ``lower`` and ``upper``. The error includes the
            slopes, the effect and any noise.
        """
        label: Callable[[FloatArray], pd.Series]
        if exog is None:
            likelihood, label = self._likelihood, self._label_rows
            design, cells = likelihood.exog, likelihood.structure.cells
        else:
            panel, design = self._new_design(exog, keyed=True)
            cells, label = self._new_cells(panel), panel.label_rows
        _, variance = self._moments(design, cells, own=False)
        noise = self.params[-1] if self._spec.latent else 0
        mean = label(design @ self._slopes + self._fit.signal(cells))
        std_err = label(np.sqrt(variance + noise))
        return wald_frame(mean, std_err, alpha, mean.index).drop(columns="pvalue")

    def forecast(self, steps: int, exog: Any = None) -> pd.DataFrame:
        """Forecast the response, feeding each period into the lags of the next.

        Parameters
        ----------
        steps : int
            The periods after the last one of the data.
        exog : DataFrame, optional
            The regressors of those periods, with their region and period. By default
            they stay at their last values.

        Returns
        -------
        DataFrame
            Periods by regions, at ``params``, with any unobserved region that ``exog``
            has. A missing starting value is replaced by its prediction; a region with
            neither is NaN, with a warning.
        """
        steps, sample, spec = check_int(steps, "steps", 1), self._sample, self._spec
        panel, lags, slopes, signal = (
            sample.panel,
            spec.lags,
            self._slopes,
            self._fit.signal,
        )
        if panel.calendar is None or panel.has_repeats:
            raise ValueError(
                "a forecast needs a panel with one row for a region and period; use predict"
            )
        if spec.lags_in_formula:
            raise ValueError(
                f"a forecast cannot update {list_some(spec.lags_in_formula)}; enter the "
                "response's past through lags= instead of the formula"
            )
        regions = spec.regions
        panel = replace(panel, entities=regions)
        rows = None if exog is None else NewRows.read(sample, exog, regions)
        required = np.zeros(panel.n_entities, dtype=bool)
        required[panel.unit[spec.rows]] = True
        future = Future(
            sample, panel.n_ticks - 1, steps, steps, rows, required, units=regions
        )
        ahead = future.evaluate(spec.weights[0]._matrix)[1] @ slopes[lags:]
        if spec.latent:
            ahead += signal(np.arange(panel.n_entities))
        if lags:
            # One recursion fills the gaps of the sample and runs on beyond it.
            static = sample.exog @ slopes[lags:] + signal(self._new_cells(panel))
            static = np.vstack([panel.to_grid(static), ahead])
            path = np.vstack([panel.to_grid(sample.endog[:, 0]), ahead * np.nan])
            for t in range(lags, len(path)):
                predicted = static[t] + slopes[:lags][::-1] @ path[t - lags : t]
                path[t] = np.where(np.isnan(path[t]), predicted, path[t])
            ahead = path[-steps:]
        wanted = np.arange(len(regions)) < len(spec.keys.entities)
        if rows is not None:
            wanted[rows.unit] = True
        if (unknown := wanted & np.isnan(ahead).any(axis=0)).any():
            warn(
                MissingDataWarning,
                "a regressor or a starting value is missing, so the forecast is NaN for "
                f"{list_some(regions[unknown])}",
            )
        return pd.DataFrame(ahead[:, wanted], future.periods, regions[wanted])
