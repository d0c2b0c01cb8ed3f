"""Fits that run model averaging's checks, for the benchmark of what those cost."""

from functools import partial

import numpy as np
import pandas as pd

import sm_spatial as sms
from tests.support import delaunay

NAMES = [f"x{j}" for j in range(10)]


def _fit(data, weights=None, **options):
    formula = "y ~ " + " + ".join(NAMES)
    # A copy has no stored log-determinant.
    weights = weights and sms.SpatialWeights(weights.sparse, weights.ids)
    return sms.SpatialFilterBMA.from_formula(formula, data, weights, **options).fit()


def _rows(count):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(count, 10)), columns=NAMES)
    return data.assign(y=data.x0 + data.x1 + data.x2 + rng.normal(size=count))


def cases():
    for n_units in (200, 25_000):
        data = _rows(n_units)
        yield "averaging without weights", n_units, partial(_fit, data)
        weights = delaunay(n_units).normalize()
        fit = partial(_fit, data, weights, dependence=["lag", "error", "durbin"])
        yield "averaging over three forms", n_units, fit
        panel = _rows(8 * n_units)
        panel["unit"], panel["year"] = np.divmod(panel.index, 8)
        fit = partial(_fit, panel, absorb=["unit", "year"])
        yield "averaging a panel with both effects", n_units, fit
