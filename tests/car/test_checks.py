"""The figures of the CAR checks against dense algebra, and the warnings about counts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special

import sm_spatial as sms
from tests.car.cases import build
from tests.car.maps import count_model, lattice, simulate
from tests.car.violations import archipelago, strata
from tests.support import quiet

DATA, GRID = simulate(7, 1), lattice(7)


def intrinsic_root(links):
    """R with R R' the scaled intrinsic covariance of a connected map."""
    sizes, axes = np.linalg.eigh(np.diag(links.sum(axis=1)) - links)
    root = axes[:, 1:] / np.sqrt(sizes[1:])
    return root / np.exp(np.log((root**2).sum(axis=1)).mean() / 2)


def dense_mode(y, size, x, z, binomial=False):
    """The means, their variances and the linear predictor's covariance, for normal z."""
    design = np.hstack([x, z])
    penalty = np.diag(np.r_[np.zeros(x.shape[1]), np.ones(z.shape[1])])
    coefficients = np.zeros(design.shape[1])
    for _ in range(40):
        rate = (special.expit if binomial else np.exp)(design @ coefficients)
        w = size * rate * (1 - rate if binomial else 1)
        inverse = np.linalg.inv(design.T * w @ design + penalty)
        coefficients += inverse @ ((y - size * rate) @ design - penalty @ coefficients)
    return rate, w, design @ inverse @ design.T


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_deans_score(family):
    data = pd.concat([simulate(7, i, family, 20) for i in range(2)] * 2)
    with quiet():
        model = count_model(
            data, GRID, family, structure="latent", car_type="intrinsic"
        )
        res = model.fit("reml")
    z = np.sqrt(res.params["sigma2"]) * intrinsic_root(GRID.sparse.toarray())[data.id]
    x, y = np.column_stack([np.ones(len(data)), data.x]), data.y.to_numpy()
    rate, w, cov = dense_mode(y, 20, x, z, family == "binomial")
    t, k = (1 - 2 * rate, 0.95) if family == "binomial" else (1, 1)
    r = y - 20 * rate
    score = np.sum(r**2 - w - t * r + k * cov.diagonal() * w**2)
    row = res.checks().loc["overdispersion"]
    assert_allclose(row.statistic, score / np.sqrt(2 * k * w @ w), 1e-5)
    assert "ar1" not in row.advice


def test_the_score_of_a_component():
    with quiet():
        res = archipelago(0, 2)
    roots = [intrinsic_root(lattice(side).sparse.toarray()) for side in (10, 2)]
    z = np.sqrt(res.params["sigma2"]) * linalg.block_diag(*roots)
    rate, w, cov = dense_mode(res.model.endog, 20, res.model.exog, z)
    inside = np.arange(104) >= 100
    variance = w @ inside - (w * inside) @ cov @ (w * inside)
    score = (res.model.endog - 20 * rate) @ inside / np.sqrt(variance)
    assert_allclose(res.checks().statistic["component_levels"], score, 1e-5)
    assert archipelago(0, 2, "y ~ x + apart").checks().passed["component_levels"]


def test_only_the_rows_that_apply():
    assert list(count_model(DATA, GRID).fit().checks().index) == ["group_shocks"]
    advice = count_model(DATA, GRID).fit().checks().advice["group_shocks"]
    assert "C(country)" in advice and "time_effects" not in advice
    table = strata(0, 0).checks()
    assert list(table.index) == ["overdispersion", "serial_correlation", "group_shocks"]
    assert 'time_effects="country"' in table.advice["group_shocks"]


def test_advice_for_a_bym2_panel_names_all_that_must_change():
    data, layers = sms.datasets.simulate_car(30, 10, eta=None, rng=0)
    data["y"] = data.groupby("unit").effect.cumsum()
    with quiet():
        res = build(data, layers, structure="latent", car_type="bym2").fit()
    advice = res.checks().advice["serial_correlation"]
    assert "ar1=True, with structure='errors' and car_type='leroux'" in advice


def test_a_column_of_ones_is_binary_too():
    data = simulate(7, 1, "binomial", 1)
    model = count_model(data, GRID, "binomial", car_type="intrinsic")
    with quiet():
        assert "One binary row" in str(model.fit("reml").summary())
    with pytest.warns(sms.IdentificationWarning, match="enough_events.*one binary row"):
        model.fit_bayes(draws=8, rng=0)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_a_row_of_size_zero_has_a_likelihood_of_one(family):
    data = simulate(7, 1, family)
    data.loc[5, ["y", "size"]] = 0
    res = count_model(data, GRID, family, car_type="intrinsic").fit("reml")
    without = count_model(data.drop(5), GRID, family, car_type="intrinsic").fit("reml")
    assert_allclose(res.params, without.params, rtol=1e-6)
    assert_allclose(res.risk(), without.risk(data), rtol=1e-5)
    assert res.predict(data)[5] == 0
    assert (res.prediction_frame(data.loc[[5]]) == 0).all(axis=None)
    assert "missing" not in str(res.summary())
    data.loc[5, "y"] = 1
    with pytest.raises(ValueError, match=r"is 0 in row 5.*count must then be 0"):
        count_model(data, GRID, family)


@pytest.mark.parametrize("dummy", ["rare", "I(1 - rare)", "C(rare)"])
def test_a_dummy_with_few_events_warns(dummy):
    data = DATA.assign(rare=1 * (DATA.id < 2))
    data.loc[:1, "y"] = 2, 3
    count_model(data, GRID, formula=f"y ~ {dummy}", car_type="intrinsic").fit()
    data.loc[1, "y"] = 2
    with pytest.warns(sms.ApproximationWarning, match="rare.*fewer than 5 events"):
        count_model(data, GRID, formula=f"y ~ {dummy}", car_type="intrinsic").fit()


def test_a_useless_default_threshold_warns():
    res = count_model(DATA.assign(size=1e4), GRID, car_type="intrinsic").fit()
    pooled = DATA.y.sum() / 49e4
    with pytest.warns(sms.SpecificationWarning, match=f"threshold={pooled:.4g}"):
        res.risk()
    res.risk(threshold=1)
    # One region that is surely above a threshold within the map's range is no cause.
    res = count_model(DATA, GRID, car_type="intrinsic").fit()
    assert res.risk(DATA.nlargest(1, "y")).exceedance.item() > 0.999


@pytest.mark.parametrize("make", [count_model, build])
def test_a_cross_section_says_that_its_data_were_removed(make):
    options = {"entity": "id", "time": None} if make is build else {}
    res = make(DATA, GRID, formula="y ~ x", **options).fit()
    res.remove_data()
    with pytest.raises(ValueError, match="remove_data"):
        res.predict(DATA)
