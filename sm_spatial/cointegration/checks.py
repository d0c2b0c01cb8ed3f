"""Refuse, unit by unit, the further regressions that a fitted test can be asked for."""

from collections.abc import Iterator

import numpy as np

from sm_spatial.cointegration.core import longrun, westerlund
from sm_spatial.cointegration.core.series import UnitSeries
from sm_spatial.cointegration.spec import Regression, Spec
from sm_spatial.tools.typing import FloatArray


def _names(spec: Spec, regressors: np.ndarray) -> list[str]:
    return [spec.design.exog_names[j] for j in regressors]


def check_dols(spec: Spec, series: UnitSeries, leads: int, lags: int) -> None:
    """Refuse leads and lags that some unit cannot carry."""
    lost, fixed = leads + lags + 1, series.n_deterministic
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
            design, fixed = (
                longrun.levels_design(series, batch, averages),
                series.n_deterministic,
            )
            design[..., fixed:] = np.roll(design[..., fixed:], len(labels), axis=2)
            for unit, exog, y in zip(batch.units, design, batch.y, strict=True):
                yield unit, exog, names, y

    spec.check_regressions(regressions())


def check_westerlund(spec: Spec, series: UnitSeries, orders: westerlund.Orders) -> None:
    """Refuse lags, leads or a bandwidth that some unit cannot carry."""
    lags, lost = orders.lags, 1 + orders.lags + orders.leads
    fixed, response = series.n_deterministic, spec.design.endog_names[0]
    needed = lost + fixed + lags + 2 + (lost + 1) * spec.uses.sum(axis=1)
    spec.require_periods(
        np.maximum(needed, lags + orders.bandwidth + 2),
        f"Westerlund's test with lags={lags}, leads={orders.leads} and "
        f"bandwidth={orders.bandwidth}",
    )

    def regressions() -> Iterator[Regression]:
        for unit, uses in enumerate(spec.uses):
            x = _names(spec, np.flatnonzero(uses))
            levels, changes, own = westerlund.regression(
                series.used(unit), fixed, orders
            )
            n, names = (
                len(changes),
                spec.deterministic_names + [f"L1.{name}" for name in x],
            )
            names += [f"D.{name}" for name in x] * lost
            names += [
                f"L1.{response}",
                *(f"L{j + 1}.D.{response}" for j in range(lags)),
            ]
            yield (
                unit,
                np.hstack([levels[:n], changes, own[:n, :-1]]),
                names,
                own[:n, -1],
            )
            if not fixed:  # The draws' regression has a constant all the same.
                null = np.column_stack([np.ones(n), changes])
                yield unit, null, ["", *[f"D.{name}" for name in x] * lost], own[:n, -1]

    spec.check_regressions(regressions())
