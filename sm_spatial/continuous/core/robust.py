"""The variance of the score, from the units' own scores: the J of White's (1982) sandwich.

With weights the units are the rows of z = S X, for S = I - rho W, and missing cells stand
at their conditional means. For N units with the scores g_i, the variance is N / (N - 1)
times the cross-product of the centred g_i. Rho's score is a quadratic form in
G = W inv(S), so pairs of units add 4 q (tr G^2 - sum_i G_ii^2) to it, for q cells a unit.

Effects by group shrink row i by a share h_i that differs over units (see ``contrasts``).
Then g_i is the score of z_i / sqrt(h_i), and has the weight h_i; and rho's score has the
variance that ``shocks`` gives. Both spatial forms are our own; see
docs/studies/continuous.md.
"""

import numpy as np

from sm_spatial.continuous.core._kernel import Filter
from sm_spatial.continuous.core.contrasts import Projection
from sm_spatial.continuous.core.coordinates import Coordinates
from sm_spatial.continuous.core.likelihood import (
    SpatialFilter,
    filter_columns,
    run_filter,
    spatial_lag,
)
from sm_spatial.continuous.core.observations import Observations
from sm_spatial.continuous.core.problem import Problem
from sm_spatial.continuous.core.shocks import ShockEquation
from sm_spatial.continuous.core.system import Steps, System
from sm_spatial.linalg.csr import row_sums
from sm_spatial.tools.typing import FloatArray


def _unit_scores(
    system: System, data: Observations, columns: FloatArray, lagged: FloatArray
) -> FloatArray:
    """Each observed unit's gradient of the deviance, without the log-determinant of S."""
    intervals, step_of = data.steps
    starts = np.flatnonzero(data.is_first)
    scores = []
    last_pattern = None
    for rows in map(slice, starts, [*starts[1:], len(data)]):
        observed = data.observed[rows]
        if not observed.any():
            continue
        # A run of units with the same intervals and holes shares one filter.
        pattern = step_of[rows].tobytes() + observed.tobytes()
        if pattern != last_pattern:
            count = len(observed)
            steps = Steps(system, intervals[step_of[rows][1:] - 1])
            kalman = Filter([count], [1], [1], np.arange(count), observed)
            last_pattern = pattern
        _, score, by_columns = run_filter(kalman, steps, system, columns[rows], True)
        assert score is not None
        score.values[-1] = -np.vdot(by_columns, lagged[rows])
        scores.append(score.values)
    return np.array(scores)


def _spillover(
    spatial: SpatialFilter, step: float, effects: bool
) -> tuple[FloatArray, float]:
    """The diagonal of G, and the trace of its square: a derivative of log|S|."""
    spectrum = spatial.spectrum
    rho = spatial.rho
    while not (spectrum.admits(rho + 100 * step) and spectrum.admits(rho - 100 * step)):
        step /= 10
    below, above = (spatial.at(rho + h).logdet_slope for h in (-step, step))
    own = spatial.spillover_diagonal
    trace = (below - above) / (2 * step)
    if effects:
        # The effects take the constant, an eigenvector of G. Its share of the diagonal is
        # of the order 1 / N, but on a small map with rho near 1 it would swamp the trace.
        trace -= (1 - rho) ** -2
        means = spectrum.matrix.T @ np.full(spectrum.size, 1 / spectrum.size)
        common = spatial.resolvent.solve(means, transpose=True)
        if common @ common > 0.05 * trace:
            own = own - common
    return own, trace


def _variance_of_like_rows(problem: Problem, system: System) -> FloatArray:
    """Where any period effects take the same share of every row."""
    spectrum = problem.spectrum
    effects = problem.form.time_effects
    data = problem.filled(system)
    columns = filter_columns(data)
    lagged = spatial_lag(spectrum, columns) if spectrum else np.zeros_like(columns)
    if effects:
        # Rows of W sum to one, so the filter keeps a constant constant.
        columns = columns - data.wave_means(columns)
        lagged = lagged - data.wave_means(lagged)
    scores = _unit_scores(system, data, columns - system.rho * lagged, lagged)
    between = 0.0
    if spectrum:
        n_cells = data.endog.size / spectrum.size
        step = 1e-5 * problem.standardizer.scaling.rho_scale
        own, trace = _spillover(SpatialFilter(spectrum, system.rho), step, effects)
        scores[:, -1] += 2 * n_cells * own
        between = 4 * n_cells * (trace - own @ own)
    variance = len(scores) * np.cov(scores, rowvar=False)
    variance[-1, -1] += between
    return variance


def _variance_of_contrasts(
    problem: Problem, system: System, with_rho: bool
) -> FloatArray:
    """Where the effects take more of some rows: under groups, or beside islands."""
    data = problem.filled(system)
    projection = Projection(problem.dummies, system.rho)
    h = projection.diagonal
    kept = h > 1e-10
    wide = filter_columns(data).reshape(len(h), -1)
    z = projection(wide - system.rho * (problem.dummies.weights @ wide))
    rows = data.take(kept[data.unit])
    h = h[kept]
    columns = (z[kept] / np.sqrt(h[:, None])).reshape(len(rows), -1)
    scores = _unit_scores(system, rows, columns, np.zeros_like(columns))
    centered = scores - np.average(scores, axis=0, weights=h)
    variance = h.sum() / (h.sum() - 1) * (centered.T * h) @ centered
    if with_rho:
        variance[-1, -1] = 4 * ShockEquation(problem, system).variance()
        problem.release()
    return variance


def score_variance(
    problem: Problem, coordinates: Coordinates, x: FloatArray
) -> FloatArray:
    """The variance of the deviance's gradient by the coordinates."""
    system, roots = coordinates.decode(x)
    start = problem.form.complete(system)
    spectrum = problem.spectrum
    effects = problem.form.time_effects
    if effects:
        system = system.without_constant()
    has_islands = spectrum and not row_sums(spectrum.matrix).all()
    if problem.groups is not None or (effects and has_islands):
        with_rho = bool(spectrum and coordinates.is_free[-1])
        variance = _variance_of_contrasts(problem, system, with_rho)
    else:
        variance = _variance_of_like_rows(problem, system)

    chain = []
    for row in np.eye(len(variance)):
        if start:
            start.pull_back(System(system.shape, row))
        chain.append(coordinates.pull_back(roots, row))
    return np.array(chain).T @ variance @ np.array(chain)
