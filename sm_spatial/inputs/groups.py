"""Read ``time_effects``: False, True, or a column that puts the units into groups."""

from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.inputs.source import Source
from sm_spatial.linalg.groups import demean
from sm_spatial.tools.exceptions import units_error
from sm_spatial.tools.labels import plain_labels, sort_order
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import FloatArray, IntArray
from sm_spatial.tools.validation import list_some, show


@saveable("groups")
@dataclass(frozen=True, eq=False)
class Groups:
    """The groups, such as countries, that each have an effect in every period.

    Attributes
    ----------
    labels : Index
        The groups, sorted, under the name of their column.
    codes : ndarray
        For each of the panel's units, its place in ``labels``.
    """

    labels: pd.Index
    codes: IntArray

    @property
    def name(self) -> str:
        """The column's name."""
        return self.labels.name

    @property
    def sizes(self) -> IntArray:
        """The units in each group."""
        return np.bincount(self.codes, minlength=len(self.labels))

    def facts(self) -> dict[str, int]:
        """The entries of a summary's top table."""
        facts = {"No. groups": len(self.labels)}
        if alone := int((self.sizes == 1).sum()):
            facts["Groups of one unit"] = alone
        return facts


def read_time_effects(
    time_effects: Any, source: Source, panel: PanelIndex
) -> tuple[bool | str, Groups | None]:
    """The option as a model shows it, and the groups if it names a column."""
    if isinstance(time_effects, bool | np.bool_):
        return bool(time_effects), None
    column = None
    if not isinstance(time_effects, Number):
        column = source.key(time_effects, "time_effects", strict=True)
    if column is None:
        raise TypeError(
            "time_effects must be True or False, or name a column of groups; got "
            f"{time_effects!r}"
        )
    groups = _read_groups(column, panel)
    return groups.name, groups


def _read_groups(column: pd.Series, panel: PanelIndex) -> Groups:
    name = str(column.name)
    found, distinct = pd.factorize(column)
    found = found[panel.order]
    codes = np.empty(panel.n_entities, np.int64)
    codes[panel.unit] = found
    faults = {"is missing": found < 0, "changes": found != codes[panel.unit]}
    for fault, rows in faults.items():
        if rows.any():
            units = panel.entities[np.unique(panel.unit[rows])]
            raise units_error(
                f"the column of groups {show(name)} {fault} within {len(units)} unit(s): "
                f"{list_some(units)}; time_effects needs one group for each unit",
                units,
            )
    if len(distinct) == panel.n_entities > 1:
        raise ValueError(
            f"every group of {show(name)} has one unit, so time_effects would absorb all the data"
        )
    labels = plain_labels(distinct)
    ranking = sort_order(labels)
    return Groups(labels[ranking].rename(name), np.argsort(ranking)[codes])


def refuse_group_level_columns(
    columns: FloatArray, names: list[str], panel: PanelIndex, groups: Groups
) -> None:
    """Refuse a column that is constant within every group and period.

    ``columns`` has the panel's sorted rows, with NaN where a value is missing.
    """
    cell = groups.codes[panel.unit] * len(panel.periods) + panel.period
    for name, values in zip(names, columns.T, strict=True):
        seen = ~np.isnan(values)
        within = demean(values[seen], cell[seen])
        if np.abs(within).max(initial=0) <= 1e-12 * np.abs(values[seen]).max(initial=0):
            raise ValueError(
                f"{show(name)} is constant within every group of {show(groups.name)} and "
                "period, so time_effects absorbs it; remove it"
            )
