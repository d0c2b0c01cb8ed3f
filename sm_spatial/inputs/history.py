"""New rows among the fitted ones, which supply their lags and their neighbours."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.inputs.calendar import spell_like
from sm_spatial.inputs.design import Design
from sm_spatial.inputs.frames import find_column, plain_column
from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.inputs.source import Sample, replay
from sm_spatial.tools.exceptions import MissingDataWarning, warn
from sm_spatial.tools.typing import BoolArray, FloatArray, IntArray
from sm_spatial.tools.validation import list_some


@dataclass(frozen=True)
class JoinedRows:
    """New rows, followed by the fitted rows of the units and periods that they lack.

    Attributes
    ----------
    frame, panel
        All these rows, and their index.
    new : PanelIndex
        The index of the new rows alone.
    fitted_periods : Index
        The periods that the fitted data could supply.
    """

    frame: pd.DataFrame
    panel: PanelIndex
    new: PanelIndex
    fitted_periods: pd.Index

    @classmethod
    def join(
        cls,
        sample: Sample | None,
        frame: pd.DataFrame,
        new: PanelIndex,
        later: bool = False,
    ) -> "JoinedRows":
        """Add the rows of ``sample`` up to the last new period, or with ``later`` all."""
        if sample is None:
            return cls(frame, new, new, new.periods[:0])
        old = sample.panel
        alone = cls(frame, new, new, old.periods)
        if old.has_repeats or (old.calendar is not None and old.calendar.step == 0):
            return alone
        if old.calendar is None:
            old_tick, new_tick = old.period, new.period
        else:
            old_tick, new_tick = old.tick, old.ticks_of(new)
        # Periods within a long gap of the fitted calendar share a tick, and have no lags.
        if len(np.unique(new_tick)) < len(new.periods):
            return alone

        old_unit = new.entities.get_indexer(old.entities)[old.unit]
        old_cell = old_tick * new.n_entities + old_unit
        new_cell = new_tick * new.n_entities + new.unit
        usable = (old_unit >= 0) & (later | (old_tick <= new_tick.max()))
        added = usable & ~np.isin(old_cell, new_cell)
        twins = pd.Series(np.flatnonzero(usable), old_cell[usable])
        twin = new.unsort(twins.reindex(new_cell, fill_value=-1).to_numpy())
        columns = _raw_columns(sample, frame, twin)
        if not added.any():
            return replace(alone, frame=frame.assign(**_lacking(frame, columns)))

        whole = pd.concat([columns, sample.frame.loc[added, list(columns)]])
        whole.index = pd.RangeIndex(len(whole))
        unit = np.r_[new.unsort(new.unit), old_unit[added]]
        tick = np.r_[new.unsort(new_tick), old_tick[added]]
        period = tick - tick.min()
        periods = old.periods
        if old.calendar is not None:
            periods = old.labels_at(np.arange(tick.min(), tick.max() + 1))
        if periods.name in whole:
            spelled = spell_like(periods, sample.frame[periods.name])
            whole[periods.name] = spelled[period]
        order = np.lexsort((tick, unit))
        panel = replace(
            new,
            periods=periods,
            unit=unit[order],
            period=period[order],
            order=order,
            row_labels=whole.index,
            consecutive=True,
        )
        return cls(whole, panel, new, old.periods)

    @property
    def is_new(self) -> BoolArray:
        """Which of the sorted rows are new. They are in the order of ``new``."""
        return self.panel.order < len(self.new)

    def evaluate(self, design: Design, matrix: Any, response: bool = False) -> Sample:
        """The design on all the rows."""
        return replay(
            design, self.frame, self.panel, matrix, response=response, asked=self.is_new
        )

    def new_part(self, whole: Sample) -> Sample:
        """The new rows of what :meth:`evaluate` gave."""
        rows = self.is_new
        return replace(
            whole,
            panel=self.new,
            endog=whole.endog[rows],
            exog=whole.exog[rows],
            variables={name: v[rows] for name, v in whole.variables.items()},
            frame=whole.frame[rows].reset_index(drop=True),
        )

    def warn_of_blanks(self, values: FloatArray, matrix: Any = None) -> None:
        """Say why ``values`` of the new rows are NaN: absent neighbours, or nothing at all.

        The fitted data's own holes, and a first period without lags, are no news.
        """
        blank = np.asarray(np.isnan(values).reshape(len(values), -1).any(axis=1))
        if matrix is not None and len(absent := self._absent_neighbours(blank, matrix)):
            warn(
                MissingDataWarning,
                f"the new rows lack their neighbours {list_some(absent)}, so their spatial "
                "lags are NaN; pass those units' rows too",
            )
        elif blank.all():
            warn(
                MissingDataWarning,
                "every new row lacks a regressor, a lag or a neighbour's value, so all "
                "its predictions are NaN; pass those values, and the earlier periods' rows",
            )

    def _absent_neighbours(self, blank: BoolArray, matrix: Any) -> pd.Index:
        panel, new_rows = self.panel, np.flatnonzero(self.is_new)
        outside = ~panel.periods.isin(self.fitted_periods)
        rows = new_rows[blank & outside[panel.period[new_rows]]]
        if not len(rows):
            return panel.entities[:0]
        present = np.zeros((panel.n_entities, len(panel.periods)), bool)
        present[panel.unit, panel.period] = True
        wanting = np.zeros(present.shape)
        wanting[panel.unit[rows], panel.period[rows]] = 1
        needed = abs(matrix).T @ wanting > 0
        return panel.entities[(needed & ~present).any(axis=1)]


def _raw_columns(sample: Sample, frame: pd.DataFrame, twin: IntArray) -> pd.DataFrame:
    """The formula's columns on the new rows, whose fitted rows are ``twin``, or -1.

    Rows to be predicted need not hold a panel's response, even if its lag is a term.
    """
    response = set()
    if sample.panel.calendar is not None:
        response = {
            name
            for f in sample.design.responses
            for name in f.columns_among(sample.frame)
        }
    columns = {}
    for name in sample.frame:
        if (column := find_column(frame, name)) is not None:
            columns[name] = plain_column(column).reset_index(drop=True)
        elif name in response:
            columns[name] = sample.frame[name].reindex(twin).reset_index(drop=True)
    return pd.DataFrame(columns, pd.RangeIndex(len(frame)))


def _lacking(frame: pd.DataFrame, columns: pd.DataFrame) -> dict[str, Any]:
    return {k: v.array for k, v in columns.items() if find_column(frame, k) is None}


def warn_of_new_periods(periods: pd.Index, option: str, advice: str = "") -> None:
    """Warn of new rows in periods for which the fit has no effect."""
    if len(periods):
        warn(
            MissingDataWarning,
            f"under {option} the fit has no effect for period {list_some(periods, 5)}, so "
            f"the predictions there are NaN{advice}",
        )
