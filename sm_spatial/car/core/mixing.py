"""Effective sample sizes and R-hat for ensembles of coupled chains.

Values come as (ensemble, chain, sweep). Chains of one ensemble share their proposals, so
an ensemble, and never a chain, counts as one replicate.
"""

import numpy as np
from scipy import fft, special

from sm_spatial.tools.typing import FloatArray


def _halves(values: FloatArray) -> FloatArray:
    """Each ensemble as two, so that a drift shows as a disagreement."""
    half = values.shape[-1] // 2
    return np.concatenate([values[..., :half], values[..., -half:]])


def effective_size(values: FloatArray) -> float:
    """The variance of a draw over that of the grand mean, from the sweep means.

    The autocovariances are summed by Geyer's initial monotone sequence.
    """
    means = _halves(values.mean(axis=1))
    length = means.shape[1]
    centred = means - means.mean(axis=1, keepdims=True)
    power = np.abs(fft.rfft(centred, 2 * length)) ** 2
    covariance = fft.irfft(power)[:, :length].mean(axis=0) / length
    # Disagreement between the replicates is correlation at every lag.
    within = covariance[0] / (length - 1)
    covariance = covariance + means.mean(axis=1).var(ddof=1) - within
    pairs = covariance[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    pairs = np.minimum.accumulate(np.maximum(pairs, 0))
    long_run = max(2 * pairs.sum() - covariance[0], covariance[0])
    spread = values.var()
    # Chains that never move have constant sweep means, yet are worth one draw each.
    moves = np.count_nonzero(np.diff(values)) + values[..., 0].size
    if not long_run > 0:
        return float(moves if spread > 0 else 1)
    return float(min(spread * means.size / long_run, moves))


def _r_hat(values: FloatArray) -> float:
    halves = _halves(values)
    within = halves.var(axis=(1, 2)).mean()
    between = halves.mean(axis=(1, 2)).var(ddof=1)
    return float(np.sqrt(1 + between / within)) if within > 0 else np.inf


def diagnose(values: FloatArray) -> FloatArray:
    """Rows of (Monte Carlo error of the mean, effective size, R-hat) by last axis.

    The last two are of normal scores, since a posterior may have no mean. R-hat is the
    larger of those for location and for spread.
    """
    count = values[..., 0].size
    table = special.ndtri((np.arange(count) + 0.5) / count)
    rows = []
    for column in np.moveaxis(values, -1, 0):
        column = np.ascontiguousarray(column)
        _, inverse, ties = np.unique(column, return_inverse=True, return_counts=True)
        middle = np.cumsum(ties) - 1 - ties // 2
        scores = table[middle][inverse].reshape(column.shape)
        error = column.std() / np.sqrt(effective_size(column))
        r_hat = max(_r_hat(scores), _r_hat(np.abs(scores)))
        rows.append((error, effective_size(scores), r_hat))
    return np.array(rows)
