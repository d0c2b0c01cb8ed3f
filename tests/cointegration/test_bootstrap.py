import pickle
import tracemalloc

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from statsmodels.tsa.stattools import coint as engle_granger

import sm_spatial as sms
from sm_spatial.cointegration.core import bootstrap
from tests.cointegration.helpers import coint, panel, staggered
from tests.support import quiet


def fit(model, reps=99, **options):
    with quiet():
        return model.fit(reps, **{"rng": 0} | options)


@pytest.mark.parametrize("trend", ["n", "c", "ct"])
@pytest.mark.parametrize("autolag", ["t-stat", "aic", "bic", None])
def test_unit_statistics_equal_statsmodels(trend, autolag):
    data = staggered(panel(error_ar=0.5, cointegrated=0.5))
    res = fit(coint(data, trend=trend, autolag=autolag, max_lag=4))
    expected = [
        engle_granger(g.y, g[["x1", "x2"]], trend, maxlag=4, autolag=autolag)[0]
        for _, g in data.groupby("unit")
    ]
    assert_allclose(res.units.adf, expected, atol=1e-9)


def test_one_seed_one_answer(capsys):
    model = coint(panel())
    serial = fit(model, 9000)
    assert_frame_equal(
        fit(model, 9000, n_jobs=2, progress=True).draws, serial.draws, check_exact=True
    )
    assert "9000/9000" in capsys.readouterr().err
    assert fit(model, 9000, fdb=False).draws.equals(serial.draws)
    assert not fit(model, 9000, rng=1).draws.equals(serial.draws)


def test_order_of_units_and_scale_do_not_matter():
    data = staggered(panel(cointegrated=0))
    res = fit(coint(data))
    assert fit(coint(data.assign(unit=9 - data.unit))).draws.equals(res.draws)
    scaled = fit(coint(data.assign(y=data.y * 1e12, x1=(data.x1 + 1e5) * 1e-9)))
    assert_allclose(scaled.draws, res.draws, atol=1e-8)
    assert_allclose(scaled.unit_params.x1, res.unit_params.x1 * 1e21, rtol=1e-6)


def test_residual_scheme_ignores_a_multiple_of_a_regressor():
    data = panel(cointegrated=0)
    frames = (data, data.assign(y=data.y + 5 * data.x1))
    first, second = (fit(coint(frame), scheme="residual").draws for frame in frames)
    assert_allclose(first, second, atol=1e-9)


def test_memory_does_not_grow_with_draws_times_panel():
    model, peaks = coint(panel(30, 60)), []
    for reps in (2000, 12000):
        tracemalloc.start()
        fit(model, reps, fdb=False)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 10000 * 100


def test_an_interrupt_stops_the_remaining_chunks(monkeypatch):
    calls = []

    def interrupted(draws, *args):
        calls.append(draws)
        raise KeyboardInterrupt

    monkeypatch.setattr(bootstrap, "_draw_chunk", interrupted)
    with pytest.raises(KeyboardInterrupt):
        coint(panel()).fit(1_000_000)
    assert sum(calls) <= 4096


def test_fixed_lag_check_is_the_fixed_lag_test():
    data = panel(cointegrated=0)
    res, fixed = fit(coint(data)), fit(coint(data, max_lag=2, autolag=None))
    assert_frame_equal(res.fixed_lag_tests, fixed.tests)
    assert fixed.fixed_lag_tests is None
    assert "2 fixed lag" in str(res.summary())
    assert "fixed lag" not in str(fixed.summary())
    none = fit(coint(data, max_lag=0))
    assert (none.units.lags == 0).all()
    assert_frame_equal(fit(coint(data), fixed_lag=0).fixed_lag_tests, none.tests)


