"""OpenMx, a dense likelihood, and the figures of the paper."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sm_spatial as sms
from tests.continuous.cases import CASES, build, by_name, fitted, held_at
from tests.support import reference_values

SMOOTHED = [name for name in CASES if "smoothed_by_dense_conditioning" in CASES[name]]


@pytest.mark.parametrize("name", CASES)
def test_refit(name):
    res, case = fitted(name), CASES[name]
    estimates, errors = (by_name(name, part, res.model) for part in ("estimates", "se"))
    assert res.df_model == case["n_params"]
    assert -2 * res.model.loglike(estimates) == pytest.approx(
        case["minus2ll"], abs=1e-6
    )
    assert -2 * res.llf == pytest.approx(case["minus2ll"], abs=1e-4)
    assert_allclose((res.params - estimates) / errors, 0, atol=0.01)
    assert_allclose(res.bse, errors, rtol=0.02)


def test_named_matrices():
    res, expected = fitted("produc_plain"), CASES["produc_plain"]["estimates"]
    names = {
        "drift": "A",
        "diffusion_cov": "GGt",
        "input_effects": "B",
        "intercept": "b",
        "initial_mean": "init_mean",
        "initial_cov": "init_cov",
    }
    for ours, theirs in names.items():
        assert_allclose(getattr(res, ours), expected[theirs], rtol=1e-3)


@pytest.mark.parametrize("name", SMOOTHED)
def test_smoothing(name):
    res = build(name, fixed=by_name(name, "estimates", build(name))).fit()
    for point in CASES[name]["smoothed_by_dense_conditioning"]:
        found = res.smooth(point["time"], point["units"])
        assert_allclose(found["estimate"], np.ravel(point["mean"]), atol=1e-8)
        assert_allclose(found["std_err"] ** 2, np.ravel(point["variance"]), atol=1e-8)


@pytest.mark.parametrize("model", ["I", "II"])
def test_the_papers_tables_and_figures(model):
    paper = reference_values("ctss")["paper"][f"model_{model}"]
    data, _ = sms.datasets.simulate_continuous_panel(20, model=model, rng=0)
    res = held_at(data.attrs["params"], data)
    assert_allclose(res.drift, paper["A"])
    assert_allclose(res.discretize(1).transition, paper["expm_A"]["printed"], atol=1e-3)
    assert_allclose(res.discretize(1, True).transition, paper["standardised_expm_A"])
    if model == "II":
        peaks, heights = res.peaks(True), paper["standardised_response_at_peak"]
        assert_allclose(peaks["estimate"], paper["cross_lag_peak_time"]["computed"])
        assert_allclose(peaks["height"], [heights[0][1], heights[1][0]])
        assert_allclose(res.discretize(2).transition, paper["expm_2A"])
        assert_allclose(
            1000 * res.equilibrium, paper["equilibrium_times_1000"]["computed"]
        )
