"""Dummies for each period, or for each group of regions in each period."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sm_spatial.inputs.frames import find_column
from sm_spatial.inputs.groups import Groups, refuse_group_level_columns
from sm_spatial.inputs.history import warn_of_new_periods
from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.linalg.dummies import spanned_dummies
from sm_spatial.linalg.groups import demean
from sm_spatial.tools.exceptions import (
    MissingDataWarning,
    SpecificationWarning,
    units_error,
    warn,
)
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import BoolArray, FloatArray, IntArray
from sm_spatial.tools.validation import list_some, show

# In place of a column: the other columns span the dummy, or it has no row in use.
SPANNED = -1
UNKNOWN = -2


@saveable("car.time_effects")
@dataclass(frozen=True, eq=False)
class TimeEffects:
    """Which dummy belongs to each group and period. Without groups there is one.

    Attributes
    ----------
    periods : Index
    columns : ndarray
        Groups by periods: the dummy's place among the dummies, SPANNED or UNKNOWN.
    """

    periods: pd.Index
    columns: IntArray

    @classmethod
    def of(
        cls,
        panel: PanelIndex,
        groups: Groups | None,
        design: FloatArray,
        rows: BoolArray,
    ) -> "TimeEffects":
        """Those that ``rows`` determine, less any that the design and earlier ones span."""
        used, codes = np.unique(_pairs(panel, groups)[rows], return_inverse=True)
        kept = used[~spanned_dummies(design[rows], codes)]
        shape = len(groups.labels) if groups else 1, len(panel.periods)
        columns = np.full(shape, UNKNOWN)
        columns.flat[used] = SPANNED
        columns.flat[kept] = np.arange(len(kept))
        return cls(panel.periods, columns)

    @property
    def count(self) -> int:
        """The number of dummies."""
        return int(self.columns.max()) + 1

    def names(self, groups: Groups | None) -> list[str]:
        """Such as ``year[2001]``, or ``country[AT]:year[2001]``."""
        names = _pair_names(self.periods, groups)
        return [names[i] for i in np.flatnonzero(self.columns >= 0)]

    def columns_of(self, panel: PanelIndex, group: IntArray) -> IntArray:
        """The entry of ``columns`` for each row, which is in the ``group`` given."""
        period = self.periods.get_indexer(panel.periods)
        warn_of_new_periods(panel.periods[period < 0], "time_effects")
        period = period[panel.period]
        return np.where(period < 0, UNKNOWN, self.columns[group, period])

    def dummies(self, columns: IntArray) -> Any:
        """The sparse dummies of rows with these ``columns``."""
        rows = np.flatnonzero(columns >= 0)
        entries = np.ones(len(rows)), (rows, columns[rows])
        return sparse.csr_array(entries, (len(columns), self.count))


def row_groups(
    panel: PanelIndex, groups: Groups | None, frame: pd.DataFrame | None = None
) -> IntArray:
    """Each row's group. A region that the fitted data lack takes it from ``frame``."""
    group = np.zeros(len(panel), dtype=np.int64)
    if groups is None:
        return group
    fitted = panel.unit < len(groups.codes)
    group[fitted] = groups.codes[panel.unit[fitted]]
    group[~fitted] = -1
    column = None if frame is None else find_column(frame, groups.name)
    if column is not None:
        group[~fitted] = groups.labels.get_indexer(column.iloc[panel.order[~fitted]])
    if (group < 0).any():
        units = panel.entities[np.unique(panel.unit[group < 0])]
        raise units_error(
            f"the fitted data lack {list_some(units)}, so exog must give their group in a "
            f"column {show(groups.name)}, as one of {list_some(groups.labels)}",
            units,
        )
    return group


def _pairs(panel: PanelIndex, groups: Groups | None) -> IntArray:
    """Number each row's pair of group and period."""
    return row_groups(panel, groups) * len(panel.periods) + panel.period


def _pair_names(periods: pd.Index, groups: Groups | None) -> list[str]:
    time = "time" if periods.name is None else periods.name
    names = [f"{time}[{show(period)}]" for period in periods]
    if groups is None:
        return names
    return [
        f"{groups.name}[{label}]:{name}" for label in groups.labels for name in names
    ]


def rows_of_infinite_effects(
    panel: PanelIndex,
    groups: Groups | None,
    endog: FloatArray,
    trials: FloatArray | None,
    rows: BoolArray,
) -> BoolArray:
    """The rows of groups and periods with no event, or only successes. It warns of them."""
    pairs = _pairs(panel, groups)
    events = np.bincount(pairs[rows], endog[rows])
    infinite = events == 0
    if trials is not None:
        infinite |= events == np.bincount(pairs[rows], trials[rows])
    dropped = rows & np.isin(pairs, np.flatnonzero(infinite))
    if dropped.any():
        names = _pair_names(panel.periods, groups)
        listed = list_some([names[i] for i in np.unique(pairs[dropped])], 30)
        outcome = "no event" if trials is None else "no success, or only successes,"
        warn(
            MissingDataWarning,
            f"there is {outcome} in {listed}, so the time effect is infinite; those "
            f"{dropped.sum()} row(s) are left out, and their risks are NaN",
        )
    return dropped


def check_regressors(
    panel: PanelIndex,
    groups: Groups | None,
    design: FloatArray,
    names: list[str],
    rows: BoolArray,
) -> None:
    """Refuse a regressor that groups' effects absorb; warn of one that periods' do."""
    varies = np.ptp(design[rows], axis=0) > 0
    names = [names[i] for i in np.flatnonzero(varies)]
    columns = np.where(rows[:, None], design[:, varies], np.nan)
    if groups is not None:
        refuse_group_level_columns(columns, names, panel, groups)
        return
    within = np.abs(demean(columns[rows], panel.period[rows])).max(axis=0)
    absorbed = np.flatnonzero(within <= 1e-12 * np.abs(columns[rows]).max(axis=0))
    if absorbed.size:
        warn(
            SpecificationWarning,
            f"{list_some(names[i] for i in absorbed)} is the same for all regions of a "
            "period, so it only stands in for a time effect and its slope has no meaning; "
            "remove it",
        )
