"""Monte Carlo of DynamicSpatialGMM with its defaults, on a 15 x 17 lattice over 10 periods."""

import numpy as np
import pandas as pd

import sm_spatial as sms
from tests.gmm.cases import fit, wide

TRUTH = pd.Series({"L1.y": 0.4, "W.y": 0.3, "W.L1.y": -0.1, "x1": 1.0, "x2": 0.5})
RUNS = 400


def replicate(design=None, **options):
    for seed in range(RUNS):
        data, w, m = sms.datasets.simulate_dynamic_panel(rng=seed, **design or {})
        errors = {} if options.get("errors") == "iid" else {"error_weights": m}
        yield fit("y ~ x1 + x2", data, w, **errors, **options)


def recovery(fits, truth=TRUTH):
    error = pd.DataFrame([res.params - truth for res in fits])
    covered = error.abs() < 1.959964 * pd.DataFrame([res.bse for res in fits])
    table = pd.DataFrame(
        {
            "bias": error.mean(),
            "rmse": (error**2).mean() ** 0.5,
            "coverage": covered.mean(),
        }
    )
    print(
        f"\n{table.round(3)}\nmedian F {np.median([res.strength for res in fits]):.1f}"
    )
    return table


def test_mild_design():
    fits = list(replicate())
    table = recovery(fits)
    rejects = np.mean(
        [[res.hansen.pval < 0.05, res.ar_test(2).pval < 0.05] for res in fits], axis=0
    )
    errors = pd.DataFrame([res.error_params for res in fits]).mean()
    totals = pd.DataFrame([res.effects("long").loc["x1", "total"] for res in fits])
    covered = ((totals.lower < 2.5) & (totals.upper > 2.5)).mean()
    print(
        f"Hansen, AR(2) reject {rejects}; long-run total covered {covered}\n{errors.round(3)}"
    )
    assert (table.bias.abs() < 0.03).all()
    assert (table.rmse < 0.075).all()
    assert table.coverage.between(0.90, 0.99).all()
    assert 0.90 <= covered <= 0.99
    assert ((rejects >= 0.01) & (rejects <= 0.09)).all()
    assert (np.abs(errors - [-0.4, 1, 1]) < [0.06, 0.03, 0.05]).all()


def test_all_instruments_bias_the_spatial_lag():
    table = recovery(list(replicate(collapse=False, instrument_lags=None)))
    assert table.coverage["W.y"] < 0.3


def test_system_gmm_with_deviations():
    options = {
        "errors": "iid",
        "system": True,
        "system_constant": True,
        "transform": "fod",
    }
    fits = list(replicate({"errors": "iid"}, **options))
    table = recovery(fits, pd.concat([TRUTH, pd.Series({"Intercept": 1.0})]))
    tests = [[res.difference_in_hansen("levels"), res.ar_test(2)] for res in fits]
    rejects = np.mean([[test.pval < 0.05 for test in pair] for pair in tests], axis=0)
    print(f"difference-in-Hansen, AR(2) reject {rejects}")
    assert table.coverage.between(0.90, 0.99).all()
    assert ((rejects >= 0.01) & (rejects <= 0.09)).all()


def test_forecast_intervals():
    covered = []
    for seed in range(100):
        data, w, m = sms.datasets.simulate_dynamic_panel(n_periods=13, rng=seed)
        res = fit("y ~ x1 + x2", data.query("period <= 10"), w, error_weights=m)
        paths, actual = (
            res.get_forecast(3, data, draws=500, rng=seed),
            wide(data, "y")[10:],
        )
        covered.append(((paths.lower < actual) & (actual < paths.upper)).mean(axis=1))
    coverage = np.mean(covered, axis=0)
    print(f"\n95% forecast intervals cover {coverage.round(3)}")
    assert ((coverage >= 0.90) & (coverage <= 0.99)).all()
