"""GMM with an effect for each group and period."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sm_spatial as sms
from sm_spatial.gmm.core.cells import CellForms, Cells
from tests.support import delaunay, europe, quiet, reference_values

VALUES = reference_values("gmm", "groups")
US = sms.datasets.load_us_states(divisions=True).rename(columns={"division": "country"})
US = US.rename(columns={"state": "geo"})
W = sms.datasets.load_us_states_weights().normalize("row")
JOBS = "unemp ~ D(100 * np.log(emp))"
LATE = US.assign(
    unemp=US.unemp.mask(US.geo.isin(["AR", "LA", "OK", "TX"]) & (US.year < 1974))
)


def fit(formula=JOBS, data=US, w=W, **options):
    options = {
        "moments": "quadratic",
        "time_effects": "country",
        "errors": "iid",
    } | options
    with quiet():
        return sms.DynamicSpatialGMM.from_formula(
            formula, data, w, entity="geo", time="year", **options
        ).fit()


@pytest.mark.parametrize(
    ("place", "formula", "name"),
    [
        (place, formula, name)
        for place in ("us_states", "europe")
        for formula, cases in VALUES[place]["gmm"].items()
        for name in cases
    ],
)
def test_matches_the_reference(place, formula, name):
    data, w = europe() if place == "europe" else (LATE if "late" in name else US, W)
    case = VALUES[place]["gmm"][formula][name]
    res = fit(
        formula, data, w, errors=name[:3], holes="fill" if "fill" in name else "drop"
    )
    count = len(case["params"])
    assert_allclose(
        np.r_[res.params, res.error_params.rho][:count], case["params"], atol=1e-3
    )
    assert_allclose(np.r_[res.bse, res.error_bse.rho][:count], case["bse"], 0.05)
    assert (res.hansen.stat, res.hansen.df) == (
        pytest.approx(case["hansen"], 0.05),
        case["df"],
    )
    facts = " ".join(str(res.summary()).split())
    assert f"No. groups: {data.country.nunique()}" in facts
    assert "group_shocks" not in res.checks().index


def test_the_forms_match_dense_matrices():
    rng, n = np.random.default_rng(0), 30
    w = delaunay(n).normalize("row").sparse
    labels = np.r_[0, 1, 1, rng.integers(2, 6, n - 3)]
    present = rng.random((3, n)) > [[0], [0], [0.2]]
    cells = Cells(labels, present)
    shocks = cells.project_rows(rng.standard_normal((3, n)) * rng.uniform(1, 3, n))
    forms, full = CellForms([w], cells), w.toarray()
    sums, noise, robust = 0, 0, 0
    for f, seen in zip(shocks, present, strict=True):
        same = (labels == labels[:, None]) & seen & seen[:, None]
        p = np.diag(seen * 1.0) - same / np.maximum(same.sum(axis=0), 1)
        stars = []
        for a in (full + full.T, full @ full + (full @ full).T):
            a = (a - np.diag(a.diagonal())) / 2
            d = np.linalg.lstsq(p**2, -(p @ a @ p).diagonal(), rcond=1e-10)[0]
            stars.append(p @ (a + np.diag(d)) @ p)
        moment = np.outer(p.diagonal(), p.diagonal()) + 2 * p**2
        weight = np.outer(f**2, f**2) / np.where(moment > 0, moment, 1)
        sums += np.einsum("i,kij,j->k", f, stars, f)
        noise += 2 * np.einsum("kij,lij->kl", stars, stars)
        robust += 2 * np.einsum("kij,lij,ij->kl", stars, stars, weight)
    assert_allclose(np.einsum("kit,ti->k", forms.apply(shocks), shocks), sums)
    assert_allclose(forms.noise, noise)
    assert_allclose(forms.covariance(shocks), robust)


def test_one_group_is_the_fit_with_period_effects():
    one, periods = fit(data=US.assign(country="US")), fit(time_effects=True)
    pd.testing.assert_series_equal(one.params, periods.params)
    assert one.model.time_effects == "country"


@pytest.mark.parametrize("errors", ["iid", "sma"])
def test_forecasts_hold_each_groups_last_effect(errors):
    res = fit("unemp ~ np.log(emp)", errors=errors)
    y, x = (
        US.pivot(index="year", columns="geo", values=v).to_numpy()
        for v in ("unemp", "emp")
    )
    x, w = np.log(x), W.subset(sorted(W.ids)).sparse.toarray()
    gamma, rho, theta, beta = res.params
    resid = y[1:] - gamma * y[:-1] - (rho * y[1:] + theta * y[:-1]) @ w.T - beta * x[1:]
    g = np.eye(48) - res.error_params["rho"] * w
    shocks = pd.Series(np.linalg.solve(g, resid[-1] - resid.mean(axis=0)))
    effect = g @ shocks.groupby(US.groupby("geo").country.first().to_numpy()).transform(
        "mean"
    )
    drive = (
        gamma * y[-1] + theta * w @ y[-1] + beta * x[-1] + resid.mean(axis=0) + effect
    )
    with quiet(sms.StabilityWarning):
        forecast = res.forecast(1).iloc[0]
    assert_allclose(forecast, np.linalg.solve(np.eye(48) - rho * w, drive))


def test_residuals_and_predictions_are_net_of_the_effects():
    res = fit(data=LATE, holes="fill")
    by_cell = res.resid.groupby([US.country, US.year]).mean()
    assert_allclose(by_cell, 0, atol=1e-12)
    assert_allclose(res.predict(LATE)[res.resid.index], res.fittedvalues)
    assert res.get_forecast(2, draws=20, rng=0).upper.notna().all(axis=None)


def test_the_share_lost_counts_contrasts():
    # Ohio's hole removes two equations, and sets it apart from its group in all earlier ones.
    res = fit("unemp ~ emp", US.query("geo != 'OH' or year != 1980"), holes="fill")
    assert res.fit_statistics["Equations lost"] == pytest.approx(11 / (39 * 15))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"moments": "linear"}, "needs moments='quadratic'"),
        ({"common_factors": True}, "not derived for time_effects by group"),
        (
            {"formula": JOBS + " + year"},
            "'year' is constant within every group of 'country'",
        ),
        (
            {"data": US.assign(country=US.country.mask(US.geo == "OH"))},
            "'country' is missing.*'OH'",
        ),
        (
            {"data": US.assign(country=US.country.mask(US.index == 3, "x"))},
            "changes.*'AL'",
        ),
        ({"time_effects": "nation"}, "'nation' is not a column"),
        (
            {"w": sms.datasets.load_us_states_divisions().normalize()},
            "absorb all their links",
        ),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)
