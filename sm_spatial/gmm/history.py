"""What the fitted data lend to paths and to predictions: a start, and earlier rows."""

from dataclasses import replace

import numpy as np
import pandas as pd

from sm_spatial.gmm.core.filling import filled, holes_of
from sm_spatial.gmm.holes import Neighbours, operate
from sm_spatial.gmm.selection import describe_columns
from sm_spatial.gmm.spec import Spec
from sm_spatial.inputs.calendar import spell_like
from sm_spatial.inputs.frames import find_column, plain_column
from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.inputs.source import Sample
from sm_spatial.tools.typing import BoolArray, FloatArray


def origin_of(spec: Spec, complete: BoolArray) -> int:
    """The tick that paths start from. Linked units that are not filled must all have it."""
    need_all = spec.links_units and spec.holes == "drop"
    usable = complete.all(axis=1) if need_all else complete.any(axis=1)
    if not usable.any():
        raise ValueError(
            "paths need a period in which every unit has the response, its lags and all "
            "regressors, and there is none; fit with holes='fill'"
        )
    return int(np.flatnonzero(usable)[-1])


def filled_at_end(spec: Spec, sample: Sample, origin: int) -> BoolArray:
    """The units with a hole among the past values that a path reads."""
    to_grid, variables = sample.panel.to_grid, describe_columns(sample)[1]
    series = [(sample.endog[:, 0], spec.lag_terms.depth)]
    series += [
        (variables[r.variable], max(r.operators.lag + r.operators.difference, 1))
        for r in spec.regressors
    ]
    holes = [holes_of(to_grid(v))[origin + 1 - n : origin + 1] for v, n in series]
    return np.asarray(np.vstack(holes).any(axis=0))


def filled_regressors(
    sample: Sample, spec: Spec, origin: int, neighbours: Neighbours, held: bool
) -> FloatArray:
    """The regressors of past and future, with the holes up to ``origin`` filled.

    A future that is ``held`` stays at the filled value, and not at the last one seen.
    """
    timed = {factor.name for factor in spec.terms_of_time}
    trends = {term.name for term in spec.design.terms if timed & set(term.factors)}
    regressors, variables = describe_columns(sample)
    columns = np.empty((sample.panel.n_ticks, neighbours.shape[0], len(regressors)))
    for j, regressor in enumerate(regressors):
        grid = sample.panel.to_grid(variables[regressor.variable])
        stale = holes_of(grid)[origin]
        grid[: origin + 1] = filled(grid[: origin + 1])
        if held and regressor.term not in trends:
            grid[origin + 1 :, stale] = grid[origin, stale]
        columns[..., j] = operate(grid, regressor.operators, neighbours)
    return columns


def with_earlier_rows(
    sample: Sample, frame: pd.DataFrame, new: PanelIndex, fill: bool
) -> tuple[pd.DataFrame, PanelIndex]:
    """New rows, followed by the fitted rows that lie before each unit's first new one.

    To ``fill`` a unit before its entry, the periods after the new rows are added too.
    """
    old, ticks = sample.panel, sample.panel.ticks_of(new)
    first = np.full(new.n_entities, ticks.max() + 1)
    np.minimum.at(first, new.unit, ticks)
    first[first > ticks.max()] = ticks.min()
    units = new.entities.get_indexer(old.entities)[old.unit]
    later = (old.tick > ticks.max()) & fill
    earlier = (units >= 0) & ((old.tick < first[units]) | later)
    # Periods within a long gap of the fitted calendar share a tick, and have no lags in it.
    if not earlier.any() or len(np.unique(ticks)) < len(new.periods):
        return frame, new
    given = {name: find_column(frame, name) for name in sample.frame}
    given = {
        k: plain_column(v).reset_index(drop=True)
        for k, v in given.items()
        if v is not None
    }
    whole = pd.concat(
        [
            pd.DataFrame(given, pd.RangeIndex(len(frame))),
            sample.frame.loc[earlier, list(given)],
        ],
        ignore_index=True,
    )
    unit = np.r_[new.unsort(new.unit), units[earlier]]
    tick = np.r_[new.unsort(ticks), old.tick[earlier]]
    periods = old.labels_at(np.arange(tick.min(), tick.max() + 1))
    order, period = np.lexsort((tick, unit)), tick - tick.min()
    if periods.name in given:
        whole[periods.name] = spell_like(periods, sample.frame[periods.name])[period]
    return whole, replace(
        old,
        entities=new.entities,
        periods=periods,
        unit=unit[order],
        period=period[order],
        order=order,
        row_labels=whole.index,
        consecutive=True,
    )
