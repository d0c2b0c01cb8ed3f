"""SpatialPanelML and the LM tests, on designs fitted to real panels."""

import numpy as np
import pandas as pd
import pytest

import sm_spatial as sms
from tests.gmm.fitted import KEYS, fitted_design, real_panel
from tests.support import quiet

Z = 1.959964
CHECKS = ["serial_correlation", "exogeneity", "unequal_cycle"]
DESIGNS = [("US", True), ("US", "group"), ("Europe", True), ("Europe", "group")]


def study(label, design, fit, runs=200):
    """Figures over the panels with a root."""
    errors, bse, failed = [], [], []
    for seed in range(runs):
        with quiet():
            res = fit(design.draw(seed))
        if getattr(res, "_fit", None) and getattr(res._fit, "has_root", True):
            errors.append(res.params.to_numpy()[:4] - design.params)
            bse.append(res.bse.to_numpy()[:4])
            failed.append(
                ~res.checks().passed.reindex(CHECKS).fillna(True).to_numpy(bool)
            )
    errors = np.array(errors)
    cover = (np.abs(errors) < Z * np.array(bse)).mean(axis=0)
    rmse = (errors**2).mean(axis=0) ** 0.5
    alarms = np.mean(failed, axis=0)
    print(
        f"\n{label}: truth {design.params.round(2)} no root {1 - len(errors) / runs:.3f}",
        f"bias {errors.mean(axis=0).round(3)} rmse {rmse.round(3)} cover {cover.round(3)}",
        f"alarms {alarms.round(3)}",
    )
    return cover, rmse, alarms


def likelihood(design, time_effects, *how):
    def fit(data):
        options = {"time_effects": time_effects, **KEYS}
        return sms.SpatialPanelML.from_formula("y ~ x", data, design.w, **options).fit(
            *how
        )

    return fit


@pytest.mark.parametrize(("name", "time_effects"), DESIGNS)
def test_real_residuals(name, time_effects):
    design = fitted_design(name, time_effects)
    cover, _, alarms = study(
        f"{name} {time_effects}", design, likelihood(design, time_effects)
    )
    assert cover.min() >= 0.87
    assert alarms.max() <= 0.04


def test_other_estimators_in_europe():
    design = fitted_design("Europe", True)

    def gmm(data):
        options = {
            "moments": "quadratic",
            "errors": "iid",
            "time_effects": True,
            **KEYS,
        }
        return sms.DynamicSpatialGMM.from_formula(
            "y ~ x", data, design.w, **options
        ).fit()

    robust, _, _ = study("robust", design, likelihood(design, True), 100)
    study("quadratic GMM", design, gmm, 100)
    for correction in ("large-t", None):
        cover, _, _ = study(
            correction, design, likelihood(design, True, correction, "classical"), 100
        )
        assert cover[0] < robust[0]


@pytest.mark.parametrize("name", ["US", "Europe"])
def test_a_short_panel(name):
    design = fitted_design(name, True, periods=7)
    cover, _, _ = study(f"{name}, 7 periods", design, likelihood(design, True), 100)
    assert cover[1] >= 0.8


@pytest.mark.parametrize(("name", "time_effects"), DESIGNS)
def test_size_of_the_lm_tests(name, time_effects):
    """Each unit's own residual series, with one random sign: no spatial dependence."""
    data, w = real_panel(name)
    wide = data.pivot(index="unit", columns="year", values="y")
    e = wide.sub(wide.mean(axis=1), axis=0)
    e -= e.groupby(data.groupby("unit").group.first()).transform("mean")
    kinds = ["clustered"] if time_effects == "group" else ["clustered", "unadjusted"]
    options = {"entity_effects": True, "time_effects": time_effects, **KEYS}
    rng, rejects = np.random.default_rng(0), []
    for _ in range(300):
        signs = rng.choice([-1, 1], (len(e), 1))
        drawn = data.assign(y=(signs * e.to_numpy()).ravel() - 0.2 * data.x)
        tables = {
            k: sms.diagnostics.lm_tests("y ~ x", drawn, w, cov_type=k, **options)
            for k in kinds
        }
        rejects.append(pd.concat(tables).pvalue < 0.05)
    size = pd.concat(rejects, axis=1).mean(axis=1)
    print(f"\nLM tests, {name} {time_effects}:", size.round(3).to_dict())
    assert size["clustered"].max() <= 0.09
