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
from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.inputs.source import Sample, Source, refuse_response_on_right
from sm_spatial.tools.exceptions import SpecificationWarning, units_error, warn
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
        ticks = _calendar_ticks(panel)[rows] - self.first_ticks.min()
        known = (ticks >= 0) & (ticks < len(self.period_means))
        means = self.period_means[np.where(known, ticks, 0)]
        means[~known] = np.nan
        return means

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
    means = _means_by_period(sample, rows)
    if (spec.lengths < len(means)).any():
        warn(
            SpecificationWarning,
            "time effects in an unbalanced panel add a jump to every series when a "
            "unit enters or leaves; consider a common span of periods",
        )
    return sample, replace(spec, period_means=means)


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


def _means_by_period(sample: Sample, rows: BoolArray) -> FloatArray:
    """Each period's cross-section means; zero for a regressor that units share."""
    if sample.panel.n_entities < 2:
        raise ValueError("time effects need at least two units")
    ticks = _calendar_ticks(sample.panel)[rows]
    ticks = ticks - ticks.min()
    values = pd.DataFrame(np.hstack([sample.endog, sample.exog])[rows])
    periods = values.groupby(ticks)
    spread = (periods.max() - periods.min()).max()
    common = np.array(spread <= 1e-12 * values.abs().max())
    if common[0]:
        raise ValueError(
            "time effects leave nothing of the response: it does not differ between "
            "units in any period"
        )
    means = periods.mean().reindex(range(ticks.max() + 1))
    return np.where(common, 0.0, means)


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
        if check_int(fixed_lag, "fixed_lag") > self.max_lag:
            raise ValueError(
                f"fixed_lag must be at most max_lag={self.max_lag}; got {fixed_lag}"
            )
        return int(fixed_lag)

    def check_dols(self, series: UnitSeries, leads: int, lags: int) -> None:
        """Refuse leads and lags that some unit cannot carry."""
        lost = leads + lags + 1
        fixed = series.n_deterministic
        needed = lost + fixed + (lost + 1) * self.uses.sum(axis=1) + 1
        self.require_periods(needed, f"DOLS with leads={leads} and lags={lags}")
        self.check_regressions(self._dols_regressions(series, leads, lags))

    def _dols_regressions(
        self, series: UnitSeries, leads: int, lags: int
    ) -> Iterator[Regression]:
        lost, fixed = leads + lags + 1, series.n_deterministic
        for batch in series.batches:
            levels = [self.design.exog_names[j] for j in batch.regressors]
            names = (
                self.deterministic_names + levels + [f"D.{x}" for x in levels] * lost
            )
            design, rows = longrun.dols_design(batch.x, fixed, leads, lags)
            for unit, exog, y in zip(batch.units, design, batch.y, strict=True):
                yield unit, exog, names, y[rows]


def read_spec(
    source: Source, *, max_lag: int, autolag: str | None, **options: Any
) -> tuple[Sample, Spec]:
    """Check the test's arguments; ``options`` are those of :func:`read_units`."""
    max_lag = check_int(max_lag, "max_lag")
    check_choice(autolag, "autolag", bootstrap.LAG_RULES)
    sample, units = read_units(source, **options)
    spec = Spec(**vars(units), max_lag=max_lag, autolag=autolag)
    _check_units(spec, spec.series(sample))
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
