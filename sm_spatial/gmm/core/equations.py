"""The estimating equations: combinations of the level equations over time."""

from dataclasses import dataclass

import numpy as np

from sm_spatial.tools.typing import BoolArray, FloatArray, IntArray


@dataclass(frozen=True)
class Equation:
    """One transformed equation, for all units.

    Attributes
    ----------
    date : int
        The period that instruments' lags count back from.
    loadings : dict
        The weight on each period's level equation: a number, or one a unit.
    present : ndarray of bool
        The units that have this equation.
    in_levels : bool
        Whether the unit effect is still in it.
    """

    date: int
    loadings: dict[int, float | FloatArray]
    present: BoolArray
    in_levels: bool = False

    def apply(self, grid: FloatArray) -> FloatArray:
        """Transform (periods, units, columns). Cells that are unavailable become 0."""
        total = np.zeros(grid.shape[1:])
        for period, weight in self.loadings.items():
            if isinstance(weight, np.ndarray):
                total += np.where(
                    weight[:, None] != 0, weight[:, None] * grid[period], 0
                )
            else:
                total += weight * grid[period]
        return self.masked(total)

    def masked(self, block: FloatArray) -> FloatArray:
        """Zero, in place, the absent units and the missing cells of (units, columns)."""
        block[~self.present] = 0
        block[np.isnan(block)] = 0
        return block

    def overlap(self, other: "Equation") -> float | FloatArray | None:
        """The covariance of two equations' errors under unit noise; None if it is 0."""
        shared = self.loadings.keys() & other.loadings.keys()
        total = sum((self.loadings[t] * other.loadings[t] for t in sorted(shared)), 0.0)
        return total if np.abs(total).max() > 1e-12 else None


def differences(complete: BoolArray) -> list[Equation]:
    """First differences; ``complete`` marks the (period, unit) cells with all data."""
    return [
        Equation(t, {t: 1.0, t - 1: -1.0}, present)
        for t in range(1, len(complete))
        if (present := complete[t] & complete[t - 1]).any()
    ]


def forward_deviations(complete: BoolArray) -> list[Equation]:
    """Each period minus the mean of the unit's later ones, scaled to keep unit variance.

    The deviation of period t is dated t + 1, so that the same lags are valid instruments
    as for the difference of that date.
    """
    equations = []
    for t in range(len(complete) - 1):
        later = complete[t + 1 :].sum(axis=0)
        present = complete[t] & (later > 0)
        if present.any():
            scale = present * np.sqrt(later / (later + 1))
            share = -scale / np.maximum(later, 1)
            loadings = {s: share * complete[s] for s in range(t + 1, len(complete))}
            equations.append(Equation(t + 1, {t: scale, **loadings}, present))
    return equations


def levels(complete: BoolArray) -> list[Equation]:
    """The level equations themselves, which system GMM adds."""
    return [
        Equation(t, {t: 1.0}, row, True) for t, row in enumerate(complete) if row.any()
    ]


def shift(grid: FloatArray, lag: int) -> FloatArray:
    """Lag a grid along its first axis."""
    if lag == 0:
        return grid
    lagged = np.full(grid.shape, np.nan)
    lagged[lag:] = grid[:-lag]
    return lagged


def residuals(data: FloatArray, params: FloatArray) -> FloatArray:
    """The response minus the fit, for data with (y, R) on the last axis."""
    return data @ np.r_[1.0, -params]


def complete_cells(data: FloatArray) -> BoolArray:
    """The (period, unit) cells of (periods, units, columns) without a missing value."""
    return np.asarray(~np.isnan(data).any(axis=2))


def residual_cells(complete: BoolArray, system: bool) -> BoolArray:
    """The cells that have a residual: in levels under system GMM, else in differences."""
    cells = complete.copy()
    if not system:
        cells[0] = False
        cells[1:] &= complete[:-1]
    return cells


def grand_mean(means: FloatArray, counts: IntArray) -> float:
    """The mean over all cells, from each unit's mean and number of periods."""
    return float(np.nansum(means * counts) / counts.sum())
