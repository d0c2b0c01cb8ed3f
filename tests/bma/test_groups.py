"""Absorbed groups beside a parametric filter, against explicit contrasts."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import sm_spatial as sms
from sm_spatial.bma.core import dependence
from tests.bma.cases import UNEQUAL, build, columbus, columbus_weights
from tests.bma.dense import DensePosterior
from tests.support import delaunay, europe, nearest, quiet, reference_values

REFERENCE = reference_values("bma", "groups")
FORMS = REFERENCE["forms"]
DATA = columbus().set_index("id").eval("quarter = 2 * NSA + EW")
W = columbus_weights("columbus_contiguity.csv")
FORMULA = "CRIME ~ INC + HOVAL"
pytestmark = UNEQUAL


@pytest.mark.parametrize("name", REFERENCE["cases"])
def test_matches_the_reference(name):
    case = REFERENCE["cases"][name]
    weights = {"W": W, "none": None}
    res = build(
        case["formula"], DATA, weights, dependence=FORMS, absorb=case["absorb"]
    ).fit()
    assert res.model._spec.space.g_parameter == case["g"]
    assert_allclose(res.log_evidence, case["log_evidence"], 0, 1e-3)
    assert_allclose(res.filters.rho, case["rho"], 0, 1e-3)
    assert_allclose(res.pip, case["pip"], 0, 1e-3)
    expected = np.array(case["effects_of_first"])
    assert_allclose(res.effects().loc["INC"], expected, 0, 0.01 * np.ptp(expected[2]))


def test_matches_a_dense_quadrature_with_islands_and_groups_of_one():
    data = DATA.assign(quarter=DATA.quarter.mask(DATA.index < 3, DATA.index + 10))
    weights = {
        "islands": columbus_weights("columbus_band3_islands.csv"),
        "knn": columbus_weights("columbus_knn4.csv", "B"),
        "decay": columbus_weights("columbus_invdist2.csv", "B"),
    }
    options = {"g": 30, "model_prior": "uniform", "absorb": "quarter"}
    res = build(FORMULA, data, weights, dependence=FORMS, **options).fit()
    y, *x = data[["CRIME", "INC", "HOVAL"]].to_numpy().T
    dense = DensePosterior(y, x, weights, FORMS, 30, groups=data.quarter)
    probs = pd.Series(dense.mass).groupby([dense.name, dense.form], sort=False).sum()
    assert_allclose(res.filters.prob, probs, 1e-4)
    mean, cov = dense.moments()
    assert_allclose(res.params, mean[1:], 1e-4)
    assert_allclose(res.cov_params(), cov[1:, 1:], 1e-3)
    for effect, upper in res.effects(0.02).loc["HOVAL", "upper"].items():
        assert dense.effect_cdf(upper, 1, effect) == pytest.approx(0.99, abs=1.5e-3)
    summary = " ".join(str(res.summary()).split())
    assert "No. groups: 6" in summary and "Groups of one unit: 2" in summary
    assert "group_shocks" not in res.checks().index
    small = pickle.loads(pickle.dumps(res))
    small.remove_data()
    assert small.checks().equals(res.checks()) and small.effects().equals(res.effects())


@pytest.mark.parametrize("form", ["durbin", "durbin-error"])
def test_residuals_take_each_lag_within_groups(form):
    res = build("CRIME ~ INC", DATA, W, dependence=form, absorb="quarter").fit()
    dummies = pd.get_dummies(DATA.quarter, dtype=float).to_numpy()
    within = np.eye(49) - dummies @ np.linalg.pinv(dummies)
    lag = within @ W.sparse.toarray() @ within
    gap = within @ (DATA.CRIME - res.params["INC"] * DATA.INC)
    gap -= res.params["W.INC"] * lag @ DATA.INC
    lagged = lag @ (DATA.CRIME if form == "durbin" else gap)
    assert_allclose(res.resid, gap - res.filters.rho.iloc[0] * lagged, atol=1e-9)
    assert_allclose(res.fittedvalues + res.resid, DATA.CRIME)


def test_a_lag_in_the_formula_counts_towards_the_effects():
    terms = ["INC", "W.INC"]
    res = build(
        "CRIME ~ INC + W(INC)",
        DATA,
        W,
        dependence="error",
        always=terms,
        absorb="quarter",
    ).fit()
    medians = res.effects().loc["INC", "median"]
    assert_allclose(medians[["direct", "indirect"]], res.params[terms], atol=0.02)


def test_one_group_gives_the_plain_fit():
    plain = build(FORMULA, DATA, W, dependence=FORMS).fit()
    one = build(FORMULA, DATA.assign(g="a"), W, dependence=FORMS, absorb="g").fit()
    assert_allclose(one.log_evidence, plain.log_evidence)
    assert_allclose(one.params, plain.params[1:], 1e-6)


def test_a_missing_group_cuts_the_weights():
    data = DATA.assign(quarter=DATA.quarter.drop(7))
    options = {"dependence": "lag", "absorb": "quarter"}
    with pytest.warns(sms.MissingDataWarning, match="weights were cut"):
        res = build(FORMULA, data, W, **options).fit()
    rest = DATA.drop(7)
    by_hand = build(FORMULA, rest, W.subset(rest.index).normalize(), **options).fit()
    assert_allclose(res.params, by_hand.params)


@pytest.mark.parametrize("make", [delaunay, nearest])
def test_fewer_nodes_serve_for_many_groups(make, monkeypatch):
    monkeypatch.setattr(dependence, "_COSTLY_SOLVES", 0)
    w = make(200).normalize()
    groups = np.arange(200) % 40
    found = dependence.jacobian(w._spectrum, groups, lambda: None)
    assert len(found.group_logs) < 64
    contrasts = np.linalg.svd(np.eye(40)[groups])[0][:, 40:]
    lag = contrasts.T @ w.sparse @ contrasts
    rho = np.array([-0.99, 0, 0.3, 0.9999])
    ours = dependence.interpolate_groups(
        found.group_rho, found.group_logs[None], np.arctanh(rho)
    )[0]
    exact = np.linalg.slogdet(np.eye(160) - rho[:, None, None] * lag)[1]
    assert_allclose(ours + found.series(rho)[0], exact, 0, 1e-3)


def test_a_sparse_map_stays_sparse(monkeypatch):
    monkeypatch.setattr(dependence, "N_NODES", 4)
    spectrum = delaunay(3000).normalize()._spectrum
    tracemalloc.start()
    dependence.jacobian(spectrum, np.arange(3000) // 10, lambda: None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 3000**2 / 5


def test_a_determinant_that_passes_through_zero_leaves_the_rest_intact():
    points = np.random.default_rng(5).random((200, 2))
    groups = (3 * points).astype(int) @ [3, 1]
    w = nearest(200, 3, 5).normalize()
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    y = np.linalg.solve(np.eye(200) - 0.6 * w.sparse, x + rng.normal(size=200))
    assert dependence.jacobian(w._spectrum, groups, lambda: None).group_signs.min() < 0
    res = sms.SpatialFilterBMA(
        y, x, w, dependence="lag", absorb=groups, always="x1", g=99
    ).fit()
    contrasts = np.linalg.svd(np.eye(9)[groups])[0][:, 9:]
    lag, y, x = contrasts.T @ w.sparse @ contrasts, y @ contrasts, x @ contrasts
    rho = np.linspace(-1, 1, 2001)
    filtered = y - rho[:, None] * (lag @ y)
    left = (filtered**2).sum(axis=1) - 0.99 * (filtered @ x) ** 2 / (x @ x)
    logs = np.log(np.abs(1 - np.outer(rho, np.linalg.eigvals(lag))) + 1e-300).sum(
        axis=1
    )
    logs -= 191 / 2 * np.log(left / (y @ y)) + np.log(100) / 2
    assert_allclose(res.log_evidence, special.logsumexp(logs) + np.log(0.0005), 0, 1e-4)


def test_a_determinant_that_is_zero_well_inside_the_range_warns():
    # One-way links among six units. Within the groups they have an eigenvalue of 1.22.
    links = np.zeros((49, 49))
    links[[0, 1, 2, 3, 4, 4, 5], [1, 5, 4, 5, 0, 5, 1]] = 1
    w = sms.SpatialWeights(links, DATA.index).normalize()
    groups = np.minimum(np.arange(49) // 3, 2)
    with pytest.warns(sms.ApproximationWarning, match="singular before rho reaches"):
        build(FORMULA, DATA, w, dependence="lag", absorb=groups)


def test_what_stays_refused():
    with pytest.raises(ValueError, match="eigenvectors take no absorbed.*dependence="):
        build(FORMULA, DATA, W, absorb="quarter")
    us = sms.datasets.load_us_states()
    borders = sms.datasets.load_us_states_weights()
    for options in (
        {"absorb": ["state", "year"]},
        {"absorb": "year", "entity": "state"},
        {"entity": "state"},
    ):
        with pytest.raises(ValueError, match="DynamicSpatialGMM"):
            build("unemp ~ emp", us, borders, dependence="lag", **options)
    res = build(FORMULA, DATA, W, dependence="lag", absorb="quarter").fit()
    for options in ({}, {"weights": W}):
        with pytest.raises(ValueError, match="absorbed, not estimated"):
            res.predict(DATA, **options)


def test_many_dummies_beside_rho_point_to_absorb():
    formula = f"{FORMULA} + C(quarter)"
    with pytest.warns(sms.SpecificationWarning, match="bias rho.*absorb="):
        build(formula, DATA, W, dependence="lag", always="C(quarter)")
    build(formula, DATA, W, dependence="slx", always="C(quarter)")
    build(f"{FORMULA} + C(EW)", DATA, W, dependence="lag", always="C(EW)")


def test_european_regions_fit_with_their_countries():
    panel, w = europe()
    data = panel[panel.year == 2014]
    options = {"entity": "geo", "dependence": ["lag", "error", "durbin"], "g": "hyper"}
    with quiet(sms.SpecificationWarning):
        res = build(
            "urate ~ np.log(gdp / emp)", data, w, absorb="country", **options
        ).fit()
        plain = build("urate ~ np.log(gdp / emp)", data, w, **options).fit()
    assert "No. groups: 19" in " ".join(str(res.summary()).split())
    assert (res.filters.rho < plain.filters.rho).all()
