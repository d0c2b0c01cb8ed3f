"""The units' time series as plain arrays, and means over units.

The mean group estimator (Pesaran and Smith 1995) is the mean m of N units' estimates b_i.
Its covariance, sum_i (b_i - m)(b_i - m)' / (N (N - 1)), takes the units as independent.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sm_spatial.tools.typing import BoolArray, FloatArray, IntArray

TRENDS = ("n", "c", "ct")


@dataclass(frozen=True, eq=False)
class Batch:
    """Units of one length with the same regressors, stacked for batched algebra."""

    units: IntArray
    regressors: IntArray
    rows: IntArray
    y: FloatArray
    x: FloatArray


@dataclass(frozen=True, eq=False)
class UnitSeries:
    """One unbroken run of periods for each unit.

    Attributes
    ----------
    values : ndarray
        The runs end to end; the response, then the regressors.
    bounds : ndarray
        Unit i has the rows from ``bounds[i]`` up to ``bounds[i + 1]``.
    first : ndarray
        Each unit's first period, counted from the earliest.
    uses : ndarray
        Units by regressors: False where a unit leaves one out.
    n_deterministic : int
        0 for nothing, 1 for a constant, 2 for a constant and a trend.
    """

    values: FloatArray
    bounds: IntArray
    first: IntArray
    uses: BoolArray
    n_deterministic: int

    def __len__(self) -> int:
        return len(self.first)

    @cached_property
    def lengths(self) -> IntArray:
        """Each unit's number of periods."""
        return np.diff(self.bounds)

    @property
    def n_periods(self) -> int:
        """Length of the calendar that the runs cover."""
        return int((self.first + self.lengths).max())

    def unit(self, i: int) -> FloatArray:
        """The rows of one unit."""
        return self.values[self.bounds[i] : self.bounds[i + 1]]

    def used(self, i: int) -> FloatArray:
        """The rows of one unit, without the regressors that it leaves out."""
        return self.unit(i)[:, np.append(True, self.uses[i])]

    @cached_property
    def batches(self) -> list[Batch]:
        """The units, grouped by shape."""
        groups: dict[tuple[int, bytes], list[int]] = {}
        for i, length in enumerate(self.lengths.tolist()):
            groups.setdefault((length, self.uses[i].tobytes()), []).append(i)
        batches = []
        for (length, _), members in groups.items():
            units = np.array(members)
            kept = np.flatnonzero(self.uses[members[0]])
            rows = self.bounds[units, None] + np.arange(length)
            block = self.values[rows]
            batches.append(
                Batch(units, kept, rows, block[..., 0], block[..., 1 + kept])
            )
        return batches


def deterministic_terms(age: IntArray, count: int) -> FloatArray:
    """A constant and a trend, as many as asked; the trend is 1 where ``age`` is 0."""
    return np.vander(age + 1.0, count, increasing=True)


def mean_and_cov(estimates: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Column means over the units that have them, and their covariance from the spread.

    A column that does not vary, or that one unit alone has, gets NaN.
    """
    present = ~np.isnan(estimates)
    count = present.sum(axis=0)
    mean = np.where(present, estimates, 0).sum(axis=0) / count
    spread = np.where(present, estimates - mean, 0)
    spread /= np.sqrt(np.where(spread.any(axis=0), count * (count - 1.0), np.nan))
    return mean, spread.T @ spread
