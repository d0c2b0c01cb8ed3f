"""Profile intervals against refits, and robust errors against units' own scores."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

import sm_spatial as sms
from sm_spatial.continuous.core import profile
from tests.continuous import oracle
from tests.continuous.cases import borders, build, fitted, model_of, produc, states
from tests.support import delaunay, quiet


@pytest.mark.parametrize("case", ["tables", "gaps"])
@pytest.mark.slow
def test_a_refit_at_each_limit_has_the_critical_ratio(case):
    weights = delaunay(100 if case == "tables" else 40).normalize("row")
    params = {"diffusion.y1.y1": 0.6, "initial_cov.y1.y1": 0.6}
    data, _ = sms.datasets.simulate_continuous_panel(
        weights, model="II", params=params | {"drift.y1.y1": -0.5}, rng=3
    )
    options = {"measurement_error": "y1", "time_effects": True}
    if case == "gaps":
        data.loc[::9, "y1"], options = np.nan, {"initial": "stationary"}
    with quiet():
        res = model_of(data, "y1 ~ u1", weights, **options).fit()
    limits, critical = res.profile_conf_int(0.1), stats.chi2.isf(0.1, 1)
    assert list(limits.columns) == [0, 1]
    assert list(limits.index) == [
        n for n in res.params.index if "input" not in n and "intercept" not in n
    ]
    for name, (low, high) in limits.iterrows():
        assert low <= res.params[name] < high
        for limit in (low, high):
            with quiet():
                held = model_of(
                    data, "y1 ~ u1", weights, fixed={name: limit}, **options
                ).fit()
            ratio = 2 * (res.llf - held.llf)
            assert (
                ratio < critical
                if limit == 0
                else ratio == pytest.approx(critical, abs=0.01)
            )


def test_a_variance_on_the_boundary_has_an_interval():
    noisy = ["unemp", "emp_growth"]
    with pytest.warns(sms.BoundaryWarning, match="profile_conf_int"):
        res = build("produc_error", measurement_error=noisy).fit()
    name = "error_var.emp_growth"
    low, high = res.profile_conf_int(params=[name]).loc[name]
    with quiet():
        held = build("produc_error", measurement_error=noisy, fixed={name: high}).fit()
    assert low == 0
    assert 2 * (res.llf - held.llf) == pytest.approx(stats.chi2.isf(0.05, 1), abs=0.01)


def test_a_drift_too_fast_for_the_waves_has_no_lower_limit():
    noise = np.random.default_rng(0).standard_normal(300)
    with quiet():
        res = sms.CTStateSpace(pd.Series(noise, name="y"), time=np.arange(300)).fit()
    limits = res.profile_conf_int()
    assert limits.loc["drift.y.y", 0] == -np.inf
    assert limits.loc["diffusion.y.y", 1] == np.inf
    # In an AR(1), the ratio is a function of the slope's t statistic.
    line = stats.linregress(noise[:-1], noise[1:])
    t = np.sqrt(297 * np.expm1(stats.chi2.isf(0.05, 1) / 299))
    assert np.exp(limits.loc["drift.y.y", 1]) == pytest.approx(
        line.slope + t * line.stderr, abs=2e-4
    )


@pytest.mark.parametrize("rescue", ["default", "optimum"])
def test_a_stuck_warm_start_does_not_cut_the_interval_short(rescue, monkeypatch):
    res, name = fitted("produc_plain"), "drift.unemp.unemp"
    expected, refit = res.profile_conf_int(params=name), profile.Profile._refit

    def stick(self, value, starts, inverse):
        default = starts is self._defaults
        optimum = not default and len(starts) == 1
        stick.confirmed |= default if rescue == "default" else optimum
        monkeypatch.setattr(profile, "_MAXITER", 500 if stick.confirmed else 0)
        return refit(self, value, starts, inverse)

    stick.confirmed = False
    monkeypatch.setattr(profile.Profile, "_refit", stick)
    assert_allclose(res.profile_conf_int(params=name), expected, atol=1e-4)


def test_a_limit_at_a_jump_of_the_profile_warns(monkeypatch):
    res, name = fitted("produc_plain"), "drift.unemp.unemp"
    cliff, refit = res.params[name] + res.bse[name], profile.Profile._refit

    def fail(self, value, starts, inverse):
        return refit(self, value, starts if value < cliff else [], inverse)

    monkeypatch.setattr(profile.Profile, "_refit", fail)
    with pytest.warns(sms.ConvergenceWarning, match=f"{name}' jumps"):
        res.profile_conf_int(params=name)


def test_profile_arguments_and_a_fit_that_is_no_maximum():
    res = build("produc_plain", fixed={"drift.unemp.emp_growth": 0}).fit()
    alias = res.profile_conf_int(params="diffusion.emp_growth.unemp")
    assert list(alias.index) == ["diffusion.unemp.emp_growth"]
    for options, message in [
        ({"params": "drift.unemp.emp_growth"}, "is fixed"),
        ({"params": "rho"}, "does not have"),
        ({"params": []}, "empty"),
        ({"alpha": 95}, "alpha"),
    ]:
        with pytest.raises(ValueError, match=message):
            res.profile_conf_int(**options)
    with quiet():
        early = res.model.fit(maxiter=1)
    with pytest.warns(sms.ConvergenceWarning, match="no global maximum"):
        early.profile_conf_int(params="drift.unemp.unemp")
    res.remove_data()
    with pytest.raises(ValueError, match="remove_data"):
        res.profile_conf_int()


def test_the_sandwich_of_units_with_their_own_times():
    data, _ = sms.datasets.simulate_continuous_panel(25, rng=2)
    data["time"] += np.random.default_rng(0).uniform(0, 0.5, len(data)) * (
        data.unit > 9
    )
    data = data.drop([0, 6, 13])
    model = model_of(data, "y2 ~ u1", initial="stationary")
    res, robust = model.fit(), model.fit(cov_type="robust")

    def each(values):
        params = dict(zip(model.param_names, values, strict=True))
        exact = oracle.matrices(params, ["y2"], ["u1"], stationary=True)
        parts = [oracle.dense(exact, rows) for _, rows in data.groupby("unit")]
        return np.array(
            [stats.multivariate_normal(cov=c).logpdf(r) for r, c, _ in parts]
        )

    scores, bread = (
        approx_fprime(res.params.to_numpy(), each),
        res.cov_params().to_numpy(),
    )
    assert_allclose(
        robust.cov_params(),
        bread @ (25 * np.cov(scores.T)) @ bread,
        rtol=1e-3,
        atol=1e-7,
    )
    assert (res.cov_type, robust.cov_type) == ("observed", "robust")
    assert "robust" in str(robust.summary())
    assert (
        robust.impulse_responses(1).std_err.item()
        != res.impulse_responses(1).std_err.item()
    )


def test_the_sandwich_holds_up_with_rho_near_one_on_a_small_map():
    weights = delaunay(15).normalize("row")
    data, _ = sms.datasets.simulate_continuous_panel(
        weights, params={"rho": 0.995}, rng=0
    )
    model = model_of(data, "y1 ~ 1", weights, time_effects=True)
    with quiet():
        ratio = model.fit(cov_type="robust").bse["rho"] / model.fit().bse["rho"]
    assert 0.6 < ratio < 1.5


def test_few_units_make_the_sandwich_doubtful():
    with pytest.warns(sms.ApproximationWarning, match="from 12 units"):
        model_of(produc()[:48], "emp_growth ~ 1").fit(cov_type="robust")


@pytest.mark.parametrize(
    ("rows", "scaling", "options", "message"),
    [
        (np.s_[:17], None, {}, "single series"),
        (np.s_[:], "row", {"measurement_error": "unemp"}, "no measurement error"),
        (
            np.s_[:-1],
            None,
            {"time_effects": True, "measurement_error": "unemp"},
            "missing cells to have no measurement error",
        ),
        (np.s_[:], "spectral", {"time_effects": True}, "row-standardised"),
    ],
)
def test_robust_refusals(rows, scaling, options, message):
    data = sms.datasets.load_us_states().sort_values(["state", "year"])[rows]
    weights = scaling and sms.datasets.load_us_states_weights().normalize(scaling)
    model = sms.CTStateSpace.from_formula(
        "unemp ~ 1", data, weights, entity="state", time="year", **options
    )
    with pytest.raises(ValueError, match=message):
        model.fit(cov_type="robust")
    with pytest.raises(ValueError, match="cov_type must be"):
        model.fit(cov_type="HC1")


@pytest.mark.parametrize("weights", [None, borders])
def test_one_hole_barely_moves_the_sandwich(weights):
    whole, holed = (
        model_of(data, "unemp ~ 1", weights and weights(), time_effects=True)
        for data in (states(), states().drop(500))
    )
    with quiet():
        robust, observed = whole.fit(cov_type="robust").bse, whole.fit().bse
        assert_allclose(holed.fit(cov_type="robust").bse, robust, rtol=0.02)
    assert (robust / observed).max() > 1.3


def test_the_profile_of_a_robust_fit_widens_with_the_sandwich():
    arguments = states(), "unemp ~ 1", borders()
    model = model_of(*arguments, time_effects=True)
    plain, robust = model.fit(), model.fit(cov_type="robust")
    ratios = robust.bse / plain.bse
    assert ratios["rho"] > 1.3
    limits = robust.profile_conf_int()
    for name in limits.index:
        critical = stats.norm.isf(0.025) * max(ratios[name], 1)
        for limit in limits.loc[name]:
            with quiet():
                held = model_of(
                    *arguments, time_effects=True, fixed={name: limit}
                ).fit()
            root = np.sqrt(2 * (plain.llf - held.llf))
            assert root == pytest.approx(critical, abs=0.005)
    # As in a file of version 0.2.0.
    robust._results._fit = replace(robust._fit, widening=None)
    assert_allclose(robust.profile_conf_int(), limits, rtol=1e-3)
