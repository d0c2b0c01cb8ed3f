"""Test whether earlier waves still predict the next, given the last one.

Without random intercepts or measurement error the states y are a Markov process. So the
residual e of y_t on y_(t-1) and the inputs at t - 1 is uncorrelated with y_(t-2) and with
the mean of y up to t - 2. All are filtered by S = I - rho W and lose their wave's means.
A row of m holds each state's e times its own two earlier regressors, themselves cleared
of the values at t - 1. With g the sum of the rows, g' inv(m'm) g is chi-square. That is
the score test of Wooldridge (1990), which allows unequal variances; its use here is our
own, and docs/checks.md gives its error rates.
"""

import numpy as np

from sm_spatial.continuous.core.problem import Problem
from sm_spatial.linalg.groups import demean
from sm_spatial.tools.typing import BoolArray, FloatArray, IntArray

# Intervals that differ by less than this share are even.
_EVEN = 0.02
_NOT_TESTED = np.nan, 0


def _lagged_columns(
    states: FloatArray, inputs: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The states at t, the earlier regressors and the values at t - 1, by unit and t."""
    earlier = states[:, :-2]
    if states.shape[1] > 3:
        counts = np.maximum(np.cumsum(~np.isnan(earlier), axis=1), 1)
        earlier = np.dstack([earlier, np.nancumsum(earlier, axis=1) / counts])
    return states[:, 2:], earlier, np.dstack([states[:, 1:-1], inputs[:, 1:-1]])


def _filtered(
    problem: Problem, rho: float, columns: FloatArray, whole: BoolArray
) -> tuple[FloatArray, IntArray]:
    """The rows without a hole, filtered and demeaned; and the size of each one's group."""
    unit, wave = np.nonzero(whole)
    cell = wave
    if problem.groups is not None:
        cell = problem.groups[unit] * whole.shape[1] + wave
    rows = demean(columns[whole], cell)
    if problem.spectrum:
        grid = np.zeros(columns.shape)
        grid[whole] = rows
        lagged = problem.spectrum.matrix @ grid.reshape(len(grid), -1)
        rows = demean(rows - rho * lagged.reshape(grid.shape)[whole], cell)
    return rows, np.bincount(cell)[cell]


def lasting_test(problem: Problem, rho: float) -> tuple[float, int]:
    """The statistic and its degrees of freedom; NaN without three even, shared waves."""
    data = problem.centered
    size = int(data.unit[-1]) + 1
    gaps = np.diff(np.unique(data.time))
    n_waves = len(gaps) + 1
    if n_waves < 3 or np.ptp(gaps) > _EVEN * gaps.mean():
        return _NOT_TESTED
    if size * n_waves > 10 * len(data):
        return _NOT_TESTED
    if size * n_waves > len(data):
        data = data.on_grid(size)
    states = data.endog[:, problem.form.markers].reshape(size, n_waves, -1)
    inputs = data.exog.reshape(size, n_waves, -1)[..., 1:]
    now, earlier, last = _lagged_columns(states, inputs)
    columns = np.dstack([now, earlier, last])
    whole = ~np.isnan(columns).any(axis=2)
    if not whole.any():
        return _NOT_TESTED

    rows, group_sizes = _filtered(problem, rho, columns, whole)
    # Each group's mean takes one row, and the statistic cannot exceed what is left.
    if (1 - 1 / group_sizes).sum() < 2 * columns.shape[2] + 10:
        return _NOT_TESTED
    tested, controls = np.hsplit(rows, [now.shape[2] + earlier.shape[2]])
    tested = tested - controls @ np.linalg.lstsq(controls, tested, rcond=1e-10)[0]
    resid, regressors = np.hsplit(tested, [now.shape[2]])
    moments = np.tile(resid, earlier.shape[2] // now.shape[2]) * regressors
    total = moments.sum(axis=0)
    if problem.groups is not None:
        # Demeaning has shrunk the residuals of small groups.
        shared = group_sizes > 1
        moments = moments[shared] / np.sqrt(1 - 1 / group_sizes[shared, None])
    weighted, _, rank, _ = np.linalg.lstsq(moments.T @ moments, total, rcond=None)
    return (float(total @ weighted), int(rank)) if rank else _NOT_TESTED
