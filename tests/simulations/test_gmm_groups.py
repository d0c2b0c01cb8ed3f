"""GMM with an effect for each group and period, on designs fitted to real panels."""

import numpy as np
import pytest

import sm_spatial as sms
from tests.gmm.fitted import KEYS, fitted_design
from tests.support import quiet

Z = 1.959964


def study(name, rho, runs, time_effects="group", holes=0.0):
    design = fitted_design(name, "group").with_lag(rho)
    options = {"moments": "quadratic", "errors": "iid", "time_effects": time_effects}
    rows = []
    for seed in range(runs):
        data = design.draw(seed)
        data = data[np.random.default_rng(seed).random(len(data)) >= holes]
        with quiet():
            res = sms.DynamicSpatialGMM.from_formula(
                "y ~ x", data, design.w, holes="fill", **options, **KEYS
            ).fit()
        error = res.params.to_numpy()[:4] - design.params
        rows.append(
            [*error, *res.bse[:4], res.hansen.pval < 0.05, res.ar_test(2).pval < 0.01]
        )
    error, bse, rejects = np.split(np.array(rows), [4, 8], axis=1)
    cover = (np.abs(error) < Z * bse).mean(axis=0)
    print(
        f"\n{name}, lag {rho}, {time_effects}, holes {holes}, {runs} runs:",
        f"bias {error[:, 1].mean():.3f} sd {error[:, 1].std():.3f} cover {cover[1]:.3f}",
        f"others {np.delete(cover, 1).min():.3f} rejects {rejects.mean(axis=0).round(3)}",
    )
    return error[:, 1].mean(), cover[1]


@pytest.mark.parametrize("rho", [0, 0.4])
@pytest.mark.parametrize("name", ["Italy", "Europe"])
def test_the_lag_is_recovered(name, rho):
    bias, cover = study(name, rho, 400)
    assert abs(bias) < 0.025 and cover >= 0.90


def test_nine_census_divisions():
    assert study("US", 0.4, 150)[1] >= 0.88


def test_filled_holes():
    assert study("Europe", 0.4, 60, holes=0.05)[1] >= 0.85


def test_national_shocks_pass_for_a_lag_under_period_effects():
    bias, cover = study("Europe", 0, 40, time_effects=True)
    assert bias > 0.3 and cover < 0.1
