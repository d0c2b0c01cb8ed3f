import sm_spatial as sms
from tests.bma.cases import UNEQUAL, columbus, columbus_weights
from tests.contract import ModelContract

pytestmark = UNEQUAL


class TestEnumerated(ModelContract):
    model_class = sms.SpatialFilterBMA
    formula = "CRIME ~ INC + HOVAL + OPEN"
    regressor = "INC"
    entity = "id"
    time = None
    bayesian = True

    def data(self):
        return columbus().assign(id=lambda frame: "n" + frame.id.astype(str))

    def options(self):
        weights = {
            name: columbus_weights(f"columbus_{name}.csv") for name in ("knn4", "band4")
        }
        named = {k: sms.SpatialWeights(w, self.data().id) for k, w in weights.items()}
        return {"weights": named | {"none": None}, "dependence": "eigenvectors"}


class TestSampled(TestEnumerated):
    reads_input = False

    def fit(self, model):
        return model.fit("mc3", draws=20_000, chains=2, rng=0)


class TestParametric(TestEnumerated):
    reads_input = False
    predicts_intervals = False
    rtol = 1e-7

    def options(self):
        return super().options() | {"dependence": ["lag", "durbin-error"]}
