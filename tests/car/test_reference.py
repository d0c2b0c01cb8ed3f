"""R's spatialreg, nlme and mgcv, dense likelihoods, and posteriors by quadrature."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sm_spatial as sms
from sm_spatial.car.core.precision import Precision
from sm_spatial.car.core.sampler import effective_size
from tests.car.cases import CASES, TOLERANCE, reference_model, renamed
from tests.support import quiet, reference_frame

FITS = [name for name in CASES if name[0] in "abcd"]


def model_of(name):
    with quiet(sms.IslandWarning):
        return reference_model(name)


def check(ours, expected, model, **tolerance):
    expected = renamed(expected, model)
    assert_allclose(ours[expected.index], expected, **{"rtol": 0} | tolerance)


@pytest.mark.parametrize("name", FITS)
def test_estimates(name):
    model, expected = model_of(name), CASES[name]["outputs"]
    # The latent cases are of output in levels, whose noise persists.
    latent = "latent" in name
    with (
        pytest.warns(sms.SpecificationWarning, match="ar1") if latent else nullcontext()
    ):
        res = model.fit("reml" if "reml" in name else "ml")
    assert res.nobs == expected["nobs"]
    assert abs(res.llf - expected["loglik"]) < TOLERANCE["loglik_abs"]
    rho_limit = TOLERANCE["latent_rho_abs" if latent else "rho_abs"]
    assert abs(res.params["rho"] - expected["rho"]) < rho_limit
    values = expected["beta"] | {k: v for k, v in expected.items() if "sigma2" in k}
    limit = TOLERANCE["latent_other_rel" if latent else "beta_sigma2_rel"]
    check(res.params, values, model, rtol=limit)
    check(res.bse, expected["beta_se"], model, rtol=TOLERANCE["se_rel"])
    if "eta" in expected:
        assert_allclose(res.params["eta"], expected["eta"], rtol=TOLERANCE["eta_rel"])
    if latent:
        effects = res.random_effects
        check(effects.estimate, expected["blup"], model, atol=TOLERANCE["blup_abs"])
        errors = expected["blup_prediction_se"]
        check(effects.std_err, errors, model, rtol=TOLERANCE["se_rel"])
    if "loglik_at_rho0" in expected and "eta" not in expected:
        at_zero = res.profile("rho", 0).iloc[0]
        assert abs(at_zero - expected["loglik_at_rho0"]) < TOLERANCE["loglik_abs"]


@pytest.mark.parametrize("name", [n for n in FITS if "se" in CASES[n]["outputs"]])
def test_standard_errors(name):
    model, errors = model_of(name), CASES[name]["outputs"]["se"]
    observed, limit = errors["observed_full_hessian"], TOLERANCE["se_rel"]
    check(model.fit(cov_type="observed").bse, observed, model, rtol=limit)
    check(model.fit(cov_type="expected").bse, errors["expected"], model, rtol=limit)
    check(
        model.fit().bse, {k: observed[k] for k in errors["expected"]}, model, rtol=limit
    )


@pytest.mark.parametrize("name", [n for n in FITS if "profile" in CASES[n]["outputs"]])
def test_profile_and_likelihood_ratio(name):
    res, expected = model_of(name).fit(), CASES[name]["outputs"]
    profile = pd.DataFrame(expected["profile"])
    limit = TOLERANCE["loglik_abs"]
    assert_allclose(res.profile("eta", profile.eta), profile.loglik, 0, limit)
    assert (
        abs(res.lr_test().stat / 2 - (expected["loglik"] - profile.loglik[0])) < limit
    )


@pytest.mark.parametrize("name", ["f_logdet_similar", "f_logdet_islands"])
def test_determinant_of_the_precision(name):
    case = CASES[name]
    edges = reference_frame("car", case["weights"])
    matrix = sms.SpatialWeights.from_edges(edges, ids=range(1, 50)).sparse
    precision, rho = Precision([matrix]), np.array(case["outputs"]["rho"])[:, None]
    logdets = precision.logdets(precision.coefficients(rho))
    logdets -= np.log(np.maximum(matrix.sum(axis=1), 1)).sum()
    assert_allclose(logdets, case["outputs"]["logdet"], 0, TOLERANCE["logdet_abs"])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("e_columbus_posterior", {}),
        ("e_columbus_posterior", {"sampler": "metropolis"}),
        ("e_columbus_posterior_positive_rho", {"priors": {"rho": (0, 1)}}),
        ("e_produc_two_layers_posterior", {}),
        ("e_produc_two_layers_posterior", {"integrate": False, "chains": 80}),
    ],
)
@pytest.mark.slow
def test_posterior_within_four_monte_carlo_errors(name, options):
    model, case = model_of(name), CASES[name]
    res = model.fit_bayes(draws=400, burn=100, rng=0, **options)
    draws = res.draws
    if "eta" in draws:
        draws["eta_share"] = draws["eta"] / (1 + draws["eta"])

    def check_mean(values, expected):
        error = values.std() / np.sqrt(effective_size(values))
        assert abs(values.mean() - expected) < 4 * error

    for parameter, expected in renamed(case["outputs"], model).items():
        values = draws[parameter].to_numpy().reshape(draws.index.levshape)
        for share, point in zip(
            case["probabilities"], expected["quantiles"], strict=True
        ):
            check_mean(1.0 * (values <= point), share)
        if "mean" in expected:
            check_mean(values, expected["mean"])
        if "sd" in expected:
            check_mean((values - expected["mean"]) ** 2, expected["sd"] ** 2)


def test_divisions_are_those_of_the_reference():
    ours = sms.datasets.load_us_states_divisions().to_edges()
    expected = reference_frame("car", "us48_same_region.csv")
    assert set(zip(ours.source, ours.target, strict=True)) == set(
        expected.itertuples(index=False, name=None)
    )
