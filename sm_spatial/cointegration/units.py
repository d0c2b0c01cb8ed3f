"""Each unit's run of periods and its period means, which both models need."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.base.spec import BaseSpec, shared_fields
from sm_spatial.cointegration.core.series import TRENDS
from sm_spatial.diagnostics.runs import unbroken_runs
from sm_spatial.inputs.groups import (
    Groups,
    read_time_effects,
    refuse_group_level_columns,
)
from sm_spatial.inputs.history import warn_of_new_periods
from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.inputs.source import Sample, Source, refuse_response_on_right
from sm_spatial.tools.exceptions import (
    MissingDataWarning,
    SpecificationWarning,
    units_error,
    warn,
)
from sm_spatial.tools.labels import match_ids, plain_labels
from sm_spatial.tools.typing import BoolArray, FloatArray, IntArray, Missing
from sm_spatial.tools.validation import (
    check_choice,
    check_full_rank,
    check_names,
    list_some,
    show,
)

# A unit's place, its regressors with their names, and its response.
Regression = tuple[int, FloatArray, list[str], FloatArray]
# With fewer residual degrees of freedom, a t ratio has no variance.
_LEAST_DEGREES = 3


def _rank_fault(
    exog: FloatArray, names: list[str], endog: FloatArray, where: str
) -> str:
    try:
        check_full_rank(np.column_stack([exog, endog]), [*names, ""])
    except ValueError:
        try:
            check_full_rank(exog, names, where)
        except ValueError as error:
            return str(error)
        return (
            f"the regression is an exact fit {where}: the response is constant or "
            "a combination of the regressors"
        )
    return ""


def columns_of(terms: Any, option: str, sample: Sample) -> BoolArray:
    """Which columns of the design the named terms or columns cover."""
    names = sample.design.exog_names
    known = {name: [name] for name in names}
    known |= {term.name: term.columns for term in sample.design.terms}
    chosen = {c for term in check_names(terms, option, known) for c in known[term]}
    return np.array([name in chosen for name in names])


def _calendar_ticks(panel: PanelIndex) -> IntArray:
    """Each row's period on a scale that fitted and new data share."""
    assert panel.calendar is not None
    return panel.calendar.ticks(panel.periods)[panel.period]


