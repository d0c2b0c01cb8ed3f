"""What both models report: their headline figures, and the units that they refuse."""

import numpy as np
import pandas as pd
import pytest

import sm_spatial as sms
from tests.cointegration.helpers import (
    KEYS,
    coint,
    from_grids,
    panel,
    pmg,
    slowly_adjusting,
    staggered,
    words,
)
from tests.support import quiet

ODD = list(range(1, 30, 2))


@pytest.mark.parametrize("model", [coint, pmg])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d, odd: d[~odd | (d.time < 6)], "too few periods"),
        (lambda d, odd: d.assign(x1=d.x1.mask(odd, 1.0)), "'x1' is constant"),
        (lambda d, odd: d.assign(y=d.y.mask(odd, d.x1)), "exact fit"),
    ],
)
def test_a_refusal_carries_every_unit(model, spoil, message):
    data = panel(30)
    with pytest.raises(ValueError, match=f"{message}.*15 unit") as caught:
        model(spoil(data, data.unit.isin(ODD)))
    assert caught.value.units == ODD


def test_units_without_a_regressor_are_listed():
    with pytest.raises(ValueError, match="15 unit") as caught:
        pmg(panel(30), exclude={unit: ["x1", "x2"] for unit in ODD})
    assert caught.value.units == ODD


def test_fit_statistics_of_the_bootstrap():
    with quiet():
        res = coint(panel()).fit(49, rng=0)
    figures = res.fit_statistics
    assert figures[["No. units", "No. periods", "No. draws"]].tolist() == [5, 40, 49]
    assert figures["Mean ADF"] == res.tests.statistic["mean"]
    assert figures["Median ADF p-value"] == res.tests.pvalue["median"]
    fixed = figures["Mean ADF, 2 fixed lag(s) p-value"]
    assert fixed == res.fixed_lag_tests.pvalue["mean"]
    assert figures["Pedroni's group t p-value"] == res.pedroni.pval


def test_fit_statistics_of_pooling_in_an_unbalanced_panel():
    with quiet():
        res = pmg(staggered(panel())).fit()
    assert res.fit_statistics.to_dict() == pytest.approx(
        {
            "No. observations": res.nobs,
            "No. units": 5,
            "Log-likelihood": res.llf,
            "AIC": res.aic,
            "BIC": res.bic,
            "Hausman p-value": res.hausman.pval,
        },
        nan_ok=True,
    )


@pytest.mark.parametrize(
    "call",
    [
        coint,
        pmg,
        lambda d: coint(d, time_effects=True),
        lambda d: pmg(d, cce_lags=1),
        lambda d: sms.diagnostics.cips(d, "y ~ x1", **KEYS),
        lambda d: sms.diagnostics.unit_root_table(d, "y ~ x1", **KEYS),
    ],
)
def test_the_first_error_names_all_the_short_units(call):
    data = panel(8)
    data["y"] = data.y.mask(data.time > data.unit.map({1: 2, 7: 0}))
    data["x1"] = data.x1.mask(data.time > data.unit.map({4: 6}))
    with quiet(), pytest.raises(ValueError, match="too few periods") as caught:
        call(data)
    assert caught.value.units == [1, 4, 7]


def test_lags_that_use_up_the_degrees_of_freedom_warn():
    data = panel(8, 11, n_regressors=1)
    with pytest.warns(sms.SpecificationWarning, match="of freedom in 8 .*max_lag=3,"):
        coint(data, "y ~ x1", max_lag=4)
    with pytest.warns(sms.SpecificationWarning, match="degrees of freedom in 8"):
        pmg(data, "y ~ x1", max_lag=(3, 2))
    coint(data, "y ~ x1", max_lag=3)
    pmg(data, "y ~ x1", max_lag=2)


def test_a_few_failures_of_the_second_level_are_only_counted(recwarn):
    data = panel(20, 26, n_regressors=3, loadings=(0, 2), rng=1)
    res = coint(data.query("unit > 4 or time >= 16"), "y ~ x1 + x2 + x3").fit(rng=0)
    assert (res.n_degenerate, res.n_degenerate_fdb > 0) == (0, True)
    assert not [w for w in recwarn if "degenerate" in str(w.message)]
    assert f"leaves out {res.n_degenerate_fdb} draw" in words(res.summary())


def test_the_error_about_dummies_gives_a_call_that_fits():
    data = panel(8, 60, n_regressors=1, loadings=(0, 2))
    with pytest.raises(ValueError, match=r"max_lag=\(1, 0\)") as caught:
        pmg(data, "y ~ x1 + C(time % 4)", pooled="x1")
    formula = "y ~ x1 + C(time % 4) + D(x1)"
    assert f"{formula!r} with pooled=['x1']" in str(caught.value)
    res = pmg(data, formula, pooled=["x1"], max_lag=(1, 0)).fit()
    assert res.params["x1"] == pytest.approx(1.0015, abs=1e-4)


def test_estimates_in_levels_say_that_they_lean_to_the_short_run():
    data = slowly_adjusting(np.random.default_rng(0), 20, 30)
    with quiet():
        res = coint(data, "y ~ x1").fit(19, rng=0)
    assert res.long_run("cce", "dependent").conf_int().loc["x1", 1] < 0.6
    for found in (res, *map(res.long_run, ("fmols", "dols", "ols", "cce"))):
        assert "lean to the short run" in words(found.summary())
        assert "PooledMeanGroup" in words(found.summary())
    assert res.long_run().checks()["passed"].isna().to_dict() == {
        "slow_adjustment": True
    }


@pytest.mark.parametrize("options", [{}, {"cce_lags": 1}, {"time_effects": True}])
def test_the_pooled_notes_fit_the_fit(options):
    walks = np.random.default_rng(5).normal(size=(2, 30, 10)).cumsum(axis=1)
    with quiet():
        text = words(pmg(from_grids(*walks), "y ~ x1", **options).fit().summary())
    assert "ec is no test of cointegration" in text
    assert ("cce_lags=1" in text) == (not options)
    assert ("overstates the speed" in text) == ("cce_lags" in options)


def test_many_units_are_summarised_by_quantiles():
    data = panel(51, 25)
    with quiet():
        test = coint(data).fit(19, rng=0)
        pooled = pmg(data, autolag="bic").fit()
    for res in (test, test.long_run("cce"), pooled, pooled.mean_group):
        text = str(res.summary())
        assert len(text.splitlines()) < 80
        assert "quantiles of unit_params" in text
    row = next(row for row in test.summary().tables[-1].body if row[0] == "adf")
    expected = np.percentile(test.units.adf, [0, 25, 50, 75, 100])
    assert pd.to_numeric(row[1:]) == pytest.approx(expected, abs=1e-4)