def test_degenerate_draws_are_counted():
    data = panel()
    model = coint(data.assign(x2=1.0 * (data.time > 20)), autolag=None)
    with pytest.warns(sms.SpecificationWarning, match="degenerate"):
        res = model.fit(2000, block_length=1, rng=0)
    # The dummy stays constant when its one step is never drawn.
    assert abs(res.n_degenerate / 2000 - (38 / 39) ** 39) < 0.035
    assert len(res.draws) == 2000 - res.n_degenerate
    assert res.n_degenerate_fdb > res.n_degenerate
    assert np.isfinite(res.tests).all(axis=None)
    assert model.fit(200, "residual", rng=0).n_degenerate == 0
    many = panel(36)
    steps = coint(many.assign(x2=1.0 * (many.time > many.unit + 2)))
    with pytest.raises(ValueError, match="every bootstrap draw was degenerate"):
        steps.fit(20, block_length=1, rng=0)


def test_time_effects_leave_a_common_regressor():
    data = panel(common_regressor=True)
    means = data.groupby("time")[["y", "x2"]].transform("mean")
    by_hand = fit(coint(data.assign(y=data.y - means.y, x2=data.x2 - means.x2)))
    res = fit(coint(data, time_effects=True))
    assert_allclose(res.draws, by_hand.draws)
    assert_allclose(res.resid, by_hand.resid, atol=1e-10)
    assert_allclose(res.predict(data), res.fittedvalues)
    with pytest.warns(sms.MissingDataWarning, match="no effect for period 41"):
        assert res.predict(data.assign(time=data.time + 1)).isna().sum() == 5
    with pytest.warns(sms.SpecificationWarning, match="unbalanced"):
        coint(staggered(data), time_effects=True)
    with pytest.raises(ValueError, match="nothing of the response"):
        coint(data, "x1 ~ x2", time_effects=True)


def test_an_excluded_term_may_be_missing():
    data = panel()
    data.loc[data.unit == 2, "x2"] = np.nan
    res = fit(coint(data, exclude={2: "x2"}))
    alone = fit(coint(data[data.unit == 2], "y ~ x1"))
    assert_allclose(res.unit_params.loc[2], [*alone.params, np.nan])
    others = res.unit_params.x2.dropna()
    assert_allclose([res.params.x2, res.bse.x2], [others.mean(), others.sem()])
    assert_allclose(res.predict(data), res.fittedvalues)
    assert "n/a" in str(alone.summary())


def test_predict_continues_each_units_trend():
    res = fit(coint(staggered(panel()), trend="ct"))
    new = pd.DataFrame({"unit": [3], "time": [50], "x1": [2.0], "x2": [-1.0]})
    assert_allclose(res.predict(new), res.unit_params.loc[3] @ [1, 42, 2, -1])


def test_dols_with_unequal_leads_and_lags():
    data = panel()
    found = fit(coint(data, "y ~ x1", trend="ct")).long_run("dols", leads=2, lags=0)
    own = data[data.unit == 1]
    changes = {f"d{j}": own.x1.diff().shift(-j) for j in range(3)}
    own = own.assign(one=1, **changes).dropna()
    expected = np.linalg.lstsq(own[["one", "time", "x1", *changes]], own.y, rcond=None)[
        0
    ]
    assert_allclose(found.unit_params.loc[1], expected[:3])
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


def test_pedroni_beyond_its_table():
    formula = "y ~ " + " + ".join(f"x{j}" for j in range(1, 9))
    res = fit(coint(panel(n_regressors=8), formula))
    assert np.isnan(res.pedroni.pval)
    assert "at most 7" in " ".join(str(res.summary()).split())


