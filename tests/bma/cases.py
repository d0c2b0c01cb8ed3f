"""The stored outputs of R's BMS and spatialreg, and their inputs."""

from functools import partial

import pytest

import sm_spatial as sms
from tests.support import reference_frame, reference_values

CASES = reference_values("bma")["cases"]
PRIORS = {"uniform": "uniform", "fixed": "binomial", "random": "beta-binomial"}
# One tract of Columbus has an outlying house value, which this row notices.
UNEQUAL = pytest.mark.filterwarnings("ignore:equal_variances failed")
build = partial(sms.SpatialFilterBMA.from_formula, dependence="eigenvectors")


def of_kind(kind):
    return [name for name, case in CASES.items() if case["kind"] == kind]


def columbus():
    return reference_frame("bma", "columbus.csv")


def columbus_weights(name, style="W"):
    if name == "none":
        return None
    edges = reference_frame("bma", name)
    weight = "weight" if "weight" in edges else None
    w = sms.SpatialWeights.from_edges(edges, weight=weight, ids=range(1, 50))
    return w.normalize("row") if style == "W" else w


def model_of(case, **options):
    formula = f"{case['y']} ~ {' + '.join(case['x'])}"
    return build(
        formula,
        reference_frame("bma", case["data"]),
        entity="id",
        model_prior=PRIORS[case["mprior"]],
        prior_size=case.get("prior_size"),
        **options,
    )
