"""Keys in the wrong order, and what a prediction reads."""

import copy
import importlib
import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels import PanelOLS
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sm_spatial as sms
from tests.support import ROOT, quiet

KEYS = {"entity": "state", "time": "year"}
GMM, CAR = sms.DynamicSpatialGMM.from_formula, sms.CARRandomEffects.from_formula
BORDERS = sms.datasets.load_us_states_weights()
US = sms.datasets.load_us_states().query("year > 1976").reset_index(drop=True)
US = US.assign(
    e=np.log(US.emp), q=np.log(US.gsp), fips=pd.factorize(US.state)[0] + 1001
)
PAST, LAST = US[US.year < 1986], US[US.year == 1986]


def saved(res, **options):
    res.save(file := io.BytesIO(), **options)
    file.seek(0)
    return file


def section(formula, data=LAST, **names):
    return CAR(formula, data, BORDERS, entity="state", eval_env=names).fit()


@pytest.mark.parametrize(
    "call", [lambda d: GMM("e ~ q", d), lambda d: sms.diagnostics.pesaran_cd(d.e)]
)
def test_an_index_of_time_then_unit_warns(call):
    tall = US.set_index(["year", "fips"])
    dates = pd.to_datetime(US.year.astype(str))
    for data in (tall, US.set_index([dates, "fips"]).rename_axis([None, None])):
        with pytest.warns(sms.SpecificationWarning, match="entity= and time="):
            call(data)
    call(tall.swaplevel())


def test_naming_the_levels_cures_a_swapped_index():
    tall = US.set_index(["year", "fips"])
    with quiet():
        fits = GMM("e ~ q", tall, entity="fips", time="year"), GMM("e ~ q", US, **KEYS)
        assert_allclose(*(model.fit().params for model in fits))


def test_a_reordered_series_as_a_key_warns():
    by_year = US.sort_values(["year", "state"])
    keys = {"entity": by_year.state, "time": by_year.year}
    with pytest.warns(sms.SpecificationWarning, match="index"):
        GMM("e ~ q", US, **keys)
    with pytest.warns(sms.SpecificationWarning, match="index"):
        sms.diagnostics.moran(US.e, BORDERS, **keys)
    # Beside arrays, or under other labels, the position is what is meant.
    sms.diagnostics.moran(by_year.e.to_numpy(), BORDERS, **keys)
    GMM("e ~ q", US, entity=US.state.set_axis(US.index + 7), time=US.year)


def test_a_prediction_keeps_the_rows_that_it_was_given():
    res, new = section("unemp ~ q"), LAST.head(1).copy()
    expected = res.prediction_frame(new, alpha=0.1)
    held = res.get_prediction(new)
    new["q"] += 5
    held = pickle.loads(pickle.dumps(held))
    assert_frame_equal(held.conf_int(0.1), expected[["lower", "upper"]])
    assert_allclose(held.summary_frame(0.1)["mean"], expected["estimate"])


@pytest.mark.parametrize("term", ["f(q)", "W(f(q))", "f(W(q))", "C(f(q) > 12)"])
def test_a_function_that_has_changed_is_refused(term):
    state = {"factor": 1}
    res = section(f"unemp ~ {term}", f=lambda x: x * state["factor"])
    assert_allclose(res.predict(LAST), res.fittedvalues)
    state["factor"] = 1.1
    with pytest.raises(ValueError, match=r"f\(.*no longer gives"):
        res.predict(LAST)


def test_a_module_that_has_changed_is_refused(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "my_prep.py").write_text("def scaled(x): return x / 10\n")
    prep = importlib.import_module("my_prep")
    file = saved(section("unemp ~ prep.scaled(q)", prep=prep))
    (tmp_path / "my_prep.py").write_text("def scaled(x): return x / 1000\n")
    importlib.reload(prep)
    with pytest.raises(ValueError, match="prep.scaled"):
        sms.load(file).predict(LAST)


def test_rows_from_outside_the_data_warn_unless_matched_by_label():
    for term in ("z", "last.q"):
        res = section(f"unemp ~ {term}", z=LAST.q.to_numpy(), last=LAST)
        for results in (res, sms.load(saved(res))):
            with pytest.warns(sms.SpecificationWarning, match="outside the data"):
                results.predict(LAST[::-1])
    res = section("unemp ~ z + I(e - last.e.mean())", z=LAST.q, last=LAST)
    assert_allclose(res.predict(LAST[::-1])[::-1], res.fittedvalues)


def test_no_file_holds_a_long_double_or_a_pandas_list():
    data = LAST.assign(zone=np.where(LAST.unemp > 7, "a", "b"))
    for order in (data.zone.unique(), pd.Index(["b", "a"]), pd.Categorical(["b", "a"])):
        formula = "unemp ~ center(q) + standardize(e) + C(zone, levels=order)"
        res = section(formula, data, order=order)
        file = saved(res)
        assert not [w for w in (b"f16", b"pandas", b"pyarrow") if w in file.getvalue()]
        assert_allclose(sms.load(file).predict(data), res.fittedvalues)


