from functools import cache

import numpy as np
import pytest

import sm_spatial as sms
from tests.car.cases import FAMILIES
from tests.contract import ModelContract


@cache
def simulated(structure, n_units=40, n_periods=6):
    data, layers = sms.datasets.simulate_car(
        n_units, n_periods, rho=0.6, eta=1.0, structure=structure, rng=3
    )
    ids = [f"r{i:03}" for i in layers[0].ids]
    data = data.assign(state=data.unit.map("r{:03}".format), year=2000 + data.time)
    layers = [sms.SpatialWeights(layer.sparse, ids) for layer in layers]
    return data[["state", "year", "y", "x1", "x2"]], layers


class CARContract(ModelContract):
    model_class = sms.CARRandomEffects
    formula = "y ~ x1 + x2"
    regressor = "x1"
    has_likelihood = True


class TestErrors(CARContract):
    def data(self):
        return simulated("errors")[0].copy()

    def options(self):
        return {"weights": simulated("errors")[1], "lags": 1}


class TestLatent(CARContract):
    reads_input = False

    def data(self):
        return simulated("latent")[0].copy()

    def options(self):
        return {"weights": simulated("latent")[1][0], "structure": "latent"}

    def fit(self, model):
        return model.fit("reml")


class TestCrossSection(CARContract):
    reads_input = False
    time = None

    def data(self):
        return simulated("errors", 120, 1)[0].drop(columns="year")

    def options(self):
        return {"weights": simulated("errors", 120, 1)[1][0]}


@pytest.mark.filterwarnings("ignore::sm_spatial.MixingWarning")
class TestPosterior(TestErrors):
    reads_input = False
    bayesian = True
    has_likelihood = False

    def fit(self, model):
        return model.fit_bayes(chains=10, draws=10, burn=5, rng=0)


@cache
def counted(n_units, n_periods):
    data, layers = simulated("errors", n_units, n_periods)
    rng, linear = (
        np.random.default_rng(0),
        (data.y - data.x1 - data.x2) * 3 + data.x1 / 4,
    )
    return data.assign(y=rng.poisson(np.exp(linear + 4)).astype(float)), layers[0]


class TestCounts(CARContract):
    reads_input = False
    rtol = 1e-6

    def data(self):
        return counted(30, 3)[0].copy()

    def options(self):
        return {
            "weights": counted(30, 3)[1],
            "family": FAMILIES["poisson"],
            "ar1": True,
        }


class TestQuadrature(CARContract):
    time, bayesian, has_likelihood, rtol = None, True, False, 1e-4

    def data(self):
        return counted(60, 1)[0].drop(columns="year")

    def options(self):
        options = {"family": FAMILIES["poisson"], "car_type": "intrinsic"}
        return {"weights": counted(60, 1)[1], **options}

    def fit(self, model):
        return model.fit_bayes(draws=200, rng=0)
