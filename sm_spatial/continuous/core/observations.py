"""The data as plain rows, and their batches for the Kalman filter."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sm_spatial.continuous.core._kernel import Filter
from sm_spatial.tools.typing import AnyArray, BoolArray, FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Observations:
    """Rows sorted by unit, then time. A unit's process starts at its first row.

    Attributes
    ----------
    unit, time : ndarray
    endog : ndarray
        NaN where a cell is missing.
    exog : ndarray
        The constant, then the inputs, which hold until the unit's next row.
    """

    unit: IntArray
    time: FloatArray
    endog: FloatArray
    exog: FloatArray

    def __len__(self) -> int:
        return len(self.unit)

    def take(self, rows: AnyArray | slice) -> "Observations":
        """Some of the rows."""
        return Observations(
            self.unit[rows], self.time[rows], self.endog[rows], self.exog[rows]
        )

    @cached_property
    def is_first(self) -> BoolArray:
        """Which rows start a unit."""
        return np.diff(self.unit, prepend=-1) != 0

    @cached_property
    def first_row(self) -> IntArray:
        """For each row, its unit's first."""
        return np.maximum.accumulate(np.where(self.is_first, np.arange(len(self)), 0))

    @cached_property
    def wave(self) -> IntArray:
        """Each row's place within its unit."""
        return np.arange(len(self)) - self.first_row

    @cached_property
    def observed(self) -> BoolArray:
        """Which cells hold a value."""
        return ~np.isnan(self.endog)

    @cached_property
    def answered(self) -> BoolArray:
        """Which rows hold a response."""
        return np.asarray(self.observed.any(axis=1))

    @cached_property
    def drive(self) -> FloatArray:
        """The inputs behind each row: the previous row's, or its own at the start."""
        rows = np.arange(len(self))
        drive = self.exog[np.where(self.is_first, rows, rows - 1)]
        # An unknown input does no harm over an interval of zero.
        instant = ~self.is_first & (np.diff(self.time, prepend=np.nan) == 0)
        drive[instant] = np.nan_to_num(drive[instant])
        return drive

    @cached_property
    def steps(self) -> tuple[FloatArray, IntArray]:
        """The distinct intervals, and each row's: 0 for a start, else 1 + its place."""
        later = np.flatnonzero(~self.is_first)
        gaps = self.time[later] - self.time[later - 1]
        # Intervals that differ by the rounding of the times are one.
        keys = np.round(np.log(np.maximum(gaps, 1e-300)), 11)
        _, example, place = np.unique(keys, return_index=True, return_inverse=True)
        step_of = np.zeros(len(self), dtype=np.int64)
        step_of[later] = 1 + place
        return gaps[example], step_of

    def wave_means(
        self, values: FloatArray, groups: IntArray | None = None
    ) -> FloatArray:
        """For each row, the mean of the known ``values`` at its time; 0 if there are none.

        With ``groups``, a code for each unit, it is the mean within the row's group.
        """
        times, wave = np.unique(self.time, return_inverse=True)
        if groups is not None:
            wave = groups[self.unit] * len(times) + wave
        means = np.empty_like(values)
        for mean, column in zip(means.T, values.T, strict=True):
            counts = np.maximum(np.bincount(wave, ~np.isnan(column)), 1)
            mean[:] = (np.bincount(wave, np.nan_to_num(column)) / counts)[wave]
        return means

    def with_known_inputs(self) -> "Observations":
        """The rows with unknown inputs at zero, as the likelihood takes them."""
        return replace(self, exog=np.nan_to_num(self.exog))

    def time_at(self, rows: BoolArray, n_units: int) -> FloatArray:
        """For each unit, the latest time among ``rows``, or NaN."""
        times = np.full(n_units, np.nan)
        np.fmax.at(times, self.unit[rows], self.time[rows])
        return times

    def insert(
        self, unit: IntArray, time: FloatArray, exog: FloatArray | None = None
    ) -> tuple["Observations", IntArray]:
        """Add rows without responses, and say where they went.

        Without ``exog`` they keep the input before them. A row at a time that the unit
        already has follows that one, after an interval of zero.
        """
        old = len(self)
        units = np.r_[self.unit, unit]
        times = np.r_[self.time, time]
        order = np.lexsort((times, units))
        blank = np.full((len(unit), self.endog.shape[1]), np.nan)
        if exog is None:
            held = np.maximum.accumulate(np.where(order < old, order, 0))
            inputs = self.exog[held]
        else:
            inputs = np.vstack([self.exog, exog])[order]
        endog = np.vstack([self.endog, blank])[order]
        merged = Observations(units[order], times[order], endog, inputs)
        return merged, np.argsort(order)[old:]

    def on_grid(self, n_units: int) -> "Observations":
        """Give every unit a row at every time. Inputs are NaN before its own first."""
        times, column = np.unique(self.time, return_inverse=True)
        source = np.full((n_units, len(times)), -1)
        source[self.unit, column] = np.arange(len(self))
        held = np.maximum.accumulate(source, axis=1).ravel()
        endog = np.where(source.reshape(-1, 1) < 0, np.nan, self.endog[source.ravel()])
        exog = np.where(held[:, None] < 0, np.nan, self.exog[held])
        exog[:, 0] = 1
        unit = np.repeat(np.arange(n_units), len(times))
        return Observations(unit, np.tile(times, n_units), endog, exog)


