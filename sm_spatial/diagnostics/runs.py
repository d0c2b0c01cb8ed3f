"""Each unit's run of consecutive periods, which time-series methods need."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sm_spatial.inputs.frames import as_frame
from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.inputs.source import Source
from sm_spatial.tools.exceptions import units_error
from sm_spatial.tools.typing import BoolArray, EvalEnv, FloatArray, IntArray
from sm_spatial.tools.validation import as_tuple, check_names, list_some, show


def unbroken_runs(panel: PanelIndex, rows: BoolArray, what: str) -> IntArray:
    """Where each unit's run starts among the chosen rows, and where the last one ends."""
    unit, tick = panel.unit[rows], panel.tick[rows]
    gaps = np.flatnonzero((np.diff(unit) == 0) & (np.diff(tick) > 1))
    if gaps.size:
        period = panel.labels_at(tick[gaps[:1]] + 1)[0]
        units = panel.entities[np.unique(unit[gaps])]
        others = f", and so have {len(units) - 1} other(s)" if len(units) > 1 else ""
        raise units_error(
            f"unit {show(panel.entities[unit[gaps[0]]])} has a gap: {what} in period "
            f"{show(period)}{others}; each unit needs one unbroken run of periods, so fill the "
            "gap or keep one side of it",
            units,
        )
    return np.searchsorted(unit, np.arange(panel.n_entities + 1))


def series_runs(
    panel: PanelIndex, series: dict[str, FloatArray], needed: int, purpose: str
) -> dict[str, IntArray]:
    """Each series' :func:`unbroken_runs`. One error names all the units that are short."""
    bounds = {
        name: unbroken_runs(panel, ~np.isnan(values), f"{show(name)} is missing")
        for name, values in series.items()
    }
    lengths = np.diff(list(bounds.values()))
    short = lengths < needed
    if short.any():
        variable, unit = np.argwhere(short)[0]
        units = panel.entities[short.any(axis=0)]
        raise units_error(
            f"{show(list(series)[variable])} in unit {show(panel.entities[unit])} has too "
            f"few periods: {lengths[variable, unit]}, where {purpose} needs {needed}; "
            f"{len(units)} unit(s) are too short: {list_some(units)}",
            units,
        )
    return bounds


def read_series(
    data: Any, variables: str | Sequence[str], entity: Any, time: Any, eval_env: EvalEnv
) -> tuple[PanelIndex, dict[str, FloatArray]]:
    """Named columns, or a formula's response and terms, on a panel's sorted rows."""
    frame = as_frame(data)
    if isinstance(variables, str) and "~" in variables and variables not in frame:
        sources = [Source.from_formula(variables, frame, None, eval_env, depth=3)]
    else:
        if not as_tuple(variables):
            raise ValueError("variables is empty; name at least one column")
        names = check_names(variables, "variables", frame.columns)
        sources = [Source(frame, [name], [[]]) for name in names]
    panel = sources[0].index(entity, time)
    series: dict[str, FloatArray] = {}
    for source in sources:
        sample = source.evaluate(panel, drop_intercept=True, several_responses=True)
        labels = sample.design.endog_names + sample.design.exog_names
        series |= zip(labels, np.hstack([sample.endog, sample.exog]).T, strict=True)
    return panel, series
