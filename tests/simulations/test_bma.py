"""Table 1 of Crespo Cuaresma and Feldkircher (2009), and coverage, on a random map."""

import numpy as np
import pandas as pd
import pytest

import sm_spatial as sms
from tests.support import quiet


@pytest.mark.parametrize(
    ("truth", "leaders", "bound"),
    [
        ("queen", ["queen"], 0.85),
        ("knn", ["knn"], 0.85),
        ("band", ["band"], 0.78),
        ({"queen": 0.3, "knn": 0.6, "band": 0.1}, ["knn"], 0.65),
        ({"queen": 0.5, "band": 0.5}, ["queen", "band"], 0.75),
    ],
)
def test_table_1(truth, leaders, bound):
    coords, rows = np.random.default_rng(0).random((255, 2)), []
    for seed in range(50):
        data, weights = sms.datasets.simulate_spatial_bma(
            truth, coords=coords, rng=seed
        )
        with quiet():
            res = sms.SpatialFilterBMA(
                data.y, data.drop(columns="y"), weights, dependence="eigenvectors"
            ).fit()
        true = ["x1", "x4", "x10"]
        others = {
            "slope": res.params["x1"],
            "true": res.pip[true].min(),
            "false": res.pip.drop(true).mean(),
        }
        rows.append(dict(res.weights_probs) | others)
    mean = pd.DataFrame(rows).mean()
    print(f"\n{truth}: {mean.round(3).to_dict()}")
    assert mean[leaders].sum() >= bound
    assert mean["true"] > 0.99


DESIGNS = {
    "none": ("none", "none", 0.0),
    "lag, queen": ("lag", "queen", 0.6),
    "lag, knn": ("lag", "knn", 0.6),
    "lag, band": ("lag", "band", 0.6),
    "error, queen": ("error", "queen", 0.6),
    "durbin, knn": ("durbin", "knn", 0.6),
    "noisy, queen": ("lag", "queen", 0.4),
    "negative, knn": ("lag", "knn", -0.5),
}
SLOPES = np.array([1.5, 0, 0, 2, 0, 0, 0, 0, 0, -0.5])


def draw(design, w, rng):
    """The response, the covariates, and the total effect of the first."""
    form, _, rho = DESIGNS[design]
    x, errors = rng.normal(size=(255, 10)), 0.5 * rng.normal(size=255)
    if design.startswith("noisy"):
        x, errors = np.linalg.solve(np.eye(255) - 0.7 * w, x), 4 * errors
    shifted, theta = np.eye(255) - rho * w, 0.5 * (form == "durbin")
    signal = (x + theta * w @ x) @ SLOPES
    if form == "error":
        return signal + np.linalg.solve(shifted, errors), x, 1.5
    return np.linalg.solve(shifted, signal + errors), x, 1.5 * (1 + theta) / (1 - rho)


def outcomes(design, dependence, count):
    coords = np.random.default_rng(0).random((255, 2))
    weights = sms.datasets.simulate_spatial_bma(coords=coords)[1] | {"none": None}
    form, name, _ = DESIGNS[design]
    w = weights[name].sparse.toarray() if weights[name] else np.zeros((255, 255))
    rng, rows = np.random.default_rng(list(DESIGNS).index(design)), []
    for _ in range(count):
        y, x, total = draw(design, w, rng)
        with quiet():
            res = sms.SpatialFilterBMA(y, x, weights, dependence=dependence).fit()
        # The level of the truth within its posterior is cheaper than every interval.
        row = {
            "bias": res.params["x1"] / 1.5 - 1,
            "covers": 0.025 < res._mixture("x1").conditional_cdf(1.5) < 0.975,
            "wins": res.weights_probs.idxmax() == name,
        }
        if dependence != "eigenvectors":
            level = res._slope_mixture("x1", False, "total").conditional_cdf(total)
            row |= {"total": 0.025 < level < 0.975, "form": res.dependence_probs[form]}
        rows.append(row)
    table = pd.DataFrame(rows).astype(float)
    print(f"\n{design}, {dependence}: {table.mean().round(4).to_dict()}")
    return table


@pytest.mark.parametrize("design", DESIGNS)
def test_parametric_intervals_cover(design):
    table = outcomes(design, ["lag", "error", "durbin"], 400)
    error = 2 * np.sqrt(0.95 * 0.05 / len(table))
    assert abs(table.bias.mean()) < 0.01 + 2 * table.bias.sem()
    for column in ("covers", "total"):
        assert 0.93 - error < table[column].mean() < 0.97 + error
    assert table.wins.mean() >= 0.93


@pytest.mark.parametrize("design", DESIGNS)
def test_eigenvector_intervals_fall_short_under_a_lag(design):
    table = outcomes(design, "eigenvectors", 100)
    assert (table.covers.mean() < 0.88) == (DESIGNS[design][0] in ("lag", "durbin"))