@dataclass(frozen=True, eq=False, kw_only=True)
class UnitSpec(BaseSpec):
    """What both models know of each unit's unbroken run of periods.

    Attributes
    ----------
    uses : ndarray of bool
        Units by regressors: False where a unit leaves one out.
    lengths, first_ticks : ndarray
        The length of each unit's run, and where it starts on the calendar.
    period_means : ndarray or None
        With time effects, periods by the response and the regressors; with groups, one
        such table for each.
    """

    trend: str
    time_effects: bool | str
    deterministic_names: list[str]
    uses: BoolArray
    lengths: IntArray
    first_ticks: IntArray
    period_means: FloatArray | None

    def by_unit(self, values: FloatArray) -> pd.DataFrame:
        """Label a copy of an array of units by parameters."""
        return pd.DataFrame(values, self.keys.entities, self.param_names, copy=True)

    def by_row(self, values: FloatArray, sample: Sample) -> pd.Series:
        """Label values on the ``rows`` by unit and period, without those that are NaN."""
        panel = sample.panel
        levels = [panel.entities, panel.periods]
        codes = [panel.unit[self.rows], panel.period[self.rows]]
        return pd.Series(
            values, pd.MultiIndex(levels, codes, names=self.keys.names)
        ).dropna()

    def adjusted(self, sample: Sample, rows: Any = slice(None)) -> FloatArray:
        """The response, if any, and the regressors: less period means, 0 if excluded."""
        values = np.hstack([sample.endog, sample.exog])[rows]
        if self.time_effects:
            values -= self.means_of(sample.panel, rows)[:, -values.shape[1] :]
        regressors = values[:, sample.endog.shape[1] :]
        regressors[~self.uses[sample.panel.unit[rows]]] = 0
        return values

    def means_of(self, panel: PanelIndex, rows: Any = slice(None)) -> FloatArray:
        """The period means that were removed, for each row."""
        if self.period_means is None:
            return np.zeros((len(panel.unit[rows]), 1 + self.uses.shape[1]))
        return self.on_rows(self.period_means, panel)[rows]

    def warn_of_new_periods(
        self, panel: PanelIndex, averages: FloatArray | None = None
    ) -> bool:
        """Warn if new rows need means or ``averages`` of periods outside the fit."""
        table = self.period_means if averages is None else averages
        if table is None:
            return False
        unknown = np.isnan(self.on_rows(table, panel)).all(axis=1)
        periods = panel.periods[np.unique(panel.period[unknown])]
        warn_of_new_periods(periods, "time_effects" if averages is None else "cce_lags")
        return bool(unknown.any())

    def averages(self, sample: Sample, purpose: str) -> tuple[FloatArray, list[str]]:
        """Each period's means of the series that differ between units, and their names."""
        if self.time_effects:
            raise ValueError(
                f"{purpose} cannot be combined with time_effects: the averages that it adds "
                "were already removed"
            )
        if len(self.lengths) < 3:
            # Each of two units is the other's mirror image about their average.
            raise ValueError(
                f"{purpose} needs at least three units to average over; got {len(self.lengths)}"
            )
        means, common = _means_by_period(sample, self, "cross-section averages")
        names = np.array(self.design.endog_names + self.design.exog_names)
        gaps = np.isnan(means[:, ~common]) & ~np.isnan(means[:, :1])
        if gaps.any():
            raise ValueError(
                f"{purpose} needs the average of {list_some(names[~common][gaps.any(axis=0)])} "
                "in every period, and in some no unit has it; shorten the sample"
            )
        doubt = self.unidentified(common, purpose)
        if doubt:
            warn(SpecificationWarning, doubt)
        # The mean of a share, or of a deviation from the mean, moves only by rounding.
        values = np.hstack([sample.endog, sample.exog])[self.rows]
        origin = np.nanmean(means, axis=0) if self.deterministic_names else 0.0
        moves = np.nanmax(np.abs(means - origin), axis=0)
        kept = ~common & (moves > 1e-12 * np.nanmax(np.abs(values), axis=0))
        return means[:, kept], [f"mean({name})" for name in names[kept]]

    def unidentified(self, common: BoolArray, option: str) -> str:
        """What to say if the response's average takes up a shared regressor's effect."""
        shared = common[1:] & (self.uses.sum(axis=0) > 1)
        if not shared.any():
            return ""
        return (
            f"all units share {list_some(np.array(self.design.exog_names)[shared])}, so "
            f"with {option} the response's average takes up its effect; its slopes only "
            "compare the units, and their mean or pooled value does not estimate that effect"
        )

    def time_effects_doubt(self, sample: Sample) -> str:
        """:meth:`unidentified`, for time effects."""
        if not self.time_effects or self.groups:
            return ""
        common = _means_by_period(sample, self, "time effects")[1]
        return self.unidentified(common, "time_effects")

    def on_rows(self, table: FloatArray, panel: PanelIndex, lag: int = 0) -> FloatArray:
        """For each row, its entry of a table by period, or by group and period; else NaN."""
        ticks = _calendar_ticks(panel) - self.first_ticks.min() - lag
        known = (ticks >= 0) & (ticks < table.shape[-2])
        ticks = np.where(known, ticks, 0)
        found = (
            table[self.groups.codes[panel.unit], ticks] if self.groups else table[ticks]
        )
        return np.where(known[:, None], found, np.nan)

    def refuse_strays(self) -> None:
        """Refuse units so far from the others that the calendar is mostly empty."""
        order = np.argsort(self.first_ticks)
        ends = np.maximum.accumulate((self.first_ticks + self.lengths)[order])
        apart = self.first_ticks[order][1:] - ends[:-1]
        far = apart > max(1000, 10 * self.lengths.max())
        if far.any():
            stretch = np.r_[0, far.cumsum()]
            units = self.keys.entities[order[stretch != np.bincount(stretch).argmax()]]
            raise units_error(
                f"the periods of unit {list_some(units)} lie {apart.max():,} steps from the "
                "others', and units are compared within periods; check the time column",
                units,
            )

    def ages(self, panel: PanelIndex) -> IntArray:
        """For each row, the periods since its unit's first fitted one."""
        return _calendar_ticks(panel) - self.first_ticks[panel.unit]

    def require_periods(self, needed: IntArray, purpose: str) -> None:
        """Refuse the units whose run is shorter than ``needed``."""
        self._refuse(
            {
                i: f"unit {show(self.keys.entities[i])} has too few periods: "
                f"{self.lengths[i]} complete, where {purpose} needs {needed[i]}"
                for i in np.flatnonzero(self.lengths < needed).tolist()
            },
            "are too short",
        )

    def warn_of_few_degrees(
        self, degrees: IntArray, regression: str, cure: str
    ) -> None:
        """Warn of the units whose regression has hardly any degrees of freedom left."""
        units = self.keys.entities[degrees < _LEAST_DEGREES]
        if len(units):
            warn(
                SpecificationWarning,
                f"{regression} leaves fewer than {_LEAST_DEGREES} degrees of freedom in "
                f"{len(units)} unit(s), {list_some(units)}, whose wild estimates can swamp "
                f"the others; {cure}, or leave those units out",
            )

    def check_regressions(
        self, regressions: Iterable[Regression], cures: Mapping[str, str] | None = None
    ) -> None:
        """Refuse the units with collinear regressors or an exact fit.

        ``cures`` says, by name, what to do about a regressor that cannot just be removed.
        """
        faults: dict[int, str] = {}
        for unit, exog, names, endog in regressions:
            where = f"in unit {show(self.keys.entities[unit])}"
            if self.time_effects:
                where += " once period means are removed"
            fault = _rank_fault(exog, names, endog, where)
            if not fault:
                continue
            for name, cure in (cures or {}).items():
                if fault.startswith(show(name)):
                    fault = fault.removesuffix("remove it") + cure
            faults.setdefault(unit, fault)
        self._refuse(faults, "cannot be fitted")

    def _refuse(self, faults: dict[int, str], verdict: str) -> None:
        """Raise the first unit's fault, if any, and count the units that have one."""
        if faults:
            units = self.keys.entities[sorted(faults)]
            raise units_error(
                f"{faults[min(faults)]}; {len(units)} unit(s) {verdict}: {list_some(units)}",
                units,
            )


