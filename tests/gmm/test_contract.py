import sm_spatial as sms
from tests.contract import ModelContract
from tests.gmm.cases import firms, simulated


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
        return {"weights": sms.SpatialWeights(weights, [f"r{i}" for i in weights.ids])}


class TestUnbalancedSystem(ModelContract):
    model_class = sms.DynamicSpatialGMM
    formula, regressor = "n ~ w + k", "w"
    entity, time = "id", "year"

    def data(self):
        data = firms()
        return data.assign(id="f" + data["id"].astype(str))

    def options(self):
        return {"system": True, "time_effects": True, "transform": "fod"}
