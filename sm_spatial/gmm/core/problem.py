"""Turn a sample into the estimator's arrays, and refuse what it cannot estimate."""

from typing import Any

import numpy as np

from sm_spatial.gmm.core import equations as transforms
from sm_spatial.gmm.core import instruments
from sm_spatial.gmm.core.dynamics import LagTerms
from sm_spatial.gmm.core.equations import Equation
from sm_spatial.gmm.core.estimator import Problem
from sm_spatial.gmm.core.instruments import Instrument, InstrumentSeries
from sm_spatial.gmm.regressors import shift
from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.inputs.source import Sample
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.typing import BoolArray, FloatArray, IntArray
from sm_spatial.tools.validation import independent_columns, show


def level_grid(sample: Sample, terms: LagTerms, matrix: Any) -> FloatArray:
    """(periods, units, 1 + K): the response, its lags, and the formula's columns."""
    y = sample.panel.to_grid(sample.endog[:, 0])
    columns = [y, *(shift(y, lag) for lag in range(1, terms.lags + 1))]
    if terms.spatial or terms.spacetime:
        neighbours = (matrix @ y.T).T
        columns += [neighbours] * terms.spatial + [
            shift(neighbours, 1)
        ] * terms.spacetime
    return np.dstack([*columns, sample.panel.to_grid(sample.exog)])


def require_balance(panel: PanelIndex, series: dict[str, FloatArray]) -> None:
    """In each period, a series must be there for all units or for none."""
    for name, values in series.items():
        absent = np.isnan(panel.to_grid(values))
        partial = absent & ~absent.all(axis=1, keepdims=True)
        if partial.any():
            tick, unit = np.argwhere(partial)[0]
            period = panel.labels_at(np.array([tick]))[0]
            raise ValueError(
                f"spatial terms need a balanced panel, but {show(name)} is missing for unit "
                f"{show(panel.entities[unit])} in period {show(period)}; "
                "fill the gap, shorten the sample, or drop the unit from the data and, with "
                "subset, from the weights"
            )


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
    deterministic: FloatArray,
    equations: list[Equation],
    sources: list[InstrumentSeries],
    collapse: bool,
) -> tuple[Problem, list[Instrument]]:
    """Add the (periods, columns) ``deterministic`` terms, transform, and instrument."""
    n_periods, n_units, width = data.shape
    require_memory(
        40.0 * n_periods * n_units * (len(names) + 1),
        f"a panel of {n_units:,} units and {n_periods:,} periods with {len(names):,} coefficients",
    )
    complete = np.asarray(~np.isnan(data).any(axis=2))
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
    problem = Problem(data, complete, transformed, blocks, noise[np.ix_(kept, kept)])
    return problem, [columns[i] for i in kept]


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
