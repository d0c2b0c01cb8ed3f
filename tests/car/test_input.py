"""Bad weights and options, boundaries, and plots."""

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import sm_spatial as sms
from sm_spatial.tools import optimize
from tests.car.cases import build, reference_model
from tests.support import quiet

DATA, (NEAR, FLOWS) = sms.datasets.simulate_car(40, 5, eta=1, rng=2)
RING = np.roll(np.eye(40), 1, axis=0) + np.roll(np.eye(40), -1, axis=0)


def scaled(weights, factor):
    return sms.SpatialWeights(weights.sparse * factor, weights.ids)


@pytest.mark.parametrize(
    ("weights", "text"),
    [
        (None, "needs weights"),
        ([], "needs weights"),
        (FLOWS.normalize("row"), "row-standardised.*before normalising"),
        (scaled(NEAR, np.arange(1, 41)), "not symmetric.*w.sparse.T"),
        ([NEAR, scaled(FLOWS, -1)], "layer 2 are negative.*pass binary"),
        ([NEAR, scaled(NEAR, 0.3)], "layer 2 is proportional.*leave it out"),
        ([NEAR, FLOWS, NEAR.sparse + 2 * FLOWS.sparse], "layer 3 is proportional"),
        ([NEAR, scaled(FLOWS, 0)], "no links"),
        (NEAR.subset(range(2, 41)), "1"),
    ],
)
def test_bad_weights(weights, text):
    with pytest.raises(ValueError, match=text):
        build(DATA, weights)


def test_layers_need_the_same_regions():
    with pytest.raises(ValueError, match="differ in the regions 1;"):
        build(DATA[DATA.unit > 1], [NEAR, FLOWS.subset(range(2, 41))])


def test_weights_in_other_forms():
    expected = build(DATA, NEAR).fit().params
    backwards = NEAR.subset(NEAR.ids[::-1])
    for weights in (NEAR.sparse.toarray().tolist(), (NEAR.sparse,), backwards):
        assert_allclose(build(DATA, weights).fit().params, expected)


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: build(DATA, NEAR, time=None), "duplicate.*structure='latent'"),
        (lambda: build(DATA, NEAR, structure="bym"), "structure must be"),
        (lambda: build(DATA[DATA.time == 1], NEAR, time=None, lags=1), "need a panel"),
        (lambda: build(DATA, NEAR, "y ~ W(y)"), "current response"),
        (lambda: build(DATA, NEAR, "y ~ x1 + I(2 * x1)"), "collinear"),
        (lambda: build(DATA.head(4), NEAR), "too few"),
        (lambda: build(DATA.assign(y=DATA.x1), NEAR).fit(), "exactly"),
        (lambda: build(DATA, NEAR).fit("gmm"), "method must be"),
        (lambda: build(DATA[1:], NEAR).fit(cov_type="expected"), "every region"),
        (lambda: build(DATA, NEAR).fit().lr_test(), "one layer"),
        (lambda: build(DATA, NEAR).fit().profile("rho", 1), "rho must be"),
        (lambda: build(DATA, NEAR).fit().predict(DATA.assign(unit=99)), "99"),
        (lambda: build(DATA, NEAR, "y ~ L(y)").fit().forecast(1), "lags="),
    ],
)
def test_bad_calls(call, text):
    with pytest.raises(ValueError, match=text):
        call()


def test_islands_are_named():
    with pytest.warns(sms.IslandWarning, match="no neighbours: 1, 49"):
        model = reference_model("a_columbus_islands")
    assert "IslandWarning" in str(model.fit().summary())


def test_period_dummies_point_to_reml():
    model, advice = build(DATA, NEAR, "y ~ x1 + x2 + C(time)"), "understates rho"
    assert advice in str(model.fit().summary())
    assert advice not in str(model.fit("reml").summary())
    assert advice not in str(build(DATA, NEAR, "y ~ x1 + x2 + time").fit().summary())


def test_doubtful_dynamics():
    for options in ({"lags": 1}, {"formula": "y ~ L(y)"}):
        with pytest.warns(sms.SpecificationWarning, match="inconsistent"):
            build(DATA, NEAR, structure="latent", **options)
    exploding = DATA.assign(y=DATA.y + 2.0**DATA.time * DATA.unit)
    with pytest.warns(sms.StabilityWarning, match="modulus"):
        build(exploding, NEAR, lags=1).fit()


def test_eta_at_zero_and_its_test():
    outcomes = set()
    for seed in range(6):
        data, layers = sms.datasets.simulate_car(40, 5, eta=0, rng=seed)
        with quiet(sms.BoundaryWarning):
            res = build(data, layers).fit()
        single, test = build(data, layers[0]).fit(), res.lr_test()
        assert_allclose(test.stat, 2 * (res.llf - single.llf), atol=1e-6)
        outcomes.add(res.params["eta"] == 0)
        if res.params["eta"] > 0:
            assert_allclose(test.pval, stats.chi2.sf(test.stat, 1) / 2)
            continue
        assert test.pval == 1
        assert res.conf_int().loc["eta"].isna().all()
        assert_allclose(res.bse.drop("eta"), single.bse, rtol=1e-4)
        assert res.profile_conf_int().loc["eta", 0] == 0
        assert "BoundaryWarning: eta is 0" in str(res.summary())
    assert outcomes == {True, False}


def test_eta_at_infinity():
    data, (near,) = sms.datasets.simulate_car(40, 5, eta=None, rng=1)
    with pytest.warns(sms.BoundaryWarning, match="eta is 0"):
        build(data, [near, RING]).fit()
    with pytest.warns(sms.BoundaryWarning, match="eta runs to infinity"):
        res = build(data, [RING, near]).fit()
    assert_allclose(res.llf, build(data, near).fit().llf, atol=1e-5)
    assert res.profile_conf_int().loc["eta", 1] == np.inf
    assert res.bse[["eta", "sigma2"]].isna().all()


