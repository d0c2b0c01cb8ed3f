"""Recovery of rho and eta at the size of Tani and Manuguerra (2013), and the test's size.

    python -m pytest -s tests/simulations/test_car.py

N = 163, T = 12 and 24 slopes: the lag, the intercept and 22 others, of which 11 are
period dummies unless stated otherwise.
"""

import numpy as np
import pandas as pd
import pytest

import sm_spatial as sms
from tests.car.cases import build
from tests.support import quiet

REPS = 300
RHO, ETA, SIGMA = 0.457, 2.67, 0.42
# Three standard errors of a rate of 5% or 95%.
SLACK = 3 * np.sqrt(0.05 * 0.95 / REPS)


def models(dummies=True, **truth):
    count = 11 if dummies else 22
    terms = ["C(time)"] * dummies + [f"x{i + 1}" for i in range(count)]
    for seed in range(REPS):
        data, layers = sms.datasets.simulate_car(
            lag=0.5, n_regressors=count, rng=seed, **truth
        )
        yield build(data, layers, "y ~ " + " + ".join(terms), lags=1)


def show(title, rows):
    table = pd.DataFrame(rows).astype(float)
    summary = table.describe(percentiles=[0.025, 0.975]).T
    print(f"\n{title}\n{summary[['mean', 'std', '2.5%', '97.5%']].round(3)}")
    return table


def covers(limits, name, value):
    return limits.loc[name, 0] <= value <= limits.loc[name, 1]


@pytest.mark.parametrize("flow_links", [3.9, 35])
@pytest.mark.parametrize("dummies", [False, True])
def test_recovery(dummies, flow_links, request):
    rows = []
    for model in models(dummies, flow_links=flow_links):
        with quiet(sms.BoundaryWarning):
            ml, reml = model.fit(), model.fit("reml")
        limits, restricted = ml.profile_conf_int(), reml.profile_conf_int()
        rows.append(
            {
                "rho": ml.params["rho"],
                "eta": ml.params["eta"],
                "sigma": np.sqrt(ml.params["sigma2"]),
                "rho, REML": reml.params["rho"],
                "eta, REML": reml.params["eta"],
                "se of rho": ml.bse["rho"],
                "se of eta": ml.bse["eta"],
                "covers rho": covers(limits, "rho", RHO),
                "covers eta": covers(limits, "eta", ETA),
                "covers rho, REML": covers(restricted, "rho", RHO),
                "covers eta, REML": covers(restricted, "eta", ETA),
            }
        )
    table = show(f"Mean row sum {flow_links} in the second layer, {dummies=}", rows)
    mean, spread = table.mean(), table.std()
    assert abs(mean["eta"] - ETA) < spread["eta"] / 2
    assert abs(mean["rho, REML"] - RHO) < spread["rho, REML"] / 2
    assert abs(mean["rho, REML"] - RHO) < abs(mean["rho"] - RHO)
    for name in ("covers eta", "covers eta, REML", "covers rho, REML"):
        assert abs(mean[name] - 0.95) < SLACK
    if dummies and flow_links == 35:
        reason = "with period dummies and a dense layer, ML's range misses the true rho"
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    for name, truth in (("rho", RHO), ("eta", ETA), ("sigma", SIGMA)):
        assert table[name].quantile(0.025) < truth < table[name].quantile(0.975)


def test_eta_is_found_without_any_correlation():
    rows = [model.fit("reml").params[["rho", "eta"]] for model in models(rho=0)]
    table = show("rho = 0, REML", rows)
    assert abs(table["eta"].mean() - ETA) < table["eta"].std() / 2


@pytest.mark.parametrize("flow_links", [3.9, 35])
def test_size_of_the_likelihood_ratio(flow_links):
    with quiet(sms.BoundaryWarning):
        fits = (model.fit() for model in models(eta=0, flow_links=flow_links))
        rows = [
            {"at zero": r.params["eta"] == 0, "rejects": r.lr_test().pval < 0.05}
            for r in fits
        ]
    mean = show(f"eta = 0, mean row sum {flow_links}", rows).mean()
    assert 0.4 < mean["at zero"] < 0.65
    assert mean["rejects"] < 0.05 + SLACK
