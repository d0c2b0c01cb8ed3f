"""New data: placing their rows, and computing the fitted design on them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.inputs.calendar import spell_like
from sm_spatial.inputs.design import Design
from sm_spatial.inputs.frames import as_frame, find_column, plain_column
from sm_spatial.inputs.history import JoinedRows
from sm_spatial.inputs.panel import Keys, PanelIndex
from sm_spatial.inputs.replay import check_replay
from sm_spatial.inputs.source import Sample, Source, replay
from sm_spatial.tools.exceptions import units_error
from sm_spatial.tools.labels import match_ids
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.typing import BoolArray, FloatArray, IntArray
from sm_spatial.tools.validation import list_some, show


def read_frame(data: Any, design: Design) -> pd.DataFrame:
    """Read new data; a model built from arrays also takes an array of regressors."""
    if design.formula is not None or not isinstance(data, np.ndarray | list):
        return as_frame(data, "exog")
    names = [factor.variable for factor in design.factors.values()]
    values = np.array(data, ndmin=1)
    values = (
        values.reshape(-1, 1)
        if len(names) == values.ndim == 1
        else np.atleast_2d(values)
    )
    ones = np.flatnonzero((values == 1).all(axis=0))
    if values.shape[1] == len(names) + 1 and ones.size:
        intercept = [i for i, term in enumerate(design.terms) if not term.factors]
        values = np.delete(values, (intercept or ones)[0], axis=1)
    if values.shape[1] != len(names):
        raise ValueError(
            f"exog must have the columns {list_some(names)}; got {values.shape[1]}"
        )
    return pd.DataFrame(values, columns=names)


def index_rows(
    frame: pd.DataFrame,
    keys: Keys,
    units: pd.Index | None = None,
    *,
    allow_repeats: bool = False,
) -> PanelIndex:
    """Index new rows by the fitted keys and calendar.

    With ``units``, rows are matched to those ids, and ``unit`` counts in their order.
    """
    entity, time = (
        n if find_column(frame, n) is not None else None for n in keys.names
    )
    panel = Source(frame, [], []).index(
        entity,
        time,
        "cross-section" if keys.calendar is None else "panel",
        allow_repeats=allow_repeats,
        allow_single_series=keys.names[0] is None and len(keys.entities) == 1,
        calendar=keys.calendar,
    )
    if units is None:
        return panel
    unit = match_ids(panel.entities, units, "the new data", "the model")[panel.unit]
    order = np.lexsort((panel.period, unit))
    return replace(
        panel,
        entities=units,
        unit=unit[order],
        period=panel.period[order],
        order=panel.order[order],
    )


def join_new(
    data: Any,
    design: Design,
    keys: Keys,
    fitted: Sample | None,
    units: pd.Index | None = None,
    *,
    keyed: bool = False,
    allow_repeats: bool = False,
    lags: bool = False,
    later: bool = False,
) -> JoinedRows:
    """Read new data, and add the ``fitted`` rows that hold their lags and neighbours.

    Without ``units``, operators or ``keyed``, the rows need no keys. ``lags`` says that
    the model takes lags of its own; for ``later`` see :meth:`JoinedRows.join`.
    """
    frame = read_frame(data, design)
    reaches = lags or design.uses_time or design.uses_weights
    if units is None and not (keyed or reaches):
        panel = PanelIndex.build(pd.RangeIndex(len(frame)), None, frame.index)
    else:
        panel = index_rows(frame, keys, units, allow_repeats=allow_repeats)
    return JoinedRows.join(fitted if reaches else None, frame, panel, later)


@dataclass(frozen=True)
class NewRows:
    """Rows sorted by unit and time, with each one's unit and tick in the fitted panel."""

    frame: pd.DataFrame
    unit: IntArray
    tick: IntArray

    @classmethod
    def read(
        cls, sample: Sample, data: Any, units: pd.Index | None = None
    ) -> "NewRows":
        """Match a frame to the model's calendar, and to its units or to ``units``."""
        frame, keys = read_frame(data, sample.design), sample.panel.keys
        new = index_rows(frame, keys, keys.entities if units is None else units)
        return cls(
            frame.iloc[new.order],
            new.unit,
            sample.panel.ticks_of(new),
        )

    def held(self, ticks: IntArray) -> "NewRows":
        """Each unit's last known value of each column, at every one of ``ticks``."""
        last = np.flatnonzero(np.diff(self.unit, append=-1))
        known = self.frame
        if known.isna().to_numpy().any():
            known = known.groupby(self.unit).ffill()
        rows = np.tile(last, len(ticks))
        return NewRows(known.iloc[rows], self.unit[rows], ticks.repeat(len(last)))


