"""The panel in levels, and the effects that its residuals leave.

Both estimators remove the unit effects before they fit. Afterwards, with the level
residual e_it = y_it - R_it b for the regressors R:

    constant        the mean of e over all complete cells
    unit effect     the unit's mean of e, less the constant
    group effect    the mean of what is left, in a group and period

All are linear in b, so the means are kept for each column of (y, R). The split is that of
Baltagi, Fingleton and Pirotte (2014); the effects of groups are our own.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sm_spatial.gmm.core.dynamics import LagTerms
from sm_spatial.gmm.core.equations import residuals, shift
from sm_spatial.linalg.groups import group_sums
from sm_spatial.tools.typing import BoolArray, FloatArray, IntArray
from sm_spatial.tools.validation import independent_columns, show


def level_grid(
    y: FloatArray, exog: FloatArray, terms: LagTerms, neighbours: FloatArray | None
) -> FloatArray:
    """(periods, units, columns): the response, its lags, and the formula's columns.

    ``neighbours`` is W y, if the model has a spatial lag of the response.
    """
    columns = [y, *(shift(y, lag) for lag in range(1, terms.lags + 1))]
    if neighbours is not None and terms.spatial:
        columns.append(neighbours)
    if neighbours is not None and terms.spacetime:
        columns.append(shift(neighbours, 1))
    return np.dstack([*columns, exog])


def means_by_group(grid: FloatArray, groups: IntArray) -> FloatArray:
    """(periods, groups): the means of (periods, units) over the units seen, or NaN."""
    seen = ~np.isnan(grid.T)
    sums = group_sums(np.where(seen, grid.T, 0), groups)
    counts = group_sums(seen.astype(float), groups)
    return (sums / np.where(counts > 0, counts, np.nan)).T


@dataclass(frozen=True)
class LevelData:
    """The data before any effect is removed.

    Attributes
    ----------
    data : ndarray
        (periods, units, columns): the response, then the regressors.
    deterministic : ndarray
        (periods, columns), the last regressors: any intercept, then period dummies.
    complete : ndarray of bool
        The (period, unit) cells without a missing value.
    groups : ndarray or None
        Each unit's group, where the groups have period effects that are no parameters.
    """

    data: FloatArray
    deterministic: FloatArray
    complete: BoolArray
    has_intercept: bool
    groups: IntArray | None

    @cached_property
    def counts(self) -> IntArray:
        """Each unit's number of complete periods."""
        return self.complete.sum(axis=0)

    def level_residuals(self, params: FloatArray) -> FloatArray:
        """(periods, units), NaN in incomplete cells."""
        own = self.data.shape[2] - 1
        common = self.deterministic @ params[own:]
        return residuals(self.data, params[:own]) - common[:, None]

    def within_residuals(self, params: FloatArray) -> FloatArray:
        """The same about each unit's mean, with no jump across a gap."""
        jumps = residuals(self.jumps, params)[:, None]
        return self.level_residuals(params) - jumps - residuals(self.unit_means, params)

    def net_of_groups(self, resid: FloatArray) -> tuple[FloatArray, FloatArray | None]:
        """(periods, units) less the means of each group and period, and those means."""
        if self.groups is None:
            return resid, None
        means = means_by_group(resid, self.groups)
        return resid - means[:, self.groups], means

    def last_deviations(self, origin: int) -> FloatArray | None:
        """(units, 1 + K): the data about the unit means, in each group's last period.

        That is its last with data up to ``origin``. A unit that lacks it gets NaN.
        """
        if self.groups is None:
            return None
        seen = group_sums(self.complete[: origin + 1].T.astype(float), self.groups) > 0
        last = origin - seen[:, ::-1].argmax(axis=1)
        units = np.arange(len(self.groups))
        return self.data[last[self.groups], units] - self.unit_means

    @cached_property
    def jumps(self) -> FloatArray:
        """(periods, 1 + K): what to subtract so that no column jumps across a gap.

        Time effects on two sides of a period that no difference spans have separate
        bases. The shift between those is estimated here, within units.
        """
        n_periods, _, own = self.data.shape
        dummies = self.deterministic[:, int(self.has_intercept) :]
        bases = np.flatnonzero(self.complete.any(axis=1) & ~dummies.any(axis=1))
        if not dummies.size or len(bases) < 2:
            return np.zeros((n_periods, own + self.deterministic.shape[1]))
        tick, unit = np.nonzero(self.complete)
        # 1 before each later base, so that the last stretch keeps its level.
        before = (np.arange(n_periods)[:, None] < bases[1:]).astype(float)
        means = (self.complete.T @ before)[unit] / self.counts[unit, None]
        fit = np.linalg.pinv(before[tick] - means, 1e-10)
        by_period = np.array([np.bincount(tick, row, n_periods) for row in fit])
        return before @ np.hstack(
            [fit @ self.data[tick, unit], by_period @ self.deterministic]
        )

    @cached_property
    def unit_means(self) -> FloatArray:
        """(units, 1 + K): means over a unit's complete periods; NaN if it has none."""
        own = self.data.sum(axis=0, where=self.complete[..., None])
        sums = np.hstack([own, self.complete.T @ self.deterministic])
        counts = np.where(self.counts > 0, self.counts, np.nan)
        return (sums - self.complete.T @ self.jumps) / counts[:, None]


def require_variation(
    gram: FloatArray, levels: LevelData, names: list[str], common_factors: bool = False
) -> None:
    """Refuse a column that the effects absorb, or that the others explain.

    ``gram`` holds the cross-products of the response and the regressors without the effects.
    """
    n_own = levels.data.shape[2] - 1
    sizes = (levels.data**2).sum(axis=(0, 1), where=levels.complete[..., None])
    # Removing factors or means takes a fit, and so leaves more rounding behind.
    is_fitted = common_factors or levels.groups is not None
    flat = gram.diagonal()[: n_own + 1] <= (1e-22 if is_fitted else 1e-26) * sizes
    if flat.any():
        name = ["the response", *map(show, names)][int(flat.argmax())]
        cause = "does not vary over time, so the unit effects absorb it"
        if common_factors:
            cause = (
                "varies only over units or only over time, or is a product of the two, as "
                "a policy that starts at one date is; so the unit effects and the common "
                "factors absorb it"
            )
        elif levels.groups is not None:
            cause = (
                "does not vary over time, or varies alike in all units that share a time "
                "effect, so the effects absorb it"
            )
        raise ValueError(f"{name} {cause}")
    # The dummies come first, so that the blame falls on a column of the formula.
    order = np.roll(np.arange(len(names)), -n_own)
    kept = order[independent_columns(gram[1:, 1:][np.ix_(order, order)])]
    if len(kept) < len(names):
        has_effects = len(names) > n_own or levels.groups is not None
        raise ValueError(
            f"{show(names[np.setdiff1d(order, kept)[0]])} is collinear with the other "
            f"regressors{' or the time effects' if has_effects else ''} once the unit "
            "effects are removed; remove it"
        )
