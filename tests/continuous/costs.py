"""The fits by which the cost of the continuous-time model's checks is measured."""

import sm_spatial as sms
from tests.continuous.cases import model_of
from tests.support import delaunay


def cases():
    for size in (200, 25_000):
        data, weights = sms.datasets.simulate_continuous_panel(
            delaunay(size).normalize("row"), range(8), rng=0
        )

        def fit(data=data, weights=weights):
            return model_of(data, weights=weights, time_effects=True).fit()

        yield "continuous time", size, fit
