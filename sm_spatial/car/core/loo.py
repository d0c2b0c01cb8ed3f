"""Each row's predictive distribution given the other rows, from the sites of EP.

At point k of the lattice a row has the site (h, w), and its x has the mean m and the
variance v. Dividing the site out leaves the cavity, which is normal. With s = h - w m,

    variance c = 1 / (1/v - w),    mean m - s c,
    log p_k = log_ratio - (log(c / v) + s^2 c) / 2,

where p_k is the row's likelihood averaged over the cavity. With the lattice's weights a_k,

    p = 1 / sum(a_k / p_k),    b_k = p a_k / p_k,    pit = sum b_k (F_k - p_k / 2).

b_k is the point's weight without the row, and F_k the distribution function of the response
under the cavity. A Gaussian response has no term p_k / 2.

Sources: Vehtari, Mononen, Tolvanen, Sivula and Winther (2016) for the cavities; Held,
Schroedle and Rue (2010) for the sum over the lattice.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from sm_spatial.car.core.families import Gaussian, mixed_cdf
from sm_spatial.car.core.predictor import FieldModel
from sm_spatial.car.core.propagation import Sites
from sm_spatial.tools.typing import FloatArray

# Where the other rows give less than this share of a row's precision, it has no cavity.
LEAST_SHARE = 1e-9
# A point of less weight than this is left out of a row's pit.
LEAST_WEIGHT = 1e-6


def _cavity(sites: Sites) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The cavities' means and variances, and log p_k; NaN where there is no cavity."""
    share = 1 - sites.w * sites.variance
    share[share < LEAST_SHARE] = np.nan
    variance = sites.variance / share
    score = sites.h - sites.w * sites.mean
    log_density = sites.log_ratio + (np.log(share) - score**2 * variance) / 2
    return sites.mean - score * variance, variance, log_density


def log_densities(weights: FloatArray, points: Sequence[Sites]) -> FloatArray:
    """Each row's log p; NaN for one that alone determines a slope."""
    # Light points may lack a cavity by rounding, as where the noise is nearly 0.
    terms = np.array([-_cavity(sites)[2] for sites in points])
    lacking = np.isnan(terms)
    terms[lacking] = -1e300
    top = terms.max(axis=0)
    total = top + np.log(weights @ np.exp(terms - top))
    return np.where(weights @ lacking > 0.01, np.nan, -total)


def pits(model: FieldModel, weights: FloatArray, points: Sequence[Sites]) -> FloatArray:
    """The probability of a response below each row's; a count's own has half its mass."""
    log_density = log_densities(weights, points)
    result = np.where(np.isnan(log_density), np.nan, 0.0)
    for weight, sites in zip(weights, points, strict=True):
        mean, variance, here = _cavity(sites)
        without_row = weight * np.exp(log_density - here)
        rows = np.flatnonzero(without_row > LEAST_WEIGHT)
        family = model.family.take(rows)
        e = (model.offset + mean)[rows]
        if isinstance(family, Gaussian):
            sd = np.sqrt(variance[rows] + family.noise(sites.dispersion))
            below = special.ndtr((family.endog - e) / sd)
        else:
            below = mixed_cdf(family, e, np.sqrt(variance[rows]), sites.dispersion)
            below -= np.exp(here[rows]) / 2
        result[rows] += without_row[rows] * below
    return result.clip(0, 1)
