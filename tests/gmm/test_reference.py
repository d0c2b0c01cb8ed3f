"""Against R's plm::pgmm, and dense evaluations in R for spatial errors and effects."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sm_spatial as sms
from sm_spatial.gmm.core.dynamics import Dynamics, LagTerms
from tests.gmm.cases import build, contiguity, firms, fit, states
from tests.support import quiet, reference_values

CASES = reference_values("gmm")["cases"]
EXTRA = reference_values("extra")
RENAMED = {"W_e": "W.e", "L1.W_e": "W.L1.e"}


def fit_case(name, **changes):
    spec = CASES[name]["spec"]
    y, lags, ranges = spec["y"], spec["regressor_lags"], spec["gmm_instrument_lags"]
    regressors = [v for v in lags if v not in (y, "W_e")]
    terms = [
        f"L({v}, {lag})"
        for v in regressors
        for lag in range(lags[v][0], lags[v][1] + 1)
    ]
    spatial = "W_e" in lags
    options = {
        key: spec[key]
        for key in ("exogenous", "steps", "time_effects", "collapse", "system")
    }
    return fit(
        f"{y} ~ {' + '.join(terms)}",
        states(spec.get("years", [1970])[0]) if spatial else firms(),
        contiguity() if spatial else None,
        lags=lags[y][1],
        errors=spec.get("errors", "iid"),
        endogenous=[v for v in regressors if ranges.get(v, [0])[0] == 2],
        instrument_lags=None if ranges[y][1] == 99 else ranges[y][1] - 1,
        **options | changes,
    )


def check(actual, expected, rtol=1e-6):
    if isinstance(expected, dict):
        actual, expected = (
            [actual[RENAMED.get(k, k)] for k in expected],
            list(expected.values()),
        )
    assert_allclose(actual, expected, rtol=rtol, atol=1e-8)


def ar(res):
    return {"ar1": res.ar_test(1).stat, "ar2": res.ar_test(2).stat}


@pytest.mark.parametrize("name", [name for name in CASES if name.endswith("step")])
def test_matches_pgmm(name):
    res, plain, expected = fit_case(name), None, CASES[name]["expected"]
    assert res.n_instruments == expected["n_instruments"]
    assert (len(res.params), res.model.n_groups) == (
        expected["n_params"],
        expected["n_groups"],
    )
    check(res.params, expected["params"])
    for period, value in expected.get("time_params", {}).items():
        check(
            res.params["Intercept" if period == "(Intercept)" else f"year.{period}"],
            value,
        )
    size = len(expected["params"])
    check(res.cov_params().iloc[:size, :size], expected["cov_robust"])
    check(res.bse, expected.get("se_robust") or expected["se_windmeijer"])
    hansen = expected.get("hansen") or expected["hansen_at_one_step_residuals"]
    check([res.criterion, res.hansen.df], [hansen["stat"], hansen["df"]])
    # For system GMM, pgmm leaves the level moments out of the AR test's variance.
    if not res.model.system:
        check(ar(res), expected["ar_robust"])
    if "nobs" in expected:
        assert res.nobs == len(res.resid) == expected["nobs"]
    if "derived" in expected:
        plain = fit_case(name, cov_type="uncorrected")
        check(plain.bse, expected["derived"]["se_classical"])
        check(res.sargan.stat, expected["derived"]["sargan"])
        check(res.error_params["sigma2_v"], expected["derived"]["sigma2_v"])
        check(
            res.hansen.stat,
            CASES[name.replace("1step", "2step")]["expected"]["hansen"]["stat"],
        )
    if "hansen" in expected:
        plain = fit_case(name, cov_type="uncorrected")
        check([res.hansen.stat, res.hansen.pval], [hansen["stat"], hansen["pvalue"]])
        check(plain.bse, expected["se_uncorrected"])
        if not res.model.system:
            check(ar(plain), expected["ar_uncorrected"])


@pytest.mark.parametrize("name", [name for name in CASES if "effects" in CASES[name]])
def test_effects_match_dense_inverse(name):
    res, expected = fit_case(name), CASES[name]["effects"]
    check(res.max_root, expected["max_root"])
    assert ("StabilityWarning" in str(res.summary())) != expected["admissible"]
    for horizon in ("short", "long"):
        with quiet():
            effects = res.effects(horizon)
        for term, values in expected[f"{horizon}_run"].items():
            check(effects.loc[term, "estimate"], {k: values[k] for k in values["se"]})
            check(effects.loc[term, "std_err"], values["se"])


@pytest.mark.parametrize(
    "name", [name for name in CASES if name.endswith(("sma", "sar"))]
)
def test_spatial_errors(name):
    expected = CASES[name]["expected"]
    one, two = expected["one_step"], expected["two_step"]
    res, first = fit_case(name), fit_case(name, steps=1)
    assert res.n_instruments == expected["n_instruments"]
    check(
        res.error_params, [expected[k] for k in ("rho2", "sigma2_v", "sigma2_mu")], 1e-5
    )
    check(first.params, one["params"], 1e-5)
    check(first.bse, one["se_robust"], 1e-5)
    check(res.params, two["params"], 1e-5)
    check(res.bse, two["se_windmeijer"], 1e-5)
    check(fit_case(name, cov_type="uncorrected").bse, two["se_uncorrected"], 1e-5)
    check(
        [res.hansen.stat, res.constant], [two["hansen"]["stat"], two["constant"]], 1e-5
    )
    with quiet():
        forecast = res.forecast(2)
    check(forecast.loc[1987], two["forecast"]["h1"], 1e-5)
    check(forecast.loc[1988], two["forecast"]["h2"], 1e-5)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("gaps", {"time_effects": True, "collapse": False}),
        (
            "external",
            {
                "endogenous": "w",
                "instruments": "ys",
                "gmm_instruments": {"ys": (1, 2)},
                "collapse": False,
            },
        ),
        ("system_collapsed", {"time_effects": True, "system": True}),
    ],
)
def test_further_pgmm_cases(name, options):
    data = firms().query("id % 7 != 0 or year != 1980") if name == "gaps" else firms()
    res = fit("n ~ w + k", data, exogenous="k", **options)
    check(res.params, EXTRA[name]["params"])
    check(res.bse, EXTRA[name]["bse"])
    check(res.hansen.stat, EXTRA[name]["hansen"])
    if not res.model.system:
        check(res.ar_test(2).stat, EXTRA[name]["ar2"])


def test_full_sample_is_inadmissible_and_warns():
    with pytest.warns(sms.SpatialWarning) as caught:
        res = build("e ~ q + k", states(), contiguity()).fit()
    assert any(
        w.category is sms.StabilityWarning and w.filename == __file__ for w in caught
    )
    assert "inadmissible" in str(res.summary())
    assert "run effects\n" not in str(res.summary())
    for call in (
        lambda: res.effects("short"),
        lambda: res.forecast(1),
        res.steady_state,
    ):
        with pytest.warns(sms.StabilityWarning, match="inadmissible"):
            call()


@pytest.mark.parametrize("name", ["stable", "unstable"])
def test_roots_of_the_papers_appendix(name):
    case = reference_values("gmm")["appendix"][name]
    distance = np.abs(np.subtract.outer(range(20), range(20))) + 1.0
    w = sms.SpatialWeights(distance**-2 - np.eye(20)).normalize("row")
    params = np.array([case["gamma"], case["rho1"], case["theta"]])
    dynamics = Dynamics(LagTerms(1, True, True), params, w._spectrum)
    assert round(dynamics.max_root(), 4) == case["printed"]
    assert dynamics.is_stable == (name == "stable")
