"""Absorbed effects, empty cells, pairs and scores: what needs no weights."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import linalg

import sm_spatial as sms
from sm_spatial.bma.core import eigenvectors
from tests.bma.cases import UNEQUAL, build, columbus, columbus_weights
from tests.support import reference_frame, reference_values

CASES = reference_values("bma", "parametric")["cases"]
pytestmark = UNEQUAL


@pytest.mark.filterwarnings("ignore:independent_errors failed")
def test_absorb_matches_bms():
    case, data = CASES["produc_absorb"], reference_frame("gmm", "produc.csv")
    res = build(case["formula"], data, absorb=case["absorb"], g="uip").fit()
    for key in ("pip", "params", "bse"):
        assert_allclose(getattr(res, key), list(case[key].values()), 1e-6)
    assert_allclose(res.df_resid + res.df_model + 1, case["n"])
    assert res.nobs == len(data)
    indexed = data.set_index(case["absorb"])
    x = indexed[res.params.index]
    for other in (
        build(case["formula"], data, entity="id", absorb=case["absorb"], g="uip"),
        build(case["formula"], indexed, absorb=case["absorb"], g="uip"),
        sms.SpatialFilterBMA(
            indexed.gsp.to_numpy(), x.to_numpy(), absorb=data[case["absorb"]], g="uip"
        ),
    ):
        assert_allclose(other.fit().params, res.params)
    small = pickle.loads(pickle.dumps(res))
    small.remove_data()
    assert str(small.summary()) == str(res.summary())
    assert small.model._spec.within is None


def panel(rng):
    """Two groups of units that share no year, with holes."""
    data = pd.DataFrame({"unit": np.arange(240) // 8, "year": np.arange(240) % 8})
    data["year"] += 8 * (data.unit >= 20)
    data["kind"] = rng.choice(list("abc"), 240)
    data[["x1", "x2"]] = rng.normal(size=(240, 2))
    data["y"] = 100 * rng.normal(size=30)[data.unit] + data.x1 + rng.normal(size=240)
    return data.sample(frac=0.8, random_state=0)


def test_absorb_equals_a_fit_on_orthonormal_contrasts():
    data, groups = panel(np.random.default_rng(0)), ["unit", "year", "kind"]
    data.loc[data.index[0], "kind"] = None
    res, data = build("y ~ x1 + x2", data, absorb=groups).fit(), data.dropna()
    dummies = pd.get_dummies(data[groups].astype(str), dtype=float).to_numpy()
    within = linalg.null_space(dummies.T)
    table = (
        linalg.null_space(np.ones((1, within.shape[1] + 1)))
        @ within.T
        @ data[["y", "x1", "x2"]].to_numpy()
    )
    plain = sms.SpatialFilterBMA(table[:, 0], table[:, 1:]).fit()
    assert_allclose(res.summary_frame(), plain.summary_frame()[1:], atol=1e-9)
    gap = data.y - data[["x1", "x2"]] @ res.params
    assert_allclose(res.resid, within @ within.T @ gap, atol=1e-9)
    assert_allclose(res.fittedvalues + res.resid, data.y)
    assert "1 row(s) of the data have missing" in str(res.summary())


def test_fixed_effects_point_to_absorb():
    data = panel(np.random.default_rng(0))
    with pytest.warns(sms.SpecificationWarning, match="pass absorb="):
        build("y ~ x1 + x2 + C(unit)", data, always="C(unit)", g="uip")
    assert build("y ~ x1 + C(kind)", data, always="C(kind)").fit().pip[
        "C(kind)"
    ] == pytest.approx(1)
    with pytest.raises(ValueError, match="duplicate rows.*absorb="):
        build("y ~ x1", data, entity="unit")
    with pytest.raises(
        ValueError, match="'I.unit . 2.' cannot be told from the effects"
    ):
        build("y ~ x1 + I(unit * 2)", data, absorb="unit")
    with pytest.raises(ValueError, match="absorb='firm' is not a column"):
        build("y ~ x1", data, absorb="firm")
    with pytest.raises(ValueError, match="leaves 0 of"):
        build("y ~ x1", data, absorb="x2")
    with pytest.raises(ValueError, match="needs weights=None"):
        build("y ~ x1", data, np.eye(len(data)), absorb="unit")
    with pytest.raises(ValueError, match="absorbed, not estimated"):
        build("y ~ x1", data, absorb="unit").fit().predict(data)


@pytest.mark.parametrize("cell", [(0, 0), (0, 2), (1, 0), (2, 1)])
def test_an_empty_cell_costs_one_column(cell):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(3, size=(200, 2)), columns=["a", "b"])
    data = data[(data.a != cell[0]) | (data.b != cell[1])].copy()
    data["x"] = rng.normal(size=len(data))
    data["y"] = (
        data.x + rng.normal(size=(3, 3))[data.a, data.b] + rng.normal(size=len(data))
    )
    terms = ["x", "C(a)", "C(b)", "C(a):C(b)"]
    res = build("y ~ x + C(a) * C(b)", data, always=terms, g=1e12).fit()
    assert len(res.params) == 9
    assert "empty cell" in " ".join(str(res.summary()).split())
    data["cell"] = 3 * data.a + data.b
    expected = smf.ols("y ~ x + C(cell)", data).fit().fittedvalues
    assert_allclose(pickle.loads(pickle.dumps(res)).predict(data), expected, atol=1e-8)


def test_pairs_and_log_score_match_bms():
    case = CASES["fls7"]
    model = build(case["formula"], reference_frame("bma", case["data"]), g="uip")
    res, pairs = model.fit(), pd.Series(case["pair_probs_with_Popg"])
    assert_allclose(res.pair_probs.Popg[pairs.index], pairs, atol=1e-6)
    assert_allclose(
        model.fit("mc3", 50_000, rng=0).pair_probs, res.pair_probs, atol=0.02
    )
    new = reference_frame("bma", case["new"])
    assert_allclose(res.log_score(new).mean(), case["mean_log_score"], atol=1e-6)
    far = res.log_score(new.head(2).assign(y=[1e6, np.nan]))
    assert -1e4 < far[0] < -800
    assert np.isnan(far[1])


def test_a_second_formula_reuses_the_eigenvectors(monkeypatch):
    data, w = columbus(), columbus_weights("columbus_knn4.csv")
    w = w.subset(w.ids[::-1])
    solves, eigh = [], linalg.eigh
    monkeypatch.setattr(
        eigenvectors.linalg, "eigh", lambda *a, **k: solves.append(1) or eigh(*a, **k)
    )
    build("HOVAL ~ INC", data, w, entity="id")
    second = build("CRIME ~ INC", data, w, entity="id").fit()
    assert len(solves) == 1
    fresh = sms.SpatialWeights(w.sparse, w.ids)
    assert_allclose(
        second.params, build("CRIME ~ INC", data, fresh, entity="id").fit().params
    )
    # Another set of rows is another matrix.
    with pytest.warns(sms.MissingDataWarning):
        build(
            "CRIME ~ INC", data.assign(INC=data.INC.mask(data.id == 3)), w, entity="id"
        )
    assert len(solves) == 3


def test_the_filter_refuses_the_response_on_the_right():
    w = columbus_weights("columbus_knn4.csv")
    with pytest.raises(ValueError, match="response on the right"):
        sms.EigenvectorFilter.from_formula(
            "CRIME ~ W(CRIME)", columbus(), w, entity="id"
        )


def test_too_many_chains_are_refused():
    with pytest.raises(sms.TooLargeError, match="chains must be at most"):
        build("CRIME ~ INC", columbus()).fit("mc3", chains=10**7)


@pytest.mark.parametrize("cell", [(0, 0), (0, 1), (1, 0), (1, 1)])
def test_an_empty_cell_of_four_costs_the_interaction(cell):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(2, size=(60, 2)), columns=["a", "b"])
    data = data.assign(y=rng.normal(size=60))[(data != list(cell)).any(axis=1)]
    res = build("y ~ C(a) * C(b)", data, always=["C(a)", "C(b)"], g=1e12).fit()
    expected = smf.ols("y ~ C(a) + C(b)", data).fit()
    assert_allclose(res.params, expected.params)
    assert_allclose(res.predict(data), expected.fittedvalues)


def test_a_prediction_in_an_empty_cell_warns():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(3, size=(90, 2)), columns=["a", "b"])
    data, empty = data.assign(y=rng.normal(size=90)), (data == 1).all(axis=1)
    res = build("y ~ C(a) * C(b)", data[~empty]).fit()
    with pytest.warns(
        sms.SpecificationWarning, match=f"^{empty.sum()} row.* did not see"
    ):
        res.predict(data)


def test_a_series_to_absorb_is_not_matched_by_position():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 3)), columns=[*"yxz"])
    groups = pd.Series(np.arange(30) // 5)[::-1]
    with pytest.raises(ValueError, match="absorb has another index"):
        sms.SpatialFilterBMA.from_formula("y ~ x + z", data, None, absorb=groups)
