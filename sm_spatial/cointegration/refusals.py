"""Refuse, unit by unit, the further regressions that a fitted test can be asked for."""

from collections.abc import Iterator

import numpy as np

from sm_spatial.cointegration.core import longrun, westerlund
from sm_spatial.cointegration.core.series import UnitSeries
from sm_spatial.cointegration.spec import Spec
from sm_spatial.cointegration.units import Regression
from sm_spatial.tools.typing import FloatArray, IntArray


def _names(spec: Spec, regressors: np.ndarray) -> list[str]:
    return [spec.design.exog_names[j] for j in regressors]


def check_dols(spec: Spec, series: UnitSeries, leads: int, lags: int) -> None:
    """Refuse leads and lags that some unit cannot carry."""
    lost = leads + lags + 1
    fixed = series.n_deterministic
    needed = lost + fixed + (lost + 1) * spec.uses.sum(axis=1) + 1
    spec.require_periods(needed, f"DOLS with leads={leads} and lags={lags}")

    def regressions() -> Iterator[Regression]:
        for batch in series.batches:
            levels = _names(spec, batch.regressors)
            names = (
                spec.deterministic_names + levels + [f"D.{x}" for x in levels] * lost
            )
            design, rows = longrun.dols_design(batch.x, fixed, leads, lags)
            for unit, exog, y in zip(batch.units, design, batch.y, strict=True):
                yield unit, exog, names, y[rows]

    spec.check_regressions(regressions())


def check_cce(
    spec: Spec, series: UnitSeries, averages: FloatArray, labels: list[str]
) -> None:
    """Refuse averages that some unit cannot carry."""
    needed = series.n_deterministic + spec.uses.sum(axis=1) + len(labels) + 1
    spec.require_periods(needed, f"CCE with {len(labels)} averages")

    def regressions() -> Iterator[Regression]:
        for batch in series.batches:
            names = spec.deterministic_names + labels + _names(spec, batch.regressors)
            # The averages go first, so that the blame falls on a regressor.
            design = longrun.levels_design(series, batch, averages)
            fixed = series.n_deterministic
            design[..., fixed:] = np.roll(design[..., fixed:], len(labels), axis=2)
            for unit, exog, y in zip(batch.units, design, batch.y, strict=True):
                yield unit, exog, names, y

    spec.check_regressions(regressions())


def westerlund_periods(spec: Spec, orders: westerlund.Orders) -> IntArray:
    """The periods that each unit needs for Westerlund's tests."""
    lost = 1 + orders.lags + orders.leads
    own = len(spec.deterministic_names) + 1 + orders.lags
    coefficients = own + (lost + 1) * spec.uses.sum(axis=1)
    return np.maximum(lost + coefficients + 1, orders.lags + orders.bandwidth + 2)


def check_westerlund(spec: Spec, series: UnitSeries, orders: westerlund.Orders) -> None:
    """Refuse lags, leads or a bandwidth that some unit cannot carry."""
    spec.require_periods(
        westerlund_periods(spec, orders),
        f"Westerlund's test with lags={orders.lags}, leads={orders.leads} and "
        f"bandwidth={orders.bandwidth}",
    )
    fixed = series.n_deterministic
    shifts = 1 + orders.lags + orders.leads
    y = spec.design.endog_names[0]
    own_names = [f"L1.{y}", *(f"L{j + 1}.D.{y}" for j in range(orders.lags))]

    def regressions() -> Iterator[Regression]:
        for unit, uses in enumerate(spec.uses):
            x = _names(spec, np.flatnonzero(uses))
            level_names = spec.deterministic_names + [f"L1.{name}" for name in x]
            change_names = [f"D.{name}" for name in x] * shifts
            levels, changes, own = westerlund.regression(
                series.used(unit), fixed, orders
            )
            n = len(changes)
            exog = np.hstack([levels[:n], changes, own[:n, :-1]])
            yield unit, exog, level_names + change_names + own_names, own[:n, -1]
            if not fixed:  # The draws' regression has a constant all the same.
                null = np.column_stack([np.ones(n), changes])
                yield unit, null, ["", *change_names], own[:n, -1]

    spec.check_regressions(regressions())
