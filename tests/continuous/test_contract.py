import sm_spatial as sms
from tests.continuous.cases import borders, fit_despite_cycle, produc
from tests.contract import ModelContract


class TestIndependent(ModelContract):
    model_class = sms.CTStateSpace
    formula, regressor = "unemp + emp_growth ~ pcap_growth", "pcap_growth"
    entity, time = "unit", "time"
    has_likelihood, counts_periods = True, False
    rtol = 1e-7

    def data(self):
        return produc()


class TestSpatialWithOneVariable(TestIndependent):
    reads_input = False
    formula = "emp_growth ~ pcap_growth"

    def options(self):
        return {"weights": borders()}

    def fit(self, model):
        return fit_despite_cycle(model)


class TestPeriodEffects(TestIndependent):
    reads_input = False

    def options(self):
        return {"weights": borders(), "time_effects": True}

    def fit(self, model):
        return model.fit(cov_type="robust")
