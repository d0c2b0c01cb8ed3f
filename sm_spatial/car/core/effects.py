"""The predicted effects, which every fit holds, and their moments."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sm_spatial.car.core.likelihood import Likelihood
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


def all_effects(likelihood: Likelihood, moments: Moments, own: bool) -> FloatArray:
    """The effect of every cell over its standard error."""
    cells = np.arange(likelihood.structure.n_cells)
    mean, variance = moments(np.zeros((1, likelihood.n_slopes)), cells, own)
    return np.array([mean, np.sqrt(variance)])


def predicted_fields(
    likelihood: Likelihood, params: FloatArray, moments: Moments
) -> dict[str, Any]:
    """The fields of a :class:`Fit` that follow from predicting the effects."""
    structure, effects = likelihood.structure, all_effects(likelihood, moments, False)
    fitted = (
        likelihood.exog @ params[: likelihood.n_slopes] + effects[0, structure.cells]
    )
    return {
        "fitted": fitted,
        "resid": likelihood.endog - fitted,
        "period_signal": None if structure.latent else effects[0].copy(),
        "region_effects": effects if structure.latent else None,
    }
