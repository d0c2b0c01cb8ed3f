"""SpatialPanelML against splm, dense algebra and least squares."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import sm_spatial as sms
from sm_spatial.gmm.core.traces import ScoreForm, TimeEffects, Traces
from sm_spatial.tools import memory
from tests.gmm.designs import SMALL, maps, trade
from tests.support import delaunay, europe, nearest, quiet, reference_values

CASES = reference_values("gmm", "likelihood")["cases"]
US = sms.datasets.load_us_states(divisions=True).rename(columns={"division": "group"})
US = US.assign(
    **{f"l{name}": np.log(US[name]) for name in ("gsp", "pcap", "pc", "emp")}
)
BORDERS = sms.datasets.load_us_states_weights()
W = BORDERS.normalize("row")
DENSE = W.subset(sorted(W.ids)).sparse.toarray()


def build(formula="lgsp ~ lemp", data=US, w=W, **options):
    return sms.SpatialPanelML.from_formula(
        formula, data, w, entity="state", time="year", **options
    )


def fit(correction="robust", cov_type="robust", **options):
    with quiet():
        return build(**options).fit(correction, cov_type)


def wide(name):
    return US.pivot(index="year", columns="state", values=name).to_numpy()


@pytest.mark.parametrize(
    ("name", "cov_type"),
    [
        (name, cov)
        for name, case in CASES.items()
        for cov in ("classical", "robust")
        if cov in case
    ],
)
def test_matches_the_reference(name, cov_type):
    case = CASES[name]
    res = fit(
        case["correction"],
        cov_type,
        formula=case["formula"],
        data=US[US.year.between(*case.get("years", (1970, 1986)))],
        w=BORDERS.normalize(case.get("weights", "row")),
        **case["options"],
    )
    params = {**res.params, "error rho": res.error_params["rho"]}
    bse = {**res.bse, "error rho": res.error_bse["rho"]}
    assert res.correction == case["correction"]
    assert_allclose(
        [params[k] for k in case["params"]], [*case["params"].values()], atol=1e-5
    )
    assert_allclose([bse[k] for k in case[cov_type]], [*case[cov_type].values()], 1e-3)
    assert_allclose(res.error_params["sigma2_v"], case["sigma2"], 1e-5)
    for check, pvalue in case.get("check_pvalues", {}).items():
        assert_allclose(res.checks().loc[check, "pvalue"], pvalue, 1e-3)


@pytest.mark.parametrize("weights", [delaunay(40), nearest(40, 2), trade(40)])
@pytest.mark.parametrize(("rho", "periods"), [(-0.7, 5), (0.9, 60)])
def test_traces_match_dense_algebra(weights, rho, periods):
    weights, rng = weights.normalize("row"), np.random.default_rng(0)
    groups, variances = rng.permutation(40) % 4, rng.uniform(0, 2, 40)
    w, effects = weights.sparse.toarray(), TimeEffects(groups, 40)
    j = np.eye(40) - (groups == groups[:, None]) / 10
    s = np.linalg.inv(np.eye(40) - rho * w)
    carried = np.linalg.matrix_power((0.5 * np.eye(40) - 0.41 * w) @ s, periods - 2)
    points, rule = Traces(weights._spectrum, effects, periods).at(rho, variances)
    f = ((0.5 - 0.41 * points) / (1 - rho * points)) ** (periods - 2) + points / (
        1 - rho * points
    )
    assert_allclose(
        (rule @ f).real, variances @ (j @ (carried + w @ s)).diagonal(), 1e-7
    )
    form = ScoreForm(weights._spectrum, effects, rho)
    assert_allclose(form.diagonal(), (j @ w @ s @ j).diagonal(), atol=1e-10)


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_without_spatial_terms_it_is_least_squares_with_dummies():
    res = fit(None, "classical", lags=0, spatial_lag=False, time_effects="group")
    ols = smf.ols("lgsp ~ lemp + C(state) + C(group):C(year)", US).fit()
    assert_allclose(res.params["lemp"], ols.params["lemp"])
    assert_allclose(res.resid, ols.resid, atol=1e-9)
    assert_allclose([res.llf, res.aic], [ols.llf, ols.aic + 2])


def test_the_exact_likelihood_is_that_of_the_contrasts():
    res = fit("exact", lags=0)
    over_time, over_units = (
        np.linalg.svd(np.eye(k) - 1 / k)[0][:, :-1] for k in (17, 48)
    )
    rho, beta = res.params
    a = np.eye(47) - rho * over_units.T @ DENSE @ over_units
    y, x = (over_time.T @ wide(name) @ over_units for name in ("lgsp", "lemp"))
    density = stats.norm.logpdf(
        y @ a.T - beta * x, scale=res.error_params["sigma2_v"] ** 0.5
    )
    assert_allclose(res.llf, density.sum() + 16 * np.linalg.slogdet(a)[1])
    assert not hasattr(fit("exact", lags=0, time_effects="group"), "llf")
    assert not hasattr(fit(lags=0), "aic")


def test_a_static_model_has_one_horizon():
    res = fit(formula="lgsp ~ lemp + W(lemp)", lags=0)
    rho, beta, theta = res.params
    effect = np.linalg.solve(
        np.eye(48) - rho * DENSE, beta * np.eye(48) + theta * DENSE
    )
    expected = [
        effect.trace() / 48,
        (effect.sum() - effect.trace()) / 48,
        effect.sum() / 48,
    ]
    for horizon in ("short", 3, "long"):
        assert_allclose(res.effects(horizon)["estimate"], expected)
    assert [t.title for t in res.summary().tables].count("Effects") == 1
    assert "Long-run" not in str(res.summary())


@pytest.mark.parametrize("time_effects", [False, True, "group"])
def test_forecasts_and_counterfactuals_match_a_dense_recursion(time_effects):
    res = fit("exact", formula="unemp ~ lemp", time_effects=time_effects)
    (gamma, rho, theta, beta), y, x = res.params, wide("unemp"), wide("lemp")
    resid = (
        y[1:] - gamma * y[:-1] - (rho * y[1:] + theta * y[:-1]) @ DENSE.T - beta * x[1:]
    )
    groups = (
        US.groupby("state").group.first() if time_effects == "group" else np.zeros(48)
    )
    last = pd.Series(resid[-1] - resid.mean(axis=0)).groupby(np.asarray(groups))
    effects = resid.mean(axis=0) + bool(time_effects) * last.transform("mean")

    def step(w):
        drive = gamma * y[-1] + theta * w @ y[-1] + beta * x[-1] + effects
        return np.linalg.solve(np.eye(48) - rho * w, drive)

    weaker = W.scale_links(["OH", "MI"], 0.5)
    change = step(weaker.subset(sorted(W.ids)).sparse.toarray()) - step(DENSE)
    with quiet():
        assert_allclose(res.forecast(1).iloc[0], step(DENSE))
        assert_allclose(res.counterfactual(weaker, 1).iloc[0], change, atol=1e-10)


def loud(period, seed):
    data = SMALL.but(coefficients=(0.8, 0.2, -0.1, 0.1, 0.1), periods=7).draw(seed)
    noise = 6 * np.random.default_rng(seed).standard_normal(len(data))
    data["y"] += noise * (data.period == period)
    return sms.SpatialPanelML.from_formula(
        "y ~ x1", data, maps("small")[0], entity="unit", time="period"
    )


def test_a_missing_root_falls_back_and_names_a_loud_end():
    words = '"large-t".*last period, 7.*end the data.*common_factors'
    with quiet(sms.StabilityWarning), pytest.warns(sms.ConvergenceWarning, match=words):
        res = loud(7, 0).fit("exact")
    with quiet():
        assert_allclose(res.params, loud(7, 0).fit("large-t").params)
    assert res.correction == "large-t"
    assert "serial_correlation" not in res.checks().index


def test_dense_options_are_refused_on_a_map_too_large_for_them(monkeypatch):
    data, w, _ = sms.datasets.simulate_dynamic_panel((35, 35), 3, errors="iid", rng=0)
    monkeypatch.setattr(memory, "memory_limit", lambda: (8e7, "this machine has"))
    for options, call, way in [
        ({"lags": 0}, ("exact", "classical"), 'cov_type="robust"'),
        ({}, ("large-t",), 'correction="robust"'),
        ({"lags": 0, "errors": "sar"}, (), "DynamicSpatialGMM"),
    ]:
        model = sms.SpatialPanelML.from_formula(
            "y ~ x1", data, w, entity="unit", time="period", **options
        )
        with pytest.raises(sms.TooLargeError, match=way):
            model.fit(*call)


def test_a_short_dynamic_panel_warns():
    with (
        quiet(sms.StabilityWarning),
        pytest.warns(sms.SpecificationWarning, match="too low"),
    ):
        build(data=US.query("year < 1975")).fit(None)
    build(data=US.query("year < 1972"), lags=0).fit()


def test_european_spillovers_are_mostly_national_shocks():
    data, w = europe()
    lags = []
    for time_effects in (True, "country"):
        with quiet():
            res = sms.formula.spatial_panel_ml(
                "urate ~ D(np.log(gdp))",
                data,
                w,
                entity="geo",
                time="year",
                time_effects=time_effects,
            ).fit()
        lags.append(res.params["W.urate"])
    assert lags[0] > 0.5 and lags[1] < 0.3
    assert "No. groups: 19" in " ".join(str(res.summary()).split())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": US.drop(20)}, "'AZ'.*holes=\"fill\""),
        ({"data": US.query("year != 1980"), "lags": 0}, "consecutive periods.*1980"),
        ({"data": US.query("year < 1972")}, "too few periods"),
        ({"lags": 2}, "0 or 1"),
        ({"w": None}, "needs weights"),
        ({"errors": "sar"}, "lags=0"),
        ({"errors": "sar", "lags": 0, "time_effects": "group"}, "errors='iid'"),
        (
            {"errors": "sar", "lags": 0, "w": BORDERS.normalize("spectral")},
            "equal sums",
        ),
        ({"formula": "lgsp ~ year"}, "'year' does not vary over time, or varies alike"),
        ({"formula": "lgsp ~ I(2 * lemp) + lemp"}, "collinear"),
        (
            {"formula": "unemp ~ lemp", "data": US.assign(unemp=US.lemp), "lags": 0},
            "exactly",
        ),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)


def test_lag_and_errors_take_the_higher_of_two_maxima():
    """A dense search from both sides finds -976.680 here, and -979.665 at (0.86, -0.52)."""
    model = build(
        "unemp ~ e + W(e)",
        US.eval("e = 100 * lemp").query("year > 1970"),
        lags=0,
        errors="sar",
    )
    res = model.fit()
    found = res.params["W.unemp"], res.error_params["rho"], res.llf
    assert_allclose(found, [-0.506, 0.860, -976.680], atol=1e-3)


def test_lag_and_errors_that_can_trade_places_warn():
    with pytest.warns(sms.IdentificationWarning, match="another maximum") as caught:
        res = build("unemp ~ 1", lags=0, errors="sar").fit()
    # Without regressors the likelihood is symmetric in the two.
    assert f"rho at {res.params['W.unemp']:.2f} and" in str(caught[0].message)


def test_advice_names_the_changes_that_its_call_needs():
    def advice(row, **options):
        return fit(**options).checks().loc[row, "advice"]

    assert 'errors="iid" and time_' in advice("group_shocks", lags=0, errors="sar")
    dummies = {"formula": "lgsp ~ lemp + C(year)", "time_effects": False}
    assert "in place of the terms of time" in advice("group_shocks", **dummies)
    words = advice("serial_correlation", time_effects="group", spatial_lag=False)
    assert 'moments="quadratic", spatial_lag=True, lags=2' in words
    with pytest.raises(ValueError, match="every group of 'state' has one unit"):
        build(time_effects="state")
