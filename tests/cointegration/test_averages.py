"""Where the period averages explain too much, or nothing."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import sm_spatial as sms
from tests.cointegration.helpers import KEYS, coint, panel, pmg


def fitted(data, formula="y ~ x1 + x2", **options):
    return coint(data, formula, autolag=None, **options).fit(9, rng=0)


def test_the_slope_of_a_shared_regressor_comes_with_a_warning():
    data = panel(12, 60, common_regressor=True)
    for call in (
        lambda: pmg(data, cce_lags=1),
        lambda: pmg(data, time_effects=True),
        lambda: fitted(data).long_run("cce"),
    ):
        with pytest.warns(sms.SpecificationWarning, match="all units share 'x1'"):
            found = call()
    assert abs(found.params["x1"]) < 0.3  # The truth is 1.
    summary = fitted(data, time_effects=True).summary()
    assert "all units share 'x1'" in " ".join(str(summary).split())


def test_two_units_have_no_spread_about_their_average():
    with pytest.raises(ValueError, match="at least three units"):
        fitted(panel(2)).long_run("cce")
    with pytest.raises(ValueError, match="at least three units"):
        pmg(panel(2), cce_lags=0)


@pytest.mark.parametrize("level", [0, 0.2])
def test_an_average_that_never_moves_is_left_out(level):
    data = panel()
    data["x1"] += level - data.groupby("time").x1.transform("mean")
    means = data.groupby("time")[["y", "x2"]].transform("mean").add_prefix("mean_")
    expected = [
        smf.ols("y ~ x1 + x2 + mean_y + mean_x2", own).fit().params[["x1", "x2"]]
        for _, own in data.join(means).groupby("unit")
    ]
    assert_allclose(fitted(data).long_run("cce").unit_params, expected)
    with pytest.raises(ValueError, match="same average in every period"):
        sms.diagnostics.cips(data, "x1", **KEYS)


def test_collinearity_is_blamed_on_a_regressor():
    data = panel(common_regressor=True)
    with pytest.raises(ValueError, match=r"^'x1' is constant or collinear"):
        fitted(data.assign(x1=data.x1 * (1 + data.unit))).long_run("cce")
    with pytest.raises(ValueError, match=r"^'D\.time' is constant or collinear"):
        fitted(data, "y ~ x2 + time", trend="n").westerlund(0)


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_pooled_errors_follow_the_units_of_the_response(scale):
    data = panel()
    scaled = pmg(data.assign(y=data.y * scale)).fit()
    assert_allclose(scaled.bse[:2] / scale, pmg(data).fit().bse[:2], 1e-6)
    assert np.isfinite(scaled.bse).all()