def read_units(
    source: Source,
    *,
    entity: Any,
    time: Any,
    trend: str,
    time_effects: Any,
    exclude: Mapping[Any, Any] | None,
    missing: Missing,
) -> tuple[Sample, UnitSpec]:
    """Find each unit's run, and describe the regression in levels on it."""
    check_choice(trend, "trend", TRENDS)
    panel = source.index(entity, time)
    time_effects, groups = read_time_effects(time_effects, source, panel)
    excluded = _read_exclude(exclude, panel)
    if groups and groups.sizes.min() == 1:
        source, panel, groups = _without_lone_units(source, panel, groups)
    sample = source.evaluate(panel, missing=missing, drop_intercept=True)
    _check_relation(source, sample, trend)
    deterministic = [source.intercept_name, "trend"][: TRENDS.index(trend)]
    uses = _regressors_in_use(excluded, sample)
    lacking = np.isnan(sample.exog) & uses[panel.unit]
    rows = ~(np.isnan(sample.endog[:, 0]) | lacking.any(axis=1))
    bounds = unbroken_runs(panel, rows, "it has no complete row")
    # A unit without rows borrows a neighbour's start, until it is refused as too short.
    starts = np.minimum(bounds[:-1], bounds[-1] - 1)
    spec = UnitSpec(
        **shared_fields(sample, rows, deterministic + sample.design.exog_names),
        groups=groups,
        trend=trend,
        time_effects=time_effects,
        deterministic_names=deterministic,
        uses=uses,
        lengths=np.diff(bounds),
        first_ticks=_calendar_ticks(panel)[rows][starts] if rows.any() else starts,
        period_means=None,
    )
    # Otherwise each model names all its short units at once.
    if spec.lengths.max() < 3:
        spec.require_periods(np.full(panel.n_entities, 3), "any regression")
    if time_effects:
        spec = replace(spec, period_means=_time_effects(sample, spec))
    return sample, spec


def _without_lone_units(
    source: Source, panel: PanelIndex, groups: Groups
) -> tuple[Source, PanelIndex, Groups]:
    """Drop the groups of one unit, of which the group's means leave nothing."""
    shared = groups.sizes > 1
    kept = shared[groups.codes]
    warn(
        MissingDataWarning,
        f"{(~kept).sum()} group(s) of {show(groups.name)} have one unit, of which "
        f"time_effects leaves nothing; dropped unit {list_some(panel.entities[~kept])}",
    )
    unit = panel.unsort(panel.unit)
    rows = kept[unit]
    periods = panel.periods[panel.unsort(panel.period)[rows]]
    source = replace(source, frame=source.frame[rows])
    panel = PanelIndex.build(panel.entities[unit[rows]], periods, source.frame.index)
    codes = (np.cumsum(shared) - 1)[groups.codes[kept]]
    return source, panel, Groups(groups.labels[shared], codes)


