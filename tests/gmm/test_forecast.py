"""Forecasts and counterfactuals against the recursion written out densely."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sm_spatial as sms
from sm_spatial.gmm.core import scenario
from sm_spatial.linalg.factor import SparsePattern
from tests.gmm.cases import firms, fit, short_fit, simulated, wide
from tests.gmm.designs import MILD, trade
from tests.support import quiet

FORMULA = "y ~ x1 + W(x1) + L(x2) + center(x2)"


class Dense:
    """The model of FORMULA, fitted on 9 periods of 12."""

    def __init__(self, **options):
        self.data, self.w, self.m = simulated(n_periods=12)
        self.res = fit(
            FORMULA, self.data.query("period <= 9"), self.w, lags=2, **options
        )
        self.y, self.x1, self.x2 = (wide(self.data, name) for name in ("y", "x1", "x2"))
        self.b, w = self.res.params, self.w.sparse.toarray()
        self.level_resid = np.array(
            [
                self.y[t] - self.b["W.y"] * w @ self.y[t] - self.right(self.y, t, t, w)
                for t in range(2, 9)
            ]
        )
        self.intercepts = self.level_resid.mean(axis=0)

    def right(self, y, t, last, w):
        b, now, before = self.b, min(t, last), min(t - 1, last)
        return (
            b["L1.y"] * y[t - 1]
            + b["L2.y"] * y[t - 2]
            + b["W.L1.y"] * w @ y[t - 1]
            + b["x1"] * self.x1[now]
            + b["W.x1"] * w @ self.x1[now]
            + b["L1.x2"] * self.x2[before]
            + b["center(x2)"] * (self.x2[now] - self.x2[:9].mean())
            + b.get(f"period.{min(t + 1, 9)}", 0)
        )

    def path(self, steps, last=8, weights=None):
        y, w = list(self.y[:9]), (weights or self.w).sparse.toarray()
        inverse = np.linalg.inv(np.eye(len(w)) - self.b["W.y"] * w)
        for t in range(9, 9 + steps):
            y.append(inverse @ (self.right(y, t, last, w) + self.intercepts))
        return np.array(y[9:])


@pytest.fixture(scope="module", params=[{}, {"time_effects": True, "errors": "sar"}])
def case(request):
    return Dense(**request.param)


def test_constant_and_unit_effects(case):
    res, rho = case.res, case.res.error_params["rho"]
    assert_allclose(res.constant, case.intercepts.mean())
    effects = res.unit_effects()
    assert_allclose(
        effects["effect"], case.intercepts - case.intercepts.mean(), atol=1e-10
    )
    g = np.linalg.matrix_power(
        np.eye(90) - rho * case.w.sparse.toarray(),
        1 if res.model.errors == "sma" else -1,
    )
    assert_allclose(g @ effects["mu"], effects["effect"], atol=1e-10)
    assert_allclose(
        res.unit_effects(rescale=True)["mu"].var(), res.error_params["sigma2_mu"]
    )
    assert_allclose(
        res.resid_level, (case.level_resid - case.intercepts).T.ravel(), atol=1e-10
    )
    assert_allclose(res.resid, np.diff(case.level_resid, axis=0).T.ravel(), atol=1e-10)
    shift = res.unit_effects(rescale=True)["effect"] - effects["effect"]
    expected = np.linalg.solve(
        np.eye(90) - case.b["W.y"] * case.w.sparse.toarray(), shift
    )
    assert_allclose(
        (res.forecast(1, rescale=True) - res.forecast(1)).iloc[0], expected, atol=1e-10
    )


def test_forecast_and_steady_state(case):
    res, shuffled = case.res, case.data.sample(frac=1, random_state=0)
    assert list(res.forecast(3).index) == [10, 11, 12]
    assert_allclose(res.forecast(5), case.path(5), atol=1e-10)
    assert_allclose(
        res.forecast(3, shuffled.drop(columns="y")), case.path(3, last=11), atol=1e-10
    )
    assert_allclose(
        res.forecast(2, shuffled.set_index(["unit", "period"])),
        case.path(2, last=11),
        atol=1e-10,
    )
    assert_allclose(res.steady_state(), case.path(200)[-1], atol=1e-9)
    assert_allclose(res.steady_state(shuffled), case.path(200, last=11)[-1], atol=1e-9)
    rmse = np.sqrt(((case.path(3, last=11) - case.y[9:]) ** 2).mean(axis=1))
    assert_allclose(res.forecast_rmse(shuffled), rmse)
    assert_allclose(
        pickle.loads(pickle.dumps(res)).forecast(5), case.path(5), atol=1e-10
    )


def test_counterfactual(case):
    res, cut = case.res, case.w.scale_links(range(20), 0.9)
    gap = case.path(200, weights=cut) - case.path(200)
    assert np.abs(gap).max() > 0.01
    assert_allclose(
        res.counterfactual(cut.subset(cut.ids[::-1]), 6), gap[:6], atol=1e-10
    )
    assert_allclose(res.counterfactual(cut, "long"), gap[-1], atol=1e-9)
    assert_allclose(res.counterfactual(case.w, 2), 0, atol=1e-12)
    later = case.path(3, 11, cut) - case.path(3, 11, case.m)
    assert_allclose(
        res.counterfactual(cut, 3, case.data, baseline=case.m), later, atol=1e-10
    )


def test_counterfactual_factors_each_matrix_once(case, monkeypatch):
    calls, factor = [], SparsePattern.factor
    monkeypatch.setattr(
        SparsePattern, "factor", lambda *args: calls.append(1) or factor(*args)
    )
    case.res.counterfactual(case.w.scale_links(range(20), 0.9), 30)
    assert len(calls) == 2


@pytest.mark.slow
def test_counterfactual_intervals_match_dense_draws():
    case = Dense()
    cut, res = case.w.scale_links(range(20), 0.5), case.res
    paths = res.get_counterfactual(cut, 2, draws=400, rng=0)
    assert_frame_equal(paths.estimate, res.counterfactual(cut, 2))
    assert paths.n_draws == paths.n_long_run_draws == 400
    assert_allclose(paths.long_run["estimate"], res.counterfactual(cut, "long"))
    w, gaps = case.w.sparse.toarray(), []
    for draw in np.random.default_rng(1).multivariate_normal(
        res.params, res.cov_params(), 400
    ):
        case.b = dict(zip(res.params.index, draw, strict=True))
        resid = [
            case.y[t] - case.b["W.y"] * w @ case.y[t] - case.right(case.y, t, t, w)
            for t in range(2, 9)
        ]
        case.intercepts = np.mean(resid, axis=0)
        gaps.append(case.path(2, weights=cut) - case.path(2))
    assert_allclose(
        paths.std_err.iloc[:, 10:30], np.std(gaps, axis=0)[:, 10:30], rtol=0.2
    )


def test_forecast_variance_holds_the_shocks_and_the_error_of_the_unit_effects():
    data, w, m = simulated((12, 12), 5)
    res = fit("y ~ x1 + x2", data, w, error_weights=m)
    # Known coefficients leave only the two sources that have a closed form.
    res = type(res._results)(res.model, replace(res._fit, cov=1e-20 * res._fit.cov))
    (gamma, rho, theta), (error_rho, sigma2_v, _) = res.params[:3], res.error_params
    eye, w = np.eye(w.n), w.sparse.toarray()
    inverse = np.linalg.inv(eye - rho * w)
    carry = inverse @ (gamma * eye + theta * w)
    impact = inverse @ (eye - error_rho * m.sparse.toarray())
    responses = np.array([np.linalg.matrix_power(carry, h) @ impact for h in range(3)])
    fresh = (responses**2).sum(axis=2).cumsum(axis=0)
    # An effect is a mean over 4 periods, and its error acts in every later one.
    lasting = (responses.cumsum(axis=0) ** 2).sum(axis=2) / 4
    limit = (np.linalg.solve(eye - carry, impact) ** 2).sum(axis=1) / 4
    paths = res.get_forecast(3, draws=500, rng=0)
    assert_allclose(
        (paths.std_err**2).mean(axis=1), sigma2_v * (fresh + lasting).mean(axis=1), 0.04
    )
    assert_allclose((paths.long_run.std_err**2).mean(), sigma2_v * limit.mean(), 0.04)


def test_forecast_intervals_cover_held_back_values():
    data, w, m = simulated((20, 20), 12)
    res = fit("y ~ x1 + x2", data.query("period <= 9"), w, error_weights=m)
    paths = res.get_forecast(3, data, alpha=0.2, draws=300, rng=0)
    actual = wide(data, "y")[9:]
    assert (
        0.75
        < ((paths.lower < actual) & (actual < paths.upper)).to_numpy().mean()
        < 0.85
    )
    assert_allclose(paths.summary_frame().loc[(7, 11), "upper"], paths.upper.loc[11, 7])
    again = res.get_forecast(
        3, data, alpha=0.2, draws=300, rng=0, n_jobs=2, units=[7, 3]
    )
    assert_frame_equal(again.upper, paths.upper[[7, 3]], check_exact=True)
    assert_frame_equal(pickle.loads(pickle.dumps(again)).long_run, again.long_run)


def test_incomplete_future_is_named(case):
    res, data = case.res, case.data
    hole = (data.unit == 7) & (data.period == 11)
    for exog, steps, message in [
        (data[~hole], 3, "no row for unit 7 in period 11"),
        (data, 4, "no row for period 13"),
        (data.drop(columns="x2"), 3, "no column 'x2'"),
        (
            data.assign(x1=data.x1.mask(hole)),
            3,
            "'x1' is missing for unit 7 in period 11",
        ),
        (data.replace({"unit": {7: 700}}), 3, "not in the model: 700"),
        (data.assign(period=data.period + 0.5), 1, "falls between"),
    ]:
        with pytest.raises(ValueError, match=message):
            res.forecast(steps, exog)
    with pytest.raises(ValueError, match="use forecast"):
        res.predict(data.drop(columns="y"))
    with pytest.raises(sms.TooLargeError, match="GB"):
        res.get_forecast(30, draws=10**9)


def test_units_that_left_the_panel_are_named():
    data = firms()
    res = fit("n ~ w", data)
    with pytest.warns(sms.MissingDataWarning, match="end of the sample, 1984"):
        forecast = res.forecast(1).loc[1985].dropna()
    last = data[data.year == 1984].set_index("id")
    intercepts = res.constant + res.unit_effects()["effect"]
    assert_allclose(
        forecast,
        (res.params["L1.n"] * last.n + res.params["w"] * last.w + intercepts).dropna(),
    )
    with pytest.raises(ValueError, match="spatial lag"):
        res.counterfactual(np.zeros((140, 140)), 1)


def test_explosive_fit_warns_before_it_forecasts():
    data, w, _ = simulated()
    res = fit(
        "y ~ x1",
        data.assign(y=data.y + (1 + data.unit % 7) * 2.0**data.period),
        w,
        spatial_lag=False,
    )
    with pytest.warns(sms.StabilityWarning, match="unstable"):
        res.forecast(2)
    with quiet():
        assert res.get_forecast(2, draws=20, rng=0).long_run.isna().all().all()


def test_dates_and_trends_run_on():
    data, w, _ = simulated()
    dated = data.assign(
        period=pd.PeriodIndex.from_ordinals(
            160 + data.period, freq="Q"
        ).end_time.normalize()
    )
    forecast = fit("y ~ x1", dated, w).forecast(2)
    assert list(forecast.index.astype(str)) == ["2012-09-30", "2012-12-31"]
    assert_allclose(forecast, fit("y ~ x1", data, w).forecast(2))
    trend = fit("y ~ period", data, exogenous="period")
    step = trend.forecast(2).diff().iloc[1]
    first = trend.forecast(1).iloc[0] - wide(data, "y")[-1]
    assert_allclose(step, trend.params["L1.y"] * first + trend.params["period"])
    with pytest.raises(ValueError, match="trend"):
        trend.steady_state()


def test_time_effects_across_a_missing_period_leave_no_jump():
    data, w, _ = simulated(n_periods=12)
    data = data.query("period != 6")
    moved = data.assign(y=data.y + 50 * (data.period > 6))
    options = {
        "time_effects": True,
        "errors": "iid",
        "collapse": False,
        "instrument_lags": 1,
    }
    res, other = (fit("y ~ x1", frame, w, **options) for frame in (data, moved))
    assert_allclose(other.forecast(3), res.forecast(3) + 50, rtol=1e-6)
    assert_allclose(res.predict(data).dropna(), res.fittedvalues)


def test_plots_draw_the_numbers():
    res, _ = short_fit()
    ax = res.plot_effects("long").axes[0]
    assert_allclose(
        ax.containers[0].lines[0].get_xdata().astype(float),
        res.effects("long")["estimate"],
    )
    paths = res.get_forecast(3, draws=20, rng=0)
    ax = paths.plot(["TX"]).axes[0]
    assert_allclose(ax.lines[0].get_ydata()[-3:], paths.estimate["TX"])
    assert len(paths.plot().axes[0].get_legend().texts) == 5
    ax = (
        res.get_counterfactual(
            res.model.weights.scale_links(["TX"], 0.9), 3, draws=20, rng=0
        )
        .plot()
        .axes[0]
    )
    assert ax.get_ylabel() == "Change in e"
    assert ["interval" in text.get_text() for text in ax.get_legend().texts] == [
        True
    ] + [False] * 4
    assert len({line.get_marker() for line in ax.lines[48:53]}) == 5


def test_what_a_forecast_leaves_out_is_reported():
    data, w, _ = simulated()
    last = data.period.max()
    late = fit("y ~ x1", data.assign(x1=data.x1.where(data.period < last)), w)
    with pytest.warns(sms.MissingDataWarning, match=f"start after {last - 1}"):
        assert late.forecast(1).index.tolist() == [last]

    early = fit("y ~ x1", data[data.period < last], w)
    held_back = data.assign(y=data.y.where(data.unit >= 5))
    with pytest.warns(sms.MissingDataWarning, match="missing in 5 held-back"):
        early.forecast_rmse(held_back)

    scaled = fit("y ~ I(x1 / x1.std())", data, w)
    with pytest.warns(sms.SpecificationWarning, match="depends on the other rows"):
        scaled.forecast(1)


@pytest.mark.parametrize("inflation", [1, 6])
def test_draws_on_dense_weights_match_a_factorisation_for_each(inflation, monkeypatch):
    monkeypatch.setattr(scenario, "DENSE_UNITS", 50)
    w = trade(100)
    data, cut = MILD.draw(0, (w, w)), w.scale_links(range(20), 0.8)
    res = fit("y ~ x1 + W(x2)", data, w, lags=2, moments="quadratic")
    # Wider draws include some that the iteration gives up on, and some that are unstable.
    res = type(res._results)(res.model, replace(res._fit, cov=inflation * res._fit.cov))
    calls, run = [], scenario.Shortcut.run
    monkeypatch.setattr(
        scenario.Shortcut, "run", lambda *a: calls.append(run(*a)) or calls[-1]
    )

    def paths():
        with quiet():
            return res.get_forecast(3, draws=40, rng=0), res.get_counterfactual(
                cut, 3, draws=40, rng=0
            )

    quick = paths()
    assert len(calls) == 2
    assert np.isfinite(calls[1]).mean() > 0.5
    assert inflation == 1 or np.isnan(calls[1]).any()
    monkeypatch.setattr(scenario, "_FEW_DRAWS", 100)
    for ours, plain in zip(quick, paths(), strict=True):
        assert_allclose(
            ours.summary_frame(), plain.summary_frame(), rtol=1e-9, atol=1e-11
        )
        assert_allclose(ours.long_run, plain.long_run, rtol=1e-9, atol=1e-11)
