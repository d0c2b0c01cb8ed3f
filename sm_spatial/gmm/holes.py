"""Spatial lags of series with holes, and what a model says about those holes."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from sm_spatial.gmm.core.dynamics import LagTerms
from sm_spatial.gmm.core.equations import shift
from sm_spatial.gmm.core.filling import filled, holes_of
from sm_spatial.inputs.evaluate import Operators
from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.inputs.source import Sample
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.exceptions import units_error
from sm_spatial.tools.typing import BoolArray, FloatArray
from sm_spatial.tools.validation import list_some, show

# Above this share of filled weight, the approximation shows in the results.
MUCH_FILLED = 0.05


def require_seen(grid: FloatArray, entities: pd.Index, name: str) -> None:
    """Refuse to fill a series that some unit never has."""
    unseen = entities[holes_of(grid).any(axis=0) & np.isnan(grid).all(axis=0)]
    if len(unseen):
        raise units_error(
            f"holes='fill' has nothing to start from: {name} is never observed for unit "
            f"{list_some(unseen)}; drop the error's units from the data and, with subset, "
            "from the weights",
            unseen,
        )


@dataclass(frozen=True)
class Neighbours:
    """W, for series that may have holes. It also stands in for a formula's matrix.

    Attributes
    ----------
    spectrum : Spectrum
    entities : Index
    n_periods : int
        The periods in the columns that a formula's ``W()`` passes.
    fill, look_ahead : bool
        Whether holes are filled, and how; see :func:`filled`. A hole that is not
        filled makes the spatial lags of its neighbours missing.
    met : list of ndarray
        The holes of each series that ``W()`` has filled.
    """

    spectrum: Spectrum
    entities: pd.Index
    n_periods: int
    fill: bool
    look_ahead: bool = True
    met: list[BoolArray] = field(default_factory=list)

    @property
    def shape(self) -> tuple[int, int]:
        """That of W."""
        return self.spectrum.matrix.shape

    def known(self, grid: FloatArray) -> FloatArray:
        """The values of (periods, units) that W multiplies."""
        if not self.fill:
            return grid
        if self.look_ahead:
            require_seen(grid, self.entities, "a series under W")
        return filled(grid, self.look_ahead)

    def lag(self, grid: FloatArray) -> FloatArray:
        """W times each period of (periods, units)."""
        grid, spectrum = self.known(grid), self.spectrum
        # In a dense product even a weight of 0 would pass a hole on.
        matrix = spectrum.matrix if holes_of(grid).any() else spectrum.product_form
        return np.ascontiguousarray((matrix @ grid.T).T)

    def __matmul__(self, columns: FloatArray) -> FloatArray:
        series = columns.reshape(len(columns), self.n_periods, -1).T
        if self.fill:
            self.met.extend(holes_of(grid) for grid in series)
        return np.array([self.lag(grid) for grid in series]).T.reshape(columns.shape)


def operate(
    grid: FloatArray, operators: Operators, neighbours: Neighbours | None
) -> FloatArray:
    """A term's values from its variable's, on the calendar; None leaves W out."""
    return operators.apply(grid, neighbours.lag if neighbours else np.asarray, shift)


def _reach(neighbours: Neighbours, complete: BoolArray) -> FloatArray:
    """(periods, units): the weight that each period's equations give to each unit."""
    return np.asarray((abs(neighbours.spectrum.matrix).T @ complete.T.astype(float)).T)


def filled_share(
    neighbours: Neighbours,
    panel: PanelIndex,
    terms: LagTerms,
    response: FloatArray,
    complete: BoolArray,
) -> float:
    """The share of the weight in the equations' rows that falls on filled values.

    It is the largest among the response and the series that ``W()`` has met.
    """
    reach = _reach(neighbours, complete)
    observed = reach[panel.period_ticks]
    parts = [reach[holes_of(response) & (terms.spatial or terms.spacetime)]]
    parts += [observed[holes] for holes in neighbours.met]
    return (
        float(max(part.sum() for part in parts) / reach.sum()) if reach.any() else 0.0
    )


def lagged_filled_share(
    neighbours: Neighbours,
    series: list[tuple[FloatArray, Operators]],
    complete: BoolArray,
) -> float:
    """The same for spatial terms that read earlier periods, each a variable's grid.

    Holes before the first equation show only here.
    """
    reach = _reach(neighbours, complete)
    parts = [
        reach[lag:][holes_of(grid)[:-lag]].sum()
        for grid, operators in series
        if operators.spatial and (lag := operators.lag + operators.difference)
    ]
    return float(max(parts, default=0) / reach.sum()) if reach.any() else 0.0


def _holes(panel: PanelIndex, series: dict[str, FloatArray]) -> dict[str, BoolArray]:
    holes = {name: holes_of(panel.to_grid(values)) for name, values in series.items()}
    return {name: cells for name, cells in holes.items() if cells.any()}


def find_holes(
    sample: Sample, variables: dict[str, FloatArray]
) -> dict[str, BoolArray]:
    """For each series that has some, the cells that it lacks and other units have."""
    panel, design = sample.panel, sample.design
    response = {design.endog_names[0]: sample.endog[:, 0]}
    holes = _holes(panel, response | variables)
    if holes and (design.uses_weights or design.uses_time):
        # Blame the cells that lack data, not the neighbours and later periods they spoil.
        plain = {f.variable for f in design.factors.values() if f.variable == f.code}
        causes = {k: v.sum(axis=1) for k, v in sample.variables.items() if k in plain}
        raw = {k: np.where(v.isna(), np.nan, 0) for k, v in sample.frame.items()}
        holes = _holes(panel, response | causes | raw) or holes
    return holes


def imbalance_error(
    panel: PanelIndex, holes: dict[str, BoolArray], who_needs: str, ways: list[str]
) -> ValueError:
    """A refusal that counts the holes, and lists the ``ways`` out."""
    name, first = next(iter(holes.items()))
    tick, unit = np.argwhere(first)[0]
    cells = np.any(list(holes.values()), axis=0)
    units = panel.entities[cells.any(axis=0)]
    periods = panel.labels_at(np.flatnonzero(cells.any(axis=1)))
    ways = [*ways, "shorten the sample"]
    return units_error(
        f"{who_needs} a balanced panel, but {show(name)} is missing for unit "
        f"{show(panel.entities[unit])} in period {show(panel.labels_at(np.array([tick]))[0])}. "
        f"In all, {len(units)} unit(s) have holes ({list_some(units)}), in "
        f"{len(periods)} period(s) ({list_some(periods)}); {'; or '.join(ways)}; or drop "
        "the error's units from the data and, with subset, from the weights",
        units,
    )
