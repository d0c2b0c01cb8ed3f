"""Each unit's run of periods, which both models need, and the bootstrap test's Spec."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.base.spec import BaseSpec, shared_fields
from sm_spatial.cointegration.core import bootstrap, longrun
from sm_spatial.cointegration.core.series import TRENDS, UnitSeries, deterministic_terms
from sm_spatial.diagnostics.runs import unbroken_runs
from sm_spatial.inputs.history import warn_of_new_periods
from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.inputs.source import Sample, Source, refuse_response_on_right
from sm_spatial.tools.exceptions import SpecificationWarning, note, units_error, warn
from sm_spatial.tools.labels import match_ids, plain_labels
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import BoolArray, FloatArray, IntArray, Missing
from sm_spatial.tools.validation import (
    check_bool,
    check_choice,
    check_full_rank,
    check_int,
    check_names,
    list_some,
    show,
)

# A unit's place, its regressors with their names, and its response.
Regression = tuple[int, FloatArray, list[str], FloatArray]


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
        With time effects, periods by the response and the regressors.
    """

    trend: str
    time_effects: bool
    deterministic_names: list[str]
    uses: BoolArray
    lengths: IntArray
    first_ticks: IntArray
    period_means: FloatArray | None

    def by_unit(self, values: FloatArray) -> pd.DataFrame:
        """Label a copy of an array of units by parameters."""
        return pd.DataFrame(values, self.keys.entities, self.param_names, copy=True)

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
        if doubt := self.unidentified(common, purpose):
            warn(SpecificationWarning, doubt)
        # The mean of a share, or of a deviation from the mean, moves only by rounding.
        values = np.hstack([sample.endog, sample.exog])[self.rows]
        origin = np.nanmean(means, axis=0) * bool(self.deterministic_names)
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
        if not self.time_effects:
            return ""
        common = _means_by_period(sample, self, "time effects")[1]
        return self.unidentified(common, "time_effects")

    def on_rows(self, table: FloatArray, panel: PanelIndex, lag: int = 0) -> FloatArray:
        """For each row, the entry of a table by period; NaN outside the fitted periods."""
        ticks = _calendar_ticks(panel) - self.first_ticks.min() - lag
        known = (ticks >= 0) & (ticks < len(table))
        return np.where(known[:, None], table[np.where(known, ticks, 0)], np.nan)

    def refuse_strays(self) -> None:
        """Refuse units so far from the others that the calendar is mostly empty."""
        order = np.argsort(self.first_ticks)
        ends = np.maximum.accumulate((self.first_ticks + self.lengths)[order])
        apart = self.first_ticks[order][1:] - ends[:-1]
        if (far := apart > max(1000, 10 * self.lengths.max())).any():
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

    def check_regressions(self, regressions: Iterable[Regression]) -> None:
        """Refuse the units with collinear regressors or an exact fit."""
        faults: dict[int, str] = {}
        for unit, exog, names, endog in regressions:
            where = f"in unit {show(self.keys.entities[unit])}"
            where += " once period means are removed" * self.time_effects
            if fault := _rank_fault(exog, names, endog, where):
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
    time_effects: bool,
    exclude: Mapping[Any, Any] | None,
    missing: Missing,
) -> tuple[Sample, UnitSpec]:
    """Find each unit's run, and describe the regression in levels on it."""
    check_choice(trend, "trend", TRENDS)
    time_effects = check_bool(time_effects, "time_effects")
    panel = source.index(entity, time)
    sample = source.evaluate(panel, missing=missing, drop_intercept=True)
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
    deterministic = [source.intercept_name, "trend"][: TRENDS.index(trend)]
    uses = _regressors_in_use(exclude, sample)
    lacking = np.isnan(sample.exog) & uses[panel.unit]
    rows = ~(np.isnan(sample.endog[:, 0]) | lacking.any(axis=1))
    bounds = unbroken_runs(panel, rows, "it has no complete row")
    spec = UnitSpec(
        **shared_fields(sample, rows, deterministic + sample.design.exog_names),
        trend=trend,
        time_effects=time_effects,
        deterministic_names=deterministic,
        uses=uses,
        lengths=np.diff(bounds),
        first_ticks=_calendar_ticks(panel)[rows][bounds[:-1][np.diff(bounds) > 0]],
        period_means=None,
    )
    spec.require_periods(np.full(panel.n_entities, 3), "any regression")
    if not time_effects:
        return sample, spec
    means, common = _means_by_period(sample, spec, "time effects")
    if (spec.lengths < len(means)).any():
        warn(
            SpecificationWarning,
            "time effects in an unbalanced panel add a jump to every series when a "
            "unit enters or leaves; consider a common span of periods",
        )
    return sample, replace(spec, period_means=np.where(common, 0.0, means))


