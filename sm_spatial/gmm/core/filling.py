"""Stand-ins for the holes of a series."""

import numpy as np

from sm_spatial.tools.typing import BoolArray, FloatArray


def holes_of(grid: FloatArray) -> BoolArray:
    """The (period, unit) cells where a series is missing, and other units have it."""
    absent = np.isnan(grid)
    return absent & ~absent.all(axis=1, keepdims=True)


def filled(grid: FloatArray, look_ahead: bool = True) -> FloatArray:
    """Carry each unit's last value along the mean change of the units that are seen.

    Before its entry a unit is carried back from its first value. An instrument must not
    ``look_ahead`` like that, and gets the period's mean. Empty periods stay empty.
    """
    if not holes_of(grid).any():
        return grid
    periods = np.flatnonzero(~np.isnan(grid).all(axis=1))
    values = grid[periods]
    seen = ~np.isnan(values)
    means = np.nanmean(values, axis=1)
    shared = (seen[1:] & seen[:-1]).sum(axis=1)
    changes = np.nansum(np.diff(values, axis=0), axis=1) / np.maximum(shared, 1)
    trend = np.r_[0, np.where(shared, changes, np.diff(means)).cumsum()][:, None]
    last = np.maximum.accumulate(np.where(seen, np.arange(len(values))[:, None], -1))
    source = np.where(last < 0, seen.argmax(axis=0), last)
    guesses = trend + np.take_along_axis(values - trend, source, axis=0)
    if not look_ahead:
        guesses = np.where(last < 0, means[:, None], guesses)
    result = grid.copy()
    result[periods] = np.where(seen, values, guesses)
    return result
