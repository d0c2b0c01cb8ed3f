"""Terms and times that run and could mean something else: each warning, and its absence.

The package's warnings are errors in the tests, so a plain call asserts silence.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sm_spatial as sms
from tests.base.toy import Toy
from tests.support import quiet

GMM = sms.DynamicSpatialGMM.from_formula
DATA = sms.datasets.simulate_dynamic_panel(rng=0)[0]
DATA = DATA.assign(k=(40 + 5 * DATA.x2).round().astype(int), flag=DATA.x1 > 0)
KEYS, STEP = {"entity": "unit", "time": "period"}, DATA.period - 1
QUARTERS = pd.period_range("2001Q1", periods=10, freq="Q")[STEP]
MONTHS = pd.period_range("2001-07", periods=10, freq="M")[STEP]


def toy(right, data=DATA, **names):
    return Toy.from_formula(f"y ~ {right}", data, **KEYS, eval_env={"np": np} | names)


@pytest.mark.parametrize(
    ("right", "hint"),
    [
        *((c, r"L\(.*D\(") for c in ("x1.shift(1)", "x1.diff()", "np.cumsum(x1)")),
        *((c, r"L\(") for c in ("x1.groupby(unit).shift()", "x1.rolling(3).mean()")),
        *(
            (c, r"L\(")
            for c in ("L(k.pct_change())", "C(x1.diff().fillna(0) > 0)", "mine(x1)")
        ),
        ("DATA.x1.shift(1)", r"L\("),
        ("I(k^2)", r"\*\*"),
        ("np.log(1 + (period^2))", r"\*\*"),
        ("x1 + x1**2", r"I\(x1 \*\* 2\)"),
        ("x1 + np.abs(x2) ** 3", r"I\(np.abs\(x2\) \*\* 3\)"),
        ("(x1:x2)**2", r"I\(\(x1 \* x2\) \*\* 2\)"),
    ],
)
def test_terms_that_mean_something_else(right, hint):
    with pytest.warns(sms.SpecificationWarning, match=hint):
        model = toy(right, DATA=DATA, mine=lambda x: np.roll(x, 1))
    assert "SpecificationWarning" in str(model.fit().summary())


@pytest.mark.parametrize(
    "right",
    [
        *("L(x1) + D(x2) + np.abs(L(x1, 2))", "I(x1 - x1.mean()) + x2.rank()"),
        *("x1.groupby(unit).transform('mean')", "bs(x1, df=4) + center(x2)"),
        *("(x1 + x2)**2 + I(k**2)", "I(flag ^ (x2 > 0))", "C(pd.factorize(k % 3)[0])"),
        *(
            "I(x1 * array)",
            "I(x1 * series)",
            "I(x1 * table['x'])",
            "I(x1 * DATA.x2.values)",
        ),
        "pd.qcut(x1, 3)",
    ],
)
def test_terms_that_are_what_they_seem(right):
    data = DATA.sample(frac=1, random_state=0)
    array = data.x2.to_numpy()
    names = {"array": array, "series": DATA.x2, "table": {"x": array}, "DATA": data}
    assert toy(right, data, pd=pd, **names).nobs > 2000


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("L.x1", r"write L\(x1\)"),
        ("L2.x1 + D.x2 + i.k", r"'L2', 'D', 'i'.*L\(x1, 2\).*D\(x2\).*C\(k\)"),
        ("W.x1", r"write W\(x1\)"),
        ("L(1/2).x1", r"L\(x1, 1\) \+ ... \+ L\(x1, 2\)"),
        ("lag(x1, 1)", r"write L\(x1\)"),
        ("lag(x1, 0:2)", r"L\(x1, 0\) \+"),
        ("diff(x1) + factor(k)", r"D\(x1\).*C\(k\)"),
        ("lag(log(k), 2)", r"write L\(\).*np.log"),
        ("log(k) + sqrt(k) + ln(k)", "np.log.*np.sqrt"),
        ("x1 + TimeEffects", "time_effects=True"),
        ("x1 + EntityEffects", "unit effects"),
        ("I(x1^2)", r"\*\*"),
        ("center(flag)", r"center\(flag\)"),
        ("C(bs(x1, df=4))", r"C\(bs\(x1, df=4\)\).*one column"),
        ("L(x1, 10**30)", "missing in every row"),
        ("C(x1)", r"'C\(x1\)' has 2,550 levels"),
        ("I(x1 * 1e-170)", "too small to square"),
        (f"({' + '.join(f'x{i}' for i in range(40))})**6", "4,598,47. terms"),
    ],
)
def test_errors_show_our_spelling(right, message):
    with pytest.raises(ValueError, match=message):
        toy(right, W=np.eye(2))


def test_odd_formulas():
    with pytest.raises(ValueError, match="cannot read the formula"):
        Toy.from_formula("| ~ x1", DATA)
    assert len(toy("C(np.sqrt(flag))").param_names) == 3
    wide = pd.DataFrame(np.eye(3, 701)).add_prefix("x")
    model = Toy.from_formula("x0 ~ " + " + ".join(wide.columns[1:]), wide)
    assert model.param_names[2:] == list(wide.columns[1:])


@pytest.mark.parametrize(
    ("codes", "periods"),
    [
        (QUARTERS.year * 10 + QUARTERS.quarter, QUARTERS),
        ((QUARTERS.year * 10 + QUARTERS.quarter).astype(str), QUARTERS),
        (QUARTERS.year + QUARTERS.quarter / 10, QUARTERS),
        ((QUARTERS.year + QUARTERS.quarter / 10).astype("float32"), QUARTERS),
        (MONTHS.year * 100 + MONTHS.month, MONTHS),
        (MONTHS.year + MONTHS.month / 100, MONTHS),
    ],
)
def test_coded_quarters_and_months(codes, periods):
    coded, plain = (
        GMM("y ~ x1 + x2", DATA.assign(period=p), **KEYS).fit()
        for p in (codes, periods)
    )
    assert coded.nobs == 2040
    assert_allclose(coded.params["L1.y"], 0.371, atol=5e-4)
    pd.testing.assert_frame_equal(coded.forecast(2), plain.forecast(2))
    recent = DATA.assign(period=codes)[STEP >= 7]
    assert_allclose(
        coded.predict(recent), plain.predict(recent.assign(period=periods[STEP >= 7]))
    )


def test_a_formula_sees_the_codes_in_a_forecast_too():
    codes = QUARTERS.year * 10 + QUARTERS.quarter
    data = DATA.assign(period=codes)
    coded = GMM("y ~ I(x1 * (period % 10 == 3)) + x2", data, **KEYS)
    counted = GMM("y ~ I(x1 * (period % 4 == 3)) + x2", DATA, **KEYS)
    with quiet():
        assert_allclose(coded.fit().forecast(3), counted.fit().forecast(3))


@pytest.mark.parametrize("layout", ["{0}-{1:02}", "{0}/{1:02}", "{0}-20{1:02}"])
@pytest.mark.parametrize("first", [2001, 2008])
@pytest.mark.filterwarnings("ignore:lasting failed")
def test_fiscal_years(layout, first):
    years = [layout.format(first + i, first + i - 1999) for i in STEP]
    res = sms.CTStateSpace.from_formula(
        "y ~ 1", DATA.assign(period=years), **KEYS
    ).fit()
    assert_allclose(res.params.iloc[0], -0.184, atol=5e-4)


@pytest.mark.parametrize(
    "times",
    [
        200101 + STEP,
        2001 + STEP / 4,
        2001 + STEP / 10,
        20011 + STEP,
        [f"2001-{i + 1:02}" for i in STEP],
    ],
)
def test_evenly_spaced_numbers_stay_as_they_are(times):
    assert toy("L(x1)", DATA.assign(period=times)).nobs == 9 * 255


def test_periods_that_no_unit_has():
    data = DATA.assign(period=STEP + 4 * (STEP > 7) + 4 * (STEP > 8))
    for build in (lambda: GMM("y ~ x1", data, **KEYS), lambda: toy("D(x1)", data)):
        with pytest.warns(sms.MissingDataWarning, match="before 12, 17.*steps by 1,"):
            build()
    assert toy("x1", data).nobs == len(data)
    assert toy("L(x1)", DATA.assign(period=5 * STEP)).nobs == 9 * 255


def test_counts_of_days_name_the_spacing_and_the_gaps():
    days = (pd.to_datetime((2001 + STEP).astype(str)) - pd.Timestamp("1960")).dt.days
    with pytest.raises(
        ValueError, match="steps by 1, and the periods are 365, 366 apart"
    ):
        GMM("y ~ x1", DATA.assign(period=days), **KEYS)


@pytest.mark.parametrize("typo", [20190, 20190101, 201])
@pytest.mark.parametrize("transform", ["difference", "fod"])
def test_a_mistyped_year_is_named_and_costs_only_its_row(typo, transform):
    data = DATA.assign(period=2010 + STEP)
    row = data.index[(data.unit == 7) & (data.period == 2019)]
    expected = GMM("y ~ x1", data.drop(index=row), **KEYS, transform=transform).fit()
    data.loc[row, "period"] = typo
    with pytest.warns(sms.SpecificationWarning, match=f"period {typo}, in unit 7"):
        res = GMM("y ~ x1", data, **KEYS, transform=transform).fit()
    assert_allclose(res.params, expected.params)
    if typo == 201:
        future = DATA[STEP == 0].assign(period=2020).query("unit != 7")
        with quiet():
            assert_allclose(res.forecast(1, future), expected.forecast(1, future))


def test_errors_carry_every_unit():
    with pytest.raises(ValueError, match="duplicate rows") as caught:
        toy("x1", pd.concat([DATA, DATA.query("period == 3 and unit < 30")]))
    assert caught.value.units == list(range(30))
    holes = DATA.assign(x1=DATA.x1.mask((DATA.unit % 5 == 0) & (STEP == 3)))
    for call in (
        lambda: Toy.from_formula("y ~ x1", holes, **KEYS, missing="raise"),
        lambda: sms.diagnostics.unit_root_table(holes, "x1", **KEYS),
        lambda: sms.PooledMeanGroup.from_formula("y ~ x1", holes, **KEYS),
    ):
        with pytest.raises(ValueError, match="unit 0") as caught:
            call()
        assert caught.value.units == list(range(0, 255, 5))


HOLED = DATA.assign(
    gappy=DATA.x1.mask(DATA.index.isin([3, 9])),
    name=pd.Series(["a", "b", "c"] * 850, dtype=object).mask(DATA.index == 4),
)


@pytest.mark.parametrize(
    ("right", "count"),
    [
        ("I(gappy > 0)", 2),
        ("C(0 < gappy)", 2),
        ("np.where(gappy.values > 0, x2, 0)", 2),
        ("I(name != 'a')", 1),
        ("I(L(x1) > 0)", 255),
        ("L(gappy > 0)", 1),  # Row 9 is its unit's last.
    ],
)
def test_a_comparison_that_hides_a_missing_value(right, count):
    with pytest.warns(sms.MissingDataWarning, match=f"missing value in {count} row"):
        toy(right, HOLED)


@pytest.mark.parametrize(
    ("right", "lost"),
    [
        ("I(x1 > 0)", 0),
        ("L(x1 > 0)", 255),
        ("gappy + I(gappy > 0)", 2),
        ("I(1.0 * (gappy > 0) + 0 * gappy)", 2),
        ("I((gappy > 0) | gappy.isna())", 0),
    ],
)
def test_comparisons_that_hide_nothing(right, lost):
    assert toy(right, HOLED).nobs == len(DATA) - lost
