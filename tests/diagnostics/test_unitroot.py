import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tsa.stattools import adfuller

import sm_spatial as sms

KEYS = {"entity": "unit", "time": "time"}
table = sms.diagnostics.unit_root_table


def series(n_units=4, n_periods=60):
    noise = np.random.default_rng(0).normal(size=(4, n_units, n_periods))
    time = np.arange(n_periods)
    columns = {
        "noise": noise[0],
        "trending": noise[1] + 0.2 * time,
        "walk": noise[2].cumsum(axis=1),
        "drifting": (noise[3] + 1).cumsum(axis=1),
    }
    index = pd.MultiIndex.from_product(
        [range(n_units), time], names=list(KEYS.values())
    )
    return pd.DataFrame({k: v.ravel() for k, v in columns.items()}, index).reset_index()


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("trend", ["auto", "c", "ct"])
@pytest.mark.parametrize("autolag", ["t-stat", "aic", "bic", None])
def test_rows_equal_adfuller(trend, autolag):
    data = series(3, 25)
    found = table(data, ["trending", "walk"], trend=trend, autolag=autolag, **KEYS)
    for (unit, name), row in found.iterrows():
        expected = tuple(adfuller(data[name][data.unit == unit], 3, row.trend, autolag))
        assert_allclose([row.adf, row.pvalue, row.lags, row.nobs], expected[:4])
        assert_allclose(row.critical_value, expected[4]["5%"])
        assert trend in ("auto", row.trend)


def test_trend_test_depends_on_the_first_verdict():
    data = series(1)
    found = table(data, ["trending", "drifting"], max_lag=1, autolag=None, **KEYS).loc[
        0
    ]
    for name, terms, tested in [
        ("trending", "level + time + lag", "time"),
        ("drifting", "lag", "Intercept"),
    ]:
        y = data[name]
        frame = data.assign(d=y.diff(), level=y.shift(), lag=y.diff().shift())
        fit = sm.OLS.from_formula(f"d ~ {terms}", frame).fit()
        assert_allclose(found.trend_pvalue[name], fit.pvalues[tested])


def test_verdicts_on_known_processes():
    found = table(series(25, 100), ["noise", "trending", "walk", "drifting"], **KEYS)
    for name, trend, verdict in [
        ("noise", "c", "stationary"),
        ("trending", "ct", "trend stationary"),
        ("walk", "c", "unit root"),
        ("drifting", "ct", "unit root"),
    ]:
        rows = found.xs(name, level="variable")
        assert ((rows.trend == trend) & (rows.verdict == verdict)).mean() >= 0.75


def test_formula_index_and_scale():
    def double(values):
        return 2e12 * values

    data = series()
    plain = table(data, ["walk", "noise"], **KEYS)
    shuffled = data.sample(frac=1, random_state=0).set_index(["unit", "time"])
    found = table(shuffled, "double(walk) ~ noise + D(walk)")
    assert list(found.loc[0].index) == ["double(walk)", "noise", "D.walk"]
    assert_allclose(found.drop("D.walk", level=1).adf, plain.adf)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.drop(index=70), {}, "unit 1 has a gap: 'walk'.*period 10"),
        (lambda d: d[d.time < 10], {}, "'walk' in unit 0 has too few"),
        (lambda d: d.assign(walk=1.0), {}, "'walk' in unit 0 is constant"),
        (lambda d: d.assign(walk=d.time), {"max_lag": 0}, "follows its own past"),
        (lambda d: d.drop(columns="walk"), {}, "'walk'"),
        (lambda d: d, {"alpha": 0.2}, "alpha"),
    ],
)
def test_bad_input(change, options, message):
    with pytest.raises(ValueError, match=message):
        table(change(series()), "walk", **KEYS, **options)
