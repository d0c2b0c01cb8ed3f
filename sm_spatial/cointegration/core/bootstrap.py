"""Bootstrap distributions of the mean and the median of the units' ADF statistics.

The test is Fachin's (2007), and ``engle_granger.h`` gives a unit's statistics. A draw is
a sequence of indices into the calendar's first differences, the same for all units:

- "cbb", the continuous-path block bootstrap, joins blocks of differences and cumulates
  them. The responses and the regressors have independent sequences, which breaks their tie.
- "residual" keeps the regressors, and cumulates the shocks of an AR(1) in each unit's
  residuals, resampled by the stationary bootstrap of Politis and Romano (1994).

With r of B draws G* below the statistic G, the p-value is (r + 1) / (B + 1). The fast double
bootstrap (Davidson and MacKinnon 2000) resamples each draw once more, which gives G**:

    type 1 = #(G* < the (r + 1)-th smallest G**) / B,    type 2 = (2 r - #(G** < G)) / B.

:func:`confirm` is our own; see docs/studies/cointegration.md.
"""

from dataclasses import dataclass

import numpy as np

from sm_spatial.cointegration.core import longrun
from sm_spatial.cointegration.core._kernel import unit_statistics
from sm_spatial.cointegration.core.series import UnitSeries, mean_and_cov
from sm_spatial.tools.parallel import Work
from sm_spatial.tools.records import BaseFit, saveable
from sm_spatial.tools.typing import FloatArray, IntArray

LAG_RULES = (None, "t-stat", "aic", "bic")
# The kinds of statistic that the kernel gives.
CHOSEN_LAG, FIXED_LAG, VARIANCE_RATIO = range(3)
# Observations resampled in one chunk: some hundredths of a second.
_CHUNK_CELLS = 1_500_000


@dataclass(frozen=True, eq=False)
class Problem:
    """The data and the lag options, in the form that the kernel reads."""

    series: FloatArray
    layout: IntArray
    n_periods: int
    options: tuple[int, int, int, int, bool]

    @classmethod
    def build(
        cls,
        data: UnitSeries,
        max_lag: int,
        autolag: str | None,
        fixed_lag: int,
        variance_ratio: bool = False,
    ) -> "Problem":
        """Pack each series as its first level and its differences."""
        counts = data.uses.sum(axis=1)
        series = np.zeros((len(data), 1 + counts.max(), data.lengths.max()))
        for batch in data.batches:
            levels = np.concatenate([batch.y[:, None], batch.x.swapaxes(1, 2)], axis=1)
            steps = np.diff(levels, prepend=0.0)
            if data.n_deterministic:
                # The constant absorbs the origin, which would only cost digits.
                steps[..., 0] = 0
            # Statistics are free of units; this keeps fourth powers within range.
            steps /= np.abs(steps).max(axis=2, keepdims=True)
            series[batch.units, : steps.shape[1], : steps.shape[2]] = steps
        layout = np.column_stack([data.first, data.lengths, counts]).astype(np.int32)
        rule = LAG_RULES.index(autolag)
        options = (data.n_deterministic, max_lag, rule, fixed_lag, variance_ratio)
        return cls(series, layout, data.n_periods, options)

    def statistics(self, indices: IntArray) -> tuple[FloatArray, IntArray]:
        """The units' statistics under the indices, and the lags of the first draw."""
        return unit_statistics(self.series, self.layout, indices, *self.options)

    def observed(self) -> tuple[FloatArray, IntArray]:
        """The data's own statistics, as kinds by units, and their lags."""
        in_order = np.tile(np.arange(self.n_periods - 1, dtype=np.int32), (1, 2, 1, 1))
        statistics, lags = self.statistics(in_order)
        return statistics[0, :, 0], lags.astype(np.int64)


