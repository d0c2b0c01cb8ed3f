"""Resample a panel and compute each unit's Engle-Granger statistic, without the GIL.

This checks and allocates; the equations and their sources are in ``engle_granger.h``.
"""

import numpy as np

from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int32_t


cdef extern from "engle_granger.h" nogil:
    enum:
        LANES
        RULE_BIC

    ctypedef struct Job:
        const double *series
        const int32_t *layout
        const int32_t *indices
        double *statistics
        int32_t *lags
        int32_t *positions
        ptrdiff_t units, width, longest, levels, draws, steps
        int kinds, residual_scheme, n_deterministic, max_lag, rule, fixed_lag

    ptrdiff_t scratch_size(const Job *job)
    void run(Job job, double *scratch, int portable)


def unit_statistics(
    const double[:, :, ::1] series,
    const int32_t[:, ::1] layout,
    const int32_t[:, :, :, ::1] indices,
    int n_deterministic,
    int max_lag,
    int rule,
    int fixed_lag,
    bint variance_ratio=False,
    bint portable=False,
):
    """ADF statistics of the pseudo-panels that the indices describe.

    Parameters
    ----------
    series : (units, 1 + regressors, periods)
        The first level of each series, then its differences.
    layout : (units, 3)
        Each unit's first period, number of periods and number of regressors.
    indices : (levels, sequences, draws, calendar - 1)
        The second level, if any, resamples the first. Two sequences, for the response
        and the regressors, ask for the block scheme; one for the residual scheme.
    n_deterministic : int
        0 for nothing, 1 for a constant, 2 for a constant and a trend.
    max_lag, rule, fixed_lag : int
        The rule is 0 for exactly ``max_lag``, 1 for t tests, 2 for AIC and 3 for BIC.
    variance_ratio : bool
        Add the residuals' variance ratio as a third kind of statistic.
    portable : bool
        Do not use AVX2, so that tests can reach the code for other processors.

    Returns
    -------
    statistics : (levels, kinds, draws, units)
        ADF at the chosen lag and at ``fixed_lag``, then any variance ratio; NaN where a
        regression is singular.
    lags : (units,)
        The lags chosen in the first draw.
    """
    cdef Job job
    cdef Py_ssize_t unit
    job.units = series.shape[0]
    job.width = series.shape[1]
    job.longest = series.shape[2]
    job.levels = indices.shape[0]
    job.draws = indices.shape[2]
    job.steps = indices.shape[3]
    if job.units < 1 or layout.shape[0] != job.units or layout.shape[1] != 3:
        raise ValueError("layout must have three columns and one row for each unit")
    if not (1 <= job.levels <= 2 and 1 <= indices.shape[1] <= 2 and job.draws > 0):
        raise ValueError("indices must hold draws of one or two levels and sequences")
    if not (
        0 <= n_deterministic <= 2 and 0 <= rule <= RULE_BIC and 0 <= fixed_lag <= max_lag
    ):
        raise ValueError("the trend, the lag rule or the fixed lag is out of range")
    for unit in range(job.units):
        if not (
            2 * <ptrdiff_t>max_lag + 2 < layout[unit, 1] <= job.longest
            and 0 <= layout[unit, 0] <= job.steps + 1 - layout[unit, 1]
            and 0 <= layout[unit, 2] < job.width
        ):
            raise ValueError(f"the layout of unit {unit} does not fit the arrays")
    job.kinds = 3 if variance_ratio else 2
    job.residual_scheme = indices.shape[1] == 1
    job.n_deterministic = n_deterministic
    job.max_lag = max_lag
    job.rule = rule
    job.fixed_lag = fixed_lag

    cdef double[:, :, :, ::1] statistics = np.empty(
        (job.levels, job.kinds, job.draws, job.units)
    )
    cdef int32_t[::1] lags = np.empty(job.units, np.int32)
    cdef int32_t[::1] positions = np.empty(4 * job.longest * LANES, np.int32)
    cdef double[::1] scratch = np.empty(scratch_size(&job))
    job.series = &series[0, 0, 0]
    job.layout = &layout[0, 0]
    job.indices = &indices[0, 0, 0, 0]
    job.positions = &positions[0]
    job.statistics = &statistics[0, 0, 0, 0]
    job.lags = &lags[0]
    with nogil:
        run(job, &scratch[0], portable)
    return np.asarray(statistics), np.asarray(lags)
