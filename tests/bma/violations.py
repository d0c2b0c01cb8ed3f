"""Data that meet and break each tested row of model averaging's checks."""

from functools import cache, partial

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy import signal

import sm_spatial as sms
from tests.assumptions import Trial
from tests.support import nearest

build = sms.SpatialFilterBMA.from_formula


def panel(seed, persistence):
    """40 units over 12 years, whose covariates and errors follow an AR(1)."""
    rng = np.random.default_rng(seed)
    shocks = rng.normal(size=(3, 40, 12))
    x1, x2 = signal.lfilter([1], [1, -0.8], shocks[:2]).reshape(2, -1)
    errors = signal.lfilter([1], [1, -persistence], shocks[2]).ravel()
    unit, year = np.divmod(np.arange(480), 12)
    y = rng.normal(size=40)[unit] + x1 + errors
    return pd.DataFrame({"unit": unit, "year": year, "x1": x1, "x2": x2, "y": y})


def two_way(seed, persistence=0.0):
    return build("y ~ x1 + x2", panel(seed, persistence), absorb=["unit", "year"]).fit()


def clustered(seed, persistence=0.8):
    """The least squares that the advice names."""
    data = panel(seed, persistence)
    model = smf.ols("y ~ x1 + x2 + C(unit) + C(year)", data)
    return model.fit(cov_type="cluster", cov_kwds={"groups": data.unit})


def confirmed(seed):
    assert clustered(seed).pvalues["x1"] < 0.05
    return two_way(seed, 0.8)


@cache
def neighbours():
    w = nearest(255, 4).normalize()
    return w, np.linalg.inv(np.eye(255) - 0.4 * w.sparse.toarray())


def capitals(seed, capital_sd=1.0, noise=0.5, **options):
    """A spatial lag, in which a tenth of the regions may have larger errors."""
    rng = np.random.default_rng(seed)
    w, multiplier = neighbours()
    data = pd.DataFrame(rng.normal(size=(255, 2)), columns=["x1", "x2"])
    data["capital"] = 1.0 * (np.arange(255) % 10 == 0)
    errors = noise * np.where(data.capital, capital_sd, 1) * rng.normal(size=255)
    data["y"] = multiplier @ (data.x1 + 2 * data.capital + errors)
    return build("y ~ x1 + x2 + capital", data, w, dependence="lag", **options).fit()


def chains(seed, draws):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(100, 20))
    y = x[:, :5] @ np.full(5, 0.3) + rng.normal(size=100)
    return sms.SpatialFilterBMA(y, x).fit("mc3", draws, rng=seed)


trial = partial(Trial, "model averaging")
TRIALS = [
    trial(
        "independent_errors",
        two_way,
        partial(two_way, persistence=0.8),
        confirmed,
        "clustered by unit",
        cured=False,
        design="40 units, 12 years; errors AR(1) at 0.8",
    ),
    trial(
        "equal_variances",
        capitals,
        partial(capitals, capital_sd=4),
        partial(capitals, capital_sd=4),
        "'capital'",
        cured=False,
        design="255 regions; a tenth have four times the SD",
    ),
    trial(
        "fixed_g",
        capitals,
        partial(capitals, noise=0.04),
        partial(capitals, noise=0.04, g="hyper"),
        'g="hyper"',
        design="255 regions; an R2 of 0.999",
    ),
    trial(
        "mixing",
        partial(chains, draws=50_000),
        partial(chains, draws=200),
        partial(chains, draws=50_000),
        "raise draws",
        design="20 terms; 200 draws for 50,000",
        runs=100,
    ),
]
