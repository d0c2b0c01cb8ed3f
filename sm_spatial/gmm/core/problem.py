"""Turn the data into the estimator's arrays, and refuse what it cannot estimate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sm_spatial.gmm.core import equations as transforms
from sm_spatial.gmm.core import instruments
from sm_spatial.gmm.core.dynamics import LagTerms
from sm_spatial.gmm.core.equations import Equation, complete_cells, residuals, shift
from sm_spatial.gmm.core.instruments import Instrument, InstrumentSeries
from sm_spatial.gmm.core.stack import Stack
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.typing import BoolArray, FloatArray, IntArray
from sm_spatial.tools.validation import independent_columns, show


@dataclass(frozen=True)
class Problem:
    """What the estimators need.

    Attributes
    ----------
    data : ndarray
        (periods, units, columns) in levels: the response, then the regressors.
    deterministic : ndarray
        (periods, columns), the last regressors: any intercept, then period dummies.
    complete, cells : ndarray of bool
        The (period, unit) cells without a missing value, and those with a residual.
    transformed : Stack
        The response and all regressors, with zero rows for absent units.
    instruments : Stack
        Independent columns, which ``labels`` describes.
    noise : ndarray
        The covariance of the moments under iid errors.
    """

    data: FloatArray
    deterministic: FloatArray
    complete: BoolArray
    cells: BoolArray
    transformed: Stack
    instruments: Stack
    labels: list[Instrument]
    noise: FloatArray
    terms: LagTerms
    has_intercept: bool
    common_factors: bool

    @cached_property
    def present(self) -> BoolArray:
        """(equations, units): which rows there are."""
        return np.array([equation.present for equation in self.transformed.equations])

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
        own = np.where(self.complete[..., None], self.data, 0).sum(axis=0)
        sums = np.hstack([own, self.complete.T @ self.deterministic])
        counts = np.where(self.counts > 0, self.counts, np.nan)
        return (sums - self.complete.T @ self.jumps) / counts[:, None]


def level_grid(
    y: FloatArray, exog: FloatArray, terms: LagTerms, neighbours: FloatArray | None
) -> FloatArray:
    """(periods, units, columns): the response, its lags, and the formula's columns.

    ``neighbours`` is W y, if the model has a spatial lag of the response.
    """
    columns = [y, *(shift(y, lag) for lag in range(1, terms.lags + 1))]
    if neighbours is not None:
        columns += [neighbours] * terms.spatial + [
            shift(neighbours, 1)
        ] * terms.spacetime
    return np.dstack([*columns, exog])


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
    equations = (
        changes
        if transform == "difference"
        else transforms.forward_deviations(complete)
    )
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
    data: FloatArray,
    names: list[str],
    terms: LagTerms,
    deterministic: FloatArray,
    has_intercept: bool,
    equations: list[Equation],
    sources: list[InstrumentSeries],
    collapse: bool,
    common_factors: bool,
) -> Problem:
    """Add the (periods, columns) ``deterministic`` terms, transform, and instrument."""
    n_periods, n_units, width = data.shape
    require_memory(
        40.0 * n_periods * n_units * (width + 2) + 80.0 * len(names) ** 2,
        f"a panel of {n_units:,} units and {n_periods:,} periods with {len(names):,} coefficients",
    )
    complete = complete_cells(data)
    transformed = Stack.of(equations, data, deterministic)
    _require_variation(transformed, data[complete], names, common_factors)
    stack, labels = instruments.build_stack(
        sources, equations, collapse, deterministic, names[width - 1 :]
    )
    noise = stack.noise()
    kept = independent_columns(noise)
    if len(kept) < len(names):
        advice = (
            "add a lag, a regressor, periods or spatial_instruments"
            if all(source.style == "current" for source in sources)
            else "use more periods, more instrument_lags or collapse=False"
        )
        raise ValueError(
            f"there are {len(kept)} independent instruments for {len(names)} coefficients; "
            f"{advice}"
        )
    return Problem(
        data,
        deterministic,
        complete,
        transforms.residual_cells(complete, equations, common_factors),
        transformed,
        stack.select(kept),
        [labels[i] for i in kept],
        noise[np.ix_(kept, kept)],
        terms,
        has_intercept,
        common_factors,
    )


def _require_variation(
    transformed: Stack, levels: FloatArray, names: list[str], common_factors: bool
) -> None:
    gram, n_own = transformed.cross(transformed), levels.shape[1] - 1
    # Removing factors takes a least-squares fit, and so leaves more rounding behind.
    floor = (1e-22 if common_factors else 1e-26) * np.einsum("ij,ij->j", levels, levels)
    flat = gram.diagonal()[: n_own + 1] <= floor
    if flat.any():
        name = ["the response", *map(show, names)][int(flat.argmax())]
        raise ValueError(
            f"{name} varies only over units or only over time, or is a product of the "
            "two, as a policy that starts at one date is; so the unit effects and the "
            "common factors absorb it"
            if common_factors
            else f"{name} does not vary over time, so the unit effects absorb it"
        )
    order = np.roll(np.arange(len(names)), -n_own)
    kept = order[independent_columns(gram[1:, 1:][np.ix_(order, order)])]
    for j in np.setdiff1d(order, kept)[:1]:
        raise ValueError(
            f"{show(names[j])} is collinear with the other regressors"
            f"{' or the time effects' if len(names) > n_own else ''} once the unit effects "
            "are removed; remove it"
        )
