"""What the models that fit one time-series regression to each unit share."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.base.model import SpatialModel
from sm_spatial.cointegration.core.series import TRENDS, UnitSeries
from sm_spatial.cointegration.group_mean import span_of
from sm_spatial.diagnostics.runs import unbroken_runs
from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.inputs.source import Sample, Source, refuse_response_on_right
from sm_spatial.tools.exceptions import SpecificationWarning
from sm_spatial.tools.labels import match_ids, plain_labels
from sm_spatial.tools.typing import BoolArray, FloatArray, IntArray, Missing
from sm_spatial.tools.validation import (
    check_bool,
    check_choice,
    check_full_rank,
    check_names,
    list_some,
    show,
)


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


class UnitModel(SpatialModel):
    """A model of each unit's unbroken run of periods.

    A subclass calls :meth:`_read`, and then the constructor of ``SpatialModel``.
    """

    _data_attributes = ("_complete",)

    def _read(
        self,
        source: Source,
        entity: Any,
        time: Any,
        trend: str,
        time_effects: bool,
        exclude: Mapping[Any, Any] | None,
        missing: Missing,
    ) -> Sample:
        self.trend = check_choice(trend, "trend", TRENDS)
        self.time_effects = check_bool(time_effects, "time_effects")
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
        self._stored_sample, self._design = sample, sample.design
        self.entities = panel.entities
        self._deterministic_names = [source.intercept_name, "trend"][
            : TRENDS.index(trend)
        ]
        self._uses = self._regressors_in_use(exclude, sample)
        lacking = np.isnan(sample.exog) & self._uses[panel.unit]
        self._complete: Any = ~(np.isnan(sample.endog[:, 0]) | lacking.any(axis=1))
        bounds = unbroken_runs(panel, self._complete, "it has no complete row")
        self._lengths = np.diff(bounds)
        self._require_periods(np.full(len(self._lengths), 3), "any regression")
        self._first_ticks = _calendar_ticks(panel)[self._complete][bounds[:-1]]
        self._period_means = self._means_by_period() if self.time_effects else None
        if self.time_effects and not self._series.is_balanced:
            self._warn(
                SpecificationWarning,
                "time effects in an unbalanced panel add a jump to every series when a "
                "unit enters or leaves; consider a common span of periods",
            )
        return sample

    def _regressors_in_use(
        self, exclude: Mapping[Any, Any] | None, sample: Sample
    ) -> BoolArray:
        names = np.array(sample.design.exog_names, dtype=object)
        uses = np.ones((len(self.entities), len(names)), dtype=bool)
        if exclude is not None and not isinstance(exclude, Mapping):
            raise TypeError(
                f"exclude must map units to the terms that they leave out; got {exclude!r}"
            )
        if not exclude:
            return uses
        units = match_ids(plain_labels(exclude), self.entities, "exclude", "the data")
        for unit, terms in zip(units, exclude.values(), strict=True):
            uses[unit] &= ~columns_of(terms, "exclude", sample)
        if not uses.any(axis=1).all():
            raise ValueError(
                "exclude leaves no regressor in unit "
                f"{list_some(self.entities[~uses.any(axis=1)])}; use subset to drop a unit"
            )
        if not uses.any(axis=0).all():
            raise ValueError(
                f"every unit excludes {list_some(names[~uses.any(axis=0)])}; remove it "
                "from the model"
            )
        return uses

    def _means_by_period(self) -> FloatArray:
        """Each period's cross-section means; zero for a regressor that units share."""
        sample, rows = self._sample, self._complete
        if len(self.entities) < 2:
            raise ValueError("time effects need at least two units")
        ticks = _calendar_ticks(sample.panel)[rows] - self._first_ticks.min()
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

    def _adjusted(self, sample: Sample, rows: Any = slice(None)) -> FloatArray:
        """The response, if any, and the regressors: less period means, 0 if excluded."""
        values = np.hstack([sample.endog, sample.exog])[rows]
        if self.time_effects:
            values -= self._means_of(sample.panel, rows)[:, -values.shape[1] :]
        regressors = values[:, sample.endog.shape[1] :]
        regressors[~self._uses[sample.panel.unit[rows]]] = 0
        return values

    def _means_of(self, panel: PanelIndex, rows: Any = slice(None)) -> FloatArray:
        """The period means that were removed, for each row."""
        if self._period_means is None:
            return np.zeros((len(panel.unit[rows]), 1 + self._uses.shape[1]))
        ticks = _calendar_ticks(panel)[rows] - self._first_ticks.min()
        known = (ticks >= 0) & (ticks < len(self._period_means))
        means = self._period_means[np.where(known, ticks, 0)]
        means[~known] = np.nan
        return means

    def _ages(self, panel: PanelIndex) -> IntArray:
        """For each row, the periods since its unit's first fitted one."""
        return _calendar_ticks(panel) - self._first_ticks[panel.unit]

    @cached_property
    def _series(self) -> UnitSeries:
        return UnitSeries(
            self._adjusted(self._sample, self._complete),
            np.append(0, np.cumsum(self._lengths)),
            self._first_ticks - self._first_ticks.min(),
            self._uses,
            len(self._deterministic_names),
        )

    def _require_periods(self, needed: IntArray, purpose: str) -> None:
        short = np.flatnonzero(self._lengths < needed)
        if short.size:
            i = short[0]
            others = f"; so do {list_some(self.entities[short[1:]])}" * (short.size > 1)
            raise ValueError(
                f"unit {show(self.entities[i])} has too few periods: {self._lengths[i]} "
                f"complete, where {purpose} needs {needed[i]}{others}"
            )

    def _check_regression(
        self, unit: int, exog: FloatArray, names: list[str], endog: FloatArray
    ) -> None:
        """Refuse collinear regressors and an exact fit."""
        where = f"in unit {show(self.entities[unit])}"
        where += " once period means are removed" * self.time_effects
        try:
            check_full_rank(np.column_stack([exog, endog]), [*names, ""])
        except ValueError:
            check_full_rank(exog, names, where)
            raise ValueError(
                f"the regression is an exact fit {where}: the response is constant or "
                "a combination of the regressors"
            ) from None

    def _shared_facts(self) -> dict[str, Any]:
        terms = {"n": "none", "c": "constant", "ct": "constant, trend"}
        return {
            "No. units": len(self.entities),
            "No. periods": span_of(self._lengths),
            "Deterministic": terms[self.trend],
            "Time effects": "yes" if self.time_effects else "no",
        }
