"""New rows, the cells that they fall in, and forecasts."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sm_spatial.car.core.structures import PeriodErrors, Structure
from sm_spatial.inputs.newdata import Future, NewRows, read_frame
from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.tools.exceptions import MissingDataWarning, warn
from sm_spatial.tools.typing import FloatArray, IntArray
from sm_spatial.tools.validation import check_int, list_some

if TYPE_CHECKING:
    from sm_spatial.car.model import CARRandomEffects


def cell_moments(
    structure: Structure,
    theta: FloatArray,
    columns: FloatArray,
    cells: IntArray,
    own: bool,
) -> tuple[FloatArray, FloatArray]:
    """The effects of ``cells`` as predicted from each column, and their unit variance.

    A cell of ``-1 - i`` is region i in a period without data. With ``own``, an observed
    error is itself, and not its prediction from the others.
    """
    mean, variance = (structure.effects if own else structure.signal)(theta, columns)
    outside = cells < 0
    mean, variance = mean[np.maximum(cells, 0)], variance[np.maximum(cells, 0)]
    if isinstance(structure, PeriodErrors) and outside.any():
        mean[outside] = 0
        variance[outside] = structure.prior_variance(theta)[-1 - cells[outside]]
    return mean, variance


def _ticks(model: "CARRandomEffects", panel: PanelIndex) -> IntArray:
    """New rows' steps from the first period of the fitted data."""
    return panel.tick + panel.first_tick - model._sample.panel.first_tick


def new_design(
    model: "CARRandomEffects", data: Any, keyed: bool
) -> tuple[PanelIndex, FloatArray]:
    """The sorted rows of new data, and their lags and regressors."""
    frame, design = read_frame(data, model._design), model._design
    keyed = keyed or bool(model.lags) or design.uses_weights
    has_response = bool(model.lags and design.responses[0].columns_among(frame.columns))
    new = model._evaluate_new(
        frame,
        model.regions if keyed else None,
        model.weights[0]._matrix,
        response=has_response,
        allow_repeats=True,
    )
    lags = np.full((len(new.panel), model.lags), np.nan)
    if has_response:
        lags = model._with_lags(new)[:, : model.lags]
    if model.lags and (model._stored_sample is not None or not has_response):
        sample, ticks = model._sample, _ticks(model, new.panel)
        known = pd.MultiIndex.from_arrays([sample.panel.unit, sample.panel.tick])
        for lag, column in enumerate(lags.T, 1):
            wanted = pd.MultiIndex.from_arrays([new.panel.unit, ticks - lag])
            rows = known.get_indexer(wanted)
            fill = np.isnan(column) & (rows >= 0)
            column[fill] = sample.endog[rows[fill], 0]
    return new.panel, np.hstack([lags, new.exog])


def new_cells(model: "CARRandomEffects", panel: PanelIndex) -> IntArray:
    """The cell of each row, in the coding of :func:`cell_moments`."""
    if model._latent:
        return panel.unit
    fitted = model._sample.panel
    if fitted.calendar is None:
        return panel.unit
    used = pd.Index(fitted._period_ticks[model._used_periods] - fitted.first_tick)
    period = used.get_indexer(_ticks(model, panel))
    return np.where(period < 0, -1 - panel.unit, panel.unit * len(used) + period)


def forecast(
    model: "CARRandomEffects",
    slopes: FloatArray,
    signal: Callable[[IntArray], FloatArray],
    steps: int,
    exog: Any,
) -> pd.DataFrame:
    """Periods by regions; ``signal`` gives the predicted effects of cells."""
    steps, sample, lags = check_int(steps, "steps", 1), model._sample, model.lags
    panel = sample.panel
    if panel.calendar is None or panel.has_repeats:
        raise ValueError(
            "a forecast needs a panel with one row for a region and period; use predict"
        )
    if model._lags_in_formula:
        raise ValueError(
            f"a forecast cannot update {list_some(model._lags_in_formula)}; enter the "
            "response's past through lags= instead of the formula"
        )
    regions = model.regions
    panel = replace(panel, entities=regions)
    rows = None if exog is None else NewRows.read(model._sample, exog, regions)
    required = np.zeros(panel.n_entities, dtype=bool)
    required[panel.unit[model._rows]] = True
    future = Future(
        model._sample, panel.n_ticks - 1, steps, steps, rows, required, units=regions
    )
    ahead = future.evaluate(model.weights[0]._matrix)[1] @ slopes[lags:]
    if model._latent:
        ahead += signal(np.arange(panel.n_entities))
    if lags:
        # One recursion fills the gaps of the sample and runs on beyond it.
        static = sample.exog @ slopes[lags:] + signal(new_cells(model, panel))
        static = np.vstack([panel.to_grid(static), ahead])
        path = np.vstack([panel.to_grid(sample.endog[:, 0]), ahead * np.nan])
        for t in range(lags, len(path)):
            predicted = static[t] + slopes[:lags][::-1] @ path[t - lags : t]
            path[t] = np.where(np.isnan(path[t]), predicted, path[t])
        ahead = path[-steps:]
    wanted = np.arange(len(regions)) < len(model.entities)
    if rows is not None:
        wanted[rows.unit] = True
    if (unknown := wanted & np.isnan(ahead).any(axis=0)).any():
        warn(
            MissingDataWarning,
            "a regressor or a starting value is missing, so the forecast is NaN for "
            f"{list_some(regions[unknown])}",
        )
    return pd.DataFrame(ahead[:, wanted], future.periods, regions[wanted])
