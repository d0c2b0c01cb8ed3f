"""The pooled mean group model's Spec: its ARDL orders, and each unit's equation."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.base.spec import shared_fields
from sm_spatial.cointegration.core import pmg
from sm_spatial.cointegration.core.orders import (
    select_orders,
    short_run_terms,
    terms_kept,
)
from sm_spatial.cointegration.core.series import deterministic_terms
from sm_spatial.cointegration.units import Regression, UnitSpec, columns_of, read_units
from sm_spatial.inputs.source import Sample, Source
from sm_spatial.tools.exceptions import SpecificationWarning, warn
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import AnyArray, BoolArray, FloatArray, IntArray
from sm_spatial.tools.validation import as_tuple, check_choice, check_int, list_some

_MOST_CANDIDATES = 10_000_000


def _lagged(name: str, lag: int) -> str:
    return f"L{lag}.{name}" if lag else name


@saveable("pmg.spec")
@dataclass(frozen=True, eq=False, kw_only=True)
class Spec(UnitSpec):
    """The runs, and the error-correction equations on them.

    Attributes
    ----------
    pooled : ndarray of bool
        The regressors whose long-run slope is shared.
    orders : ndarray
        Each unit's ARDL order for the response and for each regressor.
    period_averages : ndarray or None
        With ``cce_lags``, periods by the series that are averaged.
    """

    max_lag: tuple[int, int]
    autolag: str | None
    pooled: BoolArray
    orders: IntArray
    cce_lags: int | None = None
    period_averages: FloatArray | None = None

    @property
    def pooled_names(self) -> list[str]:
        """The names of the shared slopes."""
        return [self.design.exog_names[j] for j in np.flatnonzero(self.pooled)]

    @property
    def lost(self) -> int:
        """The periods that each unit loses to lags."""
        return max(1, *self.max_lag, self.cce_lags or 0)

    @property
    def terms(self) -> list[tuple[int, int]]:
        """The (variable, lag) of each difference that some unit has."""
        return short_run_terms(self.orders.max(axis=0))

    @property
    def short_run_names(self) -> list[str]:
        """The names of the differences and the deterministic terms."""
        variables = self.design.endog_names + self.design.exog_names
        names = [_lagged(f"D.{variables[v]}", lag) for v, lag in self.terms]
        return names + self.deterministic_names

    @property
    def n_fixed(self) -> int:
        """The short-run terms that every unit has: deterministic ones, then averages."""
        series = 0 if self.period_averages is None else self.period_averages.shape[1]
        return len(self.deterministic_names) + series * (1 + (self.cce_lags or 0))

    def columns(self, sample: Sample) -> tuple[FloatArray, ...]:
        """On every row: the response, its lag, the regressors and the short-run terms."""
        panel = sample.panel
        values = self.adjusted(sample)
        lagged = panel.lag(values)
        changes = values - lagged
        terms = [
            panel.lag(changes[:, v], lag) if lag else changes[:, v]
            for v, lag in self.terms
        ]
        fixed = deterministic_terms(self.ages(panel), len(self.deterministic_names))
        averages = []
        if self.period_averages is not None and self.cce_lags is not None:
            lags = range(1 + self.cce_lags)
            averages = [self.on_rows(self.period_averages, panel, lag) for lag in lags]
        return (
            values[:, 0],
            lagged[:, 0],
            values[:, 1:],
            np.column_stack([*terms, fixed, *averages]),
        )

    def equations(self, sample: Sample) -> list[pmg.Equation]:
        """Each unit's data."""
        terms = self.terms
        fixed = self.n_fixed
        parts = [self.split(part[self.rows]) for part in self.columns(sample)]
        equations = []
        for y, lag, x, w, uses, orders in zip(
            *parts, self.uses, self.orders, strict=True
        ):
            kept = terms_kept(terms, orders, fixed)
            excluded = np.zeros_like(kept)
            excluded[: len(terms)] = [v > 0 and not uses[v - 1] for v, _ in terms]
            static = not orders[0]
            equations.append(
                pmg.Equation(y - lag, lag, x, w, uses, kept, excluded, static)
            )
        return equations

    def split(self, values: AnyArray) -> list[AnyArray]:
        """Cut values on the ``rows`` into those of each unit."""
        return np.split(values, np.cumsum(self.lengths - self.lost)[:-1])

    def read_start(self, start: Any) -> FloatArray:
        """Check ``start_params``."""
        names = self.pooled_names
        if isinstance(start, Mapping | pd.Series):
            start = [start.get(name, np.nan) for name in names]
        values = np.atleast_1d(np.asarray(start, dtype=float))
        if values.shape != (len(names),) or not np.isfinite(values).all():
            raise ValueError(
                f"start_params must hold a finite value for each of {list_some(names)}"
            )
        return values


