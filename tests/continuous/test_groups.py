"""Effects by group and wave, against the dense density of the contrasts."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sm_spatial as sms
from tests.continuous import oracle, real
from tests.continuous.cases import differences, held_at, model_of
from tests.support import delaunay, nearest, quiet, reference_values

REFERENCE = reference_values("ctss", "groups")
GROUPS = np.array([0, 0, 0, 0, 0, 1, 1, 2, 3, 3, 3, 3, 1, 0])


def with_island():
    links = delaunay(14).sparse.toarray()
    links[3] = links[:, 3] = 0
    with quiet():
        return sms.SpatialWeights(links, ids=range(14)).normalize("row")


MAPS = {
    "none": lambda: None,
    "island": with_island,
    "nearest": lambda: nearest(14, 3).normalize("spectral"),
}


def panel(holes):
    data, _ = sms.datasets.simulate_continuous_panel(
        14, (0, 0.5, 2, 3), model="II", rng=1
    )
    data["group"] = GROUPS[data.unit]
    if holes:
        data.loc[[1, 14, 40], "y1"] = np.nan
        data.loc[(data.group == 1) & (data.time == 0), ["y1", "y2"]] = np.nan
        data.loc[(data.group == 3) & (data.time == 2), "y2"] = np.nan
    return data


@pytest.mark.parametrize("initial", ["free", "stationary"])
@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("links", MAPS)
def test_likelihood_score_and_effects(links, holes, initial):
    data, weights = panel(holes), MAPS[links]()
    options = {
        "weights": weights,
        "time_effects": "group",
        "random_intercepts": "y2",
        "initial": initial,
        "measurement_error": [] if weights else ["y1", "y2"],
    }
    with quiet():
        model = model_of(data, **options)
        res = held_at(data.attrs["params"], data, **options)
    params = res.params.to_numpy()
    exact = oracle.matrices(res.params, stationary=initial == "stationary")
    loglike, effects, _ = oracle.with_period_effects(
        exact, data, weights, np.eye(4)[GROUPS]
    )
    assert model.loglike(params) == pytest.approx(loglike, abs=1e-8)
    assert_allclose(model.score(params), differences(model.loglike, params), 1e-5, 1e-5)
    assert_allclose(res.time_effects, effects, atol=1e-8)
    assert res.time_effects.index.names == ["group", "time"]
    assert res.time_effects.isna().sum(axis=None).sum() == (3 if holes else 0)


def test_an_unobserved_region_needs_no_group():
    data, weights = panel(False).query("unit != 13"), with_island()
    options = {"weights": weights, "time_effects": "group", "initial": "stationary"}
    res = held_at(data.attrs["params"], data, "y1 + y2 ~ 1", **options)
    exact = oracle.matrices(res.params, stationary=True)
    loglike, effects, _ = oracle.with_period_effects(
        exact, data, weights, np.eye(4)[GROUPS]
    )
    assert res.llf == pytest.approx(loglike, abs=1e-8)
    assert_allclose(res.time_effects, effects, atol=1e-8)
    with pytest.warns(sms.MissingDataWarning, match="group of the unobserved 13"):
        ahead = res.forecast(4)["estimate"]
    assert ahead[13].isna().all() and ahead.count() == 26


@pytest.mark.parametrize("source", ["us_states", "europe"])
def test_reference_fits(source):
    data, weights = getattr(real, source)()
    ((formula, case),) = REFERENCE[source]["continuous"].items()
    with quiet(sms.SpecificationWarning):
        res = model_of(data, formula, weights, time_effects="group").fit()
    expected = [case["drift"], case["diffusion"], case["rho"]]
    assert_allclose(res.params.iloc[[0, 1, -1]], expected, atol=1e-3)
    assert res.bse["rho"] == pytest.approx(case["rho_se"], rel=0.05)
    assert res.model.time_effects == "group"
    count = data.group.nunique()
    assert f"No.groups:{count}" in str(res.summary()).replace(" ", "")
    assert "group_shocks" not in res.checks().index


@pytest.mark.parametrize(
    ("source", "name"),
    [(s, name) for s in ("us_states", "europe") for name in REFERENCE[s]["shocks"]],
)
def test_reference_fits_by_shocks(source, name):
    data, weights = getattr(real, source)()
    case = REFERENCE[source]["shocks"][name]
    formula, _, late = name.partition(", ")
    variables = formula.removesuffix(" ~ 1").split(" + ")
    if late:
        absent = data.unit.isin(["AR", "LA", "OK", "TX"]) & (data.time < 1974)
        data.loc[absent, variables] = np.nan
    res = model_of(
        data, formula, weights, time_effects="group", random_intercepts=variables
    ).fit(method="shocks", cov_type="robust")
    shown = [0, 1, 2, 3, -1]
    assert_allclose(res.params.iloc[shown], case["params"], atol=1e-3)
    assert res._fit.ml_rho == pytest.approx(case["ml_rho"], abs=1e-3)
    errors = case.get("bse") or [case["rho_se"]]
    assert_allclose(res.bse.iloc[shown[-len(errors) :]], errors, rtol=0.05)


@pytest.mark.parametrize("method", ["ml", "shocks"])
def test_one_group_is_time_effects_true(method):
    data, weights = real.us_states()
    one, true = (
        model_of(
            data.assign(group="US"), "unemp ~ 1", weights, time_effects=option
        ).fit(method=method, cov_type="robust")
        for option in ("group", True)
    )
    assert_allclose(one.summary_frame(), true.summary_frame(), rtol=1e-8)
    assert_allclose(one.time_effects.loc["US"], true.time_effects)


@pytest.mark.parametrize("holes", [[], [5, 300, 301]])
def test_the_groups_own_cycles_move_only_their_effects(holes):
    data, weights = real.us_states()
    data = data.query("time > 1979").reset_index(drop=True)
    data["x"] = np.log(data.pc)
    data.loc[holes, "unemp"] = np.nan
    code = pd.factorize(data.group)[0]
    cycle = 100 * np.cos(data.time * (1 + code))
    moved = data.assign(unemp=data.unemp + cycle, x=data.x + 50 * code)
    with quiet(sms.SpecificationWarning):
        res, other = (
            model_of(rows, "unemp ~ x", weights, time_effects="group").fit(
                cov_type="robust"
            )
            for rows in (data, moved)
        )
    assert_allclose(other.summary_frame(), res.summary_frame(), 1e-4, 1e-7)
    assert_allclose(other.checks().statistic, res.checks().statistic, 1e-4, 1e-7)
    assert_allclose(other.resid, res.resid, atol=1e-4)
    assert_allclose(other.predict(moved).drop(holes), other.fittedvalues)
    last = cycle[data.time == 1986].set_axis(data.unit[data.time == 1986])
    gap = (other.forecast(1990) - res.forecast(1990))["estimate"].droplevel([1, 2])
    assert_allclose(gap, last[gap.index], atol=1e-4)
    drawn = other.simulate(rng=0) - res.simulate(rng=0)
    assert_allclose(drawn["unemp"], cycle.drop(holes), atol=1e-3)


def test_the_sandwich_of_groups_without_weights():
    data = panel(False).query("group != 2")
    model = model_of(data, "y2 ~ 1", time_effects="group", initial="stationary")
    with quiet():
        res, robust = model.fit(), model.fit(cov_type="robust")
    wide = data.pivot(index="unit", columns="time", values="y2")
    codes = GROUPS[wide.index]
    h = 1 - 1 / np.bincount(codes)[codes]
    rows = (wide - wide.groupby(codes).transform("mean")).to_numpy() / h[:, None] ** 0.5

    def each(values):
        params = dict(zip(model.param_names, values, strict=True))
        exact = oracle.matrices(params, ["y2"], stationary=True)
        cov = oracle.dense(exact, data[data.unit == 0])[1]
        squares = (rows * np.linalg.solve(cov, rows.T).T).sum(axis=1)
        return -(squares + np.linalg.slogdet(cov)[1]) / 2

    scores = differences(each, res.params.to_numpy())
    middle = h.sum() ** 2 / (h.sum() - 1) * np.cov(scores, aweights=h, ddof=0)
    bread = res.cov_params().to_numpy()
    assert_allclose(robust.cov_params(), bread @ middle @ bread, rtol=1e-4)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y1 ~ 1", {"measurement_error": "y1"}, "both weights and measurement error"),
        ("y1 ~ u1 + I(group * time)", {}, "constant within every group"),
        ("y1 ~ u1 + I(u1 + group * time)", {}, "collinear"),
        ("I(group * time) ~ 1", {}, "same for all units of a group"),
        ("y1 ~ 1", {"time_effects": "unit"}, "has one unit"),
        ("y1 ~ 1", {"time_effects": "time"}, "changes within"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(ValueError, match=message), quiet():
        options = {"time_effects": "group"} | options
        model_of(panel(False), formula, with_island(), **options).fit()


def test_other_groups_and_new_units_are_refused():
    data, weights = real.us_states()
    res = model_of(data, "unemp ~ 1", weights, time_effects="group").fit()
    with pytest.raises(ValueError, match="different groups"):
        res.compare_lr_test(model_of(data, "unemp ~ 1", time_effects=True).fit())
    apart = model_of(data, "unemp ~ 1", time_effects="group").fit()
    assert res.compare_lr_test(apart).df == 1
    with pytest.raises(ValueError, match="no group for 'DC'"):
        res.predict(data[:1].assign(unit="DC"))


@pytest.mark.slow
def test_many_groups_on_a_sparse_map_form_no_dense_matrix():
    size = 3000
    weights = delaunay(size).normalize("row")
    data, _ = sms.datasets.simulate_continuous_panel(weights, range(3), rng=0)
    model = model_of(
        data.assign(group=data.unit // 10), "y1 ~ 1", weights, time_effects="group"
    )
    tracemalloc.start()
    try:
        model.fit(method="shocks", cov_type="robust")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * size**2 / 3
