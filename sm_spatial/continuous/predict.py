"""The part of the results that concerns single units."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.base.results import interval_frame
from sm_spatial.continuous.core import smoother
from sm_spatial.continuous.core.observations import Observations
from sm_spatial.continuous.core.system import discretize
from sm_spatial.continuous.effects import ResponseResults
from sm_spatial.continuous.newrows import expected_rows, standard_rows, with_future
from sm_spatial.continuous.periods import PeriodEffects
from sm_spatial.inputs.calendar import parse_times
from sm_spatial.inputs.source import Sample
from sm_spatial.tools.exceptions import (
    MissingDataWarning,
    SpecificationWarning,
    units_error,
    warn,
)
from sm_spatial.tools.labels import find_ids, match_ids, plain_labels
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.parallel import map_chunks
from sm_spatial.tools.typing import FloatArray, IntArray, Seed
from sm_spatial.tools.validation import (
    as_tuple,
    check_choice,
    check_int,
    list_some,
    show,
)

_NUMBERS_IN_CHUNK = 2**18
# How many times a plotted curve is computed at.
CURVE_POINTS = 161


class TrajectoryResults(ResponseResults):
    """Smoothed paths, predictions, forecasts and simulations."""

    @cached_property
    def _data(self) -> Observations:
        """The rows that the filter reads, less any period effects."""
        data = self._problem.data
        common = self._periods.at(data.unit, data.time) / self._spec.scaling.endog_scale
        return replace(data, endog=data.endog - common)

    @property
    def _periods(self) -> PeriodEffects:
        return PeriodEffects(self._spec, self._fit, lambda: self._problem)

    @property
    def time_effects(self) -> pd.DataFrame:
        """The mean of each wave and variable, with inputs at zero; NaN if it has no data.

        The states are deviations from these. With groups, the index is (group, wave).
        """
        return self._periods.frame()

    def _read_times(self, times: Any) -> tuple[pd.Index, FloatArray]:
        given = list(as_tuple(times))
        calendar = self._spec.calendar
        if not given:
            raise ValueError("times is empty")
        labels = parse_times(given, "times", fiscal=calendar.kind == "number")
        coded = calendar.decode(labels)
        if coded is not None:
            labels = coded
        # Dates and decimal years can fall inside a Period, and must not be rounded to it.
        if calendar.kind != "period" or isinstance(labels, pd.PeriodIndex):
            labels = calendar.read(given, "times")
        return labels, self._spec.standard_times(labels)

    def _read_units(self, units: Any) -> IntArray:
        known = self._spec.units
        if units is None:
            return np.arange(len(known))
        wanted = plain_labels(as_tuple(units))
        if wanted.empty:
            raise ValueError("units is empty")
        return match_ids(wanted, known, "units", "the model")

    def _smoothed(
        self, unit: IntArray, time: FloatArray, inputs: Observations | None = None
    ) -> FloatArray:
        """Standardised means and variances of all states; NaN before a unit's start."""
        spec = self._spec
        m = self._form.shape[0]
        require_memory(
            200.0 * m * (len(unit) + len(spec.units) * len(np.unique(time)))
            if spec.spectrum
            else 200.0 * m * len(unit),
            f"smoothing at {len(unit):,} points",
            "ask for fewer times or units",
        )
        started = time >= spec.start_times[unit]
        moments = np.full((2, len(unit), m), np.nan)
        if started.any():
            moments[:, started] = smoother.smooth(
                self._system,
                self._data,
                spec.spectrum,
                unit[started],
                time[started],
                inputs,
            )
        return moments

    def _states_in_data_units(self, moments: FloatArray) -> tuple[FloatArray, ...]:
        standardizer = self._spec.standardizer
        scale = standardizer.state_scale
        return standardizer.state_center + scale * moments[0], scale * np.sqrt(
            moments[1]
        )

    def _long_frame(
        self,
        moments: tuple[FloatArray, ...],
        unit: IntArray,
        times: pd.Index,
        names: pd.Index,
        alpha: float,
    ) -> pd.DataFrame:
        count = len(names)
        index = pd.MultiIndex.from_arrays(
            [
                self._spec.units[unit].repeat(count),
                times.rename(self._spec.keys.names[1] or "time").repeat(count),
                names[np.tile(np.arange(count), len(unit))],
            ]
        )
        estimate, std_err = (part[:, :count].ravel() for part in moments)
        return interval_frame(estimate, std_err, alpha, index)

    def smooth(
        self, times: Any = None, units: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Each unit's states at any times, given all the data of all units.

        With period effects, the states are deviations from ``time_effects``.

        Parameters
        ----------
        times : label or sequence, optional
            As in the time column: at, between or beyond the waves, where inputs keep their
            last values. By default, the times of each unit's own rows.
        units : label or sequence, optional
            By default all, unobserved regions included.
        alpha : float
            The intervals cover ``1 - alpha``, taking the parameters and any period effects
            as known.

        Returns
        -------
        DataFrame
            By unit, time and ``variable``: ``estimate``, ``std_err``, ``lower``, ``upper``.
            NaN before a unit's first row, and where its inputs are unknown.

        Examples
        --------
        >>> import sm_spatial as sms
        >>> data, w = sms.datasets.simulate_continuous_panel(100, rng=0)
        >>> res = sms.CTStateSpace.from_formula(
        ...     "y1 + y2 ~ u1", data, w, entity="unit", time="time", random_intercepts="y2"
        ... ).fit()
        >>> res.smooth([0.5, 1.5], units=0).shape
        (4, 4)
        """
        chosen = self._read_units(units)
        data = self._data
        if times is None:
            rows = np.isin(data.unit, chosen)
            unit = data.unit[rows]
            time = data.time[rows]
            periods = self._sample.panel.periods
            labels = periods[np.searchsorted(self._spec.standard_times(periods), time)]
        else:
            labels, time = self._read_times(times)
            if time.min() < 0:
                raise ValueError(
                    f"time {show(labels[time.argmin()])} is before the first wave, where "
                    "the process starts"
                )
            place, column = np.indices((len(chosen), len(time))).reshape(2, -1)
            unit = chosen[place]
            time = time[column]
            labels = labels[column]
        moments = self._states_in_data_units(self._smoothed(unit, time))
        names = pd.Index(self._form.states, name="variable")
        return self._long_frame(moments, unit, labels, names, alpha)

    def _unit_paths(
        self, unit: Any, state: str | None, until: Any, alpha: float
    ) -> tuple[Any, pd.DataFrame, pd.Series]:
        """A unit's id, its smoothed state with the means, and its data, by time."""
        form = self._form
        system = self._system
        scaling = self._spec.scaling
        chosen = self._read_units(unit)
        own = self._data.take(self._data.unit == chosen[0])
        if len(chosen) > 1 or not len(own):
            raise ValueError("name one unit to plot, which has rows in the sample")
        state = check_choice(state or form.states[0], "state", form.states)
        i = form.states.index(state)
        start, last = own.time[[0, -1]]
        end = (
            last + (last - start) / 3
            if until is None
            else self._read_times([until])[1][0]
        )
        if not end > start:
            raise ValueError("until must be after the unit's first row")
        times = np.union1d(
            np.linspace(start, end, CURVE_POINTS), own.time[own.time <= end]
        )
        units = np.full(len(times), chosen[0])
        moments = self._smoothed(units, times)
        estimate, std_err = (part[:, i] for part in self._states_in_data_units(moments))
        merged, added = own.insert(units, times)
        mean = smoother.mean_states(system, merged)[added, i]

        marker = form.markers[i]
        shown = own.take(own.time <= end)
        center = scaling.endog_center[marker]
        scale = scaling.endog_scale[marker]
        x, seen = (
            scaling.time_origin + scaling.time_scale * t for t in (times, shown.time)
        )
        frame = interval_frame(estimate, std_err, alpha, pd.Index(x))
        frame["mean"] = center + scale * mean
        if form.random:
            # The start that goes with the unit's predicted intercepts, carried forward.
            cov = system.initial_cov
            n = form.n
            shift = cov[:, n:] @ np.linalg.pinv(cov[n:, n:]) @ moments[0, 0, n:]
            own_mean = mean + (discretize(system, times - start)[0] @ shift)[:, i]
            frame["own_mean"] = center + scale * own_mean
        observed = pd.Series(center + scale * shown.endog[:, marker], seen, name=state)
        return self._spec.units[chosen[0]], frame, observed

    @cached_property
    def _start_moments(self) -> FloatArray:
        """The smoothed start of each unit, random intercepts included."""
        starts = self._spec.start_times
        return self._smoothed(np.arange(len(starts)), starts)

    def _random_frame(self, part: int) -> pd.DataFrame:
        form = self._form
        if not form.random:
            raise ValueError("the model has no random intercepts")
        values = self._states_in_data_units(self._start_moments)[part][:, form.n :]
        return pd.DataFrame(
            values, self._spec.units, [form.states[i] for i in form.random]
        )

    def random_intercepts(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each unit's predicted deviation from ``intercept``.

        Parameters
        ----------
        alpha : float
            The intervals cover ``1 - alpha``, taking the parameters and any period effects
            as known.

        Returns
        -------
        DataFrame
            By unit and ``variable``: ``estimate``, ``std_err``, ``lower`` and ``upper``.

        Examples
        --------
        >>> import sm_spatial as sms
        >>> data, w = sms.datasets.simulate_continuous_panel(100, rng=0)
        >>> res = sms.CTStateSpace.from_formula(
        ...     "y1 + y2 ~ u1", data, w, entity="unit", time="time", random_intercepts="y2"
        ... ).fit()
        >>> res.random_intercepts().shape
        (100, 4)
        """
        estimate = self._random_frame(0)
        std_err = self._random_frame(1)
        index = pd.MultiIndex.from_product(
            [estimate.index, estimate.columns.rename("variable")]
        )
        return interval_frame(np.ravel(estimate), np.ravel(std_err), alpha, index)

    def _new_sample(self, exog: Any, known_units: bool) -> Sample:
        spec = self._spec
        weights = spec.weights if spec.design.uses_weights else None
        return self._evaluate_new(
            exog,
            spec.units if known_units or weights is not None else None,
            None if weights is None else weights._matrix,
            keyed=True,
        )

    def _with_future(self, exog: Any) -> Observations:
        """The fitted rows, followed by those of ``exog``."""
        if not self._form.inputs:
            raise ValueError("the model has no inputs, so exog has no use")
        given = self._problem.given
        return with_future(self._spec, self._data, given, self._new_sample(exog, True))

    def _warn_of_ungrouped(self, unit: IntArray) -> None:
        """Units that only the weights have belong to no known group."""
        spec = self._spec
        unobserved = np.unique(unit[unit >= len(spec.keys.entities)])
        if spec.group_codes is not None and unobserved.size:
            warn(
                MissingDataWarning,
                f"the group of the unobserved {list_some(spec.units[unobserved])} is "
                "unknown, so their values are NaN; add their rows to the data, with their "
                "group and empty responses",
            )

    def forecast(
        self, times: Any, exog: Any = None, units: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The observed variables after the last wave, given all the data.

        Parameters
        ----------
        times : label or sequence
            As in the time column.
        exog : DataFrame, optional
            Rows of future inputs, with their units and times. Each holds from its time on;
            until then, and for other units, inputs keep their last values.
        units : label or sequence, optional
            By default all.
        alpha : float
            The intervals cover ``1 - alpha``. They include measurement error, and take the
            parameters as known. Period effects stay at their last values, measured at the
            first wave's mean inputs, so the intervals leave out later shocks that are
            common to all units.

        Returns
        -------
        DataFrame
            By unit, time and ``variable``: ``estimate``, ``std_err``, ``lower``, ``upper``.

        Examples
        --------
        >>> import sm_spatial as sms
        >>> data, w = sms.datasets.simulate_continuous_panel(100, rng=0)
        >>> res = sms.CTStateSpace.from_formula(
        ...     "y1 + y2 ~ u1", data, w, entity="unit", time="time", random_intercepts="y2"
        ... ).fit()
        >>> res.forecast([4, 6], units=0).shape
        (4, 4)
        """
        chosen = self._read_units(units)
        labels, time = self._read_times(times)
        data = self._data
        system = self._system
        if time.min() <= data.time[data.answered & np.isin(data.unit, chosen)].max(
            initial=0
        ):
            raise ValueError(
                f"time {show(labels[time.argmin()])} is not after the last wave; use smooth "
                "for times within the sample"
            )
        inputs = None if exog is None else self._with_future(exog)
        if exog is None and (self._spec.design.uses_time or self._spec.terms_of_time):
            warn(
                SpecificationWarning,
                "without exog, a lag, a difference or a trend among the inputs stays at its "
                "last computed value; pass the future rows to move it on",
            )
        place, column = np.indices((len(chosen), len(time))).reshape(2, -1)
        means, variances = self._smoothed(chosen[place], time[column], inputs)
        observed = data.unit[data.answered]
        lost = np.intersect1d(chosen[place][np.isnan(means[:, 0])], observed)
        if lost.size:
            raise units_error(
                f"an input is missing in the last rows of {list_some(self._spec.units[lost])} "
                f"({len(lost)} unit(s) in all), and a forecast needs it; give it in exog",
                self._spec.units[lost],
            )
        self._warn_of_ungrouped(chosen)
        # Each variable loads on one state, so no covariance enters.
        spread = np.sqrt(variances @ system.loadings.T**2 + system.error_var)
        moments = (
            self._spec.scaling.in_data_units(smoother.measure(system, means))
            + self._periods.at(chosen[place], time[column], hold=True),
            self._spec.scaling.endog_scale * spread,
        )
        names = pd.Index(self._form.variables, name="variable")
        return self._long_frame(moments, chosen[place], labels[column], names, alpha)

    def predict(self, exog: Any = None) -> pd.Series | pd.DataFrame | None:
        """The variables' means given the inputs alone; see also smooth and forecast.

        Parameters
        ----------
        exog : DataFrame, optional
            Rows with units, times and inputs; by default the fitted ones. A fitted unit
            keeps its start, and its fitted inputs until its first new row. Any other unit
            starts at its first row; with effects by group it is refused. Period effects are
            added. Between and after the waves the last one holds, with a warning.

        Returns
        -------
        Series or DataFrame
            Under the rows' labels. NaN before a unit's start and after a missing input.
        """
        if exog is None:
            return self.fittedvalues
        spec = self._spec
        sample = self._new_sample(exog, known_units=False)
        panel = sample.panel
        new = standard_rows(spec, sample)
        own = find_ids(panel.entities, spec.units)
        if spec.group_codes is not None and (own < 0).any():
            raise units_error(
                f"the fit has no group for {list_some(panel.entities[own < 0])}; with "
                "time_effects by group, predict takes only the fitted units",
                panel.entities[own < 0],
            )
        values, began = expected_rows(spec, self._system, new, own, lambda: self._data)
        live = ~np.isnan(values).all(axis=1)
        unit = own[new.unit[live]]
        values[live] += self._periods.at(unit, new.time[live], starts=began[live])
        self._warn_of_ungrouped(unit)
        # Rows that a lag uses up lie before the first wave, and call for no warning.
        has_inputs = ~np.isnan(new.exog).any(axis=1)
        unfitted = self._periods.are_unfitted(new.time) & (live | has_inputs)
        outside = np.unique(panel.period[unfitted])
        if outside.size:
            warn(
                SpecificationWarning,
                "time_effects has no effect for "
                f"{list_some(panel.periods[outside])}, outside the "
                "fitted waves, so the last earlier one stands in, or NaN if there is none; "
                "for later periods use forecast, which also uses each unit's own past",
            )
        if len(self._form.variables) == 1:
            return panel.label_rows(values[:, 0])
        return panel.label_rows(values, None, self._form.variables)

    def simulate(
        self,
        draws: int = 1,
        *,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = False,
    ) -> pd.DataFrame:
        """Draw new responses at the estimates, with the data's times, inputs and gaps.

        Parameters
        ----------
        draws : int
            How many data sets. Each has new starts and random intercepts, and the fitted
            period effects, if any.
        rng : int or Generator, optional
            The seed; the result does not depend on ``n_jobs``.
        n_jobs : int, optional
            Workers, as in joblib.
        progress : bool or None
            Show a bar.
            None waits three seconds, and needs a terminal or a notebook.

        Returns
        -------
        DataFrame
            Indexed by ``draw`` and the data's own row labels, so that
            ``data.assign(**simulated.loc[0])`` is a data set to refit.

        Examples
        --------
        >>> import sm_spatial as sms
        >>> data, w = sms.datasets.simulate_continuous_panel(100, rng=0)
        >>> res = sms.CTStateSpace.from_formula(
        ...     "y1 + y2 ~ u1", data, w, entity="unit", time="time", random_intercepts="y2"
        ... ).fit()
        >>> data.assign(**res.simulate(rng=0).loc[0]).shape
        (400, 6)
        """
        spec = self._spec
        draws = check_int(draws, "draws", 1)
        data = self._data
        system = self._system.copy()
        rows = np.flatnonzero(data.answered)
        require_memory(
            40.0 * draws * data.endog.size, f"simulating {draws:,} data sets"
        )
        if self._form.initial == "conditional":
            system.initial_cov[:] = 0
        chunks = map_chunks(
            smoother.draw_responses,
            draws,
            max(_NUMBERS_IN_CHUNK // data.endog.size, 1),
            (system, data, spec.spectrum),
            rng=rng,
            n_jobs=n_jobs,
            progress=progress,
            label="Simulating",
        )
        values = self._spec.scaling.in_data_units(np.concatenate(list(chunks))[:, rows])
        values += self._periods.at(data.unit[rows], data.time[rows])
        values[:, ~data.observed[rows]] = np.nan
        back = self._sample.panel.label_rows(np.arange(len(rows)), spec.rows)
        labels = back.index[np.tile(np.arange(len(rows)), draws)]
        levels = [labels.get_level_values(i) for i in range(labels.nlevels)]
        draw = pd.Index(np.repeat(np.arange(draws), len(rows)), name="draw")
        return pd.DataFrame(
            values[:, back.to_numpy()].reshape(len(draw), -1),
            pd.MultiIndex.from_arrays([draw, *levels]),
            self._form.variables,
        )
