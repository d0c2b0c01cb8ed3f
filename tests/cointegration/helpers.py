import numpy as np
import pandas as pd

import sm_spatial as sms
from tests.support import reference_values

KEYS = {"entity": "unit", "time": "time"}
CASES = reference_values("coint")["cases"]


def panel(n_units=5, n_periods=40, rng=0, **options):
    options = {"n_regressors": 2, "loadings": (0, 1)} | options
    return sms.datasets.simulate_cointegration(n_units, n_periods, rng=rng, **options)


def from_grids(y, x):
    """A panel from arrays of periods by units."""
    time, unit = np.indices(y.shape).reshape(2, -1)
    return pd.DataFrame({"unit": unit, "time": time, "y": y.ravel(), "x1": x.ravel()})


def slowly_adjusting(rng, n_units, n_periods, speed=0.2):
    """Each period y closes this share of its gap to x, so the long-run slope is 1."""
    x = rng.normal(size=(30 + n_periods, n_units)).cumsum(axis=0)
    y = x.copy()
    for t in range(1, len(y)):
        y[t] = y[t - 1] + speed * (x[t] - y[t - 1]) + 0.3 * rng.normal(size=n_units)
    return from_grids(y[30:], x[30:])


def words(summary):
    return " ".join(str(summary).split())


def staggered(data):
    """Units 1, 2 and 3 start late, end early, or both."""
    start, end = data.unit.map({1: 6, 3: 9}).fillna(0), data.unit.map({2: 31, 3: 35})
    return data[(data.time >= start) & ~(data.time > end)]


def coint(data, formula="y ~ x1 + x2", **options):
    return sms.BootstrapPanelCointegration.from_formula(
        formula, data, **KEYS, **options
    )


def pmg(data, formula="y ~ x1 + x2", **options):
    return sms.PooledMeanGroup.from_formula(formula, data, **KEYS, **options)


def formula_of(case):
    return f"{case['y']} ~ {' + '.join(case['x'])}"
