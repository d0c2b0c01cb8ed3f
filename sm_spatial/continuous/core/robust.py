"""The variance of the score, from the units' own scores."""

import numpy as np

from sm_spatial.continuous.core._kernel import Filter
from sm_spatial.continuous.core.coordinates import Coordinates
from sm_spatial.continuous.core.likelihood import (
    SpatialFilter,
    filter_columns,
    run_filter,
    spatial_lag,
)
from sm_spatial.continuous.core.observations import Observations
from sm_spatial.continuous.core.problem import Problem
from sm_spatial.continuous.core.system import Steps, System
from sm_spatial.tools.typing import FloatArray


def _unit_scores(
    system: System, data: Observations, columns: FloatArray, lagged: FloatArray
) -> FloatArray:
    """Each observed unit's gradient of the deviance, without the log-determinant of S."""
    (intervals, step_of), starts = data.steps, np.flatnonzero(data.is_first)
    scores, kind = [], None
    for rows in map(slice, starts, [*starts[1:], len(data)]):
        observed = data.observed[rows]
        if not observed.any():
            continue
        if kind != (kind := step_of[rows].tobytes() + observed.tobytes()):
            steps, count = (
                Steps(system, intervals[step_of[rows][1:] - 1]),
                len(observed),
            )
            kalman = Filter([count], [1], [1], np.arange(count), observed)
        _, score, by_columns = run_filter(kalman, steps, system, columns[rows], True)
        assert score is not None
        score.values[-1] = -np.vdot(by_columns, lagged[rows])
        scores.append(score.values)
    return np.array(scores)


def _spillover(
    spatial: SpatialFilter, step: float, effects: bool
) -> tuple[FloatArray, float]:
    """The diagonal of G = W inv(S), and the trace of its square: a derivative of log|S|."""
    spectrum, rho = spatial.spectrum, spatial.rho
    while not (spectrum.admits(rho + 100 * step) and spectrum.admits(rho - 100 * step)):
        step /= 10
    below, above = (spatial.at(rho + h).logdet_slope for h in (-step, step))
    own, trace = spatial.resolvent.diagonals()[1], (below - above) / (2 * step)
    if effects:
        # The effects take the constant, an eigenvector of G. Its share of the diagonal is
        # of the order 1 / N, but on a small map with rho near 1 it would swamp the trace.
        trace -= (1 - rho) ** -2
        means = spectrum.matrix.T @ np.full(spectrum.size, 1 / spectrum.size)
        common = spatial.resolvent.solve(means, transpose=True)
        if common @ common > 0.05 * trace:
            own = own - common
    return own, trace


def score_variance(
    problem: Problem, coordinates: Coordinates, x: FloatArray
) -> FloatArray:
    """The variance of the deviance's gradient by the coordinates.

    With weights, the units are the rows of (I - rho W) y.
    """
    (system, roots), data, spectrum = (
        coordinates.decode(x),
        problem.centered,
        problem.spectrum,
    )
    start, rho, effects = (
        problem.form.complete(system),
        system.rho,
        problem.form.time_effects,
    )
    columns = filter_columns(data)
    lagged = spatial_lag(spectrum, columns) if spectrum else np.zeros_like(columns)
    if effects:
        # Rows of W sum to one, so the filter keeps a constant constant.
        columns, lagged = (part - data.wave_means(part) for part in (columns, lagged))
    scores = _unit_scores(system, data, columns - rho * lagged, lagged)
    between = 0.0
    if spectrum:
        cells, scale = (
            data.endog.size / spectrum.size,
            problem.standardizer.scaling.rho_scale,
        )
        own, trace = _spillover(SpatialFilter(spectrum, rho), 1e-5 * scale, effects)
        scores[:, -1] += 2 * cells * own
        # Rho's score is a quadratic form in G, so pairs of units covary.
        between = 4 * cells * (trace - own @ own)
    variance = len(scores) * np.cov(scores, rowvar=False)
    variance[-1, -1] += between

    chain = []
    for row in np.eye(len(variance)):
        if start:
            start.pull_back(System(system.shape, row))
        chain.append(coordinates.pull_back(roots, row))
    return np.array(chain).T @ variance @ np.array(chain)
