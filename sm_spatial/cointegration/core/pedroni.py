"""Pedroni's (1999) group t test, which assumes independent units and many periods.

    Z = (sum_i adf_i - sum_i mean_i) / sqrt(sum_i variance_i)

is standard normal under the null. A unit's mean and variance depend on its number of
regressors and on the deterministic terms.
"""

import numpy as np

from sm_spatial.tools.typing import FloatArray, IntArray

# Moments of a unit's statistic with 1 to 7 regressors. Those for one regressor are from
# Pedroni (2004); the others from Pedroni (1999, Table 2), as the R package pco has them.
MEANS = {
    "n": (-1.39, -1.992, -2.44, -2.819, -3.151, -3.45, -3.723),
    "c": (-2.03, -2.453, -2.827, -3.157, -3.452, -3.726, -3.976),
    "ct": (-2.53, -2.872, -3.179, -3.464, -3.737, -3.986, -4.217),
}
VARIANCES = {
    "n": (0.78, 0.649, 0.6, 0.567, 0.559, 0.544, 0.53),
    "c": (0.66, 0.618, 0.585, 0.56, 0.553, 0.542, 0.525),
    "ct": (0.56, 0.555, 0.548, 0.543, 0.538, 0.53, 0.518),
}


def group_t(adf: FloatArray, n_regressors: IntArray, trend: str) -> float:
    """The standardised sum of the units' statistics; NaN beyond the tables."""
    if n_regressors.max() > len(MEANS[trend]):
        return np.nan
    mean = np.take(MEANS[trend], n_regressors - 1).sum()
    variance = np.take(VARIANCES[trend], n_regressors - 1).sum()
    return float((adf.sum() - mean) / np.sqrt(variance))
