"""Join a user's new rows to the fitted ones, for predictions and forecasts."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sm_spatial.continuous.core import smoother
from sm_spatial.continuous.core.observations import Observations
from sm_spatial.continuous.core.system import System
from sm_spatial.continuous.refusals import rows_error
from sm_spatial.continuous.spec import Spec
from sm_spatial.inputs.source import Sample
from sm_spatial.tools.typing import FloatArray, IntArray


def standard_rows(spec: Spec, sample: Sample) -> Observations:
    """New rows on the fit's standardised scale, without responses."""
    panel = sample.panel
    inputs = spec.scaling.exog(np.column_stack([np.ones(len(panel)), sample.exog]))
    time = spec.standard_times(panel.periods)[panel.period]
    blank = np.full((len(panel), len(spec.form.variables)), np.nan)
    return Observations(panel.unit, time, blank, inputs)


def with_future(
    spec: Spec, data: Observations, given: Observations, sample: Sample
) -> Observations:
    """The fitted rows, followed by the later ones of ``sample``.

    ``data`` may fill a grid; ``given`` has only the rows that the user gave.
    """
    new = standard_rows(spec, sample)
    ends = data.time_at(data.answered, len(spec.units))
    future = new.time >= np.where(np.isnan(ends), 0, ends)[new.unit]
    past = np.flatnonzero(~future & (new.time >= spec.start_times[new.unit]))
    merged, added = data.insert(new.unit[past], new.time[past])
    changed = past[(np.abs(merged.exog[added] - new.exog[past]) > 1e-9).any(axis=1)]
    if changed.size:
        raise rows_error(
            sample.panel,
            changed,
            "exog changes the inputs of",
            "that is before the unit's last observation, and a forecast takes the past "
            "as it was",
        )
    unknown = np.isnan(new.exog).any(axis=1)
    if spec.design.uses_time:
        # The first rows are there to be lagged.
        future &= ~(unknown & (new.time <= ends[new.unit]))
    holes = np.flatnonzero(future & unknown)
    if holes.size:
        raise rows_error(sample.panel, holes, "an input is missing for", "fill it in")
    # A row that only fills the grid would put the unit's old inputs back. A complex
    # number holds each pair of unit and time.
    own = np.isin(data.unit + 1j * data.time, given.unit + 1j * given.time)
    data = data.take(own | data.is_first)
    return data.insert(new.unit[future], new.time[future], new.exog[future])[0]


def expected_rows(
    spec: Spec,
    system: System,
    new: Observations,
    fitted_unit: IntArray,
    fitted_rows: Callable[[], Observations],
) -> tuple[FloatArray, FloatArray]:
    """New rows' means without period effects, and when each row's unit began.

    ``fitted_unit`` is each new unit's place in the fit, or -1. ``fitted_rows`` is called
    only if a unit's earlier inputs are needed.
    """
    starts = np.where(fitted_unit < 0, np.nan, spec.start_times[fitted_unit])
    # Leading rows without inputs, such as those that a lag uses up, start nothing.
    known = np.flatnonzero(~np.isnan(new.exog).any(axis=1))
    first = np.full(len(fitted_unit), np.inf)
    np.minimum.at(first, new.unit[known], new.time[known])
    live = new.time >= np.fmax(first, starts)[new.unit]
    rows = new.take(live)
    begins = rows.time_at(rows.is_first, len(fitted_unit))
    values = np.full(new.endog.shape, np.nan)
    if live.any():
        history = _history(spec, fitted_unit, starts, begins, fitted_rows)
        merged, added = history.insert(rows.unit, rows.time, rows.exog)
        values[live] = smoother.expected(system, spec.scaling, merged)[added]
    return values, np.where(fitted_unit < 0, begins, starts)[new.unit]


def _history(
    spec: Spec,
    fitted_unit: IntArray,
    starts: FloatArray,
    begins: FloatArray,
    fitted_rows: Callable[[], Observations],
) -> Observations:
    """Fitted rows before each unit's first new one, under the new data's unit codes."""
    late = np.flatnonzero(begins > starts)
    _, k, p = spec.form.shape
    if not (late.size and spec.form.inputs):
        blank = np.full((len(late), p), np.nan)
        return Observations(late, starts[late], blank, np.ones((len(late), k)))
    data = fitted_rows()
    code = np.full(len(spec.units), -1)
    code[fitted_unit[late]] = late
    unit = code[data.unit]
    return replace(data, unit=unit).take((unit >= 0) & (data.time < begins[unit]))
