"""The predicted effects, which every fit holds, and their moments.

A cell carries one effect, and is numbered region * n_periods + period. One that lies j periods
outside the fitted ones gets a negative code. With a = rho_time, or 0 without ``ar1``, its
effect follows from that of the region's nearest fitted cell:

    mean = a^j mean_near,    variance = a^(2j) variance_near + (1 - a^(2j)) variance_prior.

That is the forecast of a stationary AR(1) (Hamilton 1994, chapter 4).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sm_spatial.car.core.likelihood import Likelihood
from sm_spatial.car.core.precision import PanelPrecision
from sm_spatial.car.core.structures import PeriodErrors, Structure
from sm_spatial.tools.records import BaseFit, per_row
from sm_spatial.tools.typing import FloatArray, IntArray

# Takes design, cells and own, as cell_moments does the last two. Gives the mean and the
# variance of design @ slopes plus the effects of the cells.
Moments = Callable[[FloatArray, IntArray, bool], tuple[FloatArray, FloatArray]]


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit(BaseFit):
    """What both methods give.

    Attributes
    ----------
    period_signal : ndarray or None
        Each cell's CAR error, as predicted from the other regions.
    region_effects : ndarray or None
        The latent effects over their standard errors. They are kept without the data.
    """

    period_signal: FloatArray | None = per_row(default=None)
    region_effects: FloatArray | None = None

    def signal(self, cells: IntArray) -> FloatArray:
        """The predicted effects of ``cells``, which are zero in a period without data."""
        latent = self.region_effects
        signal = self.period_signal if latent is None else latent[0]
        assert signal is not None
        return np.where(cells < 0, 0, signal[np.maximum(cells, 0)])


def code_cells(
    unit: IntArray, period: IntArray, n_regions: int, n_periods: int
) -> IntArray:
    """Number the cells; a period outside ``range(n_periods)`` gives a negative code."""
    steps = np.maximum(-period, period - n_periods + 1)
    before = np.where(period < 0, 1, 0)
    outside = -1 - unit - n_regions * (2 * (steps - 1) + before)
    return np.where(steps > 0, outside, unit * n_periods + period)


def nearest_cells(
    panel: PanelPrecision, theta: FloatArray, cells: IntArray
) -> tuple[IntArray, FloatArray]:
    """For each code, the region's nearest fitted cell, and the correlation with it."""
    outside = cells < 0
    if not outside.any():
        return cells, np.ones(len(cells))
    distance, unit = np.divmod(np.where(outside, -1 - cells, 0), panel.space.size)
    steps, before = np.divmod(distance, 2)
    near = unit * panel.n_periods + np.where(before, 0, panel.n_periods - 1)
    decay = (theta[-1] if panel.ar1 else 0.0) ** (steps + 1)
    return np.where(outside, near, cells), np.where(outside, decay, 1.0)


def cell_moments(
    structure: Structure,
    theta: FloatArray,
    columns: FloatArray,
    cells: IntArray,
    own: bool,
) -> tuple[FloatArray, FloatArray]:
    """The effects of ``cells`` as predicted from each column, and their unit variance.

    The cells are those of :func:`code_cells`. With ``own``, an observed error is itself,
    and not its prediction from the others.
    """
    mean, variance = (structure.effects if own else structure.signal)(theta, columns)
    outside = cells < 0
    mean = mean[np.maximum(cells, 0)]
    variance = variance[np.maximum(cells, 0)]
    if isinstance(structure, PeriodErrors) and outside.any():
        near, decay = nearest_cells(structure.panel, theta, cells[outside])
        known, unknown = structure.effects(theta, columns)
        fresh = structure.prior_variance(theta)[near // structure.n_periods]
        mean[outside] = decay[:, None] * known[near]
        variance[outside] = decay**2 * unknown[near] + (1 - decay**2) * fresh
    return mean, variance


def all_effects(likelihood: Likelihood, moments: Moments, own: bool) -> FloatArray:
    """The effect of every cell over its standard error."""
    cells = np.arange(likelihood.structure.n_cells)
    mean, variance = moments(np.zeros((1, likelihood.n_slopes)), cells, own)
    return np.array([mean, np.sqrt(variance)])


def predicted_fields(
    likelihood: Likelihood, params: FloatArray, moments: Moments
) -> dict[str, Any]:
    """The fields of a :class:`Fit` that follow from predicting the effects."""
    structure = likelihood.structure
    effects = all_effects(likelihood, moments, False)
    fitted = (
        likelihood.exog @ params[: likelihood.n_slopes] + effects[0, structure.cells]
    )
    return {
        "fitted": fitted,
        "resid": likelihood.endog - fitted,
        "period_signal": None if structure.latent else effects[0].copy(),
        "region_effects": effects if structure.latent else None,
    }
