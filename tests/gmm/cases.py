"""The reference data, and the fits that several test modules share."""

from functools import cache

import numpy as np

import sm_spatial as sms
from tests.support import quiet, reference_frame

SHORT = {"instrument_lags": 1, "collapse": False}


def firms():
    data = reference_frame("gmm", "empluk.csv")
    logs = np.log(data[["emp", "wage", "capital", "output"]]).to_numpy().T
    return data.assign(**dict(zip(["n", "w", "k", "ys"], logs, strict=True)))


def states(first=1970):
    data = reference_frame("gmm", "produc.csv").query("year >= @first")
    return data.assign(e=np.log(data.emp), q=np.log(data.gsp), k=np.log(data.pc))


def contiguity():
    return sms.SpatialWeights.from_edges(
        reference_frame("gmm", "us48_contiguity.csv")
    ).normalize("row")


def build(formula, data, weights=None, **options):
    keys = (
        {"entity": "id", "time": "year"}
        if "id" in data
        else {"entity": "unit", "time": "period"}
    )
    options = {"time_effects": False, **keys, **options}
    return sms.DynamicSpatialGMM.from_formula(formula, data, weights, **options)


def fit(formula, data, weights=None, *, steps=2, cov_type="robust", **options):
    with quiet():
        return build(formula, data, weights, **options).fit(steps, cov_type)


@cache
def short_fit():
    return fit("e ~ q + k", states(1980), contiguity(), **SHORT), states(1980)


def simulated(shape=(9, 10), n_periods=9, rng=1, **options):
    return sms.datasets.simulate_dynamic_panel(
        shape, n_periods, exog_sd=3, rng=rng, **options
    )


def wide(data, name):
    return data.pivot(index="period", columns="unit", values=name).to_numpy()
