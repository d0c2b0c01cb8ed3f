"""Residuals of the group means, dynamic fixed effects, and both in tables."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

import sm_spatial as sms
from tests.cointegration.helpers import coint, panel, pmg, staggered, words
from tests.support import ROOT, delaunay, quiet, reference_frame, reference_values

CASES = reference_values("coint", "fragile")["cases"]
pytestmark = pytest.mark.filterwarnings("ignore::sm_spatial.SpatialWarning")


def with_lags(data):
    data = data.set_index(["unit", "time"])
    lags = data.groupby("unit").shift()
    changes = (data - lags).add_prefix("d")
    means = data.groupby("time").transform("mean").add_prefix("mean_")
    later = changes.groupby("unit").shift(-1).add_prefix("next_")
    earlier = changes.groupby("unit").shift().add_prefix("last_")
    return data.join([lags.add_prefix("last_"), changes, means, later, earlier])


@pytest.mark.parametrize("name", CASES)
def test_reference(name):
    case = CASES[name]
    data = reference_frame("coint", name)
    test = coint(data, case["formula"], trend=case["trend"]).fit(1)
    cd = sms.diagnostics.pesaran_cd(test.long_run("cce"))
    assert cd.stat == pytest.approx(case["cce_cd"], 1e-6)
    found = pmg(data, case["formula"]).fit().fixed_effects
    for key, expected in case["fixed_effects"].items():
        assert getattr(found, key).to_dict() == pytest.approx(expected, 1e-6)


@pytest.mark.parametrize(
    ("method", "formula"),
    [
        ("ols", "y ~ x1"),
        ("cce", "y ~ x1 + mean_y + mean_x1"),
        ("dols", "y ~ x1 + dx1 + last_dx1 + next_dx1"),
        ("mean_group", "dy ~ last_y + x1 + dx1"),
    ],
)
def test_residuals_are_those_of_each_units_regression(method, formula):
    data = staggered(panel(n_regressors=1))
    if method == "mean_group":
        found = pmg(data[::-1], "y ~ x1").fit().mean_group
    else:
        found = coint(data[::-1], "y ~ x1").fit(1).long_run(method)
    units = with_lags(data).groupby("unit")
    expected = pd.concat([smf.ols(formula, own).fit().resid for _, own in units])
    pd.testing.assert_series_equal(pickle.loads(pickle.dumps(found)).resid, expected)
    assert found.nobs == len(expected)


def test_fmols_residuals_are_the_gaps_to_each_relation():
    data = panel(6, n_regressors=1)
    res = coint(data, "y ~ x1").fit(1)
    for found in (res.long_run(), res.long_run(bandwidth=6)):
        constant, slope = found.unit_params.loc[data.unit].to_numpy().T
        assert_allclose(found.resid, data.y - constant - slope * data.x1, atol=1e-10)
    tables = (sms.diagnostics.moran(r, delaunay(6)) for r in (res, res.long_run()))
    pd.testing.assert_frame_equal(*tables)
    # The seventh region is in the weights alone.
    tables = (sms.diagnostics.moran(r, delaunay(7)) for r in (res, res.long_run()))
    pd.testing.assert_frame_equal(*tables)


def test_without_data_the_residuals_are_refused():
    res = pmg(panel()).fit()
    res.remove_data()
    older = sms.load(ROOT / "tests/saved/v2/cointegration-means.pickle")
    for means in (res.mean_group, older):
        assert np.isfinite(means.pvalues).all()
        with pytest.raises(ValueError, match=r"removed, or .* before version 0\.3"):
            sms.diagnostics.pesaran_cd(means)


@pytest.mark.parametrize(
    ("options", "formula"),
    [
        (
            {"max_lag": 2, "autolag": "aic", "trend": "ct"},
            "dy ~ x1 + last_y + last_dy + dx1 + last_dx1 + C(unit) * time",
        ),
        ({"cce_lags": 0}, "dy ~ x1 + last_y + dx1 + C(unit) * (mean_y + mean_x1)"),
        ({"max_lag": (0, 1)}, "y ~ x1 + dx1 + C(unit)"),
    ],
)
def test_fixed_effects_equal_ols_with_dummies(options, formula):
    data = staggered(panel(8, n_regressors=1, error_ar=0.4))
    res = pmg(data, "y ~ x1", **options).fit()
    found = pickle.loads(pickle.dumps(res.fixed_effects))
    rows = with_lags(data).loc[found.resid.index].reset_index()
    clusters = {"groups": rows.unit, "use_correction": False}
    fit = smf.ols(formula, rows).fit(cov_type="cluster", cov_kwds=clusters)
    ec = fit.params.get("last_y", -1)
    gradient = pd.Series({"x1": -1 / ec, "last_y": fit.params.x1 / ec**2})
    gradient = gradient.reindex(fit.params.index, fill_value=0)
    variance = gradient @ fit.cov_params() @ gradient * 8 / 7
    expected = [-fit.params.x1 / ec, ec, fit.params.dx1]
    assert_allclose(found.params[["x1", "ec", "D.x1"]], expected)
    assert_allclose(found.bse["x1"] ** 2, variance)
    assert_allclose(found.resid, fit.resid, atol=1e-9)
    assert found.nobs == res.nobs
    assert "inconsistent" in words(found.summary())


def test_fixed_effects_refuse_exclude():
    with pytest.raises(ValueError, match="without exclude"):
        _ = pmg(panel(), exclude={0: "x1"}).fit().fixed_effects


def test_the_estimates_go_into_tables():
    data = panel().rename(columns={"y": "income"})
    with quiet():
        pooled = pmg(data, "income ~ x1").fit()
        cce = coint(data, "income ~ x1").fit(1).long_run("cce", "dependent")
    assert_allclose(cce.pvalues, 2 * stats.t.sf(abs(cce.params / cce.bse), 4))
    assert cce.fit_statistics["No. observations"] == 200
    fits = [pooled, pooled.mean_group, pooled.fixed_effects, cce]
    texts = [summary_col(fits, float_format="%.3f").as_text()]
    texts.append(pytest.importorskip("maketables").ETable(fits).df.to_string())
    for text in texts:
        assert "income" in text
        for fit in fits:
            assert f"{fit.params['x1']:.3f}" in text
            assert f"({fit.bse['x1']:.3f})" in text
    assert cce.unit_params.columns.name is None