def default_block_length(scheme: str, n_periods: int) -> int:
    """A tenth of the sample for blocks; 1.75 T^(1/3) on average for residuals."""
    if scheme == "cbb":
        return max(2, -(-n_periods // 10))
    return round(1.75 * n_periods ** (1 / 3))


def block_indices(
    rng: np.random.Generator, draws: int, steps: int, length: int
) -> IntArray:
    """Moving blocks, one sequence for the response and one for the regressors."""
    count = -(-steps // length)
    starts = rng.integers(steps - length + 1, size=(2, draws, count), dtype=np.int32)
    block, offset = np.divmod(np.arange(steps, dtype=np.int32), length)
    indices = starts.take(block, axis=2)
    indices += offset
    return indices


def stationary_indices(
    rng: np.random.Generator, draws: int, steps: int, length: int
) -> IntArray:
    """One sequence of circular blocks whose lengths are geometric with this mean."""
    jumps = rng.random((draws, steps)) < 1 / length
    jumps[:, 0] = True
    # Within a block, an index is its own position plus the block's shift.
    begins = np.flatnonzero(jumps)
    shifts = rng.integers(steps, size=len(begins)) - begins
    flat = np.repeat(shifts, np.diff(begins, append=jumps.size)) + np.arange(jumps.size)
    return (flat % steps).astype(np.int32).reshape(1, draws, steps)


def mean_and_median(statistics: FloatArray) -> FloatArray:
    """Reduce the last axis to its mean and median; both are NaN if any value is."""
    # Summing in sorted order makes the result independent of the order of the units.
    ordered = np.sort(statistics)
    count = statistics.shape[-1]
    mean = ordered.sum(axis=-1) / count
    median = (ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2
    return np.stack([mean, np.where(np.isnan(mean), np.nan, median)], axis=-1)


def _draw_chunk(
    draws: int,
    rng: np.random.Generator,
    problem: Problem,
    scheme: str,
    length: int,
    levels: int,
) -> FloatArray:
    sample = block_indices if scheme == "cbb" else stationary_indices
    # Level by level, so that the second leaves the first level's draws as they are.
    indices = [sample(rng, draws, problem.n_periods - 1, length) for _ in range(levels)]
    return mean_and_median(problem.statistics(np.stack(indices))[0])


def draw_statistics(
    problem: Problem, reps: int, scheme: str, block_length: int, fdb: bool, work: Work
) -> FloatArray:
    """Group statistics as (level, kind, draw, mean or median)."""
    cells = max(problem.series.size // 2, problem.n_periods)
    # The kernel takes four draws at a time.
    size = 4 * int(np.clip(_CHUNK_CELLS // (4 * cells), 1, 1024))
    arguments = (problem, scheme, block_length, 2 if fdb else 1)
    chunks = work.chunks(_draw_chunk, reps, size, arguments, label="bootstrap")
    return np.concatenate(list(chunks), axis=2)


def pvalues(statistic: float, draws: FloatArray) -> tuple[float, float, float]:
    """The simple p-value and the two fast double bootstrap p-values.

    ``draws`` is (levels, draws). A degenerate draw is NaN, and is left out.
    """
    first = draws[0][~np.isnan(draws[0])]
    if first.size == 0:
        return np.nan, np.nan, np.nan
    simple = (np.count_nonzero(first < statistic) + 1) / (first.size + 1)
    paired = ~np.isnan(draws).any(axis=0)
    if len(draws) == 1 or not paired.any():
        return float(simple), np.nan, np.nan
    first, second = draws[:, paired]
    below = np.count_nonzero(first < statistic)
    if 0 < below < first.size:
        type1 = np.count_nonzero(first < np.partition(second, below)[below])
    else:
        # At zero, the smallest second-level draw says nothing of how extreme the data are.
        type1 = below
    type2 = 2 * below - np.count_nonzero(second < statistic)
    return float(simple), float(type1 / first.size), float(type2 / first.size)


def tabulate(adf: FloatArray, draws: FloatArray) -> FloatArray:
    """Rows mean and median: the statistic, then its :func:`pvalues`."""
    group = mean_and_median(adf)
    return np.array([[g, *pvalues(g, draws[..., j])] for j, g in enumerate(group)])


def mean_tests(
    problem: Problem, reps: int, scheme: str, block_length: int, work: Work
) -> list[tuple[float, float]]:
    """For each kind of statistic, its mean over the units and that mean's p-value."""
    means = mean_and_median(problem.observed()[0])[:, 0].tolist()
    draws = draw_statistics(problem, reps, scheme, block_length, False, work)
    return [
        (mean, np.nan if np.isnan(mean) else pvalues(mean, draws[:, kind, :, 0])[0])
        for kind, mean in enumerate(means)
    ]


def affordable_lags(n_periods: int) -> int:
    """The most lags that leave an ADF regression three degrees of freedom."""
    return max((int(n_periods) - 5) // 2, 0)


def confirm(
    data: UnitSeries, lags: int, reps: int, block_length: int, work: Work
) -> tuple[tuple[float, float], tuple[float, float]]:
    """The tests by the variance ratio and by ADF with fixed lags, in one run of blocks."""
    problem = Problem.build(data, lags, None, lags, variance_ratio=True)
    tests = mean_tests(problem, reps, "cbb", block_length, work)
    return tests[VARIANCE_RATIO], tests[FIXED_LAG]


@saveable("cointegration.fit")
@dataclass(frozen=True, eq=False, kw_only=True)
class Fit(BaseFit):
    """The test, and FM-OLS by unit; ``params`` are the means of ``unit_params``.

    Attributes
    ----------
    adf, lags, z_alpha, z_t, bandwidths : ndarray
        By unit.
    tests, fixed_lag_tests : ndarray
        From :func:`tabulate`.
    draws : ndarray
        The mean and the median of each first-level draw that was not degenerate.
    entropy : int or None
        What the draws were seeded with. Version 0.1 did not keep it.
    """

    unit_params: FloatArray
    unit_bse: FloatArray
    adf: FloatArray
    lags: IntArray
    z_alpha: FloatArray
    z_t: FloatArray
    bandwidths: IntArray
    tests: FloatArray
    fixed_lag_tests: FloatArray
    draws: FloatArray
    scheme: str
    block_length: int
    fixed_lag: int | None
    has_fdb: bool
    reps: int
    n_degenerate: int
    n_degenerate_fdb: int
    entropy: int | None = None


def estimate(
    data: UnitSeries,
    endog: FloatArray,
    period_means: FloatArray,
    observed: tuple[FloatArray, IntArray],
    draws: FloatArray,
    *,
    scheme: str,
    block_length: int,
    fixed_lag: int | None,
    bandwidths: IntArray,
    entropy: int,
) -> Fit:
    """Compare the observed statistics with their draws, and estimate the relations.

    The response in ``data`` is ``endog`` less ``period_means``.
    """
    unit_params, unit_bse, _ = longrun.by_unit(longrun.fmols, data, bandwidths)
    params, cov = mean_and_cov(unit_params)
    unit = np.arange(len(data)).repeat(data.lengths)
    ages = np.arange(len(unit)) - data.bounds[unit]
    fitted = (
        longrun.relation(unit_params[unit], ages, data.values[:, 1:]) + period_means
    )
    z_alpha, z_t = longrun.phillips_ouliaris(data, bandwidths)
    adf, lags = observed
    failed = np.isnan(draws[:, CHOSEN_LAG, :, 0])
    has_fdb = len(draws) == 2
    return Fit(
        params=params,
        cov=cov,
        fitted=fitted,
        resid=endog - fitted,
        unit_params=unit_params,
        unit_bse=unit_bse,
        adf=adf[CHOSEN_LAG],
        lags=lags,
        z_alpha=z_alpha,
        z_t=z_t,
        bandwidths=bandwidths,
        tests=tabulate(adf[CHOSEN_LAG], draws[:, CHOSEN_LAG]),
        fixed_lag_tests=tabulate(adf[FIXED_LAG], draws[:, FIXED_LAG]),
        draws=draws[0, CHOSEN_LAG][~failed[0]],
        scheme=scheme,
        block_length=block_length,
        fixed_lag=fixed_lag,
        has_fdb=has_fdb,
        reps=failed.shape[1],
        n_degenerate=int(failed[0].sum()),
        n_degenerate_fdb=int(failed.any(axis=0).sum()) if has_fdb else 0,
        entropy=entropy,
    )