def read_spec(
    source: Source,
    *,
    pooled: Any,
    max_lag: Any,
    autolag: str | None,
    cce_lags: int | None,
    **options: Any,
) -> tuple[Sample, Spec]:
    """Check the model's arguments; ``options`` are those of :func:`read_units`."""
    limits = [check_int(lag, "max_lag") for lag in as_tuple(max_lag)]
    if len(limits) not in (1, 2):
        raise ValueError(f"max_lag must be one order or a pair (p, q); got {max_lag}")
    max_lag = limits[0], limits[-1]
    check_choice(autolag, "autolag", (None, "aic", "bic"))
    sample, units = read_units(source, **options)
    if sample.panel.n_entities < 2:
        raise ValueError("pooling needs at least two units")
    regressors = sample.design.exog_names
    pooled = columns_of(regressors if pooled is None else pooled, "pooled", sample)
    if not pooled.any():
        raise ValueError(
            "pooled is empty; for the mean group estimator, see the results' mean_group"
        )
    orders = np.insert(limits[-1] * units.uses, 0, limits[0], axis=1)
    spec = Spec(
        **vars(units), max_lag=max_lag, autolag=autolag, pooled=pooled, orders=orders
    )
    doubt = spec.time_effects_doubt(sample)
    if doubt:
        warn(SpecificationWarning, doubt)
    labels: list[str] = []
    if cce_lags is not None:
        cce_lags = check_int(cce_lags, "cce_lags")
        averages, labels = spec.averages(sample, "cce_lags")
        spec = replace(spec, cce_lags=cce_lags, period_averages=averages)
    spec = replace(spec, rows=spec.rows & (spec.ages(sample.panel) >= spec.lost))
    _check_units(sample, spec, labels)
    # The orders decide which parameters there are, so they cannot wait for fit().
    if autolag is not None:
        spec = replace(spec, orders=_select_orders(sample, spec, autolag))
    names = [*regressors, "ec", *spec.short_run_names]
    return sample, replace(spec, **shared_fields(sample, spec.rows, names))


def _check_units(sample: Sample, spec: Spec, averaged: list[str]) -> None:
    count = spec.orders.sum(axis=1) + spec.uses.sum(axis=1) + spec.n_fixed
    purpose = f"an ARDL model of orders {spec.max_lag}"
    if spec.cce_lags is not None:
        purpose += f" with cce_lags={spec.cce_lags}"
    spec.require_periods(count + spec.lost + 1, purpose)
    spec.check_regressions(_regressions(sample, spec, averaged), _cures(spec))
    degrees = spec.lengths - spec.lost - count
    spec.warn_of_few_degrees(degrees, purpose, "use fewer lags or regressors")


def _cures(spec: Spec) -> dict[str, str]:
    """What to do about each collinear change, as of dummies, which no formula holds."""
    design = spec.design
    numeric = [term.name for term in design.terms if term.columns == [term.name]]
    cures = {}
    for term in design.terms:
        others = [x for x in numeric if x != term.name and x in spec.pooled_names]
        cure = (
            f"max_lag adds the changes of every term, so pass max_lag=({spec.max_lag[0]}, 0) "
            "and add the changes that you want yourself"
        )
        if others and design.formula:
            formula = " + ".join([design.formula, *(f"D({x})" for x in others)])
            cure += f", as in {formula!r} with pooled={others!r}"
        for column, lag in product(term.columns, range(spec.max_lag[1])):
            cures[_lagged(f"D.{column}", lag)] = cure
    return cures


def _regressions(
    sample: Sample, spec: Spec, averaged: list[str]
) -> Iterator[Regression]:
    lags = range(1 + (spec.cce_lags or 0))
    averages = [_lagged(name, lag) for lag in lags for name in averaged]
    short_run = np.array(spec.short_run_names + averages, dtype=object)
    levels = np.array(spec.design.exog_names, dtype=object)
    fixed = spec.n_fixed
    for unit, eq in enumerate(spec.equations(sample)):
        # The terms that all units have go first, so that the blame falls on a regressor.
        order = np.flatnonzero(eq.kept)[::-1]
        order[:fixed] = order[:fixed][::-1]
        w = eq.w[:, order]
        names = short_run[order]
        columns = [w[:, :fixed], eq.x[:, eq.uses], w[:, fixed:]]
        labels = [*names[:fixed], *levels[eq.uses], *names[fixed:]]
        y = eq.dy + eq.y_lag
        yield (unit, np.hstack(columns[:2]), labels[: fixed + eq.uses.sum()], y)
        if not eq.static:
            columns.append(eq.y_lag[:, None])
            labels.append(_lagged(spec.design.endog_names[0], 1))
        yield (unit, np.hstack(columns), labels, y)


def _select_orders(sample: Sample, spec: Spec, criterion: str) -> IntArray:
    largest = spec.orders.max(axis=0)
    count = np.prod(largest + 1.0)
    if count > _MOST_CANDIDATES:
        raise ValueError(
            f"autolag would compare {count:,.0f} models for each unit, and the limit is "
            f"{_MOST_CANDIDATES:,}; lower max_lag or pass autolag=None"
        )
    return np.array(
        [select_orders(eq, largest, criterion) for eq in spec.equations(sample)]
    )
