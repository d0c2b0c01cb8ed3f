"""The statistics behind ``checks()``. Those of counts are taken at the joint mode.

A row has the residual r = y - mu, the score g and the information w, which for a Poisson
or binomial row is also the variance of y. With v the variance of its linear predictor, its
leverage is h = w v.

Overdispersion is Dean's (1992) adjusted score test,

    z = sum(r^2 - w - t r + k h w) / sqrt(2 sum k w^2),

with t = k = 1 for the Poisson, and t = 1 - 2p and k = 1 - 1/n for n trials. Taking h from
the model with effects is our own. So are the score test of a component's level and the
test of serial correlation; docs/checks.md has their false alarms and hits.
"""

import numpy as np

from sm_spatial.car.core.families import Binomial
from sm_spatial.car.core.laplace import Mode
from sm_spatial.tools.typing import FloatArray, IntArray


def overdispersion(mode: Mode) -> tuple[float, float]:
    """Dean's z, and the residuals' sum of squares over what the model expects."""
    family = mode.system.model.family
    resid, w, _ = family.derivatives(mode.e, 0.0)
    t: FloatArray = np.ones(len(w))
    k: FloatArray = np.ones(len(w))
    if isinstance(family, Binomial):
        t = 1 - 2 * family.inverse_link(mode.e)
        k = 1 - 1 / family.trials
    leverage = w * mode.system.row_variances()
    score = (resid**2 - w - t * resid + k * leverage * w).sum()
    z = score / np.sqrt(2 * k @ w**2)
    return float(z), float(resid @ resid / ((1 - leverage) @ w))


def component_scores(mode: Mode, components: IntArray) -> FloatArray:
    """For each component, the z of adding its dummy c to the regressors.

    The score is g'c. Its variance is c'Wc less what the slopes and effects take of it. It
    is NaN if they take all, as where the regressors span c.
    """
    system = mode.system
    g = system.model.family.derivatives(mode.e, system.hyper.dispersion)[0]
    of_rows = components[system.model.cells]
    scores = np.full(components.max() + 1, np.nan)
    for component in range(len(scores)):
        inside = of_rows == component
        weighted = np.where(inside, system.w, 0)
        variance = weighted.sum() - weighted @ system.solve(weighted).x
        if variance > 1e-8 * weighted.sum():
            scores[component] = g[inside].sum() / np.sqrt(variance)
    return scores


def serial_correlation(
    resid: FloatArray, errors: FloatArray, unit: IntArray, period: IntArray
) -> tuple[float, float]:
    """Set each residual against the region's previous error: their z, and their correlation.

    For CAR errors the residual is the part that the other regions do not predict, so the
    products have a mean of zero, and their sum of squares overstates their variance.
    """
    later = 1 + np.flatnonzero((np.diff(unit) == 0) & (np.diff(period) == 1))
    products = resid[later] * errors[later - 1]
    if not products.any():
        return np.nan, np.nan
    total = products.sum()
    size = resid[later] @ errors[later]
    correlation = np.clip(total / size, -1, 1) if size > 0 else np.sign(total)
    return float(total / np.sqrt(products @ products)), float(correlation)
