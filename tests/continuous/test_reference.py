"""OpenMx, a dense likelihood, and the figures of the paper."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sm_spatial as sms
from tests.continuous.cases import (
    CASES,
    borders,
    build,
    by_name,
    fit_despite_cycle,
    fitted,
    held_at,
    model_of,
    states,
)
from tests.support import reference_frame, reference_values

SMOOTHED = [name for name in CASES if "smoothed_by_dense_conditioning" in CASES[name]]
LATER = reference_values("ctss", "next")["cases"]


@pytest.mark.parametrize("name", LATER)
def test_period_effects_robust_errors_and_profiles(name):
    case = LATER[name]
    data = states() if "states" in name else reference_frame("ctss", case["data"])
    weights = borders() if "weights" in case else None
    model = model_of(data, case["formula"], weights, **case["options"])
    res = fit_despite_cycle(model)
    assert sorted(res.params.index) == sorted(case["params"])
    estimates, errors = (pd.Series(case[k])[res.params.index] for k in ("params", "se"))
    assert -2 * res.llf == pytest.approx(case["minus2ll"], abs=1e-4)
    assert_allclose((res.params - estimates) / errors, 0, atol=0.01)
    assert_allclose(res.bse, errors, rtol=0.01)
    for variable, effects in case.get("time_effects", {}).items():
        assert_allclose(res.time_effects[variable], effects, atol=1e-3)
    if "period_statistic" in case:
        assert res._fit.cycle == (pytest.approx(case["period_statistic"], 1e-3), 17)
    if "robust_se" in case:
        robust = fit_despite_cycle(model, cov_type="robust")
        assert_allclose(
            robust.bse, pd.Series(case["robust_se"])[errors.index], rtol=0.01
        )
    for term, limits in case.get("profile", {}).items():
        found = res.profile_conf_int(params=term).loc[term]
        assert_allclose(found, limits, rtol=0, atol=0.01 * errors[term])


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
    res = fit_despite_cycle(build(name, fixed=by_name(name, "estimates", build(name))))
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
