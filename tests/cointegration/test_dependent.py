"""Estimates and tests for dependent units, against their peers and plain loops."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import sm_spatial as sms
from sm_spatial.cointegration.core import orders, westerlund, wild
from tests.cointegration.helpers import KEYS, coint, formula_of, panel, pmg, staggered
from tests.support import quiet, reference_frame, reference_values

CASES = reference_values("coint", "robust")["cases"]


def named(*words):
    return [
        name
        for name in CASES
        if any(word in name for word in words) and ("pmg" in name) == ("pmg" in words)
    ]


def fit(model, **options):
    with quiet():
        return model.fit(**{"reps": 19, "rng": 0} | options)


def fitted(case):
    return fit(
        coint(
            reference_frame("coint", case["data"]),
            formula_of(case),
            trend=case["trend"],
        )
    )


def close(ours, theirs, rtol):
    assert_allclose(ours[list(theirs)], list(theirs.values()), rtol)


@pytest.mark.parametrize("name", named("westerlund"))
def test_westerlund_matches_its_peer(name):
    case = CASES[name]
    table = fitted(case).westerlund(
        case["lags"], case["leads"], case["bandwidth"], reps=1999, rng=0
    )
    close(table.statistic, case["statistic"], 1e-6)
    for key, pvalue in case.get("pvalue", {}).items():
        assert abs(table.pvalue[key] - pvalue) < 0.04


@pytest.mark.parametrize("name", named("cce", "fmols"))
def test_long_run_matches_plm(name):
    case, method = CASES[name], "cce" if "cce" in name else "fmols"
    res = fitted(case)
    spread, dependent = (res.long_run(method, kind) for kind in ("spread", "dependent"))
    close(spread.bse, case["bse"], 1e-5)
    close(dependent.bse, case["bse_dependent"], 1e-5)
    if method == "cce":
        assert_allclose(spread.params, list(case["params"].values()), 1e-5)
    correlations = [
        e.cov_params() / np.outer(e.bse, e.bse) for e in (spread, dependent)
    ]
    assert_allclose(*correlations)


@pytest.mark.parametrize("name", named("pmg"))
def test_pooled_intervals_match_the_reference(name):
    case = CASES[name]
    with quiet():
        res = pmg(
            reference_frame("coint", case["data"]),
            formula_of(case),
            cce_lags=case["cce_lags"],
        ).fit()
    for ours, key in (
        (res.params, "params"),
        (res.bse, "bse"),
        (res.mean_group.params, "mean_group"),
    ):
        close(ours, case[key], 1e-4)
    limits = res.bootstrap_conf_int(reps=299, rng=0)
    close((limits[1] - limits[0]) / 2, case["half_width_95"], 0.15)
    close(limits.mean(axis=1), case["params"], 1e-4)
    assert "bootstrap_conf_int()" in str(res.summary())


@pytest.mark.parametrize("name", named("cips"))
def test_cips_matches_plm(name):
    case = CASES[name]
    options = {"lags": case["lags"], "trend": case["trend"], "reps": 1999, "rng": 0}
    table = sms.diagnostics.cips(
        reference_frame("coint", case["data"]), case["y"], **KEYS, **options
    )
    assert_allclose(table.statistic, case["statistic"], 1e-6)
    assert_allclose(table.pvalue, case["pvalue"], atol=0.04)


def awkward():
    """Unbalanced, with x1 common to all units, and x2 missing in unit 4, which excludes it."""
    data = staggered(panel(6, 50, common_regressor=True))
    return data.assign(x2=data.x2.mask(data.unit == 4)), {"exclude": {4: "x2"}}


def with_averages(data):
    means = data.groupby("time")[["y", "x2"]].transform("mean")
    return data.join(means.add_prefix("mean_"))


def test_cce_is_ols_with_the_averages_of_what_differs():
    data, options = awkward()
    with quiet():
        found = fit(coint(data, **options)).long_run("cce")
    for unit, own in with_averages(data).groupby("unit"):
        x = own[["x1", "x2", "mean_y", "mean_x2"]].dropna(axis=1)
        expected = sm.OLS(own.y, sm.add_constant(x)).fit().params
        assert_allclose(found.unit_params.loc[unit], expected.reindex(["x1", "x2"]))
    half = stats.t.ppf(0.95, [5, 4]) * found.bse
    assert_allclose(
        found.conf_int(0.1), np.c_[found.params - half, found.params + half]
    )
    assert_allclose(
        found.summary_frame().pvalue,
        2 * stats.t.sf(abs(found.params / found.bse), [5, 4]),
    )
    assert "P>|t|" in str(found.summary())


@pytest.mark.parametrize("method", ["ols", "dols", "fmols"])
def test_dependent_variance_sums_the_pairs_of_units(method):
    data, options = awkward()
    data["y"] += 3 * np.random.default_rng(0).normal(size=51)[data.time]
    parts = {}
    for unit, own in data.set_index("time").groupby("unit"):
        z = sm.add_constant(own[["x1", "x2"]].dropna(axis=1))
        e, n = sm.OLS(own.y, z).fit().resid.to_numpy(), len(z)
        rho = e[1:] @ e[:-1] / (e[:-1] @ e[:-1])
        whiten = np.eye(n) - np.clip(rho + 2 * (1 + 3 * rho) / n, -0.97, 0.97) * np.eye(
            n, k=-1
        )
        parts[unit] = pd.DataFrame(
            (np.linalg.pinv(z) @ np.linalg.inv(whiten) * (whiten @ e)).T,
            z.index,
            z.columns,
        )
    pairs = [(parts[i] * parts[j]).sum() for i in parts for j in parts if i != j]
    added = pd.DataFrame(pairs).sum()[["const", "x1", "x2"]].clip(0) / [30, 30, 20]
    res = fit(coint(data, **options))
    found = pickle.loads(pickle.dumps(res.long_run(method, "dependent")))
    assert_allclose(found.bse**2 - res.long_run(method).bse ** 2, added, atol=1e-12)
    assert added["x1"] > 0


@pytest.mark.parametrize("trend", ["n", "c", "ct"])
def test_a_westerlund_draw_is_the_test_on_the_rebuilt_panel(trend):
    data, options = awkward()
    model = coint(data, trend=trend, **options)
    signs, rebuilt = wild.sign_changes(np.random.default_rng(0), 1, 50), []
    for _, own in data.groupby("unit"):
        own = own.set_index("time")
        dy, dx = own.y.diff(), own[["x1", "x2"]].dropna(axis=1).diff()
        z = pd.concat(
            [dy.shift(1), dy.shift(2), *(dx.shift(j) for j in range(-1, 3))], axis=1
        ).dropna()
        null = sm.OLS(dy[z.index].to_numpy(), np.c_[z, np.ones(len(z))]).fit()
        for (t, row), e in zip(z.iterrows(), null.resid, strict=True):
            terms = np.r_[dy[t - 1], dy[t - 2], row.to_numpy()[2:], trend == "ct"]
            dy[t] = terms @ null.params + (1 + signs[0, t - 1]) * e
        rebuilt.append(
            own.assign(y=own.y.iloc[0] + dy.fillna(0).cumsum()).reset_index()
        )
    expected = fit(coint(pd.concat(rebuilt), trend=trend, **options)).westerlund(
        2, 1, reps=1
    )
    series, chosen = model._spec.series(model._sample), westerlund.Orders(2, 1, 2)
    units = [
        westerlund.Unit(series.used(i), series.first[i], series.n_deterministic, chosen)
        for i in range(6)
    ]
    assert_allclose(westerlund._statistics(units, signs)[0], expected.statistic, 1e-7)


@pytest.mark.parametrize(
    "extra",
    [
        {"max_lag": 3, "pooled": "x1"},
        {"max_lag": (0, 1)},
        {"max_lag": 2, "autolag": "aic"},
    ],
)
def test_a_pooled_draw_is_the_fit_on_the_rebuilt_panel(extra, monkeypatch):
    data, options = awkward()
    data = data[data.time <= 28]
    signs = wild.sign_changes(np.random.default_rng(1), 1, 28)
    monkeypatch.setattr(
        wild, "sign_changes", lambda rng, draws, periods: signs.repeat(draws, 0)
    )
    with quiet():
        res, rebuilt = pmg(data, **options, **extra).fit(), data.copy()
        for t in sorted(set(data.time[res.resid.index])):
            rows = res.resid.index[data.time[res.resid.index] == t]
            rebuilt.loc[rows, "y"] = (
                res.predict(rebuilt)[rows] + (1 + signs[0, t - 1]) * res.resid[rows]
            )
        monkeypatch.setattr(
            "sm_spatial.cointegration.pmg_spec._select_orders",
            lambda *_: res.orders.to_numpy(),
        )
        again = pmg(rebuilt, **options, **extra).fit()
    limits = res.bootstrap_conf_int(reps=19)
    ratios = ((again.params - res.params) / again.bse).abs()[limits.index]
    assert_allclose(
        (limits[1] - res.params[limits.index]) / res.bse[limits.index],
        ratios,
        atol=5e-3,
    )


def test_cce_lags_adds_the_averages_as_a_units_own_terms():
    data, options = awkward()
    with quiet():
        res = pickle.loads(pickle.dumps(pmg(data, cce_lags=2, **options).fit()))
    for unit, own in with_averages(data).groupby("unit"):
        x, means = own[["x1", "x2"]].dropna(axis=1), own[["mean_y", "mean_x2"]]
        z = pd.concat(
            [own.y.shift(), x, x.diff(), *(means.shift(j) for j in range(3))], axis=1
        )
        b = (
            sm.OLS(own.y.diff()[2:].to_numpy(), np.c_[z, np.ones(len(z))][2:])
            .fit()
            .params
        )
        assert_allclose(
            res.mean_group.unit_params.loc[unit, ["x1", "ec"]],
            [-b[1] / b[0], b[0]],
            1e-6,
        )
    assert list(res.params.index) == ["x1", "x2", "ec", "D.x1", "D.x2", "Intercept"]
    assert res.nobs == len(data) - 12
    assert_allclose(res.predict(data)[res.resid.index], res.fittedvalues)


def test_an_excluded_term_counts_in_no_mean():
    data = sms.datasets.simulate_cointegration(
        8, 40, n_regressors=2, loadings=(0, 2), rng=0
    )
    res = pmg(data, exclude={2: "x2"}).fit()
    assert_allclose(res.params["D.x2"], 0.438, atol=5e-4)
    for found in (res, res.mean_group):
        assert np.isnan(found.unit_params.loc[2, "D.x2"])
        others = found.unit_params["D.x2"].drop(2)
        assert_allclose(
            [found.params["D.x2"], found.bse["D.x2"]], [others.mean(), others.sem()]
        )


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_orders_are_those_of_one_regression_a_candidate(criterion, monkeypatch):
    monkeypatch.setattr(orders, "_PIECE", 100)
    data, options = awkward()
    data["y"] += 0.7 * data.groupby("unit").x1.shift(2).fillna(0) * (data.unit % 2)
    with quiet():
        res = pmg(data, max_lag=(2, 3), autolag=criterion, **options).fit()
    for unit, own in data.groupby("unit"):
        lagged = {v: [own[v].shift(j).to_numpy()[3:] for j in range(4)] for v in own}

        def score(p, lagged=lagged):
            columns = lagged["y"][1 : p[0] + 1] + lagged["x1"][: p[1] + 1]
            z = np.column_stack(columns + lagged["x2"][: p[2] + 1])
            z = sm.add_constant(z[:, ~np.isnan(z[0])])
            return getattr(sm.OLS(lagged["y"][0], z).fit(), criterion)

        assert tuple(res.orders.loc[unit]) == min(
            product(range(3), range(4), range(1 if unit == 4 else 4)), key=score
        )


@pytest.mark.parametrize("scheme", ["cbb", "residual"])
def test_other_lags_run_on_the_fits_own_draws(scheme):
    data = staggered(panel(cointegrated=0))
    res = fit(
        coint(data), scheme=scheme, reps=199, rng=np.random.default_rng(3), fixed_lag=5
    )
    table = pickle.loads(pickle.dumps(res)).lag_sensitivity([0, 5, 12, 13])
    assert list(table.index) == [0, 5, 12]
    for lag in (0, 5):
        fixed = fit(
            coint(data, max_lag=lag, autolag=None), scheme=scheme, reps=199, rng=3
        )
        assert_allclose(
            table.loc[lag], fixed.tests.loc["mean", ["statistic", "pvalue"]]
        )
    assert_frame_equal(res.fixed_lag_tests, fixed.tests)
    assert_frame_equal(
        res.tests, fit(coint(data), scheme=scheme, reps=199, rng=3).tests
    )
    assert "reject too often; see lag_sensitivity" in " ".join(
        str(res.summary()).split()
    )


def test_cips_without_lags_is_the_mean_t_ratio():
    data = staggered(panel())
    rows = (
        data.assign(level=data.groupby("unit").y.shift())
        .dropna()
        .eval("change = y - level")
    )
    rows[["a", "b"]] = rows.groupby("time")[["level", "change"]].transform("mean")
    ratios = [
        sm.OLS(own.change, own[["level", "a", "b"]]).fit().tvalues["level"]
        for _, own in rows.groupby("unit")
    ]
    table = sms.diagnostics.cips(
        data, "y ~ x1", **KEYS, lags=0, trend="n", reps=99, rng=0
    )
    assert_allclose(table.statistic["y"], np.mean(ratios))
    assert_frame_equal(
        table[1:],
        sms.diagnostics.cips(data, "x1", **KEYS, lags=0, trend="n", reps=99, rng=0),
    )


@pytest.mark.parametrize(
    ("call", "message", "units"),
    [
        (lambda d: fit(coint(d)).westerlund(5, 1), "too few periods.*lags=5", [3]),
        (lambda d: fit(coint(d)).westerlund(bandwidth=28), "bandwidth=28", [3]),
        (lambda d: fit(coint(d)).lag_sensitivity([13]), "lags=13", [3]),
        (lambda d: pmg(d, cce_lags=5), "cce_lags=5", [3]),
        (
            lambda d: fit(coint(d[d.time < 15], max_lag=0)).long_run("cce"),
            "CCE with 3 averages",
            [3],
        ),
        (
            lambda d: sms.diagnostics.cips(d, "y", **KEYS, lags=8),
            "lags=8 needs 30",
            [3],
        ),
        (
            lambda d: sms.diagnostics.cips(
                d.assign(y=d.y.mask(d.unit == 1, 2)), "y", **KEYS
            ),
            "constant",
            [1],
        ),
        (
            lambda d: coint(d.assign(time=d.time + 10**7 * (d.unit == 2))),
            "steps from the others",
            [2],
        ),
        (
            lambda d: sms.diagnostics.cips(d.assign(y=d.time**0.5), "y", **KEYS),
            "does not differ",
            None,
        ),
        (
            lambda d: fit(coint(d[d.unit == 0])).long_run("cce"),
            "at least three units",
            None,
        ),
        (
            lambda d: fit(coint(d.query("unit in [0, 4]"), time_effects=True)).long_run(
                "cce"
            ),
            "time_effects",
            None,
        ),
        (
            lambda d: pmg(d.query("unit in [0, 4]"), time_effects=True, cce_lags=0),
            "time_effects",
            None,
        ),
        (lambda d: fit(coint(d)).long_run("cce", bandwidth=2), "no bandwidth", None),
        (lambda d: fit(coint(d)).long_run(cov_type="robust"), "cov_type must be", None),
        (lambda d: pmg(d).fit().bootstrap_conf_int(0.01, reps=50), "at least 99", None),
        (
            lambda d: pmg(
                panel(2, 200, n_regressors=6),
                "y ~ x1 + x2 + x3 + x4 + x5 + x6",
                max_lag=12,
                autolag="bic",
            ),
            "limit is 10,000,000",
            None,
        ),
    ],
)
def test_refusals(call, message, units):
    with quiet(), pytest.raises(ValueError, match=message) as caught:
        call(staggered(panel()))
    assert units is None or caught.value.units == units
