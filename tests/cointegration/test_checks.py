"""The two tests that confirm a rejection."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sm_spatial as sms
from sm_spatial.cointegration.core import bootstrap
from tests.cointegration.helpers import coint, from_grids, panel, staggered, words
from tests.support import ROOT, quiet, reference_frame, reference_values

CASES = reference_values("coint", "fragile")["cases"]
ROWS = ["variance_ratio", "four_lags"]
FIGURES = ["statistic", "pvalue"]


@pytest.mark.parametrize("name", CASES)
def test_reference(name):
    case = CASES[name]
    model = coint(reference_frame("coint", name), case["formula"], trend=case["trend"])
    with quiet():
        table = model.fit(1999, fdb=False, rng=0).checks()
    for row, expected in case["checks"].items():
        assert table.statistic[row] == pytest.approx(expected["statistic"], 1e-6)
        assert table.pvalue[row] == pytest.approx(expected["pvalue"], abs=0.04)


def test_a_false_rejection_warns_once_with_three_pvalues():
    shocks = np.random.default_rng(0).normal(size=(2, 64, 30))
    error = (shocks[0, 4:] - 0.5 * shocks[0, :-4]).cumsum(axis=0)
    x = shocks[1, 4:].cumsum(axis=0)
    with pytest.warns(sms.SpecificationWarning, match="not confirmed") as raised:
        res = coint(from_grids(x + error, x), "y ~ x1").fit(fdb=False, rng=0)
    (warning,) = raised
    table = res.checks()
    assert not table.passed[ROWS].any()
    for pvalue in (0.001, *table.pvalue[ROWS]):
        assert f"{pvalue:.3f}" in str(warning.message)


@pytest.mark.parametrize(
    ("pvalues", "passed"),
    [
        ((0.05, 0.1), [True, True]),
        ((0.06, 0.1), [False, True]),
        ((0.05, 0.11), [True, False]),
    ],
)
def test_each_row_has_its_level(pvalues, passed, monkeypatch):
    monkeypatch.setattr(bootstrap, "confirm", lambda *_: [(0, p) for p in pvalues])
    with quiet():
        res = coint(panel()).fit(19, rng=0)
    assert res.checks().passed[ROWS].tolist() == passed
    assert "stationary by itself" in words(res.summary())


def test_without_a_rejection_the_draws_wait_for_checks(monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr(bootstrap, "confirm")
        res = coint(panel(cointegrated=0)).fit(99, rng=0)
        assert "little power" in words(res.summary())
    res.save(file := io.BytesIO(), remove_data=True)
    table = res.checks()
    assert table.passed.to_dict() == dict.fromkeys(ROWS, True)
    assert (table.pvalue > 0.1).all()
    assert_frame_equal(sms.load(io.BytesIO(file.getvalue())).checks(), table)


def test_four_lags_is_a_row_of_lag_sensitivity_under_either_scheme():
    model = coint(staggered(panel(cointegrated=0)), trend="ct")
    with quiet():
        blocks = model.fit(99, rng=0)
        longer = model.fit(99, block_length=7, rng=0)
        residual = model.fit(99, "residual", 7, rng=0)
    for res in (blocks, longer):
        row = res.checks().loc["four_lags", FIGURES].astype(float)
        assert_allclose(row, res.lag_sensitivity([4]).loc[4])
    assert_frame_equal(
        residual.checks().loc[ROWS, FIGURES], blocks.checks().loc[ROWS, FIGURES]
    )


def test_a_short_unit_lowers_the_lags_and_the_advice(monkeypatch):
    data = panel(10).query("unit > 0 or time <= 11")
    with quiet():
        res = coint(data).fit(99, rng=0)
    row = res.checks().loc["four_lags"]
    assert row.statistic == res.lag_sensitivity([3]).statistic[3]
    assert "here 3" in row.assumption
    assert "four_lags has 3 lag" in words(res.summary())
    monkeypatch.setattr(bootstrap, "confirm", lambda *_: [(0, 1), (0, 1)])
    with pytest.warns(sms.SpecificationWarning, match=r"westerlund\(lags=0\)"):
        coint(data).fit(99, rng=0).westerlund(lags=0, reps=9)


def test_an_older_file_has_untested_rows():
    res = sms.load(ROOT / "tests/saved/v2/cointegration-removed.pickle")
    assert res.checks().passed[ROWS].isna().all()
