"""Table 1 of Crespo Cuaresma and Feldkircher (2009), on a random map."""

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
            res = sms.SpatialFilterBMA(data.y, data.drop(columns="y"), weights).fit()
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
