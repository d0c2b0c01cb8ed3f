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
    loads_in_new_process = False
    model_class = sms.DynamicSpatialGMM
    formula, regressor = "n ~ w + k", "w"
    entity, time = "id", "year"

    def data(self):
        data = firms()
        return data.assign(id="f" + data["id"].astype(str))

    def options(self):
        return {"system": True, "time_effects": True, "transform": "fod"}


class TestQuadraticWithLateEntrants(TestSpatial):
    loads_in_new_process = False
    rtol = 1e-5
    # Neither depends on the estimator, and together they take most of a class's time.
    test_frames_as_users_have_them = test_saved_results_load_in_a_new_process = None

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
