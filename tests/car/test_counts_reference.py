"""Counts, the other fields and AR(1) errors against TMB, mgcv, nlme, JAGS and Stan."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import sm_spatial as sms
from tests.car.cases import FAMILIES
from tests.support import REFERENCE, extra_data, quiet, reference_frame

FILE = json.loads((REFERENCE / "car" / "counts.json").read_text())
CASES, TOLERANCE = FILE["cases"], FILE["conventions"]["tolerances"]
IN_SDS = TOLERANCE["in_posterior_sds"]
OPTIONS = ("car_type", "exposure", "trials", "time", "ar1", "structure")
LINKS = {"gaussian": np.asarray, "binomial": special.logit}


def model_of(case, read=lambda name: reference_frame("car", name)):
    data = read(case["data"])
    layers = [
        sms.SpatialWeights.from_edges(read(file), ids=data["id"].unique())
        for file in np.atleast_1d(case["weights"])
    ]
    kept = data[(data.index + 1) % case.get("drop_every", len(data) + 1) > 0]
    with quiet(sms.IslandWarning):
        return data, sms.CARRandomEffects.from_formula(
            case["formula"],
            kept,
            layers,
            entity="id",
            family=FAMILIES[case["family"]],
            **{name: case[name] for name in OPTIONS if name in case},
        )


@pytest.mark.parametrize("name", [k for k in CASES if CASES[k]["method"] != "bayes"])
def test_likelihood(name):
    case, expected = CASES[name], CASES[name]["outputs"]
    data, model = model_of(case)
    with quiet(sms.BoundaryWarning), quiet(sms.SpecificationWarning):
        res = model.fit(case["method"])
    assert res.converged
    assert list(res.params.index) == list(expected["params"])
    assert_allclose(res.llf, expected["llf"], 0, TOLERANCE["llf_abs"])
    wanted = pd.Series(expected["params"])
    assert_allclose(
        res.params, wanted, TOLERANCE["params_rel"], TOLERANCE["params_abs"]
    )
    wanted = pd.Series(expected["bse"])
    assert_allclose(res.bse[wanted.index], wanted, TOLERANCE["bse_rel"])
    if "scaling" in expected:
        scaling = model._problem.field_model.field.scaled.scaling
        assert_allclose(scaling, expected["scaling"], TOLERANCE["scaling_rel"])
    if linear := expected.get("linear"):
        risk = res.risk(data).iloc[linear["rows"], :3].to_numpy()
        centre, lower, upper = LINKS.get(case["family"], np.log)(risk).T
        assert_allclose(centre, linear["estimate"], 0, TOLERANCE["linear_abs"])
        error = (upper - lower) / 2 / stats.norm.ppf(0.975)
        assert_allclose(error, linear["std_err"], TOLERANCE["linear_std_err_rel"])


def check_draws(res, expected, no_variance=(), slack=None):
    draws = res.draws.assign(sigma=res.draws.sigma2**0.5, tau=1 / res.draws.sigma2)
    levels = expected.get("probabilities", [0.025, 0.5, 0.975])
    for name, wanted in expected["params"].items():
        found, sd = draws[name], wanted["sd"]
        room = (slack or {}).get(name, IN_SDS["quantiles"]) * sd
        assert_allclose(
            found.quantile(levels), wanted["quantiles"], 0, room, err_msg=name
        )
        if name not in no_variance:
            assert abs(found.mean() - wanted["mean"]) < IN_SDS["mean"] * sd, name
            assert abs(found.std() - sd) < IN_SDS["sd"] * sd, name


def check_risks(res, expected, threshold):
    risk, wanted = res.risk(threshold=threshold), pd.DataFrame(expected["risk"])
    for column in ("estimate", "lower", "upper"):
        gaps = (risk[column] - wanted[column]).abs() / wanted["std_err"]
        assert gaps.max() < IN_SDS[f"risk_{column}"], column
    assert_allclose(risk.exceedance, wanted.exceedance, 0, TOLERANCE["exceedance_abs"])
    assert abs(res.waic - expected["waic"]) < TOLERANCE["waic_abs"]


@pytest.mark.parametrize("name", [k for k in CASES if CASES[k]["method"] == "bayes"])
@pytest.mark.filterwarnings("ignore:enough_events")
def test_posterior(name):
    case = CASES[name]
    res = model_of(case)[1].fit_bayes(rng=0)
    assert len(res.draws) == 20_000
    check_draws(res, case["outputs"], ["Intercept"] * (case["car_type"] == "leroux"))
    check_risks(res, case["outputs"], case.get("threshold"))


def test_scotland_against_stan():
    path = extra_data("car/counts.json")
    case = json.loads(path.read_text())["cases"]["scotland_proper_posterior"]
    model = model_of(case, lambda name: pd.read_csv(extra_data(f"car/{name}")))[1]
    priors = dict.fromkeys(model.param_names[:2], stats.norm(0, 1))
    priors |= {"rho": (0, 1), "sigma2": stats.invgamma(2, scale=2)}
    res, slack = model.fit_bayes(priors=priors, rng=0), IN_SDS["scotland_intercept"]
    check_draws(res, case["outputs"], ["Intercept"], {"Intercept": slack})
    wanted = case["outputs"]["params"]["Intercept"]
    found = res.params["Intercept"], res.bse["Intercept"]
    assert_allclose(found, [wanted["mean"], wanted["sd"]], 0, slack * wanted["sd"])


COUNTS, LATENT = {"exposure": "expected"}, {"car_type": "bym2", "structure": "latent"}
# The options and priors of the models in jags.R.
JAGS = {
    "negbin_bym2": ("overdispersed", COUNTS | LATENT, {}),
    "gaussian_bym2": ("level", LATENT, {}),
    "gaussian_ar1": ("growth", {"ar1": True}, {"sigma2": stats.invgamma(2)}),
    "poisson_ar1": (
        "count",
        COUNTS | {"ar1": True},
        dict.fromkeys(["Intercept", "x"], stats.norm(0, 1)),
    ),
}


@pytest.mark.parametrize("name", JAGS)
@pytest.mark.filterwarnings("ignore:enough_events")
@pytest.mark.slow
def test_dispersed_and_ar1_posteriors(name):
    expected = json.loads((REFERENCE / "car" / "jags.json").read_text())[name]
    response, options, priors = JAGS[name]
    case = {"data": "grid_panel.csv", "weights": "grid_rook.csv", "time": "year"}
    case |= {"formula": f"{response} ~ x", "family": name.split("_")[0], **options}
    res = model_of(case)[1].fit_bayes(
        priors=priors, rng=0, **({"draws": 400} if name == "gaussian_ar1" else {})
    )
    check_draws(res, expected, ["Intercept"] * (name == "gaussian_ar1"))
    if "risk" in expected:
        check_risks(res, expected, 1)
