"""Predictions under dependence, from rows and weights that do not quite fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sm_spatial as sms

RNG = np.random.default_rng(0)
IDS = [f"u{i}" for i in range(30)]
POINTS = RNG.random((30, 2))
DATA = pd.DataFrame(RNG.normal(size=(30, 3)), IDS, ["a", "b", "y"]).eval(
    "y = y + a + b"
)
DECAY = sms.SpatialWeights.distance_decay(POINTS, 1, ids=IDS)
KNN = sms.SpatialWeights.knn(POINTS, 3, ids=IDS).normalize()


def fit(data, weights, formula="y ~ a + b"):
    return sms.SpatialFilterBMA.from_formula(
        formula, data, weights, dependence="lag"
    ).fit()


def test_wider_weights_on_another_scale_warn():
    old, new, spectral = DATA[3:], DATA[:3], DECAY.normalize("spectral")
    cut = DECAY.subset(old.index)
    raw, scaled = fit(old, cut), fit(old, cut.normalize("spectral"))
    for res, right, wrong in ((raw, DECAY, spectral), (scaled, spectral, DECAY)):
        assert res.predict(new, weights=right).notna().all()
        with pytest.warns(sms.WeightsWarning, match="scaled otherwise"):
            res.predict(new, weights=wrong)
    with pytest.raises(ValueError, match="one row a unit"):
        raw.predict(pd.concat([new, new]), weights=DECAY)
    holed = raw.predict(DATA.assign(a=DATA.a.drop("u9")), weights=DECAY)
    assert holed.index[holed.isna()].tolist() == ["u9"]


def test_a_change_in_an_incomplete_row_still_spills_over():
    res, step = fit(DATA, KNN), np.eye(30)[0]
    found = res.predict(DATA.assign(a=DATA.a + step, b=DATA.b.drop("u0")))
    spread = np.eye(30) - res.filters["rho"].iloc[0] * KNN.sparse.toarray()
    expected = res.fittedvalues + np.linalg.solve(spread, step * res.params["a"])
    assert_allclose(found, expected.mask(step > 0))


def test_a_lag_in_the_formula_needs_every_unit():
    res = fit(DATA, KNN, "y ~ a + W(a)")
    with pytest.raises(ValueError, match=r"every unit's covariates.*'u0'"):
        res.predict(DATA[1:].eval("a = a + 1"))


@pytest.mark.parametrize("n_new", [25, 180])
def test_wider_weights_with_other_links_warn(n_new):
    points = np.random.default_rng(0).random((255, 2))
    data, wider = sms.datasets.simulate_spatial_bma("knn", coords=points, rng=0)
    old, new = data[n_new:], data[:n_new]
    weights = {
        "knn": sms.SpatialWeights.knn(points[n_new:], 4, ids=old.index).normalize(),
        "band": wider["band"].subset(old.index).normalize(),
    }
    res = fit(old, weights, "y ~ x1 + x4")
    right = {name: wider[name] for name in weights}
    assert res.predict(new, weights=right).notna().all()
    ids = np.random.default_rng(0).permutation(255)
    shuffled = sms.SpatialWeights(wider["knn"].sparse, ids)
    for wrong in [shuffled, wider["band"]] if n_new == 25 else [shuffled]:
        with pytest.warns(sms.WeightsWarning, match="'knn' have other links"):
            res.predict(new, weights=right | {"knn": wrong})
