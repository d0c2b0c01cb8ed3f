"""Panels with holes: refusals, and paths against the recursion written out densely."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal

import sm_spatial as sms
from tests.gmm.cases import build, firms, fit, simulated, wide
from tests.gmm.designs import trade
from tests.support import quiet

FORMULA = "y ~ x1 + W(x1) + L(x2)"


def without(data, cells):
    return data[~data.set_index(["unit", "period"]).index.isin(cells)]


def fill(grid):
    trend = np.r_[0, np.nanmean(np.diff(grid, axis=0), axis=1).cumsum()]
    result = grid.copy()
    for t, i in np.argwhere(np.isnan(grid)):
        seen = np.flatnonzero(~np.isnan(grid[:, i]))
        s = seen[seen < t][-1] if (seen < t).any() else seen[0]
        result[t, i] = trend[t] + grid[s, i] - trend[s]
    return result


def dense_forecast(res, data, w, origin, lend, future=None):
    """Two steps of FORMULA; ``lend`` gives the values that spatial lags and paths read."""
    b, (y, x1, x2) = res.params, (wide(data, name) for name in ("y", "x1", "x2"))

    def near(grid):
        return (w.sparse @ lend(grid).T).T

    resid = (
        y[1:] - b["W.y"] * near(y)[1:] - b["L1.y"] * y[:-1] - b["W.L1.y"] * near(y)[:-1]
    )
    resid -= b["x1"] * x1[1:] + b["W.x1"] * near(x1)[1:] + b["L1.x2"] * x2[:-1]
    intercepts, matrix = np.nanmean(resid, axis=0), w.sparse.toarray()
    now, x1, x2 = (lend(v)[origin] for v in (y, x1, x2))
    path = []
    for step in range(2):
        lagged = x2
        if future is not None:
            x1, x2 = (wide(future, name)[origin + 1 + step] for name in ("x1", "x2"))
        push = b["L1.y"] * now + b["W.L1.y"] * matrix @ now + intercepts
        push += b["x1"] * x1 + b["W.x1"] * matrix @ x1 + b["L1.x2"] * lagged
        now = np.linalg.solve(np.eye(w.n) - b["W.y"] * matrix, push)
        path.append(now)
    return path


def test_a_refusal_counts_the_holes_and_names_both_ways_out():
    data, w, _ = simulated()
    data = data.assign(x1=data.x1.mask((data.unit % 30 == 0) & (data.period == 3)))
    with pytest.raises(
        ValueError, match="3 unit.*holes='fill'.*errors='iid'"
    ) as caught:
        build("y ~ x1", data, w)
    assert caught.value.units == [0, 30, 60]
    every_period = without(simulated()[0], [(t, t) for t in range(1, 10)])
    with pytest.raises(ValueError, match="every equation has a hole.*holes='fill'"):
        build("y ~ x1", every_period, trade(90), errors="iid")
    with pytest.raises(ValueError, match="never observed for unit 5"):
        build("y ~ x1", data.assign(x1=data.x1.mask(data.unit == 5)), w, holes="fill")


def test_many_holes_warn():
    data, w, _ = simulated()
    data = data.sample(frac=0.88, random_state=0)
    with pytest.warns(sms.MissingDataWarning, match="of the equations.*holes='fill'"):
        build("y ~ x1", data, w, errors="iid")
    with pytest.warns(sms.MissingDataWarning, match="falls on filled values"):
        build("y ~ x1", data, w, holes="fill")


def test_the_shares_that_one_hole_costs():
    data, w, _ = simulated()
    data = data.assign(x1=data.x1.mask((data.unit == 44) & (data.period == 5)))
    res = fit("y ~ W(x1)", data, w, holes="fill")
    assert_allclose(res.filled_share, w.sparse.toarray()[:, 44].sum() / (8 * 90))
    # The unit and its four neighbours each lose the two differences around it.
    res = fit("y ~ x1 + W(x1)", data, w, errors="iid")
    assert_allclose(res.fit_statistics["Equations lost"], 10 / (7 * 90))


def test_holes_before_the_first_equation_warn():
    data, w, _ = simulated(n_periods=6)
    data = data.query("period > 1 or unit % 2 == 0")
    # Half of the units have an equation in period 2, whose lags meet the holes.
    rows = w.sparse.toarray()[::2]
    share = rows[:, 1::2].sum() / (45 + 4 * 90)
    with pytest.warns(sms.MissingDataWarning, match=f"{share:.1%}.*time lag"):
        build("y ~ x1", data, w, holes="fill")
    with pytest.warns(sms.MissingDataWarning, match="time lag"):
        build("y ~ L(W(x1))", data, w, holes="fill", spacetime_lag=False)
    build("y ~ W(x1)", data, w, holes="fill", spacetime_lag=False)


@pytest.mark.parametrize("options", [{"holes": "fill"}, {"errors": "iid"}])
def test_an_absent_row_is_an_empty_one(options):
    whole, w, _ = simulated()
    data = without(whole, [(4, 1), (4, 2), (7, 5)])
    blank = whole.assign(**data[["y", "x1", "x2"]])
    res, other = (
        fit("y ~ W(W(x1)) + L(W(x2), 2)", d, w, **options) for d in (data, blank)
    )
    assert res.nobs == other.nobs
    assert_allclose(res.params, other.params)
    with quiet(sms.StabilityWarning):
        assert_allclose(res.forecast(2), other.forecast(2))


@pytest.mark.parametrize("moments", ["linear", "quadratic"])
def test_filling_leaves_a_complete_panel_alone(moments):
    data, w, _ = simulated()
    res, other = (
        fit(FORMULA, data, w, moments=moments, holes=h) for h in ("drop", "fill")
    )
    assert_series_equal(other.params, res.params)
    assert_allclose(other.forecast(3), res.forecast(3))
    assert other.filled_share == 0


@pytest.mark.parametrize("errors", ["sma", "sar"])
@pytest.mark.parametrize("moments", ["linear", "quadratic"])
def test_dense_error_weights_share_a_factor_among_holes(moments, errors, monkeypatch):
    whole, w, _ = simulated((5, 6), 7)
    data = without(whole, [(4, 1), (4, 2), (20, 7), (7, 4)])
    options = {"holes": "fill", "moments": moments, "errors": errors}
    res = fit("y ~ x1", data, w, error_weights=trade(30), **options)
    monkeypatch.setattr("sm_spatial.linalg.spectrum.Spectrum.is_dense", False)
    apart = fit("y ~ x1", data, w, error_weights=trade(30), **options)
    assert_allclose(res.params, apart.params, rtol=1e-6)
    assert_allclose(res.bse, apart.bse, rtol=1e-6)
    assert_allclose(res.ar_test(2).stat, apart.ar_test(2).stat, rtol=1e-6)


def test_dropping_starts_paths_where_all_units_are_complete():
    whole, w, _ = simulated()
    data = without(whole, [(4, 1), (4, 2), (50, 9)])
    res = fit(FORMULA, data, w, errors="iid")
    with pytest.warns(sms.MissingDataWarning, match="start after 8"):
        assert_allclose(res.forecast(2), dense_forecast(res, data, w, 7, lambda v: v))
    assert_allclose(res.predict(data).dropna(), res.fittedvalues)

    scattered = without(whole, [(9 * t, t) for t in range(1, 10)])
    res = fit("y ~ x1", scattered, w, errors="iid")
    assert res.unit_effects().notna().all().all()
    with pytest.raises(ValueError, match="there is none; fit with holes='fill'"):
        res.forecast(1)
    res = fit("y ~ x1", without(whole, [(0, t) for t in range(1, 9)]), w, errors="iid")
    with pytest.raises(ValueError, match="unit 0, 1, 10 has no period"):
        res.unit_effects()


@pytest.mark.parametrize("given", [False, True])
def test_filling_starts_paths_from_filled_values(given):
    whole, w, _ = simulated(n_periods=11)
    data = without(
        whole.query("period <= 9"), [(4, 1), (4, 2), (50, 8), (50, 9), (7, 5)]
    )
    res = fit(FORMULA, data, w, holes="fill", moments="quadratic")
    res, future = pickle.loads(pickle.dumps(res)), whole if given else None
    with pytest.warns(sms.MissingDataWarning, match="filled values for 1 unit.*50"):
        assert_allclose(
            res.forecast(2, future), dense_forecast(res, data, w, 8, fill, future)
        )
    with quiet():
        cut = w.scale_links(range(20), 0.9)
        assert_allclose(
            res.counterfactual(cut, 150).iloc[-1],
            res.counterfactual(cut, "long"),
            atol=1e-9,
        )
    assert_allclose(res.predict(data).dropna(), res.fittedvalues)


def test_late_entrants_forecast_without_a_warning():
    whole, w, _ = simulated()
    res = fit(FORMULA, whole.query("unit >= 5 or period > 3"), w, holes="fill")
    assert res.get_forecast(2, draws=20, rng=0).upper.notna().all().all()
    few = whole.query("period == 9 and unit < 3")
    assert_allclose(res.predict(few), res.fittedvalues[few.index])
    with pytest.warns(sms.MissingDataWarning, match="neighbours' rows too"):
        res.predict(few.assign(period=whole.period.max() + 1))
    before_entry = whole.query("unit >= 5 and period == 3")
    assert_allclose(res.predict(before_entry), res.fittedvalues[before_entry.index])


def test_predict_reaches_back_as_forecast_does():
    whole, w, _ = simulated(n_periods=10)
    res = fit(FORMULA, whole.query("period <= 9"), w)
    new = whole.query("period >= 9").sample(frac=1, random_state=0)
    expected = res.predict(whole).loc[new.index]
    assert expected.notna().all()
    assert_series_equal(res.predict(new), expected)
    res.remove_data()
    with pytest.warns(sms.MissingDataWarning, match="all its predictions are NaN"):
        assert res.predict(new).isna().all()

    data = firms()
    res, last = fit("n ~ w + L(k)", data), data.groupby("id").tail(1).iloc[::3]
    assert_allclose(res.predict(last), res.fittedvalues.loc[last.index])