def _check_relation(source: Source, sample: Sample, trend: str) -> None:
    if source.formula is None and trend == "n" and [] in source.terms:
        raise ValueError("exog has a constant, but trend='n' asks for none")
    if source.formula is not None and trend != "n" and [] not in source.terms:
        raise ValueError(
            f"the formula removes the intercept, but trend={trend!r} has one; pass "
            "trend='n' for a model without it"
        )
    refuse_response_on_right(
        sample, "give the long-run relation in levels, and the model adds the lags"
    )
    if not sample.design.exog_names:
        raise ValueError("a long-run relation needs at least one regressor")


def _read_exclude(
    exclude: Mapping[Any, Any] | None, panel: PanelIndex
) -> list[tuple[Any, Any]]:
    """Pairs of a unit's own label and the terms that it leaves out."""
    if exclude is not None and not isinstance(exclude, Mapping):
        raise TypeError(
            f"exclude must map units to the terms that they leave out; got {exclude!r}"
        )
    if not exclude:
        return []
    units = match_ids(plain_labels(exclude), panel.entities, "exclude", "the data")
    return list(zip(panel.entities[units], exclude.values(), strict=True))


def _regressors_in_use(excluded: list[tuple[Any, Any]], sample: Sample) -> BoolArray:
    entities = sample.panel.entities
    names = np.array(sample.design.exog_names, dtype=object)
    uses = np.ones((len(entities), len(names)), dtype=bool)
    for unit, terms in excluded:
        columns = columns_of(terms, "exclude", sample)
        if unit in entities:  # It may have been alone in its group.
            uses[entities.get_loc(unit)] &= ~columns
    bare = entities[~uses.any(axis=1)]
    if len(bare):
        raise units_error(
            f"exclude leaves no regressor in unit {list_some(bare)}; use subset to drop "
            f"the {len(bare)} unit(s)",
            bare,
        )
    if not uses.any(axis=0).all():
        raise ValueError(
            f"every unit excludes {list_some(names[~uses.any(axis=0)])}; remove it "
            "from the model"
        )
    return uses


def _time_effects(sample: Sample, spec: UnitSpec) -> FloatArray:
    """The means to subtract. Without groups, a regressor that all units share has none."""
    groups = spec.groups
    if groups:
        values = np.hstack([sample.endog, sample.exog])
        values[~spec.rows] = np.nan
        names = sample.design.endog_names + sample.design.exog_names
        refuse_group_level_columns(values, names, sample.panel, groups)
    means, common = _means_by_period(sample, spec, "time effects")
    codes = groups.codes if groups else np.zeros_like(spec.lengths)
    spans = np.unique(np.c_[codes, spec.first_ticks, spec.lengths], axis=0)
    if len(spans) > codes.max() + 1:
        warn(
            SpecificationWarning,
            f"time effects in an unbalanced {'group' if groups else 'panel'} add a jump to "
            "every series when a unit enters or leaves; consider a common span of periods",
        )
    return np.where(common, 0.0, means)


def _means_by_period(
    sample: Sample, spec: UnitSpec, what: str
) -> tuple[FloatArray, BoolArray]:
    """The means of each period, in each group if any; and which series all units share."""
    if sample.panel.n_entities < 2:
        raise ValueError(f"{what} need at least two units")
    spec.refuse_strays()
    rows = spec.rows
    cell = _calendar_ticks(sample.panel)[rows] - spec.first_ticks.min()
    shape = [cell.max() + 1]
    if spec.groups:
        cell += shape[0] * spec.groups.codes[sample.panel.unit[rows]]
        shape.insert(0, len(spec.groups.labels))
    values = pd.DataFrame(np.hstack([sample.endog, sample.exog])[rows])
    cells = values.groupby(cell)
    low, high = cells.min(), cells.max()
    common = np.array((high - low).max() <= 1e-12 * values.abs().max())
    if common[0]:
        raise ValueError(
            f"{what} leave nothing of the response: it does not differ between "
            "units in any period"
        )
    # A mean of equal values can differ from them by rounding, which would pass for data.
    means = cells.mean().where(high > low, high)
    return means.reindex(range(np.prod(shape))).to_numpy().reshape(*shape, -1), common
