"""The figures of docs/countries.md: Eurostat's NUTS 2 regions, with and without country effects."""

import numpy as np  # noqa: F401
import pytest

import sm_spatial as sms
from tests.support import europe, quiet

KEYS = {"entity": "geo", "time": "year"}
FORMULA = "urate ~ D(100 * np.log(gdp))"


def likelihood(data, w, **options):
    return sms.SpatialPanelML.from_formula(FORMULA, data, w, **options).fit(), "W.urate"


def gmm(data, w, **options):
    options["moments"] = "quadratic"
    return sms.DynamicSpatialGMM.from_formula(
        FORMULA, data, w, **options
    ).fit(), "W.urate"


def gmm_iid(data, w, **options):
    return gmm(data, w, errors="iid", **options)


def continuous(data, w, **options):
    model = sms.CTStateSpace.from_formula(
        "urate ~ 1", data, w, random_intercepts=["urate"], **options
    )
    return model.fit(method="shocks", cov_type="robust"), "rho"


def car(data, w, **options):
    model = sms.CARRandomEffects.from_formula(FORMULA, data, w, lags=1, **options)
    return model.fit("reml"), "rho"


@pytest.mark.parametrize("fit", [likelihood, gmm_iid, gmm, continuous, car])
def test_country_effects_take_up_much_of_the_dependence(fit):
    data, w = europe()
    estimates = []
    for time_effects in (True, "country"):
        with quiet():
            res, name = fit(data, w, time_effects=time_effects, **KEYS)
        failed = res.checks().query("passed == False").index.tolist()
        print(
            f"\n{fit.__name__} {time_effects}: {res.params[name]:.2f} ({res.bse[name]:.2f})",
            *failed,
        )
        estimates.append(res.params[name])
    assert estimates[1] < estimates[0]
