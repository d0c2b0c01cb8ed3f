"""Lay instruments out over the equations."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from sm_spatial.gmm.core.equations import Equation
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
        every period. "own": one column, transformed like a regressor. "deterministic":
        the same, but in the level equations alone when there are any.
    """

    group: str
    name: str
    values: FloatArray
    style: Literal["lags", "all", "own", "deterministic"]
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


@dataclass(frozen=True)
class Block:
    """An equation's instruments: (units, columns), and their places among all columns."""

    equation: Equation
    columns: IntArray
    values: FloatArray


def _lags(
    source: InstrumentSeries, equation: Equation, system: bool
) -> list[int | None]:
    """The lags that a source lends to an equation; None is the transformed series."""
    if source.style == "deterministic":
        return [None] if equation.in_levels == system else []
    if source.style == "own" or (source.style == "all" and equation.in_levels):
        return [None]
    if equation.in_levels:
        # The difference at lag 1, unless the user asked to start further back.
        lag = max(source.first - 1, 1)
        return [lag] if equation.date > lag else []
    if source.style == "all":
        return list(range(equation.date - len(source.values) + 1, equation.date + 1))
    last = equation.date if source.last is None else min(source.last, equation.date)
    return list(range(source.first, last + 1))


def _column(
    source: InstrumentSeries, equation: Equation, lag: int | None
) -> FloatArray:
    if lag is None:
        return equation.apply(source.values[:, :, None])[:, 0]
    level = source.values[equation.date - lag]
    return (
        level - source.values[equation.date - lag - 1] if equation.in_levels else level
    )


def build_blocks(
    sources: list[InstrumentSeries], equations: list[Equation], collapse: bool
) -> tuple[list[Block], list[Instrument]]:
    """Each equation's instruments, and the list of all columns in order of source."""
    system = any(equation.in_levels for equation in equations)
    places: dict[Instrument, int] = {}
    plans: list[list[tuple[int, InstrumentSeries, int | None]]] = [
        [] for _ in equations
    ]
    for source in sources:
        for equation, plan in zip(equations, plans, strict=True):
            for lag in _lags(source, equation, system):
                date = None if collapse or lag is None else equation.date
                key = Instrument(
                    source.group, source.name, equation.in_levels, lag, date
                )
                plan.append((places.setdefault(key, len(places)), source, lag))
    n_units, count = len(equations[0].present), len(places)
    require_memory(
        8.0 * (2 * n_units * (sum(map(len, plans)) + count) + 6 * count**2),
        f"a set of {count:,} instruments for {n_units:,} units",
        "use collapse=True or fewer instrument_lags",
    )
    blocks = []
    for equation, plan in zip(equations, plans, strict=True):
        values = np.empty((n_units, len(plan)), order="F")
        for j, (_, source, lag) in enumerate(plan):
            values[:, j] = _column(source, equation, lag)
        columns = np.array([place for place, _, _ in plan], dtype=np.intp)
        blocks.append(Block(equation, columns, equation.masked(values)))
    return blocks, list(places)


def keep_columns(blocks: list[Block], kept: list[int], count: int) -> list[Block]:
    """Drop every column but ``kept``, and renumber."""
    if len(kept) == count:
        return blocks
    place = np.full(count, -1)
    place[kept] = np.arange(len(kept))
    return [
        Block(block.equation, place[block.columns][use], block.values[:, use])
        for block in blocks
        for use in [place[block.columns] >= 0]
    ]


def noise_covariance(blocks: list[Block], count: int) -> FloatArray:
    """The covariance of the moments under iid errors of variance 1: sum of Z'HZ."""
    total = np.zeros((count, count))
    for i, left in enumerate(blocks):
        for right in blocks[: i + 1]:
            weight = left.equation.overlap(right.equation)
            if weight is None:
                continue
            if isinstance(weight, np.ndarray):
                part = (left.values.T * weight) @ right.values
            else:
                part = weight * (left.values.T @ right.values)
            total[np.ix_(left.columns, right.columns)] += part
            if left is not right:
                total[np.ix_(right.columns, left.columns)] += part.T
    return total


def cross_products(blocks: list[Block], data: FloatArray, count: int) -> FloatArray:
    """Z' data, for data of shape (equations, units, columns)."""
    total = np.zeros((count, data.shape[2]))
    for block, rows in zip(blocks, data, strict=True):
        total[block.columns] += block.values.T @ rows
    return total


def unit_moments(blocks: list[Block], resid: FloatArray, count: int) -> FloatArray:
    """Each unit's instruments times its residuals, summed over equations."""
    total = np.zeros((count, resid.shape[1]))
    for block, row in zip(blocks, resid, strict=True):
        total[block.columns] += block.values.T * row
    return total.T
