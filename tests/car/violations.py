"""Data that meet and that break each tested row of the CAR model's ``checks()``."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import signal, sparse

import sm_spatial as sms
from tests.assumptions import Trial
from tests.car.cases import build
from tests.car.maps import bym2_effects, count_model, lattice, simulate


def strata(seed, noise, family="poisson"):
    """Six rows for each of 49 regions, whose log risks have noise of this SD."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": np.repeat(range(49), 6), "t": np.tile(range(6), 49)})
    data = data.assign(x=rng.normal(size=len(data)), size=80)
    linear = 0.1 * data.x + bym2_effects(7, rng, 0.3)[data.id]
    data["y"] = rng.poisson(80 * np.exp(linear + noise * rng.normal(size=len(data))))
    options = {"time": "t", "structure": "latent", "car_type": "bym2"}
    return count_model(data, lattice(7), family, **options).fit("reml")


@cache
def with_archipelago():
    links = sparse.block_diag([lattice(10).sparse, lattice(2).sparse])
    return sms.SpatialWeights(links, ids=range(104))


def archipelago(seed, ratio, formula="y ~ x"):
    """Four regions off a mainland of 100, at ``ratio`` times its risk."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": range(104), "x": rng.normal(size=104), "size": 20})
    data["apart"] = 1 * (data.id >= 100)
    effects = np.r_[bym2_effects(10, rng, 0.3, 1), bym2_effects(2, rng, 0.3, 1)]
    data["y"] = rng.poisson(20 * np.exp(0.3 * data.x + effects) * ratio**data.apart)
    model = count_model(data, with_archipelago(), formula=formula, car_type="intrinsic")
    return model.fit("reml")


def events(seed, size, priors=None):
    model = count_model(simulate(7, seed, size=size), lattice(7), car_type="intrinsic")
    return model.fit_bayes(draws=100, priors=priors, rng=seed)


def persistent(seed, persistence=0.0, lag=0.0, formula="y ~ x1 + x2", **options):
    """A panel of 40 regions and 10 periods, with an AR(1) in its errors or its response."""
    data, layers = sms.datasets.simulate_car(40, 10, eta=None, rng=seed)
    errors = data.effect.to_numpy().reshape(40, 10)
    y = data.y - data.effect + signal.lfilter([1], [1, -persistence], errors).ravel()
    data["y"] = signal.lfilter([1], [1, -lag], y.to_numpy().reshape(40, 10)).ravel()
    return build(data, layers, formula, **options).fit("reml")


def chains(seed, *schedule):
    data, layers = sms.datasets.simulate_car(30, 3, eta=None, rng=seed)
    return build(data, layers).fit_bayes(*schedule, rng=seed)


TRIALS = [
    Trial(
        "car",
        "overdispersion",
        lambda seed: strata(seed, 0),
        lambda seed: strata(seed, 0.15),
        lambda seed: strata(seed, 0.15, "negbin"),
        "NegativeBinomial()",
        design="six rows a region, with noise of SD 0.15 in their log risks",
        runs=100,
    ),
    Trial(
        "car",
        "component_levels",
        lambda seed: archipelago(seed, 1),
        lambda seed: archipelago(seed, 2),
        lambda seed: archipelago(seed, 2, "y ~ x + apart"),
        "100, 101, 102, 103.",
        design="four regions off the mainland, at twice its risk",
    ),
    Trial(
        "car",
        "enough_events",
        lambda seed: events(seed, 10),
        lambda seed: events(seed, 1),
        lambda seed: events(seed, 1, {"sigma2": ("pc", 1, 0.5)}),
        '("pc", 1, 0.5)',
        design="about 60 events on 49 regions",
        runs=100,
    ),
    Trial(
        "car",
        "serial_correlation",
        persistent,
        lambda seed: persistent(seed, 0.5),
        lambda seed: persistent(seed, 0.5, ar1=True),
        "ar1=True",
        design="errors with an AR(1) of 0.5, over ten periods",
    ),
    Trial(
        "car",
        "mixing",
        lambda seed: chains(seed, 50, 60, 20),
        lambda seed: chains(seed, 4, 20, 0),
        lambda seed: chains(seed, 50, 60, 20),
        "raise chains, draws and burn",
        design="four chains of 20 sweeps",
        runs=50,
    ),
    Trial(
        "car",
        "stability",
        lambda seed: persistent(seed, lag=0.5, lags=1),
        lambda seed: persistent(seed, lag=1.05, lags=1),
        lambda seed: persistent(seed, lag=1.05, formula="D(y) ~ x1 + x2", lags=1),
        "D(y)",
        design="a lag of 1.05",
    ),
]
