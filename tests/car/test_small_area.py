"""Known sampling variances against sae and TMB, and leave-one-out scores against refits."""

import io
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sm_spatial as sms
from tests.car.cases import FAMILIES, build
from tests.car.maps import count_model, lattice, simulate
from tests.car.test_fields import General
from tests.support import extra_data, quiet, reference_frame, reference_values

CASES = reference_values("car", "small_area")["cases"]
SIDS = reference_frame("car", "sids.csv")
SIDS["y"] = np.log((SIDS.deaths + 0.5) / SIDS.expected)
SIDS["v"] = 1 / (SIDS.deaths + 0.5)
QUEEN = sms.SpatialWeights.from_edges(reference_frame("car", "sids_queen.csv"))
CAR = sms.CARRandomEffects.from_formula


def direct(data=SIDS, weights=None, formula="y ~ nonwhite", **options):
    return CAR(formula, data, weights, **{"entity": "id", "variance": "v"} | options)


@pytest.mark.parametrize("name", ["sids_independent", "milk"])
def test_independent_effects_against_sae(name):
    case, data = CASES[name], SIDS
    if name == "milk":
        data = pd.read_csv(extra_data("car/do-not-copy/milk.csv"))
        data = data.assign(id=data.SmallArea, v=data.SD**2)
    model = direct(data, formula=case["formula"])
    res = model.fit("reml")
    assert_allclose(res.params, [*case["slopes"], case["sigma2"]], 1e-4)
    assert_allclose(res.bse[:-1], case["bse"], 1e-3)
    assert_allclose(res.risk().estimate, case["estimate"], 0, 1e-4)
    # sae adds twice Prasad and Rao's g3, for the uncertainty of sigma2.
    total = case["sigma2"] + data.v
    g3 = data.v**2 / total**3 * 2 / (total**-2).sum()
    error = res.risk().eval("upper - lower") / (2 * stats.norm.isf(0.025))
    assert_allclose(error**2 + 2 * g3, case["mse"], 1e-3)
    posterior = model.fit_bayes(draws=8, rng=0).risk()
    error = posterior.eval("upper - lower") / (2 * stats.norm.isf(0.025))
    assert_allclose(error, np.sqrt(case["mse"]), 0.1)


@pytest.mark.parametrize("structure", ["errors", "latent"])
def test_bym2_against_tmb(structure):
    case = CASES["sids_bym2"]
    res = direct(weights=QUEEN, car_type="bym2", structure=structure).fit("reml")
    assert_allclose(res.params[1:], [case["slope"], case["phi"], case["sigma2"]], 1e-4)
    assert_allclose(res.bse["nonwhite"], case["bse"], 1e-3)
    assert_allclose(res.risk().estimate, case["estimate"], 0, 1e-4)
    assert "Sampling variance: v" in " ".join(str(res.summary()).split())


@pytest.mark.parametrize("car_type", ["proper", "leroux"])
def test_a_panel_under_ar1_against_dense_algebra(car_type):
    data, layers = sms.datasets.simulate_car(20, 4, eta=None, sigma2=2, rng=0)
    data["v"] = np.random.default_rng(0).uniform(0.02, 0.3, len(data))
    seen, unseen = data.drop(index=[2, 9]), data.loc[[2, 9]]

    class Sampled(General):
        leroux, ar1 = car_type == "leroux", True

        def cov(self, rest):
            return super().cov(rest) + np.diag(seen.v)

    with quiet(sms.BoundaryWarning):
        res = build(seen, layers, variance="v", ar1=True, car_type=car_type).fit("reml")
    dense = Sampled(seen, layers, False)
    assert_allclose(res.llf, dense.llf(res.params, reml=True), atol=1e-6)
    for new, rows in [(unseen, unseen), (None, seen)]:
        mean, variance = dense.krige(res.params, rows)
        frame = res.prediction_frame(new)
        assert_allclose(frame.estimate, mean, atol=1e-6)
        assert_allclose(frame.std_err**2, variance + rows.v, rtol=1e-6)


