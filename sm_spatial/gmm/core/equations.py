"""The estimating equations: combinations of the level equations over time.

Each removes the unit effect from the level residual e_t. With T_t later periods:

    first difference      e_t - e_(t-1)                                  Arellano and Bond (1991)
    forward deviation     sqrt(T_t / (T_t + 1)) (e_t - later e's mean)   Arellano and Bover (1995)
    factor deviation      (e_t - sum_(s>t) a_s e_s) / sqrt(1 + a'a)

The last also removes any loadings on common factors. As in Pesaran (2006), the periods'
means H_t stand for those, and a is the shortest vector with sum a_s H_s = H_t. That
combination is our own; its evidence is in docs/studies/gmm.md. System GMM (Blundell and
Bond 1998) adds the level equations themselves.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from sm_spatial.tools.typing import BoolArray, FloatArray, IntArray


@dataclass(frozen=True)
class Equation:
    """One transformed equation, with the same loadings for all units.

    Attributes
    ----------
    date : int
        The period that instruments' lags count back from.
    loadings : dict
        The weight on each period's level equation.
    present : ndarray of bool
        The units that have this equation.
    in_levels : bool
        Whether the unit effect is still in it.
    forward : bool
        Whether it sets period ``date - 1`` against later ones. The errors of such
        equations are uncorrelated, and keep their variance.
    """

    date: int
    loadings: dict[int, float]
    present: BoolArray
    in_levels: bool = False
    forward: bool = False

    def loading(self, period: int) -> float | FloatArray:
        """The weight on one period: a number, or one a unit."""
        return self.loadings.get(period, 0.0)

    def masked(self, block: FloatArray) -> FloatArray:
        """Zero, in place, the absent units and the missing cells of (units, columns)."""
        block[~self.present] = 0
        block[np.isnan(block)] = 0
        return block

    def overlap(self, other: "Equation") -> float | FloatArray | None:
        """The covariance of two equations' errors under unit noise; None if it is 0."""
        if self.forward and other.forward:
            return 1.0 if self is other else None
        if self.forward:
            return other.overlap(self)
        total = sum((w * other.loading(t) for t, w in self.loadings.items()), 0.0)
        return total if np.any(total) else None

    def of_common(self, series: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Transform (periods, columns) that all units share, as two thin factors."""
        weights = np.array([list(self.loadings.values())])
        combined = weights @ series[list(self.loadings)]
        return self.present[:, None].astype(float), combined


@dataclass(frozen=True, kw_only=True)
class Deviation(Equation):
    """A forward orthogonal deviation, whose loadings follow each unit's own gaps.

    ``scale`` is the weight on its own period, and ``share`` that on each later one
    that ``complete`` marks.
    """

    complete: BoolArray
    scale: FloatArray
    share: FloatArray

    def loading(self, period: int) -> float | FloatArray:
        """See :meth:`Equation.loading`."""
        if period < self.date:
            return self.scale if period == self.date - 1 else 0.0
        return self.share * self.complete[period]

    def of_common(self, series: FloatArray) -> tuple[FloatArray, FloatArray]:
        """See :meth:`Equation.of_common`. Only a period with a gap needs its own vector."""
        later = self.complete[self.date :]
        rows = series[self.date :]
        used = (later & self.present).any(axis=1)
        gapped = used & (~later & self.present).any(axis=1)
        if not gapped.any():
            deviation = series[self.date - 1] - rows[used].mean(axis=0)
            return self.scale[:, None], deviation[None]
        return (
            np.vstack([self.scale, self.share, -self.share * ~later[gapped]]).T,
            np.vstack([series[self.date - 1], rows[used].sum(axis=0), rows[gapped]]),
        )


def transformed(equations: list[Equation], grid: FloatArray) -> list[FloatArray]:
    """Each equation's (units, columns) of a grid. Cells that are unavailable become 0."""
    blocks = []
    later = None
    for equation in equations:
        if isinstance(equation, Deviation):
            if later is None:
                # The sums over each period and all after it, in place.
                later = np.where(equation.complete[..., None], grid, 0)
                for t in reversed(range(len(later) - 1)):
                    later[t] += later[t + 1]
            block = equation.scale[:, None] * grid[equation.date - 1]
            block += equation.share[:, None] * later[equation.date]
        else:
            block = np.zeros(grid.shape[1:])
            for period, weight in equation.loadings.items():
                block += weight * grid[period]
        blocks.append(equation.masked(block))
    return blocks


def differences(complete: BoolArray) -> list[Equation]:
    """First differences; ``complete`` marks the (period, unit) cells with all data."""
    return [
        Equation(t, {t: 1.0, t - 1: -1.0}, present)
        for t, present in enumerate(complete[1:] & complete[:-1], start=1)
        if present.any()
    ]


def forward_deviations(complete: BoolArray) -> list[Equation]:
    """Each period minus the mean of the unit's later ones, scaled to keep unit variance.

    The deviation of period t is dated t + 1, so that the same lags are valid instruments
    as for the difference of that date.
    """
    equations: list[Equation] = []
    for t, later in enumerate(complete.sum(axis=0) - complete.cumsum(axis=0)):
        present = complete[t] & (later > 0)
        if present.any():
            scale = present * np.sqrt(later / (later + 1))
            share = -scale / np.maximum(later, 1)
            equations.append(
                Deviation(
                    t + 1,
                    {},
                    present,
                    forward=True,
                    complete=complete,
                    scale=scale,
                    share=share,
                )
            )
    return equations


def factor_deviations(complete: BoolArray, proxies: FloatArray) -> list[Equation]:
    """Forward deviations that also remove any unit's loadings on the proxies' means.

    ``proxies`` is (periods, units, columns) of a balanced panel. Each period is set
    against the shortest combination of later ones that has the same means.
    """
    periods = np.flatnonzero(complete.all(axis=1))
    values = proxies[periods]
    means = values.mean(axis=1)
    means -= means.mean(axis=0)
    # A mean that never moves is rounding noise by now.
    means = means[
        :, np.abs(means).max(axis=0) > 1e-12 * np.abs(values).max(axis=(0, 1))
    ]
    columns = np.column_stack([np.ones(len(periods)), means])
    basis = linalg.orth(columns / np.linalg.norm(columns, axis=0), 1e-9)
    equations = []
    for i, t in enumerate(periods[:-1].tolist()):
        weights = np.linalg.lstsq(basis[i + 1 :].T, basis[i], rcond=1e-10)[0]
        if np.abs(weights @ basis[i + 1 :] - basis[i]).max() < 1e-9:
            scaled = np.r_[1, -weights] / np.sqrt(1 + weights @ weights)
            loadings = dict(zip(periods[i:].tolist(), scaled.tolist(), strict=True))
            equations.append(Equation(t + 1, loadings, complete[t], forward=True))
    if not equations:
        raise ValueError(
            f"too few periods for common_factors: the unit effects and the {columns.shape[1] - 1} "
            f"means that stand for the factors use up all {len(periods)} periods with lags "
            "and regressors; use time_effects=True in its place"
        )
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


def residual_cells(
    complete: BoolArray, equations: list[Equation], common_factors: bool
) -> BoolArray:
    """The cells that have a residual.

    That is a deviation under common factors, a level under system GMM, else a difference.
    """
    if equations[-1].in_levels:
        return complete
    cells = np.zeros_like(complete)
    if common_factors:
        cells[[equation.date - 1 for equation in equations]] = True
    else:
        cells[1:] = complete[1:] & complete[:-1]
    return cells


def equal_rows(table: BoolArray | IntArray) -> list[list[int]]:
    """For each distinct row, the places where it stands."""
    places: dict[bytes, list[int]] = {}
    for i, row in enumerate(table):
        places.setdefault(row.tobytes(), []).append(i)
    return list(places.values())


def grand_mean(means: FloatArray, counts: IntArray) -> float:
    """The mean over all cells, from each unit's mean and number of periods."""
    return float(np.nansum(means * counts) / counts.sum())
