"""Each unit's run of consecutive periods, which time-series methods need."""

import numpy as np

from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.tools.exceptions import units_error
from sm_spatial.tools.typing import BoolArray, IntArray
from sm_spatial.tools.validation import show


def unbroken_runs(panel: PanelIndex, rows: BoolArray, what: str) -> IntArray:
    """Where each unit's run starts among the chosen rows, and where the last one ends."""
    unit, tick = panel.unit[rows], panel.tick[rows]
    gaps = np.flatnonzero((np.diff(unit) == 0) & (np.diff(tick) > 1))
    if gaps.size:
        period = panel.labels_at(tick[gaps[:1]] + 1)[0]
        units = panel.entities[np.unique(unit[gaps])]
        others = f", and so have {len(units) - 1} other(s)" * (len(units) > 1)
        raise units_error(
            f"unit {show(panel.entities[unit[gaps[0]]])} has a gap: {what} in period "
            f"{show(period)}{others}; each unit needs one unbroken run of periods, so fill the "
            "gap or keep one side of it",
            units,
        )
    return np.searchsorted(unit, np.arange(panel.n_entities + 1))
