"""Defaults that mislead, advice that fits the fit, and effects that are zero."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sm_spatial as sms
from tests.gmm.cases import contiguity, fit, simulated, states
from tests.support import quiet

GMM, KEYS = sms.DynamicSpatialGMM.from_formula, {"entity": "id", "time": "year"}
US, W = states(), contiguity()
JOBS = "unemp ~ D(100 * e)"
IID = {"moments": "quadratic", "errors": "iid"}


def test_a_spatial_lag_without_time_effects_warns_unless_chosen():
    with pytest.warns(sms.SpecificationWarning, match="time_effects=True"):
        unset = GMM(JOBS, US, W, **KEYS)
    chosen = GMM(JOBS, US, W, **KEYS, time_effects=False)
    assert unset.time_effects is False
    with quiet():
        assert_allclose(unset.fit().params, chosen.fit().params)
    GMM(JOBS, US, W, **KEYS, spatial_lag=False)
    GMM(JOBS, US, W, **KEYS, **IID, common_factors=True)


def test_no_time_lag_warns_of_the_neighbours_lag_unless_chosen():
    options = {"lags": 0, "time_effects": True, **KEYS}
    with pytest.warns(sms.SpecificationWarning, match="spacetime_lag=False"):
        assert "W.L1.unemp" in GMM(JOBS, US, W, **options).param_names
    assert "W.L1.unemp" in GMM(JOBS, US, W, spacetime_lag=True, **options).param_names
    GMM(JOBS, US, **options)


def test_a_linear_fit_warns_when_its_tests_reject():
    with quiet(sms.StabilityWarning), pytest.warns(sms.SpecificationWarning) as caught:
        table = GMM("e ~ k", US, **KEYS).fit().checks()
    assert [str(w.message).split()[0] for w in caught] == [
        "hansen",
        "serial_correlation",
    ]
    assert table.loc["hansen", "pvalue"] == pytest.approx(9e-9, rel=0.1)


def test_period_dummies_in_the_formula_give_the_fit_of_time_effects():
    dummies = GMM(f"{JOBS} + C(year)", US, W, exogenous=["year"], **IID, **KEYS)
    with quiet():
        lag = dummies.fit().params["W.unemp"]
    assert lag == pytest.approx(0.346, abs=5e-4)
    assert lag == pytest.approx(
        fit(JOBS, US, W, time_effects=True, **IID).params["W.unemp"], 1e-5
    )


def test_dummies_by_group_and_period_point_to_the_option():
    data = US.assign(half=US.id < "M")
    with pytest.raises(ValueError, match='time_effects="country"'):
        fit(f"{JOBS} + C(half):C(year)", data, W, exogenous=["year", "half"], **IID)


def test_advice_names_no_option_that_is_set():
    res = fit("e ~ q + k", US, W, moments="quadratic", common_factors=True)
    words = res.summary().extra_txt
    assert res.params["W.e"] == pytest.approx(0.999)
    assert 'SpatialPanelML(time_effects="country")' in words
    assert "common_factors" not in words and "time_effects=True" not in words
    words = (
        fit("e ~ q + k", US, W, moments="quadratic", time_effects=True)
        .summary()
        .extra_txt
    )
    assert "time_effects=True" not in words and "'quadratic'" not in words
    words = " ".join(fit("e ~ q + k", US, W, errors="iid", system=True).checks().advice)
    assert "quadratic" not in words


def test_misaligned_instruments_are_named():
    with pytest.raises(ValueError, match="^instruments must"):
        fit("e ~ q", US, instruments=US.k.iloc[::-1])


@pytest.mark.parametrize(
    ("formula", "options", "horizon", "zero"),
    [
        ("y ~ x1", {}, "short", ["indirect"]),
        ("y ~ x1", {}, 1, []),
        ("y ~ x1", {"spacetime_lag": False}, 2, ["indirect"]),
        ("y ~ W(x1)", {}, 0, ["direct"]),
        ("y ~ L(x1, 2)", {}, 1, ["direct", "indirect", "total"]),
        ("y ~ L(x1, 2)", {}, 2, ["indirect"]),
        (
            "y ~ D(x1)",
            {"lags": 0, "spacetime_lag": False},
            1,
            ["direct", "indirect", "total"],
        ),
    ],
)
def test_an_effect_that_is_zero_by_construction_has_no_pvalue(
    formula, options, horizon, zero
):
    data, w, _ = simulated((5, 9))
    res = fit(formula, data, w, spatial_lag=False, **options)
    for draws in ({}, {"draws": 20, "rng": 0}):
        with quiet(sms.StabilityWarning):
            table = res.effects(horizon, **draws).loc["x1"]
        assert table.index[table.pvalue.isna()].tolist() == zero
        assert not np.any(table.loc[zero, ["estimate", "std_err"]])


@pytest.mark.parametrize(
    "options",
    [
        {"lags": 2, "system": True, "errors": "iid"},
        {"lags": 2, "moments": "quadratic", "common_factors": True},
        {"endogenous": ["k"], "system": True, "errors": "iid"},
    ],
)
def test_advice_names_the_likelihood_only_where_it_applies(options):
    advice = fit("e ~ q + k", US, W, **options).checks().advice
    assert not advice.str.contains("SpatialPanelML").any()
    assert 'time_effects="country"' in advice["group_shocks"]