def _regressors_in_use(exclude: Mapping[Any, Any] | None, sample: Sample) -> BoolArray:
    entities = sample.panel.entities
    names = np.array(sample.design.exog_names, dtype=object)
    uses = np.ones((len(entities), len(names)), dtype=bool)
    if exclude is not None and not isinstance(exclude, Mapping):
        raise TypeError(
            f"exclude must map units to the terms that they leave out; got {exclude!r}"
        )
    if not exclude:
        return uses
    units = match_ids(plain_labels(exclude), entities, "exclude", "the data")
    for unit, terms in zip(units, exclude.values(), strict=True):
        uses[unit] &= ~columns_of(terms, "exclude", sample)
    if len(bare := entities[~uses.any(axis=1)]):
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


def _means_by_period(
    sample: Sample, spec: UnitSpec, what: str
) -> tuple[FloatArray, BoolArray]:
    """Each period's cross-section means, and which of the series all units share."""
    if sample.panel.n_entities < 2:
        raise ValueError(f"{what} need at least two units")
    spec.refuse_strays()
    rows = spec.rows
    ticks = _calendar_ticks(sample.panel)[rows]
    ticks = ticks - ticks.min()
    values = pd.DataFrame(np.hstack([sample.endog, sample.exog])[rows])
    periods = values.groupby(ticks)
    spread = (periods.max() - periods.min()).max()
    common = np.array(spread <= 1e-12 * values.abs().max())
    if common[0]:
        raise ValueError(
            f"{what} leave nothing of the response: it does not differ between "
            "units in any period"
        )
    return periods.mean().reindex(range(ticks.max() + 1)).to_numpy(), common


@saveable("cointegration.spec")
@dataclass(frozen=True, eq=False, kw_only=True)
class Spec(UnitSpec):
    """The runs, and the lags of the bootstrap test's ADF regressions."""

    max_lag: int
    autolag: str | None

    def series(self, sample: Sample) -> UnitSeries:
        """The runs as plain arrays."""
        return UnitSeries(
            self.adjusted(sample, self.rows),
            np.append(0, np.cumsum(self.lengths)),
            self.first_ticks - self.first_ticks.min(),
            self.uses,
            len(self.deterministic_names),
        )

    def bandwidths(self, bandwidth: int | None) -> IntArray:
        """Each unit's Bartlett bandwidth: the given one, or the default."""
        if bandwidth is None:
            return longrun.default_bandwidth(self.lengths)
        bandwidths = np.full(len(self.lengths), check_int(bandwidth, "bandwidth"))
        self.require_periods(bandwidths + 2, f"bandwidth={bandwidth}")
        return bandwidths

    def fixed_lag(self, fixed_lag: int | None) -> int | None:
        """The lag of the second test; None if the model chooses no lags."""
        if self.autolag is None or self.max_lag == 0:
            if fixed_lag is not None:
                raise ValueError(
                    "fixed_lag checks lags that were chosen from the data, but this "
                    f"model fixes them at {self.max_lag}"
                )
            return None
        if fixed_lag is None:
            return min(2, self.max_lag)
        needed = 2 * check_int(fixed_lag, "fixed_lag") + 3
        self.require_periods(
            np.full(len(self.lengths), needed), f"fixed_lag={fixed_lag}"
        )
        return int(fixed_lag)


def read_spec(
    source: Source, *, max_lag: int, autolag: str | None, **options: Any
) -> tuple[Sample, Spec]:
    """Check the test's arguments; ``options`` are those of :func:`read_units`."""
    max_lag = check_int(max_lag, "max_lag")
    check_choice(autolag, "autolag", bootstrap.LAG_RULES)
    sample, units = read_units(source, **options)
    spec = Spec(**vars(units), max_lag=max_lag, autolag=autolag)
    spec.refuse_strays()
    _check_units(spec, spec.series(sample))
    # The test itself is sound, so this is no warning.
    if doubt := spec.time_effects_doubt(sample):
        note(f"In the estimates, {doubt}.")
    return sample, spec


def _check_units(spec: Spec, series: UnitSeries) -> None:
    # Always with a constant: FM-OLS needs the regressors' differences to have full
    # rank, on the rows after the first.
    fixed = max(series.n_deterministic, 1)
    needed = np.maximum(2 * spec.max_lag + 3, spec.uses.sum(axis=1) + fixed + 3)
    spec.require_periods(needed, f"the test with max_lag={spec.max_lag}")
    spec.check_regressions(_regressions(spec, series, fixed))


def _regressions(spec: Spec, series: UnitSeries, fixed: int) -> Iterator[Regression]:
    names = np.array(spec.design.exog_names, dtype=object)
    for unit, uses in enumerate(spec.uses):
        values = series.unit(unit)[1:]
        terms = deterministic_terms(np.arange(len(values)), fixed)
        exog = np.hstack([terms, values[:, 1:][:, uses]])
        yield unit, exog, [""] * fixed + [*names[uses]], values[:, 0]


def read_block_length(block_length: int | None, scheme: str, n_periods: int) -> int:
    """The given length, or the scheme's default."""
    if block_length is None:
        return bootstrap.default_block_length(scheme, n_periods)
    if check_int(block_length, "block_length", 1) > n_periods - 2:
        raise ValueError(
            f"block_length must be at most {n_periods - 2} with {n_periods} periods, "
            f"or nothing is left to resample; got {block_length}"
        )
    return int(block_length)
