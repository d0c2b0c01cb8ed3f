"""The panel index: which unit and period each row belongs to."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.inputs.calendar import Calendar, parse_panel_times
from sm_spatial.tools.exceptions import (
    MissingDataWarning,
    SpecificationWarning,
    units_error,
    warn,
)
from sm_spatial.tools.labels import plain_labels, sort_order
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import AnyArray, BoolArray, FloatArray, IntArray
from sm_spatial.tools.validation import list_some, show


def _factorize(key: pd.Series | pd.Index, name: str) -> tuple[IntArray, Any]:
    codes, distinct = pd.factorize(key)
    if (codes < 0).any():
        raise ValueError(
            f"{name} is missing in {(codes < 0).sum()} row(s), first at position "
            f"{np.argmin(codes)}; every row needs its unit and period (if an id is the "
            "text NA, read the file with keep_default_na=False)"
        )
    return codes, distinct


@saveable("keys")
@dataclass(frozen=True, eq=False)
class Keys:
    """What places new rows: the fitted units, the names of both keys, and the calendar."""

    entities: pd.Index
    names: tuple[Any, Any]
    calendar: Calendar | None


@saveable("panel")
@dataclass(frozen=True, eq=False)
class PanelIndex:
    """Rows sorted by unit, then period. A cross-section has one period and no calendar.

    Attributes
    ----------
    entities, periods : Index
        The distinct labels that occur, sorted.
    unit, period : ndarray
        For each sorted row, its place in ``entities`` and ``periods``.
    order : ndarray
        For each sorted row, its position in the caller's data.
    row_labels : Index
        The caller's own index, in the caller's order.
    calendar : Calendar or None
        The spacing of the periods.
    consecutive : bool
        Whether ``periods`` names every tick, so that none is left out.
    """

    entities: pd.Index
    periods: pd.Index
    unit: IntArray
    period: IntArray
    order: IntArray
    row_labels: pd.Index
    calendar: Calendar | None
    consecutive: bool = False

    @classmethod
    def build(
        cls,
        entity: pd.Series | pd.Index,
        time: pd.Series | pd.Index | None,
        row_labels: pd.Index,
        *,
        allow_repeats: bool = False,
        calendar: Calendar | None = None,
    ) -> "PanelIndex":
        """Index rows by their keys; ``calendar`` keeps the spacing of fitted data."""
        codes, distinct = _factorize(entity, f"entity {show(entity.name)}")
        labels = plain_labels(distinct)
        ranking = sort_order(labels)
        unit = np.argsort(ranking)[codes]
        if time is None:
            periods, period, calendar = pd.Index([0]), np.zeros_like(unit), None
        else:
            name = f"time {show(time.name)}"
            codes, distinct = _factorize(time, name)
            parse = parse_panel_times if calendar is None else calendar.read
            merged, periods = pd.factorize(parse(distinct, name), sort=True)
            if periods.dtype.kind == "f":
                # 0.1 * 3 and 0.3 are one period.
                apart = (
                    np.diff(periods, prepend=-np.inf) > 1e-14 * np.abs(periods).max()
                )
                merged, periods = (np.cumsum(apart) - 1)[merged], periods[apart]
            periods, period = periods.rename(time.name), merged[codes]
            calendar = calendar or Calendar.infer(periods)
        order = np.argsort(unit * len(periods) + period, kind="stable")
        panel = cls(
            labels[ranking].rename(entity.name),
            periods,
            unit[order],
            period[order],
            order,
            row_labels.copy(deep=True),
            calendar,
        )
        if not allow_repeats:
            panel.refuse_repeats(
                "" if calendar else "; if the data are a panel, name its time column"
            )
        return panel

    def refuse_repeats(self, advice: str) -> None:
        """Refuse two rows for one unit and period; ``advice`` ends the message."""
        if self.has_repeats:
            row = int(np.argmax(self._repeats))
            units = self.entities[np.unique(self.unit[1:][self._repeats])]
            others = f" and for {len(units) - 1} other unit(s)" * (len(units) > 1)
            raise units_error(
                f"duplicate rows for {self.describe(row)}{others}{advice}", units
            )

    def __len__(self) -> int:
        return len(self.unit)

    @property
    def n_entities(self) -> int:
        """Number of units."""
        return len(self.entities)

    @property
    def keys(self) -> Keys:
        """The part of the index that outlives the rows."""
        names = self.entities.name, self.periods.name
        return Keys(self.entities, names, self.calendar)

    @cached_property
    def _repeats(self) -> BoolArray:
        return (np.diff(self.unit) == 0) & (np.diff(self.period) == 0)

    @property
    def has_repeats(self) -> bool:
        """Whether a unit has several rows in one period."""
        return bool(self._repeats.any())

    def _require_calendar(self) -> Calendar:
        if self.calendar is None:
            raise ValueError("lags need a panel; name the entity and time columns")
        return self.calendar

    @cached_property
    def _period_ticks(self) -> IntArray:
        return self._require_calendar().ticks(self.periods)

    @cached_property
    def _skipped(self) -> IntArray:
        """For each period, the steps before it that ``tick`` leaves out.

        A mistyped year opens a stretch of thousands of empty periods. It is cut to a
        length that no lag within the data can bridge.
        """
        gaps, count = np.diff(self._period_ticks), len(self.periods)
        if count < 3 or self.consecutive:
            return np.zeros(count, np.int64)
        usual = np.sort(gaps)[(count - 2) // 2]
        stray = gaps > max(50, 3 * count) * usual
        return np.r_[0, np.cumsum(np.where(stray, gaps - (count + 1) * usual, 0))]

    @cached_property
    def period_ticks(self) -> IntArray:
        """For each period, the calendar steps since the first; gaps count."""
        if self.consecutive:
            return np.arange(len(self.periods))
        return self._period_ticks - self._period_ticks[0] - self._skipped

    @cached_property
    def tick(self) -> IntArray:
        """For each row, its period's tick."""
        return self.period_ticks[self.period]

    def ticks_of(self, other: "PanelIndex") -> IntArray:
        """The tick, in this panel, of each row of another on the same calendar."""
        own, steps = self._period_ticks, other._period_ticks
        before = np.maximum(own.searchsorted(steps, "right") - 1, 0)
        ticks = self.period_ticks[before] + steps - own[before]
        following = np.append(self.period_ticks[1:], np.iinfo(np.int64).max)[before]
        return np.minimum(ticks, following - 1)[other.period]

    @property
    def n_ticks(self) -> int:
        """Length of the calendar from the first period to the last, gaps included."""
        return int(self.period_ticks[-1]) + 1

    def describe_spacing(self) -> str:
        """The spacing that was taken and the gaps that were found, for a message."""
        calendar = self._require_calendar()
        gaps = np.unique(np.diff(self._period_ticks)) * calendar.step
        found = ", ".join(f"{gap:.10g}" for gap in gaps[:8]) + ", ..." * (len(gaps) > 8)
        return f"a lag steps by {calendar.spacing}, and the periods are {found} apart"

    def warn_of_strays(self) -> None:
        """Warn of periods that lie far from all others, as mistyped ones do."""
        if self.calendar is None or self.calendar.step == 0 or not self._skipped.any():
            return
        stretch = np.unique(self._skipped, return_inverse=True)[1][self.period]
        stray = stretch != np.bincount(stretch).argmax()
        warn(
            SpecificationWarning,
            f"period {list_some(self.periods[np.unique(self.period[stray])], 3)}, in unit "
            f"{list_some(self.entities[np.unique(self.unit[stray])], 3)}, lies far from the "
            "other periods; check the time column for a mistyped value",
        )

    def warn_of_empty_periods(self) -> None:
        """Warn that lags reach into periods that no unit has."""
        after = (np.diff(self._period_ticks) > 1) & (np.diff(self._skipped) == 0)
        if after.any():
            warn(
                MissingDataWarning,
                f"no unit has the period before {list_some(self.periods[1:][after], 5)}, so "
                f"the rows that need it are lost: {self.describe_spacing()}. If that is not "
                "the spacing that you mean, number the periods yourself",
            )

    def labels_at(self, ticks: IntArray) -> pd.Index:
        """The period at each tick, inside the sample or beyond it."""
        before = np.maximum(self.period_ticks.searchsorted(ticks, "right") - 1, 0)
        wanted = self._period_ticks[before] + ticks - self.period_ticks[before]
        found = pd.Index(self._period_ticks).get_indexer(wanted)
        labels = self._require_calendar().labels(wanted)
        # Observed periods keep their own label, which may be rounded or a trading day.
        if (found >= 0).any():
            labels = labels.where(found < 0, self.periods[found])
        return labels.rename(self.periods.name)

    def describe(self, row: int) -> str:
        """Name a sorted row for a message."""
        unit = f"unit {show(self.entities[self.unit[row]])}"
        if self.calendar is None:
            return unit
        return f"{unit} in period {show(self.periods[self.period[row]])}"

    def lag_rows(self, steps: int = 1) -> IntArray:
        """For each row, the same unit's row ``steps`` periods earlier, or -1."""
        if self.has_repeats:
            row = int(np.argmax(self._repeats))
            raise ValueError(
                f"a lag is ambiguous: {self.describe(row)} has several rows"
            )
        tick = (self._period_ticks - self._period_ticks[0])[self.period]
        if steps > (last := int(tick.max())):
            return np.full(len(self), -1)
        keys = self.unit * (last + 1 + steps) + tick
        found = np.searchsorted(keys, keys - steps)
        return np.where(keys[found] == keys - steps, found, -1)

    def lag(self, values: FloatArray, steps: int = 1) -> FloatArray:
        """Lag sorted rows by the calendar; NaN where the earlier period is absent."""
        rows = self.lag_rows(steps)
        lagged = np.asarray(values, dtype=float)[rows]
        lagged[rows < 0] = np.nan
        return lagged

    def to_grid(self, values: FloatArray) -> FloatArray:
        """Spread sorted rows over (calendar, units, ...), with NaN for absent rows."""
        shape = (self.n_ticks, self.n_entities, *values.shape[1:])
        require_memory(
            8.0 * np.prod(shape, dtype=float),
            f"a calendar of {self.n_ticks:,} periods for {self.n_entities:,} units",
            "check the time column for stray values",
        )
        grid = np.full(shape, np.nan)
        grid[self.tick, self.unit] = values
        return grid

    def spatial_lag(self, values: FloatArray, matrix: Any) -> FloatArray:
        """Multiply each period's values by a matrix; NaN if a neighbour is missing."""
        if self.has_repeats:
            row = int(np.argmax(self._repeats))
            raise ValueError(f"W() is ambiguous: {self.describe(row)} has several rows")
        size = matrix.shape[0]
        grid = np.full((size, len(self.periods), *values.shape[1:]), np.nan)
        grid[self.unit, self.period] = values
        lagged = (matrix @ grid.reshape(size, -1)).reshape(grid.shape)
        return lagged[self.unit, self.period]

    def unsort(self, values: AnyArray) -> AnyArray:
        """Put values of all sorted rows back in the caller's order."""
        result = np.empty_like(values)
        result[self.order] = values
        return result

    def label_rows(
        self,
        values: AnyArray,
        rows: BoolArray | IntArray | None = None,
        names: Any = None,
    ) -> pd.Series | pd.DataFrame:
        """Give values of the sorted ``rows`` the caller's labels and the caller's order."""
        positions = self.order if rows is None else self.order[rows]
        back = np.argsort(positions, kind="stable")
        index = self.row_labels[positions[back]]
        if values.ndim == 1:
            return pd.Series(values[back], index=index, name=names)
        return pd.DataFrame(values[back], index=index, columns=names)

    def units_in_order_of_appearance(self) -> IntArray:
        """Places in ``entities``, in the order that the caller's rows first show them."""
        return pd.unique(self.unsort(self.unit))