def test_a_file_from_another_processor_predicts_as_it_did_there():
    res = sms.load(ROOT / "tests" / "saved" / "v2" / "other-processor.bin")
    predicted = res.predict(sms.datasets.load_sids())
    assert_allclose(predicted[:3], [8.60, 1.44, -0.66], atol=0.005)
    assert b"f16" not in saved(res).getvalue()


def test_a_namespace_outlives_a_copy():
    res = section("unemp ~ I(q - last.q.mean())", last=LAST)
    back = sms.load(saved(res, remove_data=True), namespace={"last": LAST})
    expected = res.predict(LAST, "marginal")
    assert_allclose(copy.deepcopy(back).predict(LAST, "marginal"), expected)


FITS = {
    "gmm": lambda d: GMM("e ~ L(q) + W(q)", d, BORDERS.normalize(), **KEYS).fit(),
    "filled": lambda d: GMM(
        "e ~ q", d, BORDERS.normalize(), holes="fill", **KEYS
    ).fit(),
    "car": lambda d: CAR("e ~ L(q) + W(q)", d, BORDERS, lags=1, **KEYS).fit(),
    "dummies": lambda d: CAR("e ~ L(q) + C(year)", d, BORDERS, **KEYS).fit(),
    "test": lambda d: sms.BootstrapPanelCointegration.from_formula(
        "e ~ L(q)", d, max_lag=0, **KEYS
    ).fit(9, rng=0),
    "pooled": lambda d: sms.PooledMeanGroup.from_formula("e ~ q", d, **KEYS).fit(),
}


@pytest.mark.parametrize("model", FITS)
def test_some_rows_predict_as_they_do_among_all(model):
    with quiet():
        res = FITS[model](PAST)
    for rows in (
        PAST.query("year == 1985"),
        PAST.query("year > 1983 and state == 'OH'"),
    ):
        assert_allclose(res.predict(rows), res.fittedvalues[rows.index])
    if model != "dummies":
        assert_allclose(res.predict(LAST), res.predict(US)[LAST.index], equal_nan=False)


def test_a_lagged_response_comes_from_the_fit_when_new_rows_have_none():
    with quiet():
        res = CAR("e ~ L(np.log1p(e))", PAST, BORDERS, **KEYS).fit()
    before = PAST.query("year == 1985").e.to_numpy()
    expected = res.params.iloc[0] + res.params.iloc[1] * np.log1p(before)
    assert_allclose(res.predict(LAST[["state", "year"]], "marginal"), expected)


def test_continuous_time_takes_an_inputs_lag_from_the_fit():
    with quiet():
        res = sms.CTStateSpace.from_formula("unemp ~ L(q)", PAST, **KEYS).fit()
    with_earlier = res.forecast([1986], US.query("year > 1984"))
    assert_frame_equal(res.forecast([1986], LAST), with_earlier)


@pytest.mark.parametrize("model", ["gmm", "car"])
def test_neighbours_that_no_data_hold_are_named(model):
    with quiet():
        res = FITS[model](PAST)
    with pytest.warns(sms.MissingDataWarning, match="lack their neighbours 'NH'"):
        assert res.predict(LAST.query("state == 'ME'")).isna().all()


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (sms.DynamicSpatialGMM, {"time_effects": True}, "1986.*forecast"),
        (sms.PooledMeanGroup, {"time_effects": True}, "time_effects.*1986"),
        (sms.PooledMeanGroup, {"cce_lags": 0}, "cce_lags.*1986"),
    ],
)
def test_a_period_without_an_effect_warns(model, options, words):
    with quiet():
        res = model.from_formula("e ~ q", PAST, **options, **KEYS).fit()
    res.predict(PAST)
    with pytest.warns(sms.MissingDataWarning, match=words):
        assert res.predict(LAST).isna().all()


def test_moran_takes_a_fit_with_an_unobserved_region():
    absent, blank = (
        LAST[LAST.state != "OH"],
        LAST.assign(q=LAST.q.mask(LAST.state == "OH")),
    )
    with quiet():
        fits = [section("unemp ~ q", data) for data in (absent, blank)]
    assert_frame_equal(*(sms.diagnostics.moran(res, BORDERS) for res in fits))


def test_moran_takes_the_residuals_of_other_packages():
    data = US.set_index(["state", "year"])
    ols, within = smf.ols("e ~ q", data).fit(), PanelOLS(data.e, data.q).fit()
    for fit, resid in ((ols, ols.resid), (within, within.resids)):
        assert_frame_equal(*(sms.diagnostics.moran(v, BORDERS) for v in (fit, resid)))


def test_what_a_fit_hands_out_can_be_changed():
    res = section("unemp ~ q")
    before = res.summary_frame()
    res.model.param_names.sort(reverse=True)
    res.model.exog_names.clear()
    for values in (res.params, res.bse):
        values.iloc[:] = 0
    assert_frame_equal(res.summary_frame(), before)
    assert res.model.exog_names == ["Intercept", "q"]
