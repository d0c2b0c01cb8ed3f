"""Fitting: options, invariance, warnings and refusals."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime

import sm_spatial as sms
from tests.continuous.cases import (
    borders,
    build,
    fit_despite_cycle,
    fitted,
    model_of,
    produc,
    states,
)
from tests.continuous.designs import cycles
from tests.support import quiet


def autoregression(phi, size=400, seed=0):
    noise = np.random.default_rng(seed).standard_normal(size)
    for t in range(1, size):
        noise[t] += phi * noise[t - 1]
    return pd.DataFrame({"y": 5 + noise, "time": np.arange(size)})


@pytest.mark.parametrize("name", ["produc_error_trait", "produc_spatial_error"])
def test_units_of_data_and_time(name):
    data, res = produc(), fitted(name)
    data[["unemp", "emp_growth"]] *= [1000, 1e-4]
    moved = data.assign(time=data.time * 365, unemp=data.unemp + 1e9)
    other = fit_despite_cycle(build(name, moved))
    assert other.llf == pytest.approx(res.llf - 192 * np.log(0.1), abs=1e-6)
    assert_allclose(
        other.drift * 365, res.drift * np.array([[1, 1e7], [1e-7, 1]]), rtol=1e-6
    )
    slopes = ~res.params.index.str.contains("intercept|mean")
    assert_allclose(other.tvalues[slopes], res.tvalues[slopes], rtol=1e-4)
    assert_allclose(other.half_lives(), 365 * res.half_lives(), rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"fixed": {"drift.unemp.emp_growth": 0, "intercept.unemp": 1}},
        {"fixed": {"diffusion.emp_growth.unemp": -1, "initial_cov.unemp.unemp": 5}},
        {"initial": "stationary", "random_intercepts": "unemp"},
    ],
)
def test_restricted_fits_are_maxima_with_the_observed_information(options):
    res = build("produc_plain", **options).fit()
    free = ~res.params.index.isin(list(res.model.fixed))
    assert res.bse[~free].isna().all()

    def score(values):
        params = res.params.to_numpy().copy()
        params[free] = values
        return res.model.score(params)[free]

    assert_allclose(score(res.params[free]) * res.bse[free], 0, atol=1e-6)
    information = -approx_fprime(res.params[free].to_numpy(), score, centered=True)
    assert_allclose(
        res.bse[free] ** 2, np.linalg.inv(information).diagonal(), rtol=1e-3
    )


def test_a_single_series_is_an_ar1():
    data = autoregression(0.7)
    res = sms.CTStateSpace.from_formula("y ~ 1", data, time="time").fit()
    y = data.y.to_numpy()
    ols, step = sm.OLS(y[1:], sm.add_constant(y[:-1])).fit(), res.discretize(1)
    assert_allclose([step.intercept.y, step.transition.y.y], ols.params, rtol=1e-7)
    assert res.llf == pytest.approx(ols.llf, abs=1e-7)
    assert res.half_lives().estimate.y == pytest.approx(
        np.log(0.5) / np.log(ols.params[1])
    )
    res = sms.CTStateSpace(y, time=data.time, initial="stationary").fit()
    assert res.llf == pytest.approx(
        sm.tsa.ARIMA(y, order=(1, 0, 0)).fit().llf, abs=1e-5
    )


def test_no_intercept_is_an_intercept_of_zero():
    without = model_of(produc(), "unemp ~ 0 + pcap_growth").fit()
    zero = model_of(produc(), "unemp ~ pcap_growth", fixed={"intercept.unemp": 0}).fit()
    assert without.llf == pytest.approx(zero.llf)


def test_lags_use_up_the_first_rows():
    data = states()
    data["pc"] = np.log(data.pc)
    res = model_of(data, "unemp ~ L(pc)").fit()
    by_hand = data.assign(lag=data.groupby("unit").pc.shift()).dropna()
    assert res.llf == pytest.approx(model_of(by_hand, "unemp ~ lag").fit().llf)
    assert_allclose(res.predict(data).dropna(), res.fittedvalues)


def test_an_input_common_to_all_units_does_not_shift_the_start():
    res = model_of(produc(), "unemp ~ I(time - 1982)").fit()
    assert not res.params.index.str.startswith("initial_input").any()
    assert res.bse.notna().all()


def test_oscillations_and_aliasing():
    def fit(frequency):
        params = {"drift.y1.y1": -0.2, "drift.y2.y2": -0.2, "rho": 0}
        params |= {"drift.y1.y2": frequency, "drift.y2.y1": -frequency}
        params |= dict.fromkeys(["random_cov.y2.y2", "random_initial_cov.y2.y1"], 0)
        params["random_initial_cov.y2.y2"] = 0
        data, _ = sms.datasets.simulate_continuous_panel(300, params=params, rng=0)
        return np.linalg.eigvals(model_of(data, "y1 + y2 ~ 1").fit().drift).imag.max()

    assert fit(2.0) == pytest.approx(2.0, abs=0.1)
    assert fit(1.0 + 2 * np.pi) == pytest.approx(1.0, abs=0.1)
    with (
        quiet(sms.BoundaryWarning),
        pytest.warns(sms.IdentificationWarning, match="alias"),
    ):
        fit(2.8)


def test_boundary():
    with pytest.warns(sms.BoundaryWarning, match="error_var.emp_growth"):
        res = build("produc_error", measurement_error=["unemp", "emp_growth"]).fit()
    assert res.llf == pytest.approx(fitted("produc_error").llf)
    assert_allclose(res.bse.dropna(), fitted("produc_error").bse, rtol=1e-4)
    assert "BoundaryWarning" in str(res.summary())


def test_other_warnings():
    with pytest.warns(sms.ConvergenceWarning, match="maxiter"):
        assert not build("produc_plain").fit(maxiter=1).converged
    with pytest.warns(sms.IdentificationWarning, match="negative autocorrelation|flat"):
        sms.CTStateSpace.from_formula("y ~ 1", autoregression(-0.4), time="time").fit()
    with pytest.warns(sms.StabilityWarning, match="explosive"):
        res = sms.CTStateSpace(autoregression(1.05, 80).y, time=np.arange(80)).fit()
    with pytest.warns(sms.StabilityWarning, match="no long run"):
        assert res.equilibrium.isna().all()
    assert np.isinf(res.half_lives().estimate).all()
    with pytest.warns(sms.WeightsWarning, match="spectral radius"):
        build("produc_plain", weights=sms.datasets.load_us_states_weights())


def test_start_params():
    res = fitted("produc_trait")
    for start in (res.params.to_numpy(), {"drift.unemp.unemp": -2.0}):
        assert res.model.fit(start).llf == pytest.approx(res.llf)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: pd.concat([d, d[:1]]), {}, "duplicate rows for unit 'AL'"),
        (
            lambda d: d.assign(pcap_growth=d.pcap_growth.shift()),
            {},
            "'pcap_growth' is miss",
        ),
        (lambda d: d[d.time == 1982], {}, "too few waves"),
        (lambda d: d[d.time < 1984], {"random_intercepts": "unemp"}, "too few waves"),
        (lambda d: d[:8], {}, "too few waves or units"),
        (lambda d: d.assign(time=d.time + d.index / 1000), {"weights": 1}, "one grid"),
        (lambda d: d[1:], {"weights": 1}, "before the first row of unit 'AL'"),
        (lambda d: d.assign(unemp=np.nan), {}, "'unemp' is missing in every row"),
        (lambda d: d.assign(unemp=1.0), {}, "'unemp' is constant"),
        (
            lambda d: d.assign(pcap_growth=1.0 * (d.time > 1985)).query("time < 1987"),
            {},
            "cannot tell it from the other inputs",
        ),
        (lambda d: d.assign(unemp=d.unemp.where(d.time > 1982, 100)), {}, "base year"),
        (None, {"measurement_error": "wage"}, "measurement_error names 'wage'"),
        (None, {"indicators": {"a": "unemp", "b": "unemp"}}, "more than one state"),
        (None, {"initial": "diffuse"}, "initial must be"),
        (None, {"fixed": {"rho": 0.2}}, "fixed names 'rho'"),
        (None, {"fixed": {"rho": 1.2}, "weights": 1}, "outside its interval"),
        (None, {"fixed": {"diffusion.unemp.unemp": -1}}, "is a variance"),
        (None, {"fixed": {"initial_cov.unemp.unemp": 0}}, "no density"),
    ],
)
def test_refusals(change, options, message):
    data = change(produc()) if change else produc()
    if "weights" in options:
        options = options | {"weights": borders()}
    with pytest.raises(ValueError, match=message):
        build("produc_plain", data, **options).fit()


def test_times_that_differ_by_rounding_are_one_wave():
    data, w = sms.datasets.simulate_continuous_panel(60, times=(0, 1, 2, 4), rng=0)
    clean = data.assign(time=data.time * 0.3)
    rounded = data.assign(
        time=clean.time.where(data.unit % 2 == 0, data.time * 0.1 * 3)
    )
    assert rounded.time.nunique() > 4
    assert_allclose(*(model_of(d, "y1 ~ u1", w).fit().llf for d in (clean, rounded)))


def test_dummies_may_replace_the_intercept():
    data, _ = sms.datasets.simulate_continuous_panel(90, rng=0)
    data["g"] = data.unit % 3
    assert_allclose(*(model_of(data, f"y1 ~ {c} + C(g)").fit().llf for c in (0, 1)))


def test_likelihood_ratio_needs_the_same_times_and_inputs():
    data, _ = sms.datasets.simulate_continuous_panel(90, rng=0)
    res = model_of(data, "y1 ~ u1 + u2").fit()
    for name in ("time", "u1"):
        with quiet():
            other = model_of(data.assign(**{name: data[name] ** 2}), "y1 ~ u1").fit()
        with pytest.raises(ValueError, match=f"different values of '?{name}"):
            res.compare_lr_test(other)


def test_forecasts_say_that_a_derived_input_stands_still():
    data, _ = sms.datasets.simulate_continuous_panel(90, rng=0)
    res = model_of(data, "y1 ~ D(u1)").fit()
    with pytest.warns(sms.SpecificationWarning, match="last computed value"):
        res.forecast(5)
    with pytest.raises(TypeError, match="columns of rows"):
        res.forecast(5, {"u1": 1.0})


def test_errors_carry_and_count_all_their_units():
    data, weights = sms.datasets.simulate_continuous_panel(200, rng=0)
    units = sorted(data.unit.unique()[3:18].tolist())
    chosen = data.unit.isin(units)
    options = {"random_intercepts": "y2"}
    res = model_of(data, **options).fit()
    first, last = data.time == data.time.min(), data.time == data.time.max()
    holed = data.assign(u1=data.u1.mask(chosen & last))
    shifted = data.assign(time=data.time + (chosen & last) * data.unit / 20)
    for call, text in [
        (
            lambda: model_of(data.assign(u1=data.u1.mask(chosen & first))),
            "'u1' is missing",
        ),
        (lambda: model_of(shifted, weights=weights), "one grid"),
        (lambda: model_of(data[~(chosen & first)], weights=weights), "all units start"),
        (
            lambda: model_of(holed, **options).fit().forecast(99),
            "missing in the last rows",
        ),
        (lambda: res.forecast(99, holed[last].assign(time=50)), "input is missing"),
        (lambda: res.forecast(99, data.assign(u1=data.u1 + chosen)), "changes"),
    ]:
        with pytest.raises(ValueError, match=f"{text}.*15 unit") as error:
            call()
        assert error.value.units == units


@pytest.mark.parametrize("spatial", [False, True])
def test_the_last_input_may_be_missing_until_a_forecast_needs_it(spatial):
    data, weights = sms.datasets.simulate_continuous_panel(40, rng=0)
    # Unit 1 leaves early, so its last row is not the last wave.
    data, weights = data.drop(7), weights if spatial else None
    holed = data.assign(u1=data.u1.mask(data.index.isin([3, 6])))
    full, res = (model_of(d, "y1 ~ u1", weights).fit() for d in (data, holed))
    assert_allclose(res.params, full.params, rtol=1e-6)
    assert_allclose(res.fittedvalues, full.fittedvalues, atol=1e-7)
    assert_allclose(res.predict(holed), full.fittedvalues, atol=1e-7)
    assert_allclose(res.smooth([1.5, 3], 0), full.smooth([1.5, 3], 0), atol=1e-6)
    assert_allclose(res.forecast(5, units=2), full.forecast(5, units=2), rtol=1e-6)
    assert_allclose(res.forecast(5, data.loc[[3, 6]]), full.forecast(5), atol=1e-6)
    with pytest.raises(ValueError, match="give it in exog") as error:
        res.forecast(5)
    assert error.value.units == [0, 1]
    with pytest.raises(ValueError, match="'u1' is missing for unit 0"):
        model_of(data.assign(u1=data.u1.mask(data.index == 2)), "y1 ~ u1", weights)


def test_progress(capsys):
    res = build("produc_plain").fit()
    assert not capsys.readouterr().err
    assert res.model.fit(progress=True).llf == res.llf
    res.profile_conf_int(params="drift.unemp.unemp", progress=True)
    shown = capsys.readouterr().err
    assert "Likelihoods" in shown
    assert "1/1" in shown


def test_a_single_series_is_asked_only_for_its_times():
    with pytest.raises(ValueError, match="time=, which is all that a single series"):
        sms.CTStateSpace(np.arange(20.0))


def test_uneven_times_find_a_fast_cycle():
    res = cycles(4, 0.2, 0).fit()
    assert res.llf == pytest.approx(-654.0, abs=0.05)
    assert res.params["drift.y.z"] == pytest.approx(3.92, abs=0.005)


def test_nearly_even_times_keep_a_slow_cycle_and_warn_of_its_alias():
    model = cycles(4, 0.02, 0)
    with pytest.warns(sms.IdentificationWarning, match="fits a little better"):
        res = model.fit()
    assert res.params["drift.y.z"] == pytest.approx(4 - 2 * np.pi, abs=0.15)
    fast = model.fit({"drift.y.z": 4, "drift.z.y": -4})
    assert 0 < 2 * (fast.llf - res.llf) < 10.83


def test_singular_random_intercepts_get_a_note_and_no_warning():
    model = model_of(
        states(), "unemp ~ 1", time_effects=True, random_intercepts="unemp"
    )
    res = model.fit()
    assert np.isnan(res.bse["random_cov.unemp.unemp"])
    assert "profile_conf_int" in res.summary().extra_txt
