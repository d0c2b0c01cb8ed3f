"""Period effects, and the check for a common cycle."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sm_spatial as sms
from sm_spatial.continuous.core import precision
from tests.continuous import oracle
from tests.continuous.cases import (
    borders,
    build,
    differences,
    held_at,
    model_of,
    produc,
    states,
)
from tests.support import delaunay, nearest, quiet

SIZE, BOTH = 20, ("y1", "y2")
MAPS = {
    "none": lambda: None,
    "row": lambda: delaunay(SIZE).normalize("row"),
    "spectral": lambda: delaunay(SIZE).normalize("spectral"),
    "knn": lambda: nearest(SIZE, 2).normalize("row"),
}


def panel(gaps):
    data, _ = sms.datasets.simulate_continuous_panel(
        SIZE, (0, 0.5, 2, 3), model="II", rng=1
    )
    data["y1"] += 3 * np.sin(data.time)
    if gaps:
        data.loc[::7, "y1"] = data.loc[::11, "y2"] = np.nan
        data.loc[data.time == 2, "y2"] = np.nan
        data = data.drop([5, 18, 23]).query("unit != 19")
    # Inputs that start at zero on average let a forecast hold time_effects as they are.
    data[["u1", "u2"]] -= data.loc[data.time == 0, ["u1", "u2"]].mean()
    return data


@pytest.mark.parametrize(
    ("links", "noisy", "gaps", "initial"),
    [
        ("none", BOTH, False, "free"),
        ("none", ("y1",), True, "stationary"),
        ("row", (), False, "stationary"),
        ("spectral", (), False, "free"),
        ("spectral", (), True, "free"),
        ("knn", (), True, "free"),
        ("spectral", BOTH, False, "free"),
        ("knn", ("y2",), True, "free"),
    ],
)
def test_against_the_density_of_contrasts(links, noisy, gaps, initial, monkeypatch):
    monkeypatch.setattr(precision, "BLOCK_SIZE", 1500)
    monkeypatch.setattr("sm_spatial.continuous.core.gaps._BLOCK", 16)
    data, weights, stationary = panel(gaps), MAPS[links](), initial == "stationary"
    options = {
        "measurement_error": noisy,
        "random_intercepts": "y2",
        "initial": initial,
    }
    options |= {"weights": weights, "time_effects": True}
    model, truth = model_of(data, **options), pd.Series(data.attrs["params"])
    params = truth[model.param_names]
    exact = oracle.matrices(params, stationary=stationary)
    loglike, effects, _ = oracle.with_period_effects(exact, data, weights)
    assert model.loglike(params) == pytest.approx(loglike, abs=1e-8, rel=0)
    slopes = differences(model.loglike, params.to_numpy())
    assert_allclose(model.score(params), slopes, rtol=1e-5, atol=1e-5)

    res = held_at(truth, data, **options)
    assert_allclose(res.time_effects, effects, atol=1e-9)
    assert res.time_effects.isna().sum().sum() == gaps
    common = res.time_effects.loc[data.time].to_numpy()
    deviations = data.assign(**(data[list(BOTH)] - common))
    means, variances = oracle.smoothed(exact, deviations, weights, [1.25, 4.5])
    known = np.s_[: SIZE - gaps]
    found = res.smooth([1.25, 4.5], range(SIZE)[known])
    assert_allclose(found["estimate"], means[known, :, :2].ravel(), atol=1e-7)
    assert_allclose(found["std_err"] ** 2, variances[known, :, :2].ravel(), atol=1e-7)
    ahead = res.forecast(4.5, units=range(SIZE)[known])["estimate"]
    assert_allclose(ahead, (means[known, 1, :2] + effects[-1]).ravel(), atol=1e-7)
    assert_allclose(res.predict(data).loc[res.resid.index], res.fittedvalues, atol=1e-9)

    if weights is not None:
        plain = held_at(truth, data, **options | {"time_effects": False})
        exact = oracle.matrices(plain.params, stationary=stationary)
        statistic = oracle.with_period_effects(exact, data, weights)[2]
        assert plain._fit.cycle == (pytest.approx(statistic), 8 - gaps)


@pytest.mark.parametrize(("links", "gaps"), [("none", False), ("row", True)])
def test_forecasts_and_predictions_ignore_the_origin_of_an_input(links, gaps):
    data = panel(gaps)
    if gaps:
        data.loc[data.time == 3, "y1"] = np.nan
    new = pd.DataFrame(
        {"unit": [1, 1, 1, 77, 77], "time": [0.5, 1, 5, 0.5, 3], "u1": 1.0, "u2": -1.0}
    )
    found = []
    for origin in (0, 50):
        res = held_at(
            data.attrs["params"],
            data.assign(u1=data.u1 + origin),
            weights=MAPS[links](),
            time_effects=True,
        )
        rows = new.assign(u1=new.u1 + origin)
        ahead = res.forecast([4, 9], rows[2:3], units=[0, 1])
        with pytest.warns(sms.SpecificationWarning, match="use forecast"):
            predicted = res.predict(rows)
        found.append(np.r_[ahead.to_numpy().ravel(), np.ravel(predicted)])
    assert np.isfinite(found[0]).sum() >= len(found[0]) - gaps
    assert_allclose(*found, atol=1e-9)


def test_a_common_cycle_is_named_and_changes_nothing_under_the_option():
    data = states()
    with pytest.warns(sms.SpecificationWarning, match="time_effects=True"):
        plain = model_of(data, "unemp ~ 1", borders()).fit()
    assert "time_effects=True" in str(plain.summary())
    res = model_of(data, "unemp ~ np.log(pc)", borders(), time_effects=True).fit()
    cycle = 1e7 * np.cos(data.time)
    moved = data.assign(
        unemp=data.unemp + cycle, pc=data.pc * 2.0 ** (data.time - 1900)
    )
    other = model_of(moved, "unemp ~ np.log(pc)", borders(), time_effects=True).fit()
    assert_allclose(other.params, res.params, rtol=1e-5)
    assert_allclose(other.bse, res.bse, rtol=1e-4)
    assert_allclose(other.resid, res.resid, atol=1e-5)
    with pytest.raises(ValueError, match="only one of the models has time_effects"):
        res.compare_lr_test(plain)
    apart = model_of(data, "unemp ~ np.log(pc)", time_effects=True).fit()
    assert res.compare_lr_test(apart).df == 1
    assert not hasattr(plain, "time_effects")


def test_simulations_plots_and_saved_results_carry_the_effects():
    data = states().assign(time=lambda d: pd.PeriodIndex(d.time.astype(str), freq="Y"))
    res = model_of(data, "unemp ~ 1", borders(), time_effects=True).fit()
    effects = res.time_effects["unemp"]
    assert_allclose(res.fittedvalues, effects[data.time])
    draws = res.simulate(200, rng=0)["unemp"].groupby(level=1).mean()
    assert_allclose(draws.groupby(data.time).mean(), effects, atol=0.1)
    own = data[data.unit == "MI"].sort_values("time").unemp
    drawn = res.plot_smoothed("MI").axes[0].lines[-1].get_ydata()
    assert_allclose(drawn, own.to_numpy() - effects.to_numpy())
    new = pd.DataFrame(
        {"unit": "new", "time": pd.PeriodIndex(["1960", "1975", "1999"], freq="Y")}
    )
    with pytest.warns(sms.SpecificationWarning, match="1960.*1999.*use forecast"):
        predicted = res.predict(new)
    assert_allclose(predicted, [np.nan, effects["1975"], effects["1986"]])
    small = pickle.loads(pickle.dumps(res))
    small.remove_data()
    assert_frame_equal(pickle.loads(pickle.dumps(small)).time_effects, res.time_effects)


def test_indicators_lose_their_offsets():
    with quiet(sms.BoundaryWarning):
        res = build("produc_indicators", time_effects=True).fit()
    assert not res.params.index.str.contains("offset|intercept|mean").any()
    assert "loading.gsp_growth" in res.params
    assert_allclose(res.resid.groupby(produc().time).mean(), 0, atol=1e-9)


@pytest.mark.parametrize(
    ("formula", "change", "effects", "message"),
    [
        ("unemp ~ C(time)", None, False, "pass time_effects=True"),
        ("unemp ~ pcap_growth + C(time)", None, False, "pass time_effects=True"),
        ("unemp ~ C(time)", None, True, "varies only over time"),
        (
            "unemp ~ pcap_growth + np.log(time)",
            None,
            True,
            "'np.log.time.' varies only",
        ),
        ("unemp ~ pcap_growth + I(pcap_growth + time)", None, True, "collinear"),
        ("unemp ~ 1", lambda d: d.assign(unemp=d.time / 7), True, "leaves nothing"),
        ("unemp ~ 1", lambda d: d[:4], True, "several units"),
        (
            "unemp ~ 1",
            lambda d: d.assign(time=d.time + d.index / 1e3),
            True,
            "time_effects, the units must share",
        ),
        ("unemp ~ pcap_growth", lambda d: d[1:], True, "time_effects, all units start"),
        ("unemp ~ 1", None, 1, "True or False"),
    ],
)
def test_refusals(formula, change, effects, message):
    data = change(produc()) if change else produc()
    with pytest.raises((ValueError, TypeError), match=message):
        model_of(data, formula, time_effects=effects).fit()


@pytest.mark.parametrize("origin", [1e5, 1e6])
@pytest.mark.parametrize("noisy", [[], ["unemp"]])
def test_an_input_far_from_zero_costs_no_digits_with_a_hole(origin, noisy):
    data = states().query("time >= 1981").reset_index(drop=True)
    data.loc[100, "unemp"] = np.nan
    weights = None if noisy else borders()
    with quiet():
        near, far = (
            model_of(
                data.assign(x=np.log(data.emp) + shift),
                "unemp ~ x",
                weights,
                time_effects=True,
                measurement_error=noisy,
            ).fit()
            for shift in (0, origin)
        )
    assert near.bse.filter(like="drift").item() > 0
    assert_allclose(far.params, near.params, rtol=1e-5, atol=1e-7)
    assert_allclose(far.bse, near.bse, rtol=1e-4)


@pytest.mark.parametrize(
    "inputs", ["np.log(pc) + np.log(emp)", "np.log(emp) + np.log(pc)"]
)
def test_a_mean_that_is_zero_by_construction_has_no_pvalue(inputs):
    with quiet():
        res = model_of(states(), f"unemp ~ {inputs}", time_effects=True).fit()
    path = res.mean_path([0, 1, 5, np.inf])
    assert (path.drop(columns="pvalue") == 0).all(axis=None)
    assert path["pvalue"].isna().all()
    assert (res.equilibrium == 0).all()
    moved = res.mean_path(np.inf, {"np.log(pc)": 1})
    effect = res.input_responses(np.inf).xs("np.log(pc)", level="input")
    assert_allclose(moved, effect, rtol=1e-5)
