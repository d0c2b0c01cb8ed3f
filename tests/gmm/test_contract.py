import sm_spatial as sms
from tests.contract import ModelContract
from tests.gmm.cases import firms, simulated
from tests.gmm.designs import SMALL, maps


class TestSpatial(ModelContract):
    model_class = sms.DynamicSpatialGMM
    formula, regressor = "y ~ x1 + x2", "x1"
    entity, time = "region", "year"
    rtol = 1e-6

    def data(self):
        data = simulated((15, 17))[0]
        return data.assign(
            region="r" + data.pop("unit").astype(str), year=data.pop("period") + 2000
        )

    def options(self):
        weights = simulated((15, 17))[1]
        weights = sms.SpatialWeights(weights, [f"r{i}" for i in weights.ids])
        return {"weights": weights, "time_effects": False}


class TestUnbalancedSystem(ModelContract):
    reads_input = False
    model_class = sms.DynamicSpatialGMM
    formula, regressor = "n ~ w + k", "w"
    entity, time = "id", "year"

    def data(self):
        data = firms()
        return data.assign(id="f" + data["id"].astype(str))

    def options(self):
        return {"system": True, "time_effects": True, "transform": "fod"}


class TestQuadraticWithLateEntrants(TestSpatial):
    reads_input = False
    rtol = 1e-5

    def data(self):
        data = super().data()
        late = data.region.isin(["r40", "r41", "r99"]) & (data.year < 2004)
        return data[~late].reset_index(drop=True)

    def options(self):
        errors = simulated((15, 17))[2]
        return super().options() | {
            "error_weights": sms.SpatialWeights(errors, [f"r{i}" for i in errors.ids]),
            "moments": "quadratic",
            "holes": "fill",
        }


class TestDynamicLikelihood(TestSpatial):
    model_class = sms.SpatialPanelML

    def data(self):
        data = SMALL.draw(0)
        return data.assign(
            region="r" + data.pop("unit").astype(str), year=data.pop("period") + 2000
        )

    def options(self):
        weights = maps(SMALL.map)[0]
        return {"weights": sms.SpatialWeights(weights, [f"r{i}" for i in weights.ids])}


class TestStaticLikelihood(TestDynamicLikelihood):
    reads_input = False
    has_likelihood = True
    rtol = 1e-5

    def options(self):
        return super().options() | {"lags": 0, "errors": "sar", "spatial_lag": False}
