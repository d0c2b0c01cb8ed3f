"""Formulas, and the traps of statsmodels and patsy that the base closes."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import sm_spatial as sms
from tests.base.toy import Toy, states

KEYS = {"entity": "state", "time": "year"}
WEIGHTS = sms.datasets.load_us_states_weights().normalize("row")


def data():
    frame = states()
    return frame.assign(
        g=np.array(list("abc"))[frame.index % 3],
        h=frame.index % 4,
        flag=frame.unemp > 6,
        **{"a b": frame.k**2},
    ).sample(frac=1, random_state=0)


def design(formula, frame, weights=None):
    return Toy.from_formula(formula, frame, weights, **KEYS).data.orig_exog


@pytest.mark.parametrize(
    "right",
    [
        "q * g + C(h)",
        "0 + g:C(h) + flag",
        "C(g, Treatment('b')) + C(h, Sum):q + C(h, levels=[3, 2, 1, 0])",
        "bs(q, df=4) + cr(k, df=3) + standardize(unemp) + center(q):g",
        "Q('a b') + I(q ** 2) + np.log(pc) + C(h, Poly)",
        "np.column_stack([q, k]):g + te(cr(q, df=3), cc(k, df=3))",
    ],
)
def test_columns_equal_patsy_before_and_after_saving(right):
    frame = data()
    expected = patsy.dmatrix(right, frame, return_type="dataframe")
    res = Toy.from_formula(f"y ~ {right}", frame, **KEYS).fit()
    assert_frame_equal(res.model.data.orig_exog, expected, atol=1e-10)
    new = frame[frame.g == "b"].head(7)
    predicted = pickle.loads(pickle.dumps(res)).predict(new)
    assert_allclose(predicted, expected.loc[new.index] @ res.params.iloc[1:], rtol=1e-8)


def test_operators_and_their_names():
    frame, two = data(), 2
    grid = frame.pivot(index="year", columns="state", values="q")
    around = grid @ WEIGHTS.to_frame().T
    expected = {
        "L1.q": grid.shift(),
        "L2.q": grid.shift(two),
        "D.q": grid.diff(),
        "W.q": around,
        "W.L1.q": around.shift(),
        "L3.D.q": grid.diff().shift(3),
        "np.exp(L1.q)": np.exp(grid.shift()),
        "L1.(q + 1)": grid.shift() + 1,
    }
    formula = "y ~ 0 + L(q) + L(q, k=two) + D(q) + W(q) + L(W(q))"
    formula += " + L(D(L(q, 2))) + np.exp(L(q)) + L(q + 1)"
    columns = Toy.from_formula(formula, frame, WEIGHTS, **KEYS).data.orig_exog
    assert list(columns) == list(expected)
    keys = pd.MultiIndex.from_frame(frame.loc[columns.index, ["state", "year"]])
    for name, values in expected.items():
        assert_allclose(columns[name], values.unstack()[keys])
    assert list(design("y ~ L(C(g))", frame)) == [
        "Intercept",
        "L1.C(g)[T.b]",
        "L1.C(g)[T.c]",
    ]


def test_nothing_hides_an_operator():
    frame = data()
    W = D = 3.0
    hidden = Toy.from_formula(
        "y ~ L + L(L) + W(L) + I(W * D * C) + C(g)",
        frame.assign(L=frame.q, C=frame.k),
        WEIGHTS,
        **KEYS,
    )
    plain = design(f"y ~ q + L(q) + W(q) + I({W * D} * k) + C(g)", frame, WEIGHTS)
    assert_allclose(hidden.exog, plain)


def test_lagged_residuals_keep_their_own_labels():
    frame = states()
    ols = smf.ols("y ~ lag", frame.assign(lag=frame.groupby("state").q.shift())).fit()
    res = Toy.from_formula("y ~ L(q)", frame, **KEYS).fit()
    assert_series_equal(res.resid, ols.resid)
    assert_series_equal(res.predict(frame), ols.fittedvalues.reindex(frame.index))


def test_a_missing_value_spoils_no_transform():
    frame = states()
    lag = frame.groupby("state").q.shift()
    assert_allclose(
        design("y ~ 0 + center(L(q))", frame).squeeze(), (lag - lag.mean()).dropna()
    )
    frame.loc[5, "q"] = np.nan
    assert_allclose(
        design("y ~ 0 + standardize(q)", frame).squeeze(),
        ((frame.q - frame.q.mean()) / frame.q.std(ddof=0)).dropna(),
    )


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_missing_values_are_no_level(backend):
    frame = data()
    holes = frame.convert_dtypes(dtype_backend=backend)
    for row, column in enumerate(["g", "h", "flag", "q"]):
        holes.loc[row, column] = pd.NA
    formula = "y ~ g + C(h) + flag + q"
    assert_frame_equal(design(formula, holes), design(formula, frame.drop(range(4))))
    assert "4 row(s)" in str(Toy.from_formula(formula, holes, **KEYS).fit().summary())


def test_levels_come_from_the_rows_in_use():
    frame = (
        states()
        .query("year < 1974")
        .assign(g=lambda f: pd.Categorical(f.state < "M", [2, False, True]))
    )
    assert list(design("y ~ C(year) + g + L(q)", frame))[1:4] == [
        "C(year)[T.1972]",
        "C(year)[T.1973]",
        "g[T.True]",
    ]


def test_a_missing_neighbour_makes_the_spatial_lag_missing():
    frame = states().query("year == 1980 or year == 1981 and state != 'NH'")
    lost = frame.drop(design("y ~ W(q)", frame, WEIGHTS).index)
    assert sorted(lost.state) == ["MA", "ME", "VT"]


def test_gaps_left_by_lags_are_not_missing_values():
    Toy.from_formula("y ~ L(q) + center(D(k))", states(), missing="raise", **KEYS)
    with pytest.raises(ValueError, match="'x1' is missing for unit 1"):
        Toy(np.arange(3.0), [1, np.nan, 2], missing="none")


def test_callers_arrays_follow_the_callers_rows():
    frame = data()
    outside, reordered = frame.q.to_numpy(), frame.k.sort_index()
    res = Toy.from_formula("y ~ L(outside) + reordered", frame, **KEYS).fit()
    assert_allclose(res.model.exog, design("y ~ L(q) + k", frame))
    res.remove_data()
    assert outside[0].tobytes() not in pickle.dumps(res)
    assert reordered.iloc[0].tobytes() not in pickle.dumps(res)


def test_eval_env_counts_frames_as_statsmodels_does():
    def helper(eval_env):
        size = 2  # noqa: F841
        return (
            Toy.from_formula("y ~ 0 + I(size * q)", frame, eval_env=eval_env).exog[0, 0]
            / frame.q[0]
        )

    frame, size = states(), 3
    found = [helper(None), helper(1), helper(2), helper({"size": 4})]
    assert found == pytest.approx([2, 2, size, 4])
    assert helper(patsy.EvalEnvironment([{"size": 8}])) == pytest.approx(8)
    with pytest.raises(ValueError, match="'size'"):
        helper(-1)


def test_narrow_integers_do_not_overflow():
    frame = states().assign(age=np.int8(100))
    assert (design("y ~ 0 + I(age ** 2)", frame) == 10000).all().all()


def test_terms_are_tested_by_name_not_position():
    formula = "y ~ g + q + C(h)"
    ours = Toy.from_formula(formula, data(), **KEYS).fit()
    peer = smf.ols(formula, data()).fit(use_t=False).wald_test_terms(scalar=True).table
    assert_allclose(ours.wald_test_terms().table, peer.astype(float), rtol=1e-7)
    assert np.isnan(ours.t_test("scale = 0").sd)


def test_wrapper_follows_an_overridden_interval(monkeypatch):
    res = Toy.from_formula("y ~ q", states()).fit()
    monkeypatch.setattr(
        type(res._results), "conf_int", lambda self, alpha: np.full((3, 2), alpha)
    )
    assert (res.conf_int(0.25) == 0.25).all().all()


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("~ q", ValueError, "needs a response"),
        ("y ~ q +", ValueError, "cannot read"),
        ("y ~ a b", ValueError, r"Q\('a b'\)"),
        ("y ~ nothing", ValueError, "'nothing'"),
        ("y ~ L1.q", ValueError, "'L1'"),
        ("y ~ L(q, -1)", ValueError, "at least 0"),
        ("y ~ D(q, 2)", ValueError, "write L"),
        ("y ~ W(L(q)) + L(W(q))", ValueError, "'W.L1.q' enters the model twice"),
        ("y ~ W(g)", TypeError, "not categories"),
        ("g ~ q", TypeError, "response 'g'"),
        ("y ~ I(q / (h > 0))", ValueError, "infinite for unit 'AL' in period 1970"),
        ("y ~ L(q, 30)", ValueError, "missing in every row"),
        ("y ~ np.ones(3)", ValueError, "each of the 816 rows"),
        ("y ~ scale", ValueError, "two parameters would be named 'scale'"),
        ("y ~ text", TypeError, "'text' holds numbers as text, such as .*,"),
        ("y ~ np.log(text)", TypeError, "'text' holds numbers as text"),
        ("y ~ flagged", TypeError, "numbers as text"),
    ],
)
def test_bad_formulas(formula, error, message):
    frame = data().assign(
        scale=lambda f: f.q, text=lambda f: f.q.astype(str).str.replace(".", ",")
    )
    frame["flagged"] = frame.unemp.astype(str).where(frame.h > 0, ": c") + np.where(
        frame.h == 1, " p", ""
    )
    with pytest.raises(error, match=message):
        Toy.from_formula(formula, frame, WEIGHTS, **KEYS)


def test_new_levels_are_named():
    res = Toy.from_formula("y ~ g", data()).fit()
    with pytest.raises(ValueError, match="level 'z'"):
        res.predict(pd.DataFrame({"g": ["a", "z"]}))


def test_arrays_keep_their_order_and_predict_arrays():
    frame = states()
    exog = np.column_stack([frame.q, np.ones(816), frame.k])
    res = Toy(frame.y.to_numpy(), exog).fit()
    assert list(res.params.index) == ["scale", "x1", "const", "x2"]
    assert_allclose(
        res.predict(exog[:3]), exog[:3] @ np.linalg.lstsq(exog, frame.y, rcond=None)[0]
    )
    with pytest.raises(ValueError, match="different indexes"):
        Toy(frame.y, frame[["q"]][::-1])


@pytest.mark.parametrize(
    "term",
    [
        "I(q / q.max())",
        "I(year - year.min())",
        "I(L(q) - L(q).mean())",
        "C(q > q.median())",
        "I(q - q.groupby(state).transform('mean'))",
        "L(I(q / np.std(q)))",
    ],
)
def test_new_rows_cannot_replay_a_whole_column_statistic(term):
    res = Toy.from_formula(f"y ~ {term}", data(), **KEYS).fit()
    with pytest.warns(sms.SpecificationWarning, match="depends on the other rows"):
        res.predict(data().tail(5))


def test_terms_that_work_row_by_row_replay_without_a_warning():
    formula = "y ~ I(L(q) ** 2) + standardize(k) + bs(unemp, df=4) + C(h) + C(q > 11)"
    res = Toy.from_formula(formula, data(), **KEYS).fit()
    predicted = res.predict(data().query("state == 'OH'")).dropna()
    assert len(predicted) == 16
    assert_allclose(predicted, res.fittedvalues[predicted.index])


@pytest.mark.parametrize(
    "code", ["patsy.builtins.C(year > 1975)", "boxed(year % 3)", "L(boxed(year % 3))"]
)
def test_patsys_own_c_is_coded_as_ours(code):
    names = {"patsy": patsy, "boxed": lambda x: patsy.builtins.C(x, patsy.Sum)}
    ours = code.replace("patsy.builtins.", "").replace(
        "boxed(year % 3)", "C(year % 3, Sum)"
    )
    fits = [
        Toy.from_formula(
            f"y ~ q + {c}", states(), entity="state", time="year", eval_env=names
        ).fit()
        for c in (code, ours)
    ]
    assert_allclose(fits[0].params, fits[1].params)
