"""Fits that run the CAR model's checks, for the benchmark of what those cost."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

import sm_spatial as sms
from tests.car.cases import build
from tests.car.maps import count_model
from tests.support import delaunay


def _reml(make, *args, **options):
    return make(*args, **options).fit("reml")


def cases():
    for n_units in (200, 25_000):
        rng = np.random.default_rng(0)
        parts = [delaunay(n_units - 15).sparse, delaunay(10).sparse, delaunay(5).sparse]
        weights = sms.SpatialWeights(sparse.block_diag(parts), ids=range(n_units))
        unit, time = np.divmod(np.arange(4 * n_units), 4)
        shocks = rng.normal(0, 0.3, n_units)
        effect = (shocks + 2 * weights.normalize().sparse @ shocks)[unit]
        data = pd.DataFrame({"id": unit, "time": time, "size": 10})
        data["x"] = rng.normal(size=len(data))
        data["y"] = rng.poisson(10 * np.exp(0.3 * data.x + effect))
        options = {"time": "time", "structure": "latent", "car_type": "bym2"}
        fit = partial(_reml, count_model, data, weights, **options)
        yield "BYM2 panel of counts, three components", n_units, fit
        fit = partial(_reml, build, data, weights, "y ~ x", entity="id", lags=1)
        yield "Gaussian panel with a lag", n_units, fit
