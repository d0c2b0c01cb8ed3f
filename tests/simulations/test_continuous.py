"""Recover Models I and II of Oud, Folmer, Patuelli and Nijkamp at N = 439, T = 4."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sm_spatial as sms
from tests.continuous.cases import model_of
from tests.support import quiet

SAMPLES = 500
# The SD and the 95% coverage that an independent implementation reached in 100 samples.
EXPECTED = {
    "rho": {"I": (0.026, 0.92), "II": (0.059, 0.87)},
    "drift.y1.y1": {"I": (0.14, 0.96), "II": (0.08, 0.95)},
    "drift.y2.y1": {"I": (0.13, 0.96), "II": (0.17, 0.97)},
    "drift.y2.y2": {"I": (0.19, 0.92), "II": (0.26, 0.96)},
    "diffusion.y1.y1": {"I": (0.14, 0.93), "II": (0.024, 0.81)},
    "diffusion.y2.y2": {"I": (0.13, 0.97), "II": (0.29, 0.77)},
    "random_cov.y2.y2": {"I": (0.34, 0.90), "II": (0.43, 0.94)},
    "error_var.y2": {"II": (0.059, 0.75)},
}
# In Model I this variance trades off against the drift of y2, and its long tail makes the
# SD erratic, so its interquartile range is tested: that of a normal with this SD.
HEAVY_TAILED, ROBUST_SD = "random_cov.y2.y2", 0.38


@pytest.mark.parametrize("model", ["I", "II"])
def test_recovery(model):
    weights = sms.datasets.simulate_continuous_panel(rng=0)[1]
    noisy, fits = ["y1", "y2"] if model == "II" else [], []
    for seed in range(SAMPLES):
        data, _ = sms.datasets.simulate_continuous_panel(weights, model=model, rng=seed)
        with quiet():
            fits.append(
                model_of(
                    data,
                    weights=weights,
                    measurement_error=noisy,
                    random_intercepts="y2",
                ).fit()
            )
    expected = {name: row[model] for name, row in EXPECTED.items() if model in row}
    names, (sd, coverage) = list(expected), np.array(list(expected.values())).T
    truth = pd.Series(data.attrs["params"])[names]
    estimates = pd.DataFrame([res.params[names] for res in fits])
    errors = pd.DataFrame([res.bse[names] for res in fits])
    table = pd.DataFrame(
        {
            "true": truth,
            "median": estimates.median(),
            "sd": estimates.std(),
            "robust_sd": estimates.apply(stats.iqr, scale="normal"),
            "intervals": errors.count(),
            "coverage": ((estimates - truth).abs() < 1.96 * errors).sum()
            / errors.count(),
        }
    )
    boundary = np.mean([bool(res._fit.on_boundary) for res in fits])
    print(f"\nModel {model}, {boundary:.0%} on the boundary\n{table.round(3)}")
    assert all(res.converged for res in fits)
    assert ((table["median"] - truth).abs() < 0.5 * sd).all()
    assert (table["coverage"] > coverage - 0.05).all()
    narrow = table["sd"] < 1.4 * sd
    if model == "I":
        assert table["robust_sd"][HEAVY_TAILED] == pytest.approx(ROBUST_SD, rel=0.25)
        narrow = narrow.drop(HEAVY_TAILED)
    assert narrow.all()
