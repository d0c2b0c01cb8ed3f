"""Lay instruments out over the equations.

A series whose value at lag l is uncorrelated with an equation's shocks supplies that value
as an instrument (Arellano and Bond 1991). There is a column for each lag and equation,
or, collapsed, for each lag (Roodman 2009). An entry that is unavailable is 0.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from sm_spatial.gmm.core.equations import Equation, transformed
from sm_spatial.gmm.core.levels import means_by_group
from sm_spatial.gmm.core.stack import Block, Stack
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import FloatArray, IntArray


@saveable("gmm.instrument_series")
@dataclass(frozen=True)
class InstrumentSeries:
    """A (periods, units) series that supplies instruments.

    Attributes
    ----------
    group, name : str
        The variable that it derives from, and its own name, such as x and W.x.
    style : str
        "lags": its levels at lags ``first`` to ``last`` (None: all). "all": its level in
        every period. "own": one column, transformed like a regressor. "current": one
        column, its value in the period that a forward deviation starts from.
        "predetermined", "exogenous" or "external": several such, by :func:`expanded`.
    """

    group: str
    name: str
    values: FloatArray
    style: Literal[
        "lags", "all", "own", "current", "predetermined", "exogenous", "external"
    ]
    first: int = 0
    last: int | None = None


@saveable("gmm.instrument")
@dataclass(frozen=True)
class Instrument:
    """One column. ``lag`` and ``date`` are None where it is not tied to one."""

    group: str
    name: str
    in_levels: bool
    lag: int | None
    date: int | None


def _lags(source: InstrumentSeries, equation: Equation) -> list[int | None]:
    """The lags that a source supplies to an equation; None is its one column."""
    if source.style in ("own", "current") or (
        source.style == "all" and equation.in_levels
    ):
        return [None]
    if equation.in_levels:
        # The difference at lag 1, unless the user asked to start further back.
        lag = max(source.first - 1, 1)
        return [lag] if equation.date > lag else []
    if source.style == "all":
        return list(range(equation.date - len(source.values) + 1, equation.date + 1))
    last = equation.date if source.last is None else min(source.last, equation.date)
    return list(range(source.first, last + 1))


def _column(source: InstrumentSeries, equation: Equation, lag: int) -> FloatArray:
    level = source.values[equation.date - lag]
    return (
        level - source.values[equation.date - lag - 1] if equation.in_levels else level
    )


def _single_column(
    source: InstrumentSeries, equations: list[Equation]
) -> list[FloatArray]:
    if source.style == "current":
        return [source.values[equation.date - 1] for equation in equations]
    if source.style == "lags":
        return []
    return [block[:, 0] for block in transformed(equations, source.values[..., None])]


def build_stack(
    sources: list[InstrumentSeries],
    equations: list[Equation],
    collapse: bool,
    deterministic: FloatArray,
    names: list[str],
) -> tuple[Stack, list[Instrument]]:
    """The instruments, and what each column is.

    The (periods, columns) ``deterministic`` terms go first, so that a redundant column
    is never one of them. Where there are level equations, they instrument those alone.
    """
    system = equations[-1].in_levels
    places = {
        Instrument("deterministic", name, system, None, None): j
        for j, name in enumerate(names)
    }
    plans: list[list[tuple[int, int, int | None]]] = [[] for _ in equations]
    for k, source in enumerate(sources):
        for equation, plan in zip(equations, plans, strict=True):
            for lag in _lags(source, equation):
                date = None if collapse or lag is None else equation.date
                key = Instrument(
                    source.group, source.name, equation.in_levels, lag, date
                )
                plan.append((places.setdefault(key, len(places)), k, lag))
    n_units = len(equations[0].present)
    count = len(places)
    require_memory(
        8.0 * (3 * n_units * (sum(map(len, plans)) + count) + 6 * count**2),
        f"a set of {count:,} instruments for {n_units:,} units",
        "use collapse=True or fewer instrument_lags",
    )
    singles = [_single_column(source, equations) for source in sources]
    blocks = []
    for i, (equation, plan) in enumerate(zip(equations, plans, strict=True)):
        values = np.empty((n_units, len(plan)), order="F")
        for j, (_, k, lag) in enumerate(plan):
            values[:, j] = (
                singles[k][i] if lag is None else _column(sources[k], equation, lag)
            )
        columns = np.array([place for place, _, _ in plan], dtype=np.intp)
        common = deterministic if equation.in_levels == system else deterministic[:, :0]
        blocks.append(Block.of(equation, columns, equation.masked(values), common, 0))
    return Stack(blocks, count), list(places)


def expanded(
    source: InstrumentSeries,
    equations: list[Equation],
    groups: IntArray | None,
    spatial_lag: Callable[[FloatArray], FloatArray],
    powers: list[int],
    common_factors: bool,
) -> list[InstrumentSeries]:
    """The instruments that a series gives under quadratic moments, at these powers of W.

    Centring makes them free of the series' origin.
    """
    if source.style == "current":  # As format 2 saved them.
        return [source]
    series = within_groups(source.values, groups)
    grids = {}
    if source.style != "external":
        grids["less period mean"] = centred(series, "units")
        grids["less past mean"] = centred(series, "past")
    if source.style != "predetermined":
        grids["transformed"] = transformed_grid(equations, series)
    found = []
    for how, grid in grids.items():
        own = f"{source.name}, {how}"
        for power in range(max(powers) + 1):
            grid = spatial_lag(grid) if power else grid
            if power in powers:
                name = f"{'W.' * power}({own})" if power else own
                values = centred(grid, "units") if common_factors else grid
                found.append(InstrumentSeries(source.group, name, values, "current"))
    return found


def centred(grid: FloatArray, over: Literal["units", "past"]) -> FloatArray:
    """A series less its period's mean, or its unit's earlier mean; 0 where unavailable."""
    seen = ~np.isnan(grid)
    known = np.where(seen, grid, 0)
    if over == "units":
        total, count = known.sum(axis=1)[:, None], seen.sum(axis=1)[:, None]
    else:
        total, count = known.cumsum(axis=0) - known, seen.cumsum(axis=0) - seen
    gaps = np.where(seen & (count > 0), known - total / np.maximum(count, 1), 0)
    return _unless_rounding(gaps, known)


def within_groups(grid: FloatArray, groups: IntArray | None) -> FloatArray:
    """A series less the mean of its group and period, if there are groups."""
    if groups is None:
        return grid
    return _unless_rounding(grid - means_by_group(grid, groups)[:, groups], grid)


def _unless_rounding(gaps: FloatArray, grid: FloatArray) -> FloatArray:
    """What all units share centres to rounding noise, which would pass for an instrument."""
    spread, size = (np.fmax.reduce(np.abs(v), axis=None) for v in (gaps, grid))
    return gaps if spread > 1e-12 * size else 0 * gaps


def transformed_grid(equations: list[Equation], grid: FloatArray) -> FloatArray:
    """A series' forward deviations, each in the period that it starts from."""
    blocks = transformed(equations, grid[..., None])
    result = np.zeros_like(grid)
    for equation, block in zip(equations, blocks, strict=True):
        result[equation.date - 1] = block[:, 0]
    return result