def test_no_region_effects():
    data = DATA.assign(y=DATA.y - DATA.groupby("unit").y.transform("mean"))
    with pytest.warns(sms.BoundaryWarning, match="sigma2 is 0"):
        res = build(data, NEAR, "y ~ 1", structure="latent").fit()
    assert_allclose(res.llf, smf.ols("y ~ 1", data).fit().llf)
    assert res.bse[["rho", "sigma2"]].isna().all()
    assert (res.random_effects == 0).all(axis=None)


def test_no_noise_in_a_cross_section():
    data, layers = sms.datasets.simulate_car(150, 1, rho=0.9, eta=None, rng=0)
    with pytest.warns(sms.BoundaryWarning, match="sigma2_noise runs to 0"):
        res = build(data, layers, time=None, structure="latent").fit()
    errors = build(data, layers, time=None).fit()
    assert_allclose(res.params[:-1], errors.params, rtol=1e-4)
    assert_allclose(res.bse[:-1], errors.bse, rtol=1e-3)


def test_reml_at_the_intrinsic_limit():
    path = np.eye(60, k=1) + np.eye(60, k=-1)
    data = pd.DataFrame({"y": np.sin(np.arange(60) / 15)})
    with pytest.warns(sms.BoundaryWarning, match="rho is at its limit"):
        res = sms.CARRandomEffects.from_formula("y ~ 1", data, path).fit("reml")
    assert_allclose(res.params["sigma2"], (data.y.diff() ** 2).mean(), rtol=1e-4)
    assert res.profile_conf_int().loc["rho", 1] == 1


def test_an_early_stop_is_reported(monkeypatch):
    monkeypatch.setattr(optimize, "MAX_ITERATIONS", 1)
    with pytest.warns(sms.ConvergenceWarning):
        assert not build(DATA, NEAR).fit().converged


def test_plots():
    model = build(DATA, [NEAR, FLOWS])
    res, posterior = model.fit(), model.fit_bayes(20, 100, 20, rng=0)
    grid, values = res.plot_profile("eta").axes[0].lines[0].get_data()
    assert_allclose(values[::20], res.profile("eta", grid[::20]) - res.llf)
    titles = [ax.get_title() for ax in posterior.plot_trace().axes]
    assert titles == ["rho", "eta", "sigma2"]
    marks = [
        line.get_xdata()[0] for line in posterior.plot_posterior("x1").axes[0].lines
    ]
    assert_allclose(marks[1:], posterior.conf_int().loc["x1"])
    squares = geopandas.points_from_xy(range(40), np.zeros(40)).buffer(0.5)
    shapes = geopandas.GeoDataFrame({"unit": NEAR.ids}, geometry=squares)
    drawn = res.plot_random_effects(shapes, 2).axes[0].collections[0].get_array()
    assert_allclose(drawn, res.resid_marginal[DATA.time == 2])
    with pytest.raises(ValueError, match="period 9 has no effects"):
        res.plot_random_effects(shapes, 9)
    with pytest.raises(ValueError, match="one panel"):
        posterior.plot_trace(ax=plt.gca())
    plt.close("all")


def test_forecasts_hold_each_regions_own_last_regressors():
    data = DATA[(DATA.unit != 1) | (DATA.time < 5)]
    data = data.assign(x1=data.x1.mask((data.unit == 2) & (data.time == 5)))
    res = build(data, NEAR).fit()
    last = data.groupby("unit")[["x1", "x2"]].last()
    expected = res.params["Intercept"] + last @ res.params[["x1", "x2"]]
    assert_allclose(res.forecast(2), [expected, expected])
    with pytest.warns(sms.MissingDataWarning, match="for 1$"):
        dynamic = build(data, NEAR, lags=1).fit().forecast(1)
    assert dynamic.columns[dynamic.isna().any()].tolist() == [1]


def test_forecasts_reach_unobserved_regions():
    data, (near,) = sms.datasets.simulate_car(
        40, 5, eta=None, structure="latent", rng=0
    )
    past, future = data.query("unit > 2 and time < 5"), data.query("time == 5")
    res = build(past, near, structure="latent").fit()
    assert_allclose(res.forecast(1, future).loc[5, future.unit], res.predict(future))
    assert res.forecast(1).shape == (1, 38)


def test_errors_carry_and_count_all_their_regions():
    lopsided, negative = RING.copy(), RING.copy()
    lopsided[[0, 20], [1, 21]] = 2
    negative[[4, 5, 9, 10], [5, 4, 10, 9]] = -1
    twice = pd.concat([DATA, DATA[(DATA.unit > 25) & (DATA.time == 2)]])
    fewer = [NEAR, FLOWS.subset(range(16, 41))]
    for data, weights, units in [
        (DATA, sms.SpatialWeights(lopsided, range(1, 41)), [1, 2, 21, 22]),
        (DATA, sms.SpatialWeights(negative, range(1, 41)), [5, 6, 10, 11]),
        (twice, NEAR, list(range(26, 41))),
        (DATA[DATA.unit > 15], fewer, list(range(1, 16))),
    ]:
        with pytest.raises(ValueError, match=rf"(\(|these ){len(units)} ") as error:
            build(data, weights)
        assert sorted(error.value.units) == units


def test_fit_bayes_refuses_to_print():
    with pytest.raises(ValueError, match="disp must be false"):
        build(DATA, NEAR).fit_bayes(disp=True)
