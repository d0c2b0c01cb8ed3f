"""Every case of tests/reference/coint/values.json, at its stated tolerance."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sm_spatial.cointegration.core import pedroni
from tests.cointegration.helpers import CASES, coint, formula_of, pmg
from tests.support import extra_data, reference_frame, reference_values

pytestmark = pytest.mark.filterwarnings("ignore::sm_spatial.SpatialWarning")


def close(found, expected, **tolerance):
    expected = pd.Series(expected).rename(
        {"const": "Intercept", "(Intercept)": "Intercept"}
    )
    assert_allclose(found[expected.index], expected, **tolerance)


def fitted(case, **options):
    data = reference_frame("coint", case["data"])
    model = coint(data, formula_of(case), trend=case["trend"], **options)
    return model.fit(3, bandwidth=case.get("bandwidth"), rng=0)


@pytest.mark.parametrize("name", [name for name in CASES if "_adf_" in name])
def test_adf(name):
    case = CASES[name]
    res = fitted(
        case,
        max_lag=int(case["call"].split("maxlag=")[1].split(",")[0]),
        autolag="t-stat" if "t-stat" in case["call"] else None,
        time_effects=case["time_demeaned"],
        exclude=case.get("regressors_dropped_by_unit"),
    )
    close(res.units.adf, case["adf"], rtol=0, atol=1e-7)
    assert res.units.lags.to_dict() == case["lags"]
    assert res.units.nobs.to_dict() == case["nobs"]
    assert_allclose(
        [*res.tests.statistic, res.pedroni.stat, res.pedroni.pval],
        [case[key] for key in ("mean", "median", "group_t", "group_t_pvalue")],
        rtol=0,
        atol=1e-7,
    )


def test_pedroni_moments():
    moments = reference_values("coint")["pedroni_moments"]
    for trend in ("n", "c", "ct"):
        assert list(pedroni.MEANS[trend]) == moments[trend]["mean"]
        assert list(pedroni.VARIANCES[trend]) == moments[trend]["variance"]


@pytest.mark.parametrize("name", [n for n in CASES if "fmols" in n or "dols" in n])
def test_long_run(name):
    case = CASES[name]
    res = fitted(case)
    estimates = res.long_run("dols" if "dols" in name else "fmols")
    for found in [estimates] if "dols" in name else [estimates, res]:
        for ours, key in ((found.unit_params, "params"), (found.unit_bse, "bse")):
            expected = pd.DataFrame(case[key]).T.rename(columns={"const": "Intercept"})
            assert_allclose(ours.loc[expected.index, expected.columns], expected, 1e-6)
        close(found.params, case["group_mean"], rtol=1e-6)
    close(estimates.group_tvalues, case["group_mean_t"], rtol=1e-6)
    assert (estimates.bandwidth == case["bandwidth"]).all()


@pytest.mark.parametrize("name", [name for name in CASES if "ouliaris" in name])
def test_phillips_ouliaris(name):
    units = fitted(CASES[name]).units
    for column in ("z_alpha", "z_t"):
        close(units[column], CASES[name][column], rtol=1e-7)


def test_static_mean_group():
    case, data = (
        CASES["produc_static_mean_group"],
        reference_frame("coint", "produc.csv"),
    )
    found = coint(data, "lgsp ~ lpc + lemp").fit(3).long_run("ols")
    close(found.params, case["params"], rtol=1e-7)
    close(found.bse, case["bse"], rtol=1e-7)


@pytest.mark.parametrize("name", [name for name in CASES if "pmg" in name])
def test_pooled_mean_group(name):
    case = CASES[name]
    if "do-not-copy" in case["data"]:
        data = pd.read_csv(extra_data(f"coint/{case['data']}"))
    else:
        data = reference_frame("coint", case["data"])
    res, expected = pmg(data, formula_of(case)).fit(), case["by_formula"]
    pooled = expected["pmg"]
    assert res.converged
    assert (res.nobs, len(res.ec)) == (expected["nobs"], expected["n_units"])
    close(res.params, pooled["long_run"] | pooled["short_run_mean"], rtol=1e-6)
    close(res.bse, pooled["long_run_bse"] | pooled["short_run_bse"], rtol=1e-6)
    close(res.ec, pooled["ec_by_unit"], rtol=1e-6)
    assert_allclose(res.llf, pooled["llf"], rtol=1e-10)
    close(res.mean_group.params, expected["mg"]["params"], rtol=1e-6)
    close(res.mean_group.bse, expected["mg"]["bse"], rtol=1e-6)
    test = expected["hausman_plain"]
    assert_allclose(
        [res.hausman.stat, res.hausman.df, res.hausman.pval],
        [test["chi2"], test["df"], test["pvalue"]],
        rtol=1e-6,
    )
    if "published" in case:
        stata = case["published"]
        close(res.params, stata["long_run"] | stata["short_run_mean"], atol=1e-5)
        close(res.bse, stata["long_run_bse"], atol=1e-5)
        assert_allclose(res.llf, stata["llf"], rtol=0, atol=1e-3)
    else:
        assert_allclose(res.params.iloc[0], case["peer_theta"], rtol=1e-6)


@pytest.mark.parametrize("name", ["parity", "produc"])
@pytest.mark.parametrize("scheme", ["cbb", "residual"])
def test_bootstrap_distribution(name, scheme):
    case, reps = reference_values("coint")["simulated"]["bootstrap"][name], 8000
    model = coint(reference_frame("coint", case["data"]), formula_of(case))
    res = model.fit(reps, scheme, rng=0)
    assert res.block_length == case[scheme]["block"]
    root = np.sqrt(1 / reps + 1 / 20000)
    for statistic, found in res.tests.iterrows():
        expected = case[scheme][statistic]
        error = 3 * root * np.sqrt(expected["p"] * (1 - expected["p"]))
        assert abs(found.pvalue - expected["p"]) < error
        assert abs(found.fdb1 - expected["fdb1"]) < 2 * error
        assert abs(found.fdb2 - expected["fdb2"]) < 2 * error
        shift = res.draws[statistic].mean() - expected["draws_mean"]
        assert abs(shift) < 4 * expected["draws_sd"] * root
