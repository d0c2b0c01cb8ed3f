"""Quadratic moments, holes and common factors and many dummies."""

import json
import pickle
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csgraph

import sm_spatial as sms
from sm_spatial.gmm.core import forms
from tests.gmm.cases import build, contiguity, fit, simulated, states, wide
from tests.gmm.designs import MILD, maps
from tests.support import REFERENCE, delaunay

ROBUST, HOLES = (
    json.loads((REFERENCE / "gmm" / f"{name}.json").read_text())
    for name in ("robust", "holes")
)
CASES = ROBUST["cases"] | {
    f"fill_{name}": case | {"drop_rows": HOLES["drop_rows"]}
    for name, case in HOLES["cases"].items()
}


def weights(name):
    w = contiguity()
    if name in (None, "contiguity"):
        return name and w
    steps = csgraph.shortest_path(w.sparse.toarray(), unweighted=True)
    np.fill_diagonal(steps, np.inf)
    links = (
        (steps == 1).sum(axis=0) / steps**3 if name == "dense" else 1.0 * (steps <= 2)
    )
    return sms.SpatialWeights(links, w.ids).normalize("row")


@pytest.mark.parametrize("name", CASES)
def test_stored_values(name):
    case, data = CASES[name], states()
    dropped = [tuple(row) for row in case.get("drop_rows", [])]
    res = fit(
        case["formula"],
        data[~data.set_index(["id", "year"]).index.isin(dropped)],
        weights(case.get("weights", "contiguity")),
        error_weights=weights(case.get("error_weights")),
        **case["options"],
    )
    found = {
        "params": res.params,
        "bse": res.bse,
        "nobs": res.nobs,
        "n_instruments": res.n_instruments,
        "sigma2_v": res.error_params["sigma2_v"],
        "hansen": vars(res.hansen),
        "ar2": res.ar_test(2).stat,
        "error_rho": res.error_params["rho"],
        "error_rho_bse": res.error_bse["rho"],
        "correlation_of_rhos": res._fit.rho_correlation,
        "filled_share": res.filled_share,
    }
    for key, expected in case["expected"].items():
        actual = found[key]
        if isinstance(expected, dict):
            actual, expected = [actual[k] for k in expected], list(expected.values())
        atol = 0 if key == "sigma2_v" else case["atol"]
        assert_allclose(actual, expected, case["rtol"], atol, err_msg=key)


def test_the_quickstart_has_no_warning():
    data = sms.datasets.load_us_states()
    data["jobs"] = 100 * np.log(data["emp"]).groupby(data["state"]).diff()
    w = sms.datasets.load_us_states_weights().normalize("row")
    res = sms.DynamicSpatialGMM.from_formula(
        "unemp ~ jobs",
        data,
        w,
        entity="state",
        time="year",
        time_effects=True,
        moments="quadratic",
    ).fit()
    assert_allclose(res.params[:4], [0.549, 0.424, -0.074, -0.211], atol=6e-4)
    assert_allclose(res.bse[:4], [0.053, 0.109, 0.109, 0.027], atol=6e-4)
    assert_allclose(res.effects("long")["estimate"], [-0.61, -1.48, -2.09], atol=6e-3)
    assert res.nobs == 720
    assert "Warning" not in str(res.summary())


@pytest.mark.parametrize("options", [{}, {"errors": "sar"}, {"common_factors": True}])
def test_quadratic_estimates_are_free_of_units(options):
    data, w, _ = simulated(n_periods=12)
    moved = data.assign(y=1e4 * data.y + 3e5, x1=data.x1 / 1e3 - 7)
    res, other = (
        fit("y ~ x1 + x2", d, w, moments="quadratic", **options) for d in (data, moved)
    )
    scale = [1, 1, 1, 1e7, 1e4]
    assert_allclose(other.params, res.params * scale, rtol=1e-5)
    assert_allclose(other.bse, res.bse * scale, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"system": True, "errors": "iid"}, "takes no system"),
        ({"gmm_instruments": {"x1": (1, 2)}}, "takes no gmm_instruments"),
        ({"instrument_lags": 2, "collapse": False}, "instrument_lags, collapse"),
        ({"steps": 1}, "takes no steps"),
        ({"cov_type": "uncorrected"}, "takes no cov_type"),
        ({"spatial_lag": False}, "needs weights and spatial_lag"),
        ({"common_factors": True, "time_effects": True}, "covers time_effects"),
        ({"common_factors": True, "moments": "linear"}, "needs moments='quadratic'"),
        ({"common_factors": True, "holes": "fill"}, "not derived for common_factors"),
        ({"lags": 10**9}, "lags=1000000000"),
        ({"spatial_instruments": 10**6}, "spatial_instruments must be at most"),
    ],
)
def test_refusals(options, message):
    data, w, _ = simulated()
    with pytest.raises(ValueError, match=message):
        fit("y ~ x1", data, w, **{"moments": "quadratic"} | options)