def in_unit_3(data, **columns):
    return data.mask(data.unit == 3, data.assign(**columns), axis=0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.drop(index=130), "unit 3 has a gap.*period 11"),
        (lambda d: d.assign(y=d.y.mask(d.index == 130)), "unit 3 has a gap"),
        (lambda d: in_unit_3(d, x2=7.0), "'x2' is constant or collinear.*unit 3"),
        (lambda d: in_unit_3(d, x2=2 * d.x1 + 1), "'x2' is constant or.*unit 3"),
        (lambda d: in_unit_3(d, y=d.x1 - d.x2), "exact fit in unit 3"),
        (lambda d: in_unit_3(d, y=1.0), "exact fit in unit 3"),
        (lambda d: in_unit_3(d, y=np.nan), "unit 3 has too few periods: 0"),
        (lambda d: d[(d.unit != 3) | (d.time < 7)], "unit 3 has too few periods: 6"),
        (lambda d: pd.concat([d, d.loc[[130]]]), "duplicate rows for unit 3"),
    ],
)
@pytest.mark.parametrize(
    "model", [sms.BootstrapPanelCointegration, sms.PooledMeanGroup]
)
def test_bad_units_are_named(model, change, message):
    with pytest.raises(ValueError, match=message):
        model.from_formula("y ~ x1 + x2", change(panel()), entity="unit", time="time")


def test_residuals_that_follow_their_past_exactly():
    data = panel()
    data = in_unit_3(data, x1=data.time // 2.0 % 2, y=(-1.0) ** data.time)
    with pytest.raises(ValueError, match="singular or an exact fit in unit 3"):
        coint(data, "y ~ x1").fit()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: coint(d, "y ~ 1"), "at least one regressor"),
        (lambda d: coint(d, "y ~ x1 - 1"), "trend='n'"),
        (lambda d: coint(d, trend="t"), "trend"),
        (lambda d: coint(d, autolag="hq"), "autolag"),
        (lambda d: coint(d, max_lag=-1), "max_lag"),
        (lambda d: coint(d, exclude=["x1"]), "exclude must map"),
        (lambda d: coint(d, exclude={77: "x1"}), "77"),
        (lambda d: coint(d, exclude={1: "z"}), "'z'"),
        (lambda d: coint(d, exclude={1: ["x1", "x2"]}), "no regressor in unit 1"),
        (lambda d: coint(d, exclude=dict.fromkeys(range(5), "x1")), "every unit"),
        (lambda d: coint(d).fit(0), "reps"),
        (lambda d: coint(d).fit(10**13), "memory"),
        (lambda d: coint(d).fit(scheme="wild"), "scheme"),
        (lambda d: coint(d).fit(block_length=39), "at most 38"),
        (lambda d: coint(d).fit(bandwidth=39), "bandwidth=39"),
        (lambda d: coint(d).fit(fixed_lag=19), "where fixed_lag=19 needs 41"),
        (lambda d: coint(d, autolag=None).fit(fixed_lag=1), "fixes them"),
        (lambda d: fit(coint(d)).long_run(leads=1), "only to method='dols'"),
        (lambda d: fit(coint(d)).long_run("ols", bandwidth=1), "no bandwidth"),
        (lambda d: fit(coint(d)).long_run("dols", leads=12), "unit 0 has too few"),
        (lambda d: fit(coint(d, "y ~ x1 + time")).long_run("dols"), "'D.time'"),
    ],
)
def test_bad_options(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(panel())


def test_plots_show_the_results():
    data = staggered(panel())
    res = fit(coint(data))
    lines = res.plot_distribution("median").axes[0].lines
    assert lines[1].get_xdata()[0] == res.tests.statistic["median"]
    assert len(res.plot_fit().axes) == 5
    ax = plt.subplots()[1]
    assert res.plot_fit(3, ax=ax) is ax.figure
    assert_allclose(ax.lines[0].get_ydata(), data.y[data.unit == 3])
    assert_allclose(ax.lines[1].get_ydata(), res.fittedvalues[data.unit == 3])
    with pytest.raises(ValueError, match="1 axes for 5 units"):
        res.plot_fit(ax=ax)


def test_simulator():
    data = panel(4, 4000, cointegrated=0.5, persistence=0.5, loadings=0)
    errors = (data.y - data.x1 - data.x2).groupby(data.unit)
    assert_allclose(errors.apply(pd.Series.autocorr), [0.5, 0.5, 1, 1], atol=0.04)
    with pytest.raises(ValueError, match="loadings"):
        panel(loadings=(2, 1))
