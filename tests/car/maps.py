"""Counts on a rook lattice or any other map, with BYM2 effects."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import sparse, special

import sm_spatial as sms
from tests.car.cases import FAMILIES


@cache
def lattice(side):
    path = sparse.eye_array(side, k=1) + sparse.eye_array(side, k=-1)
    return sms.SpatialWeights(sparse.kronsum(path, path), ids=range(side**2))


@cache
def _spectrum(side):
    """The path's eigenvectors, and the scaled field's SD along their products."""
    path = np.eye(side, k=1) + np.eye(side, k=-1)
    sizes, axes = np.linalg.eigh(np.diag(path.sum(axis=1)) - path)
    sums = np.add.outer(sizes, sizes)
    sums[0, 0] = np.inf
    variances = axes**2 @ (1 / sums) @ axes.T**2
    return axes, np.sqrt(1 / sums / np.exp(np.log(variances).mean()))


def bym2_effects(side, rng, sigma=0.5, phi=0.7):
    axes, spread = _spectrum(side)
    u = (axes @ (spread * rng.standard_normal((side, side))) @ axes.T).ravel()
    return sigma * (np.sqrt(phi) * u + np.sqrt(1 - phi) * rng.standard_normal(side**2))


def simulate(side, rng, family="poisson", size=10, sigma=0.5, phi=0.7):
    """The intercept is 0 and the slope 0.3; ``size`` is the exposure or the trials."""
    rng, (axes, spread) = np.random.default_rng(rng), _spectrum(side)
    u = (axes @ (spread * rng.standard_normal((side, side))) @ axes.T).ravel()
    x, v = rng.standard_normal((2, side**2))
    linear = 0.3 * x + sigma * (np.sqrt(phi) * u + np.sqrt(1 - phi) * v)
    risk = special.expit(linear) if family == "binomial" else np.exp(linear)
    y = rng.binomial(size, risk) if family == "binomial" else rng.poisson(size * risk)
    return pd.DataFrame(
        {"id": range(side**2), "y": y, "x": x, "size": size, "risk": risk}
    )


def count_model(data, weights, family="poisson", formula="y ~ x", **options):
    options = {"trials" if family == "binomial" else "exposure": "size"} | options
    return sms.CARRandomEffects.from_formula(
        formula, data, weights, entity="id", family=FAMILIES[family], **options
    )
