"""Coverage for counts, and for a slope under serially correlated errors.

    python -m pytest -s tests/simulations/test_car_counts.py

The counts are on a 20 x 20 rook lattice, with BYM2 effects, phi = 0.7, an intercept of 0
and a slope of 0.3 on a standard normal regressor.
"""

import warnings

import numpy as np
import pandas as pd
import pytest

import sm_spatial as sms
from tests.car.cases import build, dense_precision
from tests.car.maps import count_model, lattice, simulate
from tests.simulations.test_car import covers
from tests.support import quiet

REPS = 200
# Even odds that sigma is above its true value of 1, where the default gives it 1%.
WIDER = {"sigma2": ("pc", 1, 0.5)}
# family, size and sigma; then the mean estimate, its SD, and the coverage of the slope, the
# intercept and the risks that another implementation of the method found in 200 or more.
DESIGNS = [
    ("poisson", 10, 0.5, (0.498, 0.034, 0.96, 0.96, 0.95)),
    ("poisson", 1, 0.5, (0.485, 0.08, 0.92, 0.90, 0.93)),
    ("poisson", 0.2, 1, (0.94, 0.15, 0.95, 0.86, 0.92)),
    ("binomial", 5, 1, (0.95, 0.12, 0.94, 0.94, 0.93)),
    ("binomial", 1, 1, (0.65, 0.23, 0.93, 0.95, 0.75)),
]


def outcomes(res, data):
    limits, risk = res.conf_int(), res.risk()
    return {
        "sigma": np.sqrt(res.params["sigma2"]),
        "slope": covers(limits, "x", 0.3),
        "intercept": covers(limits, "Intercept", 0),
        "risks": data.risk.between(risk.lower, risk.upper).mean(),
    }


def caught(function, category):
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", sms.SpatialWarning)
        return function(), any(item.category is category for item in raised)


def show(title, rows):
    table = pd.DataFrame(rows).astype(float)
    print(f"\n{title}\n{table.agg(['mean', 'std']).round(3)}")
    return table


@pytest.mark.parametrize(("family", "size", "sigma", "expected"), DESIGNS)
def test_reml(family, size, sigma, expected):
    rows = []
    for seed in range(REPS):
        data = simulate(20, seed, family, size, sigma)
        model = count_model(data, lattice(20), family, car_type="bym2")
        res, warned = caught(lambda m=model: m.fit("reml"), sms.ApproximationWarning)
        rows.append(
            outcomes(res, data) | {"warned": warned, "converged": res.converged}
        )
    table = show(f"REML, {family}, size {size}, sigma {sigma}", rows)
    mean, (centre, spread, slope, intercept, risks) = table.mean(), expected
    # Three standard errors of a difference between two such studies.
    slack = 3 * np.sqrt(2 / REPS)
    assert abs(mean["sigma"] - centre) < slack * spread
    assert abs(table["sigma"].std() / spread - 1) < slack
    assert mean["slope"] > slope - slack * np.sqrt(slope * (1 - slope))
    assert mean["intercept"] > intercept - slack * np.sqrt(intercept * (1 - intercept))
    assert mean["risks"] > risks - 0.005 - slack * table["risks"].std()
    assert mean["converged"] == 1
    assert round(mean["warned"], 1) == (sigma == 1 and size <= 1)


@pytest.mark.parametrize(
    ("family", "size", "least", "priors"),
    [
        pytest.param(
            "poisson",
            0.2,
            0.92,
            None,
            marks=pytest.mark.xfail(strict=True, reason="risks cover 0.914"),
        ),
        ("poisson", 0.2, 0.92, WIDER),
        ("binomial", 1, 0.75, None),
        ("binomial", 1, 0.75, WIDER),
    ],
)
def test_the_posterior_on_sparse_data(family, size, least, priors):
    rows = []
    for seed in range(40):
        data = simulate(20, seed, family, size, 1)
        model = count_model(data, lattice(20), family, car_type="bym2")
        with quiet(sms.IdentificationWarning):
            res = model.fit_bayes(draws=4000, priors=priors, rng=seed)
        rows.append(outcomes(res, data))
    table = show(f"Posterior, {family}, size {size}, priors {priors}", rows)
    assert table["risks"].mean() > least


@pytest.mark.parametrize("persistence", [0, 0.8])
def test_serially_correlated_errors(persistence):
    """49 regions and 12 periods, with a regressor as persistent as the errors."""
    weights, lags = lattice(7), np.abs(np.subtract.outer(range(12), range(12)))
    space = np.linalg.cholesky(np.linalg.inv(dense_precision([weights], 0.5, [])))
    time, rows = np.linalg.cholesky(persistence**lags), []
    keys = {"unit": np.repeat(range(49), 12), "time": np.tile(range(12), 49)}
    for seed in range(REPS):
        x, shocks = np.random.default_rng(seed).standard_normal((2, 49, 12)) @ time.T
        data = pd.DataFrame(keys | {"x": x.ravel(), "y": (x + space @ shocks).ravel()})
        plain, warned = caught(
            build(data, weights, "y ~ x").fit, sms.SpecificationWarning
        )
        with quiet(sms.BoundaryWarning):
            timed = build(data, weights, "y ~ x", ar1=True).fit("reml")
        rows.append(
            {
                "covers": covers(plain.conf_int(), "x", 1),
                "warned": warned,
                "covers, ar1": covers(timed.conf_int(), "x", 1),
                "rho_time": timed.params["rho_time"],
            }
        )
    mean = show(f"AR(1) of {persistence}", rows).mean()
    assert abs(mean["covers, ar1"] - 0.95) < 3 * np.sqrt(0.05 * 0.95 / REPS)
    assert abs(mean["rho_time"] - persistence) < 0.02
    assert abs(mean["warned"] - (persistence > 0)) < 0.02