def test_a_region_without_a_sample_keeps_its_row():
    data = SIDS.assign(y=SIDS.y.mask(SIDS.index < 2), v=SIDS.v.mask(SIDS.index < 1, 0))
    data.loc[1, "v"] = np.nan
    res = direct(data, variance=data.v.to_numpy()).fit("reml")
    res.save(file := io.BytesIO())
    file.seek(0)
    risk = sms.load(file).risk()
    x = np.column_stack([np.ones(2), SIDS.nonwhite[:2]])
    variance = (x @ res.cov_params().iloc[:2, :2] * x).sum(axis=1) + res.params[
        "sigma2"
    ]
    expected = stats.norm(x @ res.params[:2], np.sqrt(variance))
    assert_allclose(risk.lower[:2], expected.ppf(0.025))
    assert_allclose(risk.exceedance[:2], expected.sf(data.y.mean()))
    with pytest.raises(ValueError, match="need their variance"):
        res.prediction_frame(SIDS)
    frame = res.prediction_frame(SIDS[:2], variance=[1, 2])
    assert_allclose(frame.std_err**2, variance + np.array([1, 2]))


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"data": SIDS.assign(v=SIDS.v.mask(SIDS.index == 7, 0))}, "is 0 in row 7"),
        ({"data": SIDS.assign(v=-SIDS.v)}, "set the response to missing"),
        ({"lags": 1}, "lags cannot go with variance"),
        ({"family": FAMILIES["poisson"]}, "for a Gaussian response"),
        ({"car_type": "bym2"}, "needs weights"),
        ({"variance": None}, "needs weights"),
        ({"formula": "y ~ W(nonwhite)"}, "weights"),
    ],
)
def test_refusals(options, text):
    with pytest.raises(ValueError, match=text):
        direct(**options)


@cache
def sids_posterior():
    options = {
        "family": FAMILIES["poisson"],
        "exposure": "expected",
        "car_type": "bym2",
    }
    data = SIDS.set_index("id")[::-1]
    return CAR("deaths ~ nonwhite", data, QUEEN, **options).fit_bayes(draws=8, rng=0)


def test_loo_against_refits():
    res, case = sids_posterior(), CASES["sids_loo"]
    expected = pd.DataFrame(case["rows"]).T.rename(int)
    found = res.loo()
    assert_allclose(found.log_density[expected.index], expected.log_density, 0, 0.03)
    assert_allclose(found.pit[expected.index], expected.pit, 0, 0.005)
    assert_allclose(res.looic, case["looic"], 0, 0.3)
    assert_allclose(res.looic, -2 * found.log_density.sum())
    text = str(res.summary())
    assert text.index("LOOIC") < text.index("WAIC") and "far below" not in text


def test_results_of_an_earlier_release_find_their_scores_again():
    new = sids_posterior()._results
    old = type(new)(new.model, replace(new._fit, looic=None, log_densities=None))
    assert_allclose(old.looic, CASES["sids_loo"]["looic"], 0, 0.3)
    assert "LOOIC" not in str(old.summary())


def test_loo_of_gaussian_rows_is_exact():
    priors = {"sigma2": (0.09999, 0.10001)}
    found = direct().fit_bayes(draws=8, priors=priors, rng=0).loo()
    x = np.column_stack([np.ones(100), SIDS.nonwhite])
    inverse = np.diag(1 / (0.1 + SIDS.v))
    projection = inverse - inverse @ x @ np.linalg.solve(
        x.T @ inverse @ x, x.T @ inverse
    )
    sd = projection.diagonal() ** -0.5
    others = stats.norm(SIDS.y - projection @ SIDS.y * sd**2, sd)
    assert_allclose(found.log_density, others.logpdf(SIDS.y), atol=1e-4)
    assert_allclose(found.pit, others.cdf(SIDS.y), atol=1e-4)


def test_a_row_that_alone_determines_a_slope_has_no_score():
    data = simulate(7, 1).eval("own = 1 * (id == 3)")
    model = count_model(data, lattice(7), formula="y ~ own", car_type="intrinsic")
    res = model.fit_bayes(draws=8, rng=0)
    with pytest.warns(sms.IdentificationWarning, match=r"row\(s\) 3 alone"):
        found = res.loo()
    assert found.isna().sum().tolist() == [1, 1] and np.isnan(res.looic)
    assert "no LOOIC" in str(res.summary())


def test_looic_prefers_the_true_family_where_waic_does_not():
    y = np.random.default_rng(0).negative_binomial(10, 1 / 11, 100)
    data = SIDS.assign(y=y, size=100.0)
    poisson, negbin = (
        count_model(data, QUEEN, name, "y ~ 1", car_type="intrinsic").fit_bayes(
            draws=8, rng=0
        )
        for name in ("poisson", "negbin")
    )
    assert poisson.waic < negbin.waic - 100 and negbin.looic < poisson.looic
    assert "WAIC is far below LOOIC" in str(poisson.summary())
