"""Rho when groups of regions share shocks, over four periods.

    python -m pytest -s tests/simulations/test_car_groups.py

Each group has a shock in each period, as large as the effects. Coverage is that of the 95%
profile interval. The European map needs SM_SPATIAL_EXTRA_DATA.
"""

import numpy as np
import pandas as pd
import pytest

import sm_spatial as sms
from tests.car.cases import build, dense_precision
from tests.simulations.test_car_counts import show
from tests.support import extra_data, quiet

REPS, PERIODS = {"US": 300, "Europe": 100}, 4


def groups_and_map(name):
    if name == "US":
        states = sms.datasets.load_us_states(divisions=True)
        weights = sms.datasets.load_us_states_weights()
        return states.groupby("state").division.first()[weights.ids], weights
    weights = sms.SpatialWeights.read(
        extra_data("weights/do-not-copy/eurostat_queen.csv")
    )
    return weights.ids.str[:2], weights


def panels(name, rho, latent=False):
    groups, weights = groups_and_map(name)
    group = pd.factorize(np.asarray(groups))[0]
    root = np.linalg.cholesky(np.linalg.inv(dense_precision([weights], rho, [])))
    unit, time = np.divmod(np.arange(weights.n * PERIODS), PERIODS)
    keys = {"unit": weights.ids[unit], "time": time, "group": group[unit]}
    for seed in range(REPS[name]):
        rng = np.random.default_rng(seed)
        x, noise, shocks = rng.standard_normal((3, weights.n, PERIODS))
        errors = root @ shocks[:, :1] + noise / 4 if latent else root @ shocks
        cycles = rng.standard_normal((group.max() + 1, PERIODS))[group] / 2
        y = x + cycles + errors
        yield pd.DataFrame(keys | {"x": x.ravel(), "y": y.ravel()}), weights


def outcome(res, rho, label):
    covers = res.llf - res.profile("rho", rho).item() < 1.92073
    return {label: res.params["rho"], f"{label} covers": covers}


@pytest.mark.parametrize(
    ("name", "structure"),
    [("US", "errors"), ("Europe", "errors"), ("Europe", "latent")],
)
def test_reml_recovers_rho_and_ml_does_not(name, structure):
    rows = []
    for data, weights in panels(name, 0.5, structure == "latent"):
        with quiet():
            model = build(
                data, weights, "y ~ x", time_effects="group", structure=structure
            )
            row = outcome(model.fit(), 0.5, "REML") | outcome(
                model.fit("ml"), 0.5, "ML"
            )
        rows.append(row)
    table = show(f"{name}, {structure}, rho 0.5", rows)
    mean = table.mean()
    assert mean["REML covers"] > 0.95 - 3 * np.sqrt(0.05 * 0.95 / len(rows))
    assert mean["ML"] < mean["REML"] - 0.2
    if structure == "errors":
        assert abs(mean["REML"] - 0.5) < 0.02 + 3 * table["REML"].std() / np.sqrt(
            len(rows)
        )
        assert mean["ML covers"] < 0.5


@pytest.mark.parametrize("name", ["US", "Europe"])
def test_shared_shocks_pass_for_dependence(name):
    rows = []
    for data, weights in panels(name, 0):
        row = {}
        for label, effects in [("periods", True), ("groups", "group")]:
            with quiet():
                res = build(data, weights, "y ~ x", time_effects=effects).fit("reml")
            row |= outcome(res, 0, label)
        rows.append(row)
    mean = show(f"{name}, rho 0", rows).mean()
    assert mean["periods"] > 0.5 and mean["periods covers"] < 0.1
    assert mean["groups covers"] > 0.95 - 3 * np.sqrt(0.05 * 0.95 / len(rows))