def grid_spacing(intervals: FloatArray) -> float:
    """The longest step that divides every interval, or 0 if there is no plain one."""
    if not len(intervals):
        return 0.0
    for parts in range(1, 13):
        counts = intervals * parts / intervals.min()
        if np.abs(counts - np.round(counts)).max() < 0.01:
            return float(intervals.min() / parts)
    return 0.0


def _label_rows(table: AnyArray) -> IntArray:
    """Number the distinct rows of a table."""
    table = np.ascontiguousarray(table)
    if (table == table[0]).all():
        return np.zeros(len(table), dtype=np.int64)
    whole = table.view(np.dtype((np.void, table.itemsize * table.shape[1])))
    return np.unique(whole.ravel(), return_inverse=True)[1]


class Batches:
    """Units with the same intervals and missing cells, which share their covariances.

    Attributes
    ----------
    order : ndarray
        The rows by batch, wave and unit, as the filter reads them.
    waves, sizes : ndarray
        Each batch's numbers of waves and of units.
    """

    def __init__(self, data: Observations) -> None:
        self.intervals, step_of = data.steps
        starts = np.flatnonzero(data.is_first)
        lengths = np.diff(starts, append=len(data))
        label = np.arange(len(starts))
        kind = step_of * len(data) + _label_rows(data.observed)
        for length in np.unique(lengths):
            units = np.flatnonzero(lengths == length)
            table = kind[starts[units, None] + np.arange(length)]
            label[units] = length * len(starts) + _label_rows(table)
        _, example, batch, self.sizes = np.unique(
            label, return_index=True, return_inverse=True, return_counts=True
        )
        self.waves = lengths[example]
        self.order = np.lexsort((data.wave, np.repeat(batch, lengths)))
        self.units_in_wave = np.repeat(self.sizes, self.waves)
        leading = self.order[np.cumsum(self.units_in_wave) - self.units_in_wave]
        self._pattern = step_of[leading], data.observed[leading]

    def arrange(self, columns: FloatArray) -> tuple[Filter, FloatArray]:
        """A filter, and the data in its order."""
        kalman = Filter(self.waves, self.sizes, self.sizes, *self._pattern)
        return kalman, columns[self.order]

    def compress(self, columns: FloatArray, lost: int = 0) -> tuple[Filter, FloatArray]:
        """The same, with each large batch replaced by the triangle of its QR.

        The likelihood sees a batch only through its cross-products, which the triangle
        keeps, so the cost of an evaluation does not grow with the batch. ``lost``
        units of each batch are used up by means.
        """
        width = columns.shape[1]
        rows = np.minimum(self.sizes, self.waves * width)
        blocks = np.split(columns[self.order], np.cumsum(self.waves * self.sizes)[:-1])
        for g in np.flatnonzero(rows < self.sizes):
            wide = blocks[g].reshape(self.waves[g], -1, width).transpose(1, 0, 2)
            triangle = np.asarray(np.linalg.qr(wide.reshape(self.sizes[g], -1), "r"))
            by_wave = triangle.reshape(rows[g], -1, width).transpose(1, 0, 2)
            blocks[g] = by_wave.reshape(-1, width)
        kalman = Filter(self.waves, rows, self.sizes - lost, *self._pattern)
        return kalman, np.ascontiguousarray(np.concatenate(blocks))
