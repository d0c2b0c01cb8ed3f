"""Coverage of small-area estimates, and leave-one-out scores against new fits.

    python -m pytest -s tests/simulations/test_car_small_area.py

Each design is the REML fit to real direct estimates, with their own variances times a factor.
The milk data need SM_SPATIAL_EXTRA_DATA.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sm_spatial as sms
from sm_spatial.car.core.propagation import GRID
from tests.car.maps import count_model
from tests.car.test_checks import intrinsic_root
from tests.car.test_small_area import QUEEN, SIDS, direct
from tests.simulations.test_car_counts import show
from tests.support import extra_data, quiet


def design(name):
    """The data, and the options of their model."""
    if name == "sids":
        return SIDS, {"weights": QUEEN, "car_type": "bym2"}
    milk = pd.read_csv(extra_data("car/do-not-copy/milk.csv"))
    milk = milk.assign(id=milk.SmallArea, y=milk.yi, v=milk.SD**2)
    return milk, {"formula": "y ~ C(MajorArea)"}


@pytest.mark.parametrize(
    ("name", "factor", "reps"),
    [
        pytest.param(
            "sids", 1, 60, marks=pytest.mark.xfail(strict=True, reason="covers 0.914")
        ),
        ("sids", 0.25, 40),
        ("milk", 1, 150),
        ("milk", 4, 150),
    ],
)
def test_the_posterior_covers_the_true_means(name, factor, reps):
    data, options = design(name)
    real = direct(data, **options).fit("reml")
    phi = real.params.get("phi", 0)
    root = np.sqrt(1 - phi) * np.eye(len(data))
    if phi:
        field = intrinsic_root(QUEEN.subset(data.id).sparse.toarray())
        root = np.hstack([root, np.sqrt(phi) * field])
    rows = []
    for seed in range(reps):
        rng = np.random.default_rng(seed)
        effects = np.sqrt(real.params["sigma2"]) * root @ rng.normal(size=root.shape[1])
        truth, v = real.predict(kind="marginal") + effects, factor * data.v
        sample = data.assign(y=rng.normal(truth, np.sqrt(v)), v=v)
        model = direct(sample, **options)
        with quiet():
            reml, risk = (
                model.fit("reml").risk(),
                model.fit_bayes(draws=8, rng=0).risk(),
            )
        rows.append(
            {
                "REML covers": truth.between(reml.lower, reml.upper).mean(),
                "posterior covers": truth.between(risk.lower, risk.upper).mean(),
                "posterior MSE": ((risk.estimate - truth) ** 2).mean() / v.mean(),
            }
        )
    mean = show(f"{name}, variances times {factor}, {reps} samples", rows).mean()
    assert mean["posterior covers"] >= 0.92 and mean["posterior MSE"] < 0.6


@pytest.mark.parametrize(("car_type", "count"), [("intrinsic", 100), ("bym2", 10)])
def test_loo_agrees_with_new_fits(car_type, count):
    """For the counties that are hardest to predict."""
    data = sms.datasets.load_sids().eval("size = expected")

    def fit(rows):
        model = count_model(rows, QUEEN, formula="deaths ~ nonwhite", car_type=car_type)
        return model.fit_bayes(draws=8, rng=0)

    gaps = []
    for label, found in fit(data).loo().nsmallest(count, "log_density").iterrows():
        row, res = data.loc[[label]], fit(data.drop(label))._results
        panel, x = res._new_design(row, keyed=True)
        risk = res._marginals(x, res._new_cells(panel))
        counts = stats.poisson(row["size"].item() * np.exp(risk.mean + GRID * risk.sd))
        y = row.deaths.item()
        density, below = np.array([counts.pmf(y), counts.cdf(y)]) @ risk.mass[:, 0]
        gaps.append(found - [np.log(density), below - density / 2])
    worst = pd.DataFrame(gaps).abs().max()
    print(f"\n{car_type}, worst errors of {count} counties\n{worst.round(4)}")
    assert worst["log_density"] < 0.03 and worst["pit"] < 0.005