def test_common_factors_have_effects_but_no_levels():
    data, w, _ = simulated(n_periods=12)
    res = fit("y ~ x1 + x2", data, w, moments="quadratic", common_factors=True)
    b = res.params
    total = res.effects("short").loc[("x1", "total"), "estimate"]
    assert_allclose(total, b["x1"] / (1 - b["W.y"]))
    assert np.isnan(res.ar_test(2).stat)
    assert str(pickle.loads(pickle.dumps(res)).summary()) == str(res.summary())
    for call in (
        res.unit_effects,
        res.steady_state,
        lambda: res.forecast(1),
        lambda: res.predict(data),
        lambda: res.counterfactual(w, 1),
        lambda: res.resid_level,
    ):
        with pytest.raises(ValueError, match="common_factors"):
            call()


def test_a_regressor_as_external_instrument_is_an_exogenous_one():
    data, w, _ = simulated()
    res, other = (
        fit("y ~ x1", data.assign(z=data.x1), w, moments="quadratic", **options)
        for options in ({"instruments": "z"}, {"exogenous": ["x1"]})
    )
    assert res.n_instruments == 10
    assert_allclose(res.params, other.params, rtol=1e-6)


@pytest.mark.parametrize("errors", ["sma", "sar"])
def test_the_variance_of_effects_under_quadratic_moments(errors):
    data, w, _ = simulated()
    res = fit("y ~ x1", data, w, moments="quadratic", errors=errors)
    y, x, m = wide(data, "y"), wide(data, "x1"), w.sparse.toarray()
    columns = np.dstack([y[:-1], y[1:] @ m.T, y[:-1] @ m.T, x[1:]])
    means = (y[1:] - columns @ res.params.to_numpy()).mean(axis=0)
    means -= means.mean()
    rho, sigma2_v, sigma2_mu = res.error_params
    if errors == "sma":
        between = means @ means / (w.n + rho**2 * (m**2).sum())
    else:
        between = np.mean((means - rho * m @ means) ** 2)
    assert_allclose(sigma2_mu, between - sigma2_v / 8)


def test_a_spatial_column_costs_common_factors_no_period():
    data, w, _ = simulated(n_periods=12)
    res = fit("y ~ x1 + W(x2)", data, w, moments="quadratic", common_factors=True)
    # Of 11 periods with a lag, the constant, y, its lag and x1 take one each.
    assert res.nobs == 7 * w.n


@pytest.mark.parametrize("term", ["W(period)", "I(1.0 * (period > 6) * (unit < 20))"])
def test_common_factors_absorb_what_moves_with_one_series(term):
    data, w, _ = simulated(n_periods=12)
    with pytest.raises(ValueError, match="a policy that starts at one date"):
        build(f"y ~ x1 + {term}", data, w, moments="quadratic", common_factors=True)


def test_warnings_name_the_way_out():
    data, w = states(), contiguity()
    advice = fit("e ~ q + k", data, w).checks()["advice"]
    assert (
        advice[["stability", "instrument_strength"]].str.contains("'quadratic'").all()
    )
    table = fit("e ~ q + k", data, w, moments="quadratic", errors="iid").checks()
    assert "rely on the errors" in table.loc["hansen", "advice"]
    for errors, words in (("sma", "correlate at 0.91"), ("sar", "change places")):
        res = fit(
            "e ~ q + k", data, w, moments="quadratic", errors=errors, time_effects=True
        )
        assert words in " ".join(str(res.summary()).split())


def test_a_hub_gives_the_moments_of_the_full_square(monkeypatch):
    links = delaunay(120).sparse.toarray()
    links[0, 1:] = links[1:, 0] = 1
    w = sms.SpatialWeights(links, range(120)).normalize("row")
    data = MILD.draw(0, (w, w))
    assert forms.Split.square(w.sparse).left.shape[1] == 1
    split = [fit("y ~ x1", data, w, moments=m) for m in ("linear", "quadratic")]
    monkeypatch.setattr(forms, "_MOST_HUBS", 0)
    for res in split:
        full = fit("y ~ x1", data, w, moments=res.model.moments)
        assert_allclose(res.params, full.params, rtol=1e-6)
        assert_allclose(res.bse, full.bse, rtol=1e-6)


def test_time_effects_need_no_units_of_their_own():
    data, w = MILD.but(map="small", periods=45).draw(0), maps("small")[0]
    res = fit("y ~ x1 + x2", data, w, time_effects=True)
    assert res.n_instruments > w.n
    assert np.isfinite(res.hansen.pval)
    assert (
        np.abs(res.params[:5] - np.array(MILD.coefficients)) < 3 * res.bse[:5]
    ).all()


def test_islands_are_counted():
    data, w, _ = simulated()
    links = w.sparse.toarray()
    links[:2] = links[:, :2] = 0
    res = fit("y ~ x1", data, sms.SpatialWeights(links, w.ids).normalize("row"))
    assert re.search(r"No. islands:?\s+2\b", str(res.summary()))


def test_an_absurd_lattice_is_refused():
    with pytest.raises(sms.TooLargeError, match="shape"):
        sms.datasets.simulate_dynamic_panel((10**5, 10**5))


@pytest.mark.parametrize(("periods", "noted"), [(5, True), (6, False)])
def test_the_summary_doubts_quadratic_moments_on_few_periods(periods, noted):
    data, w, _ = simulated(n_periods=periods)
    res = fit("y ~ x1 + x2", data, w, moments="quadratic", errors="iid")
    assert ("so few periods" in str(res.summary())) == noted