class Future:
    """The sample up to ``origin``, continued by given rows or by its last values.

    Formula columns are evaluated on the whole, so that lags reach back into the sample.

    Parameters
    ----------
    sample : Sample
    origin : int
        The last tick of the sample that is used.
    given : int
        How many further periods ``rows`` must supply.
    length : int
        How many further periods are wanted; those past ``given`` repeat the last.
    rows : NewRows or None
    active : ndarray of bool
        The units for which every regressor is required.
    response : bool
        Whether ``rows`` holds the response too.
    units : Index, optional
        The model's units followed by further ones, which only ``rows`` has.
    """

    def __init__(
        self,
        sample: Sample,
        origin: int,
        given: int,
        length: int,
        rows: NewRows | None,
        active: BoolArray,
        response: bool = False,
        units: pd.Index | None = None,
    ) -> None:
        n_units = len(active)
        panel = sample.panel if units is None else replace(sample.panel, entities=units)
        check_replay(sample)
        require_memory(
            16.0
            * (origin + length)
            * n_units
            * (sample.exog.shape[1] + sample.frame.shape[1] + 8),
            f"a path of {length:,} periods for {n_units:,} units",
        )
        self._design, self._origin, self._response = sample.design, origin, response
        self._required = active if rows is not None else np.zeros_like(active)
        self.periods = panel.labels_at(origin + 1 + np.arange(length))
        factors = [
            *sample.design.factors.values(),
            *sample.design.responses[: int(response)],
        ]
        needed = [
            c for c in sample.frame if any(c in f.columns_among([c]) for f in factors)
        ]

        past = panel.tick <= origin
        parts = [
            NewRows(sample.frame.loc[past, needed], panel.unit[past], panel.tick[past])
        ]
        if rows is not None:
            parts.append(self._given_rows(rows, needed, given, panel))
        end = origin + (0 if rows is None else given)
        parts.append(parts[-1].held(np.arange(end + 1, origin + length + 1)))

        parts = [part for part in parts if len(part.unit)]
        self._frame = pd.concat([part.frame for part in parts], ignore_index=True)
        unit, tick = (
            np.concatenate([getattr(p, key) for p in parts]) for key in ("unit", "tick")
        )
        order = np.lexsort((tick, unit))
        periods = panel.labels_at(np.arange(origin + length + 1))
        self._panel = replace(
            panel,
            periods=periods,
            unit=unit[order],
            period=tick[order],
            order=order,
            row_labels=self._frame.index,
            consecutive=True,
        )
        if periods.name in needed:
            self._frame[periods.name] = spell_like(periods, sample.frame[periods.name])[
                tick
            ]

    def _given_rows(
        self, rows: NewRows, needed: list[str], given: int, panel: PanelIndex
    ) -> NewRows:
        ahead = rows.tick - self._origin - 1
        use = (ahead >= 0) & (ahead < given)
        absent = np.tile(self._required, (given, 1))
        absent[ahead[use], rows.unit[use]] = False
        if absent.any():
            step = int(absent.any(axis=1).argmax())
            who = (
                ""
                if (absent[step] == self._required).all()
                else f"unit {list_some(panel.entities[absent[step]])} in "
            )
            raise units_error(
                f"the future data have no row for {who}period {show(self.periods[step])}",
                panel.entities[absent.any(axis=0)],
            )
        columns = {}
        for name in needed:
            column = find_column(rows.frame, name)
            if column is None:
                raise ValueError(f"the future data have no column {show(name)}")
            columns[name] = plain_column(column[use]).reset_index(drop=True)
        return NewRows(
            pd.DataFrame(columns, index=pd.RangeIndex(use.sum())),
            rows.unit[use],
            rows.tick[use],
        )

    def evaluate(
        self, matrix: Any, mend: Callable[[Sample], FloatArray] | None = None
    ) -> tuple[FloatArray, FloatArray]:
        """The responses, if given, and the regressors: each (periods, units, columns).

        ``mend`` gives the regressors of all periods anew, from past and future together.
        """
        sample = replay(
            self._design, self._frame, self._panel, matrix, response=self._response
        )
        endog, exog = (
            self._panel.to_grid(v)[self._origin + 1 :]
            for v in (sample.endog, sample.exog)
        )
        if mend is not None:
            exog = mend(sample)[self._origin + 1 :]
        if np.isnan(exog[:, self._required]).any():
            # A raw column names the cause better than a lag or a neighbour that it spoils.
            holes = {
                name: column.isna().to_numpy(float)
                for name, column in sample.frame.items()
            }
            holes |= dict(
                zip(self._design.exog_names, np.isnan(sample.exog).T, strict=True)
            )
            for name, hole in holes.items():
                grid = self._panel.to_grid(hole)[self._origin + 1 :] == 1
                for step, unit in np.argwhere(grid & self._required)[:1]:
                    raise units_error(
                        f"the future value of {show(name)} is missing for unit "
                        f"{show(self._panel.entities[unit])} in period {show(self.periods[step])}",
                        self._panel.entities[(grid & self._required).any(axis=0)],
                    )
        return endog, exog
