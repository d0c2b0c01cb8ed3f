"""``time_effects`` against the same dummies in the formula, which stay dense."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import sm_spatial as sms
from sm_spatial.car import spec
from sm_spatial.linalg import dummies
from tests.car.cases import FAMILIES, build
from tests.support import europe, quiet

DATA, LAYERS = sms.datasets.simulate_car(36, 4, rho=0.8, eta=None, sigma2=1, rng=1)
_rng = np.random.default_rng(0)
DATA["g"] = np.array(list("abcd"))[DATA.unit % 4]
DATA["y"] += _rng.normal(size=(4, 4))[DATA.unit % 4, DATA.time - 1]
DATA["y"] += _rng.normal(size=37)[DATA.unit]
DATA["n"] = 30
DATA["k"] = _rng.binomial(30, special.expit((DATA.y - DATA.x2) / 2 - 1))
GAPS = DATA.drop(index=[3, 17, 70])
POISSON = {"family": FAMILIES["poisson"]}
BINOMIAL = {"family": FAMILIES["binomial"], "trials": "n"}
BYM2 = {"structure": "latent", "car_type": "bym2"}


@pytest.fixture(autouse=True)
def sparse_routes(monkeypatch):
    """Send these few dummies where many would go."""
    monkeypatch.setattr(spec, "MANY_DUMMIES", 1)
    monkeypatch.setattr(dummies, "MANY_COLUMNS", 10)
    monkeypatch.setattr(dummies, "LARGEST_FILL", 1)


def dense(data, left, right="0 + C(g):C(time) + x1", **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dummies, "MANY_COLUMNS", np.inf)
        model = build(data, LAYERS, f"{left} ~ {right}", **options)
        assert model._problem.likelihood.nobs
    return model


def assert_same(res, expected, data, rtol=2e-4):
    names = [name for name in res.params.index if "[" not in name]
    names.remove("Intercept")
    assert_allclose(res.llf, expected.llf, atol=1e-5)
    assert_allclose(res.aic, expected.aic, atol=1e-4)
    assert_allclose(res.params[names], expected.params[names], rtol, 1e-6)
    assert_allclose(res.bse[names], expected.bse[names], 10 * rtol)
    assert_allclose(res.fittedvalues, expected.fittedvalues, rtol, 1e-4)
    assert_allclose(res.random_effects, expected.random_effects, 0, 1e-3)
    assert_allclose(res.risk(data, 0.5), expected.risk(data, 0.5), 10 * rtol, 1e-4)


@pytest.mark.parametrize(
    ("left", "method", "options"),
    [
        ("y", "reml", {}),
        ("y", "ml", {"ar1": True}),
        ("y", "reml", {"lags": 1}),
        ("y", "reml", {"structure": "latent"}),
        ("y", "ml", {"structure": "latent"}),
        ("y", "reml", {"variance": "n_inverse"}),
        ("k", "reml", POISSON | BYM2),
        ("k", "ml", BINOMIAL | {"structure": "latent", "car_type": "intrinsic"}),
        ("k", "reml", BINOMIAL | {"car_type": "leroux"}),
    ],
)
def test_groups_equal_their_dummies(left, method, options):
    data = GAPS.assign(n_inverse=0.3)
    with quiet():
        res = build(data, LAYERS, f"{left} ~ x1", time_effects="g", **options)
        expected = dense(data, left, **options).fit(method)
        assert_same(res.fit(method), expected, DATA.query("time > 2"))


def test_strong_latent_effects_at_a_rho_of_one_lose_no_digits():
    links = LAYERS[0].sparse.toarray()
    smoothest = np.linalg.eigh(np.diag(links.sum(axis=1)) - links)[1][:, 1]
    data = DATA.assign(y=DATA.x2 + 1000 * smoothest[DATA.unit - 1])
    with pytest.warns(sms.BoundaryWarning, match="limit of 1"):
        res = build(data, LAYERS, "y ~ x1", time_effects="g", structure="latent").fit()
    # The intrinsic model is that limit, on another route and with a scaled sigma2.
    options = {"structure": "latent", "car_type": "intrinsic"}
    expected = dense(data, "y", **options).fit("reml")
    assert_allclose(
        (res.params / res.bse)[-2:], (expected.params / expected.bse)[-2:], 0.01
    )


def test_the_posterior_of_counts_equals_that_of_the_dummies():
    options = BINOMIAL | {"structure": "latent", "car_type": "intrinsic"}
    priors = {"x1": stats.norm(0.3, 0.03)}
    with quiet():
        res, expected = (
            model.fit_bayes(draws=4000, priors=priors, rng=0)
            for model in (
                build(GAPS, LAYERS, "k ~ x1", time_effects="g", **options),
                dense(GAPS, "k", **options),
            )
        )
    assert_allclose(res.risk(DATA), expected.risk(DATA), atol=1e-3)
    assert_allclose(res.looic, expected.looic, atol=0.02)
    assert_allclose(res.bse["x1"], expected.bse["x1"], rtol=0.06)
    assert "g[a]" not in str(res.summary())


def test_the_chains_equal_those_of_the_dummies():
    with quiet():
        res, expected = (
            model.fit_bayes(20, 40, 10, rng=0)
            for model in (
                build(DATA, LAYERS, "y ~ x1", time_effects="g"),
                dense(DATA, "y"),
            )
        )
    assert_allclose(
        res.draws[["rho", "sigma2"]], expected.draws[["rho", "sigma2"]], 1e-4
    )
    assert abs(res.params["x1"] - expected.params["x1"]) < 0.2 * res.bse["x1"]


@pytest.mark.filterwarnings("ignore:serial_correlation")
def test_one_group_is_true_is_period_dummies():
    data = DATA.assign(all="a")
    by_period = build(data, LAYERS, "y ~ x1", time_effects=True)
    assert by_period.fit().method == "ml" and by_period.time_effects is True
    assert by_period.param_names[2:-2] == ["time[1]", "time[2]", "time[3]"]
    one = build(data, LAYERS, "y ~ x1", time_effects="all").fit()
    assert_allclose(one.params, by_period.fit("reml").params)
    assert_same(one, dense(data, "y", "C(time) + x1").fit("reml"), data)


@pytest.mark.filterwarnings("ignore:serial_correlation")
def test_what_a_user_sees():
    late = DATA.query("not (g == 'b' and time == 1) and unit != 8")
    model = build(late, LAYERS, "y ~ x1", time_effects="g")
    res = model.fit()
    assert (res.method, model.time_effects) == ("reml", "g")
    assert len(res.params) == 2 + 14 + 2 and "g[b]:time[1]" not in res.params
    text = " ".join(str(res.summary()).split())
    assert "No. groups: 4" in text and "g[a]" not in text
    assert "group_shocks" not in res.checks().index
    assert res.predict(DATA).isna().equals((DATA.g == "b") & (DATA.time == 1))
    shift = res.predict(DATA, "marginal") - res.params["x1"] * DATA.x1
    assert_allclose(shift[DATA.unit == 8], shift[DATA.unit == 4])
    with pytest.raises(ValueError, match="lack 8, so exog must give their group"):
        res.predict(DATA.drop(columns="g"))
    with pytest.warns(sms.MissingDataWarning, match="no effect for period 5"):
        assert res.predict(late.query("time == 4").assign(time=5)).isna().all()
    with pytest.raises(ValueError, match="no forecast"):
        res.forecast(1)
    with pytest.warns(sms.SpecificationWarning, match="ML understates rho"):
        model.fit("ml")


def test_refusals():
    with pytest.raises(ValueError, match="'time' is constant within every group"):
        build(DATA, LAYERS, "y ~ x1 + time", time_effects="g")
    with pytest.warns(sms.SpecificationWarning, match="'time' is the same for all"):
        build(DATA, LAYERS, "y ~ x1 + time", time_effects=True)
    with pytest.raises(ValueError, match="needs a panel"):
        build(DATA.query("time == 1"), LAYERS, time=None, time_effects=True)
    separated = DATA.assign(z=1 * (DATA.index == 5), k=DATA.k * (DATA.index != 5))
    with pytest.raises(ValueError, match="separation: 'z'"):
        build(separated, LAYERS, "k ~ z", time_effects="g", **POISSON)


def test_a_dummy_that_the_formula_spans_is_left_out():
    # Each unit's dummy lies within its group, so every group loses its last period.
    model = build(DATA, LAYERS, "y ~ x1 + C(unit)", time_effects="g")
    names = [f"g[{g}]:time[{t}]" for g in "abcd" for t in (1, 2, 3)]
    assert model.param_names[37:-2] == names


@pytest.mark.parametrize(("options", "count"), [(POISSON, 0), (BINOMIAL, 30)])
def test_a_group_with_an_infinite_effect_is_left_out(options, count):
    lost = (DATA.g == "c") & (DATA.time == 2)
    data, options = DATA.assign(k=DATA.k.mask(lost, count)), options | BYM2
    with pytest.warns(sms.MissingDataWarning, match=r"g\[c\]:time\[2\].*9 row"):
        model = build(data, LAYERS, "k ~ x1", time_effects="g", **options)
    with quiet():
        res = model.fit()
        cells = data[~lost].eval("cell = unit % 4 * 10 + time")
        expected = dense(cells, "k", "C(cell) + x1", **options).fit("reml")
    assert_allclose(res.llf, expected.llf, atol=1e-5)
    assert res.risk(threshold=0.5).estimate.isna().equals(lost)


def test_countries_in_europe():
    data, borders = europe()
    options = {"entity": "geo", "time": "year"}
    formula = "D(urate) ~ D(np.log(gdp))"
    with quiet():
        years = build(data, borders, formula, time_effects=True, **options).fit("reml")
        res = build(data, borders, formula, time_effects="country", **options).fit()
        formula += " + C(country):C(year)"
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(dummies, "MANY_COLUMNS", np.inf)
            expected = build(data, borders, formula, **options).fit("reml")
    assert_allclose(res.params["rho"], expected.params["rho"], 1e-4)
    assert "No. groups: 19" in " ".join(str(res.summary()).split())
    assert years.params["rho"] > 0.9 and res.params["rho"] < 0.75
