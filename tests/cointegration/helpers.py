import sm_spatial as sms
from tests.support import reference_values

KEYS = {"entity": "unit", "time": "time"}
CASES = reference_values("coint")["cases"]


def panel(n_units=5, n_periods=40, rng=0, **options):
    options = {"n_regressors": 2, "loadings": (0, 1)} | options
    return sms.datasets.simulate_cointegration(n_units, n_periods, rng=rng, **options)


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
