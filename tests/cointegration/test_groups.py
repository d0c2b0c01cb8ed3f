"""Effects by group and period."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sm_spatial as sms
from tests.cointegration.helpers import coint, panel, pmg, words
from tests.support import europe, quiet

each_model = pytest.mark.parametrize("build", [coint, pmg])


def grouped():
    """Three groups, of which the second starts late."""
    data = panel(9)
    data["country"] = data.unit.map(dict(enumerate("cabcabcab")))
    return data.query("country != 'b' or time > 5")


def fit(model):
    with quiet():
        if isinstance(model, sms.PooledMeanGroup):
            return model.fit()
        return model.fit(39, rng=0)


def assert_same(res, other):
    assert_allclose(res.params, other.params, atol=1e-9)
    assert_allclose(res.bse, other.bse, atol=1e-9)
    assert_allclose(res.resid, other.resid.loc[res.resid.index], atol=1e-9)
    assert_allclose(res.fit_statistics, other.fit_statistics)
    assert_allclose(res.checks().statistic, other.checks().statistic)


@each_model
def test_groups_subtract_their_own_means(build):
    data = grouped()
    columns = ["y", "x1", "x2"]
    within = data[columns] - data.groupby(["country", "time"])[columns].transform(
        "mean"
    )
    res = fit(build(data.sample(frac=1, random_state=0), time_effects="country"))
    res = pickle.loads(pickle.dumps(res))
    assert_same(res, fit(build(data.assign(**within))))
    assert_allclose(res.predict(data).loc[res.resid.index], res.fittedvalues)
    assert res.model.time_effects == "country"
    assert "No. groups: 3" in words(res.summary())
    assert "cce" not in words(res.summary())
    early = data.query("unit == 2 and time == 6").assign(time=5)
    with pytest.warns(sms.MissingDataWarning, match="no effect for period 5"):
        assert res.predict(early).isna().all()


@each_model
def test_one_group_gives_the_fit_of_true(build):
    data = panel().assign(country="a")
    assert_same(*(fit(build(data, time_effects=e)) for e in ("country", True)))


@each_model
def test_a_group_of_one_unit_is_dropped(build):
    data = grouped().sample(frac=1, random_state=0)
    data.loc[data.unit == 4, "country"] = "alone"
    keys = {"entity": data.unit.to_numpy(), "time": data.time.to_numpy()}
    options = {"time_effects": data.country, "exclude": {4: "x1", 5: "x2"}}
    with pytest.warns(sms.MissingDataWarning, match="1 group.* dropped unit 4"):
        model = type(build(data))(data.y, data[["x1", "x2"]], **keys, **options)
    rest = build(data[data.unit != 4], time_effects="country", exclude={5: "x2"})
    assert_same(fit(model), fit(rest))
    assert "No. groups: 3" in words(fit(model).summary())


def test_only_spans_that_differ_within_a_group_warn():
    with pytest.warns(sms.SpecificationWarning, match="unbalanced group"):
        coint(grouped().query("unit != 0 or time > 2"), time_effects="country")


def national(data):
    return data.groupby(["country", "time"]).x2.transform("mean")


@each_model
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: {"x2": national(d)}, "'x2' is constant within every group"),
        (lambda d: {"y": national(d)}, "'y' is constant within every group"),
        (
            lambda d: {"x2": d.x2.mask(d.country == "a", np.sin(d.time))},
            "'x2' is constant or collinear.*3 unit",
        ),
        (lambda d: {"country": d.unit}, "every group of 'country' has one unit"),
        (lambda d: {"country": d.time}, "changes within"),
    ],
)
def test_refusals(build, change, message):
    data = grouped()
    with pytest.raises(ValueError, match=message):
        build(data.assign(**change(data)), time_effects="country")


def test_averages_stay_refused():
    with pytest.raises(ValueError, match="cannot be combined"):
        pmg(grouped(), time_effects="country", cce_lags=0)
    with pytest.raises(ValueError, match="cannot be combined"):
        fit(coint(grouped(), time_effects="country")).long_run("cce")


@each_model
def test_europe(build):
    data = europe()[0].rename(columns={"geo": "unit", "year": "time"})
    sizes = data.groupby("country").unit.nunique()
    with quiet():
        res = fit(build(data, "np.log(emp) ~ np.log(gdp)", time_effects="country"))
    assert len(res.units) == sizes[sizes > 1].sum()
    assert np.isfinite(res.params).all()
    assert f"No. groups: {(sizes > 1).sum()}" in words(res.summary())
