"""Panels that meet and break each assumption of the continuous-time model."""

from functools import cache

import numpy as np
import pandas as pd

from tests.assumptions import Trial
from tests.continuous.cases import model_of
from tests.support import delaunay


@cache
def _map(size):
    return delaunay(size).normalize("row")


def panel(
    seed,
    *,
    first_rho=0.2,
    lasting=0.0,
    cycle=0.0,
    slope=0.7,
    size=100,
    waves=8,
    uneven=0.3,
):
    """An AR(1) whose shocks have a rho of 0.2, and SDs whose logs have the SD ``uneven``."""
    rng, weights = np.random.default_rng(seed), _map(size)
    w, eye = weights.sparse.toarray(), np.eye(size)
    sd = np.exp(rng.normal(0, uneven, (size, 1)))
    y = np.linalg.solve(eye - 0.2 * w, sd * rng.normal(size=(size, waves)))
    y[:, 0] = np.linalg.solve(eye - first_rho * w, 1.4 * rng.normal(size=size))
    for t in range(1, waves):
        y[:, t] += slope * y[:, t - 1]
    y += lasting * np.linalg.solve(eye - 0.2 * w, rng.normal(size=(size, 1)))
    y += cycle * rng.normal(size=waves)
    unit, time = np.indices(y.shape).reshape(2, -1)
    return pd.DataFrame({"unit": unit, "time": time, "y": y.ravel()}), weights


def _fit(design, formula="y ~ 1", method="ml", **options):
    def fit(seed):
        data, weights = panel(seed, **design)
        model = model_of(data, formula, weights, **{"time_effects": True} | options)
        return model.fit(method=method)

    return fit


_CLUSTERED = {"first_rho": 0.95}
_LASTING = {"lasting": 3.0, "slope": 0.5, "waves": 12}
_CYCLE = {"cycle": 1.0}
_EXPLOSIVE = {"slope": 1.05}
TRIALS = [
    Trial(
        "continuous",
        "one_rho",
        _fit({}),
        _fit(_CLUSTERED),
        _fit(_CLUSTERED, method="shocks"),
        'method="shocks"',
        design="rho is 0.95 in the first wave and 0.2 in the shocks",
        runs=100,
    ),
    Trial(
        "continuous",
        "lasting",
        _fit({}),
        _fit(_LASTING),
        _fit(_LASTING, random_intercepts="y"),
        "random_intercepts",
        design="units' levels differ by three shocks' SDs, over 12 waves",
        runs=100,
    ),
    Trial(
        "continuous",
        "common_cycle",
        _fit({}, time_effects=False),
        _fit(_CYCLE, time_effects=False),
        _fit(_CYCLE),
        "time_effects=True",
        design="a shock common to all units, as large as their own",
        runs=100,
    ),
    Trial(
        "continuous",
        "stability",
        _fit({}),
        _fit(_EXPLOSIVE),
        _fit(_EXPLOSIVE, "D(y) ~ 1"),
        "changes",
        design="deviations grow by 5% a wave",
        runs=100,
    ),
]
