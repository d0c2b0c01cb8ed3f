"""Turn the data into the estimator's arrays, and refuse what it cannot estimate."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sm_spatial.gmm.core import equations as transforms
from sm_spatial.gmm.core import instruments
from sm_spatial.gmm.core.dynamics import LagTerms
from sm_spatial.gmm.core.equations import Equation, complete_cells, shift
from sm_spatial.gmm.core.instruments import Block, Instrument, InstrumentSeries
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.typing import BoolArray, FloatArray, IntArray
from sm_spatial.tools.validation import independent_columns, show


@dataclass(frozen=True)
class Problem:
    """What the estimator needs.

    Attributes
    ----------
    data : ndarray
        (periods, units, 1 + K) in levels: the response, then the regressors.
    complete : ndarray of bool
        The (period, unit) cells without a missing value.
    transformed : ndarray
        (equations, units, 1 + K), with zero rows for absent units.
    blocks : list of Block
        Independent instruments, for each equation.
    noise : ndarray
        The covariance of the moments under iid errors.
    instruments : list of Instrument
        What each moment is.
    deterministic : ndarray
        (periods, columns), the last regressors: any intercept, then period dummies.
    """

    data: FloatArray
    complete: BoolArray
    transformed: FloatArray
    blocks: list[Block]
    noise: FloatArray
    instruments: list[Instrument]
    terms: LagTerms
    deterministic: FloatArray
    has_intercept: bool

    @cached_property
    def counts(self) -> IntArray:
        """Each unit's number of complete periods."""
        return self.complete.sum(axis=0)

    @cached_property
    def level_data(self) -> FloatArray:
        """The data in levels, NaN in incomplete cells, with no jump across a gap.

        Time effects on two sides of a period that no difference spans have separate
        bases. The shift between those is estimated here, within units.
        """
        data = np.where(self.complete[..., None], self.data, np.nan)
        dummies = self.deterministic[:, int(self.has_intercept) :]
        bases = np.flatnonzero(self.complete.any(axis=1) & ~dummies.any(axis=1))
        if dummies.size and len(bases) > 1:
            tick, unit = np.nonzero(self.complete)
            # 1 before each later base, so that the last stretch keeps its level.
            before = (np.arange(len(data))[:, None] < bases[1:]).astype(float)
            means = (self.complete.T @ before)[unit] / self.counts[unit, None]
            jumps = np.linalg.lstsq(before[tick] - means, data[tick, unit], rcond=None)[
                0
            ]
            data[tick, unit] -= before[tick] @ jumps
        return data

    @cached_property
    def unit_means(self) -> FloatArray:
        """Each unit's mean of ``level_data``; NaN if it has no complete period."""
        counts = np.where(self.counts > 0, self.counts, np.nan)
        return np.nansum(self.level_data, axis=0) / counts[:, None]


def level_grid(
    y: FloatArray, exog: FloatArray, terms: LagTerms, matrix: Any
) -> FloatArray:
    """(periods, units, 1 + K): the response, its lags, and the formula's columns."""
    columns = [y, *(shift(y, lag) for lag in range(1, terms.lags + 1))]
    if terms.spatial or terms.spacetime:
        neighbours = (matrix @ y.T).T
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
    gram = np.zeros((len(periods), len(periods)))
    for equation in equations:
        used = np.flatnonzero(np.isin(periods, list(equation.loadings)))
        weights = np.array(
            [equation.loadings[t] * equation.present for t in periods[used]], ndmin=2
        )
        gram[np.ix_(used, used)] += weights @ weights.T
    return np.sort(periods[independent_columns(gram)])


def build_problem(
    data: FloatArray,
    names: list[str],
    terms: LagTerms,
    deterministic: FloatArray,
    has_intercept: bool,
    equations: list[Equation],
    sources: list[InstrumentSeries],
    collapse: bool,
) -> Problem:
    """Add the (periods, columns) ``deterministic`` terms, transform, and instrument."""
    n_periods, n_units, width = data.shape
    require_memory(
        40.0 * n_periods * n_units * (len(names) + 1),
        f"a panel of {n_units:,} units and {n_periods:,} periods with {len(names):,} coefficients",
    )
    complete = complete_cells(data)
    spread = np.broadcast_to(
        deterministic[:, None], (n_periods, n_units, deterministic.shape[1])
    )
    if deterministic.size:
        data = np.dstack([data, spread])
    transformed = np.array([equation.apply(data) for equation in equations])
    _require_variation(transformed, data[complete], names, width - 1)

    # Deterministic terms go first, so that a redundant column is never one of them.
    fixed = [
        InstrumentSeries("deterministic", name, spread[..., j], "deterministic")
        for j, name in enumerate(names[width - 1 :])
    ]
    blocks, columns = instruments.build_blocks(fixed + sources, equations, collapse)
    noise = instruments.noise_covariance(blocks, len(columns))
    kept = independent_columns(noise)
    if len(kept) < len(names):
        raise ValueError(
            f"there are {len(kept)} independent instruments for {len(names)} coefficients; "
            "use more periods, more instrument_lags or collapse=False"
        )
    blocks = instruments.keep_columns(blocks, kept, len(columns))
    return Problem(
        data,
        complete,
        transformed,
        blocks,
        noise[np.ix_(kept, kept)],
        [columns[i] for i in kept],
        terms,
        deterministic,
        has_intercept,
    )


def _require_variation(
    transformed: FloatArray, levels: FloatArray, names: list[str], n_own: int
) -> None:
    rows = transformed.reshape(-1, transformed.shape[2])
    gram = rows.T @ rows
    flat = gram.diagonal() <= 1e-26 * np.einsum("ij,ij->j", levels, levels)
    if flat.any():
        name = ["the response", *map(show, names)][int(flat.argmax())]
        raise ValueError(
            f"{name} does not vary over time, so the unit effects absorb it"
        )
    order = np.roll(np.arange(len(names)), -n_own)
    kept = order[independent_columns(gram[1:, 1:][np.ix_(order, order)])]
    for j in np.setdiff1d(order, kept)[:1]:
        raise ValueError(
            f"{show(names[j])} is collinear with the other regressors"
            f"{' or the time effects' if len(names) > n_own else ''} once the unit effects "
            "are removed; remove it"
        )
