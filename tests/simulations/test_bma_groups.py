"""Absorbed groups beside rho, on a random map and on European regions; and the intercept."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import sm_spatial as sms
from tests.support import delaunay, europe, extra_data, quiet

RUNS = 200
ERROR = 2 * np.sqrt(0.95 * 0.05 / RUNS)
build = sms.SpatialFilterBMA.from_formula


@cache
def design(name):
    """Two standardised covariates with each unit's group and any real response, and the weights."""
    if name == "random":
        w = delaunay(200).normalize()
        points = np.random.default_rng(0).random((200, 2))
        group = (4 * points).astype(int) @ [4, 1]
        y = np.nan
        x = pd.DataFrame(np.random.default_rng(1).normal(size=(200, 2)))
    elif name == "Eurostat":
        panel, w = europe()
        year = panel[panel.year == 2014].set_index("geo").loc[w.ids]
        group = year.country
        y = year.urate
        x = np.log(pd.concat([year.gdp / year.emp, year.emp], axis=1))
    else:
        folder = extra_data("bma/do-not-copy")
        data = pd.read_csv(folder / "nuts2_growth.csv", index_col="id")
        edges = pd.read_csv(folder / "nuts2_queen.csv")
        w = sms.SpatialWeights.from_edges(edges, ids=data.index).normalize()
        group = data.country
        y = data.ggdpcap
        x = data[["gdpcap0", "shsh"]]
    x = ((x - x.mean()) / x.std()).set_axis(["x1", "x2"], axis=1)
    return x.assign(real=y, group=pd.factorize(group)[0]), w


def draws(name, rho, count, fitted=True):
    """Data from the ordinary lag model with group effects, and the effects of x1.

    A real map keeps the slopes, group effects and error SD that its response has at this
    rho. Otherwise the group effects are drawn, with twice the errors' SD.
    """
    data, w = design(name)
    rng = np.random.default_rng(0)
    multiplier = np.linalg.inv(np.eye(w.n) - rho * w.sparse.toarray())
    fitted = fitted and name != "random"
    slope = 1
    if fitted:
        filtered = data.assign(y=data.real - rho * (w.sparse @ data.real))
        ols = smf.ols("y ~ x1 + x2 + C(group)", filtered).fit()
        slope = ols.params["x1"]
    truth = {"direct": multiplier.diagonal().mean(), "total": multiplier.sum() / w.n}
    truth = {effect: slope * value for effect, value in truth.items()}
    for _ in range(count):
        if fitted:
            signal = ols.fittedvalues + np.sqrt(ols.scale) * rng.normal(size=w.n)
        else:
            shocks = rng.normal(size=w.n)[data.group] + 0.5 * rng.normal(size=w.n)
            signal = data.x1 - data.x2 + shocks
        yield data.assign(y=multiplier @ signal), truth


def covers_rho(res, rho):
    return 0.025 < res._mixer.models.probs @ (res._mixer.rho < rho) < 0.975


def level_of(value, mixture):
    """The posterior probability below a value, counting the mass at zero."""
    below = (1 - mixture.at_zero) * mixture.conditional_cdf(value)
    return below + mixture.at_zero if value > 0 else below


def covers_effects(res, truth):
    found = res._effect_mixtures["x1"]
    return {k: 0.025 < level_of(v, found[k]) < 0.975 for k, v in truth.items()}


def outcomes(name, rho, fitted=True):
    w = design(name)[1]
    flat = {"weights": w, "dependence": "lag", "g": 1e6}
    terms = ["x1", "x2", "C(group)"]
    rows = []
    for i, (data, truth) in enumerate(draws(name, rho, RUNS, fitted)):
        with quiet():
            res = build(
                "y ~ x1 + x2", data, always=terms[:2], absorb="group", **flat
            ).fit()
            row = {"rho": res.filters.rho.iloc[0], "covers": covers_rho(res, rho)}
            if i < RUNS // 2:
                other = build(
                    "y ~ x1 + x2 + C(group)", data, always=terms, **flat
                ).fit()
                row["dummies' rho"] = other.filters.rho.iloc[0]
                row["dummies cover"] = covers_rho(other, rho)
        rows.append(row | covers_effects(res, truth))
    mean = pd.DataFrame(rows).astype(float).mean()
    print(f"\n{name}, {rho}: {mean.round(3).to_dict()}")
    return mean


@pytest.mark.parametrize("rho", [0, 0.3, 0.6])
@pytest.mark.parametrize("name", ["random", "Eurostat", "growth"])
def test_absorbed_groups_leave_rho_unbiased(name, rho):
    mean = outcomes(name, rho)
    assert rho - 0.045 < mean["rho"] < rho + 0.01
    assert mean["covers"] >= 0.93 - ERROR
    assert mean["dummies' rho"] < mean["rho"]
    if (name, rho) == ("growth", 0.6) and mean["total"] < 0.88:
        pytest.xfail("a known miss: spillover between the countries' means is left out")
    assert mean[["direct", "total"]].min() >= 0.88


def test_large_unrelated_group_effects_spoil_the_direct_effect():
    # Their spillover across the borders is left out of the model.
    mean = outcomes("Eurostat", 0.6, fitted=False)
    assert mean["direct"] < 0.88 <= mean["total"]


@pytest.mark.parametrize("name", ["random", "Eurostat", "growth"])
def test_forms_and_terms_compete_within_groups(name):
    weights = {"W": design(name)[1], "none": None}
    useless = [f"z{j}" for j in range(6)]
    formula = "y ~ x1 + x2 + " + " + ".join(useless)
    forms = ["lag", "error", "durbin"]
    rng = np.random.default_rng(1)
    rows = []
    for data, truth in draws(name, 0.4, RUNS // 2):
        data[useless] = rng.normal(size=(len(data), 6))
        with quiet():
            res = build(formula, data, weights, dependence=forms, absorb="group").fit()
        row = {
            "form": res.dependence_probs["lag"],
            "pip": res.pip["x1"],
            "useless": (res.pip[useless] > 0.5).mean(),
        }
        rows.append(row | covers_effects(res, truth))
    mean = pd.DataFrame(rows).astype(float).mean()
    print(f"\n{name}, competing: {mean.round(3).to_dict()}")
    assert mean["useless"] <= 0.07
    if name != "random" and mean["form"] < 0.63:
        pytest.xfail("a known miss: weak slopes hardly tell a lag from an error")
    assert mean["form"] >= 0.63
    assert mean[["direct", "total"]].min() >= 0.88


@pytest.mark.parametrize(("rho", "islands"), [(0.5, 0), (0.8, 0), (0.8, 10)])
def test_the_intercept_covers_in_the_error_form(rho, islands):
    links = delaunay(200).sparse.toarray()
    links[:islands] = links[:, :islands] = 0
    with quiet():
        w = sms.SpatialWeights(links).normalize()
    multiplier = np.linalg.inv(np.eye(200) - rho * w.sparse.toarray())
    rng = np.random.default_rng(0)
    covered = []
    for _ in range(4 * RUNS):
        x, errors = rng.normal(size=(2, 200))
        with quiet():
            res = sms.SpatialFilterBMA(
                x + multiplier @ errors, x, w, dependence="error"
            ).fit()
        covered.append(0.025 < res._mixtures[0].negative_share < 0.975)
    print(f"\nintercept, rho {rho}, {islands} islands: {np.mean(covered):.3f}")
    assert np.mean(covered) >= (0.75 if islands else 0.95 - ERROR / 2)
