import sm_spatial as sms
from tests.cointegration.helpers import panel
from tests.contract import ModelContract
from tests.support import quiet


class Cointegrated(ModelContract):
    formula = "y ~ x1 + x2"
    regressor = "x1"

    def data(self):
        data = panel(6, 50).rename(columns={"unit": "state", "time": "year"})
        return data.assign(state="s" + data.state.astype(str), year=data.year + 1960)


class TestBootstrapPanelCointegration(Cointegrated):
    model_class = sms.BootstrapPanelCointegration

    def fit(self, model):
        return model.fit(99, rng=0)


class TestPooledMeanGroup(Cointegrated):
    reads_input = False
    model_class = sms.PooledMeanGroup
    has_likelihood = True

    def fit(self, model):
        # One test bends a regressor, which breaks the relation and adds maxima.
        with quiet(sms.ConvergenceWarning), quiet(sms.StabilityWarning):
            return model.fit()
