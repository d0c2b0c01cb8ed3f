"""What both models report: their headline figures, and the units that they refuse."""

import pytest

from tests.cointegration.helpers import coint, panel, pmg, staggered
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
