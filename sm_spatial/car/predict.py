"""Predictions and forecasts."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from sm_spatial.base.results import interval_frame
from sm_spatial.base.spec import require_data
from sm_spatial.car import counts
from sm_spatial.car.core.effects import code_cells
from sm_spatial.car.core.families import predictive_counts
from sm_spatial.car.core.fields import SCALED
from sm_spatial.car.effects import EffectResults, FitT
from sm_spatial.car.sampling import read_variances
from sm_spatial.car.spec import with_lags
from sm_spatial.inputs.frames import find_column
from sm_spatial.inputs.newdata import Future, NewRows, index_rows, read_frame
from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.inputs.source import Source
from sm_spatial.linalg.dummies import as_dense
from sm_spatial.tools.exceptions import MissingDataWarning, warn
from sm_spatial.tools.typing import FloatArray, IntArray
from sm_spatial.tools.validation import (
    check_alpha,
    check_choice,
    check_int,
    list_some,
    show,
)


class Rows(NamedTuple):
    """Sorted rows to predict: offsets over trials are ``sizes``, and ``label`` names them."""

    panel: PanelIndex
    design: Any
    cells: IntArray
    sizes: FloatArray
    label: Callable[[FloatArray], pd.Series]


def _require_column(frame: pd.DataFrame, role: str, name: Any) -> None:
    if name is None or find_column(frame, name) is None:
        column = "" if name is None else f", or give exog the column {show(name)}"
        raise ValueError(f"the new rows need their {role}: pass {role}={column}")


class PredictionResults(EffectResults[FitT]):
    """Results that place new rows among the fitted cells."""

    def _ticks(self, panel: PanelIndex) -> IntArray:
        """New rows' steps from the first period of the fitted data."""
        return self._sample.panel.ticks_of(panel)

    def _new_design(self, data: Any, keyed: bool) -> tuple[PanelIndex, FloatArray]:
        """The sorted rows of new data, and their lags and regressors."""
        spec = self._spec
        design = self._spec.design
        count = self._spec.lags
        frame = read_frame(data, design)
        keyed = keyed or spec.dummies is not None
        has_response = bool(count and design.responses[0].columns_among(frame.columns))
        new = self._evaluate_new(
            frame,
            spec.regions if keyed or count or design.uses_weights else None,
            spec.lag_matrix,
            response=has_response,
            allow_repeats=True,
        )
        lags = np.full((len(new.panel), count), np.nan)
        if has_response:
            lags = with_lags(new, count)[:, :count]
        has_data = self._fit.resid is not None
        if count and (has_data or not has_response):
            # Also where the new rows hold the response's column, but leave it missing.
            sample = self._sample
            ticks = self._ticks(new.panel)
            known = pd.MultiIndex.from_arrays([sample.panel.unit, sample.panel.tick])
            for lag, column in enumerate(lags.T, 1):
                wanted = pd.MultiIndex.from_arrays([new.panel.unit, ticks - lag])
                rows = known.get_indexer(wanted)
                fill = np.isnan(column) & (rows >= 0)
                column[fill] = sample.endog[rows[fill], 0]
        regressors = np.hstack([lags, new.exog])
        return new.panel, spec.with_dummies(new.panel, regressors, frame)

    def _cells_at(self, unit: IntArray, ticks: IntArray) -> IntArray:
        """The cells of regions at ticks of the calendar, as ``code_cells`` numbers them."""
        spec = self._spec
        if spec.latent or spec.car_type in SCALED:
            return unit
        used = spec.used_ticks(self._sample)
        period = ticks - used[0] if spec.ar1 else pd.Index(used).get_indexer(ticks)
        return code_cells(unit, period, len(spec.regions), len(used))

    def _new_cells(self, panel: PanelIndex) -> IntArray:
        spec = self._spec
        if spec.latent or spec.car_type in SCALED or spec.keys.calendar is None:
            return panel.unit
        if spec.keys.calendar.step == 0:
            # Unevenly spaced periods have no ticks, and are matched by their labels.
            used = self._sample.panel.periods[spec.used_periods(self._sample)]
            period = used.get_indexer(panel.periods)[panel.period]
            return code_cells(panel.unit, period, len(spec.regions), len(used))
        return self._cells_at(panel.unit, self._ticks(panel))

    def _new_sizes(self, data: Any, panel: PanelIndex, **given: Any) -> FloatArray:
        """New rows' offsets over their trials, from the arguments or the fitted columns."""
        spec = self._spec
        frame = read_frame(data, self._spec.design)
        given = counts.given_sizes(spec.family, **given)
        for role, name in spec.size_columns.items():
            if role not in given:
                _require_column(frame, role, name)
        return counts.read_sizes(
            Source(frame, [], []), panel, spec.size_columns | given
        )

    def _rows(self, exog: Any, keyed: bool, **sizes: Any) -> Rows:
        """New rows, or by default the fitted ones."""
        spec = self._spec
        if exog is None:
            given = [role for role, value in sizes.items() if value is not None]
            if given:
                raise ValueError(
                    f"{list_some(given)} belongs to new rows; pass exog too"
                )
            sample = self._sample
            cells = spec.row_cells(sample)
            design = spec.row_design(sample)
            return Rows(sample.panel, design, cells, spec.row_sizes(), self._label_rows)
        panel, design = self._new_design(exog, keyed)
        cells = self._new_cells(panel) if keyed else panel.unit
        sizes_of_rows = self._new_sizes(exog, panel, **sizes)
        return Rows(panel, design, cells, sizes_of_rows, panel.label_rows)

    def _noise(self, exog: Any, panel: PanelIndex, variance: Any) -> FloatArray | float:
        """The variance of Gaussian rows around their regression plus effect."""
        spec = self._spec
        if not spec.known_variance:
            return self.params[-1] if spec.latent else 0.0
        if exog is None:
            return self._problem.field_model.family.sampling_variances
        frame = read_frame(exog, spec.design)
        if variance is None:
            _require_column(frame, "variance", spec.variance_column)
            variance = spec.variance_column
        return read_variances(Source(frame, [], []), panel, variance)

    def _signal(self, cells: IntArray) -> FloatArray:
        """The predicted effects; an AR(1) carries them beyond the fitted periods."""
        if not self._spec.latent:
            # An effect for each row goes with the data.
            require_data(self._sample_if_kept)
        signal = self._fit.signal(cells)
        outside = cells < 0
        if self._spec.ar1 and outside.any():
            nothing = np.zeros((1, self._spec.n_slopes))
            signal[outside] = self._moments(nothing, cells[outside], False)[0]
        return signal

    def _expected(
        self, design: FloatArray, cells: IntArray, sizes: FloatArray
    ) -> FloatArray:
        """The conditional prediction of the response."""
        return self._response(design @ self._slopes + self._signal(cells), sizes)

    def predict(
        self,
        exog: Any = None,
        kind: Literal["conditional", "marginal"] = "conditional",
        *,
        exposure: Any = None,
        offset: Any = None,
        trials: Any = None,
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
            it is zero, or decays under ``ar1``. Counts are predicted at the effects' mode
            after ``fit``, which is a median for an unobserved region, and by their
            posterior mean after ``fit_bayes``.
        exposure, offset, trials : label or array_like, optional
            For the counts of new rows; by default the columns that the model was given.

        Returns
        -------
        Series
            Under the labels of the rows; NaN where a regressor or a lag is missing.

        Examples
        --------
        >>> import sm_spatial as sms
        >>> data, layers = sms.datasets.simulate_car(80, 1, eta=None, rng=0)
        >>> res = sms.CARRandomEffects.from_formula(
        ...     "y ~ x1 + x2", data[3:], layers, entity="unit"
        ... ).fit("reml")
        >>> res.predict(data[:3]).notna().tolist()  # three unobserved regions
        [True, True, True]
        """
        marginal = check_choice(kind, "kind", ("conditional", "marginal")) == "marginal"
        given = {"exposure": exposure, "offset": offset, "trials": trials}
        if not marginal and all(value is None for value in (exog, *given.values())):
            return self.fittedvalues
        _, design, cells, sizes, label = self._rows(exog, not marginal, **given)
        if marginal:
            return label(self._response(design @ self._slopes, sizes))
        return label(self._expected(design, cells, sizes))

    def prediction_frame(
        self,
        exog: Any = None,
        alpha: float = 0.05,
        *,
        exposure: Any = None,
        offset: Any = None,
        trials: Any = None,
        variance: Any = None,
    ) -> pd.DataFrame:
        """Conditional predictions of the response, with prediction intervals.

        Parameters
        ----------
        exog : DataFrame, optional
            As for :meth:`predict`.
        alpha : float
            The intervals cover ``1 - alpha``; for counts, at least that.
        exposure, offset, trials : label or array_like, optional
            For the counts of new rows; by default the columns that the model was given.
        variance : label or array_like, optional
            Likewise, the sampling variances of new direct estimates. For the interval of
            a region's true mean, see :meth:`risk`.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_err``, ``lower`` and ``upper``. The error includes the
            slopes, the effect and any noise. The limits of a count are whole numbers,
            for a linear predictor that is normal.
        """
        spec = self._spec
        alpha = check_alpha(alpha)
        if variance is not None and (exog is None or not spec.known_variance):
            raise ValueError(
                "variance belongs to new rows of a model that was given variance="
            )
        panel, design, cells, sizes, label = self._rows(
            exog, True, exposure=exposure, offset=offset, trials=trials
        )
        design = as_dense(design)
        linear, linear_variance = self._moments(design, cells, own=False)
        mean = label(self._expected(design, cells, sizes))
        if spec.gaussian:
            noise = self._noise(exog, panel, variance)
            std_err = label(np.sqrt(linear_variance + noise))
            return interval_frame(mean, std_err, alpha, mean.index)
        spread = predictive_counts(
            spec.distribution,
            sizes[1],
            linear + sizes[0],
            linear_variance,
            self.params[-1],
            alpha,
        )
        columns = [mean.to_numpy(), *(label(row).to_numpy() for row in spread)]
        names = ["estimate", "std_err", "lower", "upper"]
        return pd.DataFrame(np.transpose(columns), mean.index, names)

    def _future_design(self, future: Future) -> FloatArray:
        try:
            return future.evaluate(self._spec.lag_matrix)[1]
        except ValueError as error:
            for factor in self._spec.terms_of_time:
                if factor.levels is not None and show(factor.name) in str(error):
                    raise ValueError(
                        f"the period dummies {show(factor.name)} have no coefficient for a "
                        "future period, so there is no forecast; fit a trend in their place"
                    ) from None
            raise

    def _future_sizes(
        self, exog: Any, rows: NewRows | None, ticks: IntArray
    ) -> FloatArray:
        """Offsets over trials by period and region: those of ``exog``, or the last ones."""
        spec = self._spec
        panel = self._sample.panel
        assert spec.sizes is not None
        sizes = np.full((2, len(ticks), len(spec.regions)), np.nan)
        if rows is None:
            last = pd.DataFrame(spec.sizes.T).groupby(panel.unit).last()
            sizes[:, :, last.index] = last.to_numpy().T[:, None]
            return sizes
        if None in spec.size_columns.values():
            raise ValueError(
                f"a forecast reads {list_some(spec.size_columns)} from exog, so the model "
                "must be given a column's name for it, and not an array"
            )
        new = index_rows(read_frame(exog, spec.design), spec.keys, spec.regions)
        use = np.isin(rows.tick, ticks)
        sizes[:, rows.tick[use] - ticks[0], rows.unit[use]] = self._new_sizes(
            exog, new
        )[:, use]
        return sizes

    def _check_forecast(self) -> None:
        spec = self._spec
        panel = self._sample.panel
        if panel.calendar is None or panel.has_repeats:
            raise ValueError(
                "a forecast needs a panel with one row for a region and period; use predict"
            )
        if spec.dummies:
            raise ValueError(
                "time_effects has no coefficient for a future period, so there is no "
                "forecast; fit a trend in its place"
            )
        if spec.lags_in_formula:
            raise ValueError(
                f"a forecast cannot update {list_some(spec.lags_in_formula)}; enter the "
                f"response's past through {'lags=' if spec.gaussian else 'ar1=True'} "
                "instead of the formula"
            )

    def _with_own_lags(self, panel: PanelIndex, ahead: FloatArray) -> FloatArray:
        """Add to forecasts, by period and region, the part of the response's lags."""
        sample = self._sample
        lags = self._spec.lags
        slopes = self._slopes
        # One recursion fills the gaps of the sample and runs on beyond it.
        static = sample.exog @ slopes[lags:] + self._signal(self._new_cells(panel))
        static = np.vstack([panel.to_grid(static), ahead])
        path = np.vstack([panel.to_grid(sample.endog[:, 0]), ahead * np.nan])
        for t in range(lags, len(path)):
            predicted = static[t] + slopes[:lags][::-1] @ path[t - lags : t]
            path[t] = np.where(np.isnan(path[t]), predicted, path[t])
        return path[-len(ahead) :]

    def forecast(self, steps: int, exog: Any = None) -> pd.DataFrame:
        """Forecast the response, feeding each period into the lags of the next.

        Parameters
        ----------
        steps : int
            The periods after the last one of the data.
        exog : DataFrame, optional
            The regressors of those periods, with their region and period, and any
            exposure, offset or trials. By default they stay at their last values.

        Returns
        -------
        DataFrame
            Periods by regions, at ``params``, with any unobserved region that ``exog``
            has. A missing starting value is replaced by its prediction; a region with
            neither is NaN, with a warning.

        Examples
        --------
        >>> import sm_spatial as sms
        >>> data, layers = sms.datasets.simulate_car(40, 6, lag=0.5, eta=None, rng=0)
        >>> res = sms.CARRandomEffects.from_formula(
        ...     "y ~ x1 + x2", data, layers, entity="unit", time="time", lags=1
        ... ).fit("reml")
        >>> res.forecast(2).shape
        (2, 40)
        """
        steps = check_int(steps, "steps", 1)
        sample = self._sample
        spec = self._spec
        panel = sample.panel
        lags = spec.lags
        slopes = self._slopes
        self._check_forecast()
        regions = spec.regions
        panel = replace(panel, entities=regions)
        rows = None if exog is None else NewRows.read(sample, exog, regions)
        required = np.zeros(panel.n_entities, dtype=bool)
        required[panel.unit[spec.rows]] = True
        future = Future(
            sample, panel.n_ticks - 1, steps, steps, rows, required, units=regions
        )
        design = self._future_design(future)
        ticks = panel.n_ticks + np.arange(steps)
        units = np.tile(np.arange(len(regions)), steps)
        cells = self._cells_at(units, ticks.repeat(len(regions)))
        ahead: FloatArray
        if spec.gaussian:
            ahead = design @ slopes[lags:] + self._signal(cells).reshape(steps, -1)
        else:
            sizes = self._future_sizes(exog, rows, ticks).reshape(2, -1)
            ahead = self._expected(
                design.reshape(len(cells), len(slopes)), cells, sizes
            )
            ahead = ahead.reshape(steps, -1)
        if lags:
            ahead = self._with_own_lags(panel, ahead)
        wanted = np.arange(len(regions)) < len(spec.keys.entities)
        if rows is not None:
            wanted[rows.unit] = True
        unknown = wanted & np.isnan(ahead).any(axis=0)
        if unknown.any():
            warn(
                MissingDataWarning,
                "a regressor or a starting value is missing, so the forecast is NaN for "
                f"{list_some(regions[unknown])}",
            )
        return pd.DataFrame(ahead[:, wanted], future.periods, regions[wanted])
