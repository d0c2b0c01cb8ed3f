"""Turn the levels into GMM's arrays: the transformed data and their instruments."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sm_spatial.gmm.core import equations as transforms
from sm_spatial.gmm.core import instruments
from sm_spatial.gmm.core.cells import Cells
from sm_spatial.gmm.core.dynamics import LagTerms
from sm_spatial.gmm.core.equations import Equation
from sm_spatial.gmm.core.instruments import Instrument, InstrumentSeries
from sm_spatial.gmm.core.levels import LevelData, require_variation
from sm_spatial.gmm.core.stack import Stack
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.typing import BoolArray, FloatArray, IntArray
from sm_spatial.tools.validation import independent_columns


@dataclass(frozen=True)
class Problem(LevelData):
    """What GMM needs, beside the levels.

    Attributes
    ----------
    has_residual : ndarray of bool
        The (period, unit) cells with a residual.
    transformed : Stack
        The response and all regressors, with zero rows for absent units.
    instruments : Stack
        Independent columns, which ``labels`` describes.
    noise : ndarray
        The covariance of the moments under iid errors.
    cells : Cells or None
        With groups, what removes their effects. The instruments have passed through it.
    """

    has_residual: BoolArray
    transformed: Stack
    instruments: Stack
    labels: list[Instrument]
    noise: FloatArray
    terms: LagTerms
    common_factors: bool
    cells: Cells | None

    @cached_property
    def present(self) -> BoolArray:
        """(equations, units): which rows there are."""
        return np.array([equation.present for equation in self.transformed.equations])

    @cached_property
    def has_period_effects(self) -> bool:
        """Whether an option removes each period's mean, or the regressors span its dummy."""
        n_dummies = self.deterministic.shape[1] - self.has_intercept
        if self.common_factors or self.cells is not None or n_dummies:
            return True
        periods = np.flatnonzero(self.complete.any(axis=1))
        regressors = self.data[..., 1 + self.terms.count :]
        if regressors.shape[2] < len(periods) - 1:
            return False
        shared = regressors[periods, self.complete[periods].argmax(axis=1)]
        shared = shared[:, shared_columns(regressors, self.complete)]
        shared = shared - shared.mean(axis=0)
        return len(independent_columns(shared.T @ shared)) == len(periods) - 1


def shared_columns(grid: FloatArray, complete: BoolArray) -> BoolArray:
    """The columns of (periods, units, columns) that are the same for all units."""
    highest = grid.max(axis=1, where=complete[..., None], initial=-np.inf)
    lowest = grid.min(axis=1, where=complete[..., None], initial=np.inf)
    size = np.abs(grid).max(axis=(0, 1), where=complete[..., None], initial=0)
    return (highest - lowest).max(axis=0) <= 1e-12 * size


def choose_equations(
    complete: BoolArray, transform: str, system: bool
) -> list[Equation]:
    """The transformed equations, then the level ones of system GMM."""
    changes = transforms.differences(complete)
    if not changes:
        raise ValueError(
            "too few periods: no unit has two consecutive periods with the response, its lags "
            "and every regressor (one lag needs three periods in a row)"
        )
    equations = changes
    if transform == "fod":
        equations = transforms.forward_deviations(complete)
    return equations + (transforms.levels(complete) if system else [])


def identified_periods(complete: BoolArray, equations: list[Equation]) -> IntArray:
    """The periods whose time effect the equations identify.

    The first is the base. So is the first after a period that no difference spans.
    """
    # Latest first, so that the earliest of a linked stretch is the redundant one.
    periods = np.flatnonzero(complete.any(axis=1))[:0:-1]
    dummies = (np.arange(len(complete))[:, None] == periods).astype(float)
    stack = Stack.of(equations, np.empty((*complete.shape, 0)), dummies)
    return np.sort(periods[independent_columns(stack.cross(stack))])


def build_problem(
    levels: LevelData,
    names: list[str],
    terms: LagTerms,
    equations: list[Equation],
    sources: list[InstrumentSeries],
    collapse: bool,
    common_factors: bool,
) -> Problem:
    """Transform the levels, and instrument them."""
    data = levels.data
    complete = levels.complete
    n_periods, n_units, width = data.shape
    require_memory(
        40.0 * n_periods * n_units * (width + 2) + 80.0 * len(names) ** 2,
        f"a panel of {n_units:,} units and {n_periods:,} periods with {len(names):,} coefficients",
    )
    transformed = Stack.of(equations, data, levels.deterministic)
    stack, labels = instruments.build_stack(
        sources, equations, collapse, levels.deterministic, names[width - 1 :]
    )
    cells = None
    varying = transformed
    if levels.groups is not None:
        cells = Cells.of_deviations(levels.groups, complete, equations)
        stack = cells.project(stack)
        varying = cells.project(transformed)
    require_variation(varying.cross(varying), levels, names, common_factors)
    noise = stack.noise()
    kept = independent_columns(noise)
    if len(kept) < len(names):
        advice = "use more periods, more instrument_lags or collapse=False"
        if all(source.style == "current" for source in sources):
            advice = "add a lag, a regressor, periods or spatial_instruments"
        raise ValueError(
            f"there are {len(kept)} independent instruments for {len(names)} coefficients; "
            f"{advice}"
        )
    return Problem(
        **vars(levels),
        has_residual=transforms.residual_cells(complete, equations, common_factors),
        transformed=transformed,
        instruments=stack.select(kept),
        labels=[labels[i] for i in kept],
        noise=noise[np.ix_(kept, kept)],
        terms=terms,
        common_factors=common_factors,
        cells=cells,
    )
