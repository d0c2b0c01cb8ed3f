"""Rho from the shocks alone, against reference values and a dense calculation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import sm_spatial as sms
from tests.continuous import real
from tests.continuous.cases import borders, model_of, states
from tests.continuous.violations import panel
from tests.support import quiet, reference_values

REFERENCE = reference_values("ctss", "first_wave")


@pytest.mark.parametrize("random", [[], ["y"]])
@pytest.mark.parametrize("name", ["italy_unemployment", "italy_insurance"])
def test_reference_values(name, random):
    data, weights = real.italy(name)
    model = model_of(
        data, "y ~ 1", weights, time_effects=True, random_intercepts=random
    )
    with quiet(sms.SpecificationWarning):
        res = model.fit(method="shocks", cov_type="robust")
    case = REFERENCE[name]["shocks_with_random_intercept" if random else "shocks"]
    found = {
        "ml_rho": res._fit.ml_rho,
        "rho": res.params["rho"],
        "rho_se": res.bse["rho"],
        "drift": res.params["drift.y.y"],
        "drift_se": res.bse["drift.y.y"],
    }
    assert_allclose([found[key] for key in case], list(case.values()), 0.02, 0.002)
    if not random:
        lasting = REFERENCE[name]["lasting"]
        assert_allclose(
            res._fit.figures["lasting"], list(lasting.values()), 0.02, 0.002
        )


def test_the_first_waves_map_is_told_from_spillover():
    data, weights = real.italy("italy_insurance")
    with pytest.warns(sms.SpecificationWarning, match="0.421, but .* is -0.04"):
        model_of(data, "y ~ 1", weights, time_effects=True).fit()


@pytest.mark.parametrize("random", [[], ["y"]])
@pytest.mark.parametrize("effects", [False, True])
def test_rho_solves_the_dense_equation(effects, random):
    data, weights = panel(0, first_rho=0.8, lasting=1.0, size=40)
    model = model_of(
        data, "y ~ 1", weights, time_effects=effects, random_intercepts=random
    )
    with quiet():
        first, res = model.fit(), model.fit(method="shocks")
    y = data.pivot(index="unit", columns="time", values="y").to_numpy()
    step = first.discretize(1)
    errors = y[:, 1:] - step.transition.iloc[0, 0] * y[:, :-1] - step.intercept.iloc[0]
    if random:
        errors -= errors.mean(axis=1, keepdims=True)
    w, eye = weights.sparse.toarray(), np.eye(len(y))
    j = eye - 1 / len(y) if effects else eye

    def terms(rho):
        z = j @ (eye - rho * w) @ errors
        g = j @ w @ np.linalg.inv(eye - rho * w) @ j
        a = g - j @ np.diag(np.linalg.solve(j * j, g.diagonal())) @ j
        return (z * ((a + a.T) @ z)).sum(axis=1)

    rho = optimize.brentq(lambda rho: terms(rho).sum(), -0.9, 0.9)
    slope = (terms(rho + 1e-6) - terms(rho - 1e-6)).sum() / 4e-6
    variance = 40 / 38 * (terms(rho) ** 2).sum() / 2 / slope**2
    assert res.params["rho"] == pytest.approx(rho, abs=1e-4)
    assert res.bse["rho"] == pytest.approx(np.sqrt(variance), rel=1e-3)


def test_the_rest_is_the_fit_with_rho_held():
    arguments = states().drop(500), "unemp ~ 1", borders()
    res = model_of(*arguments, time_effects=True).fit(
        method="shocks", cov_type="robust"
    )
    fixed = {"rho": res.params["rho"]}
    held = model_of(*arguments, time_effects=True, fixed=fixed).fit(cov_type="robust")
    assert res.llf == pytest.approx(held.llf, abs=1e-6)
    assert res.df_model == held.df_model + 1
    assert_allclose(res.bse[:-1], held.bse[:-1], rtol=1e-4)
    assert (res.cov_params()["rho"][:-1] == 0).all()
    limits = res.profile_conf_int(params=["drift.unemp.unemp", "rho"])
    expected = held.profile_conf_int(params="drift.unemp.unemp")
    assert_allclose(limits[:1], expected, rtol=1e-3)
    assert_allclose(limits.loc["rho"], res.conf_int().loc["rho"])
    assert (res.method, held.method) == ("shocks", "ml")
    assert "one_rho" not in res.checks().index
    with pytest.raises(ValueError, match="no likelihood-ratio test"):
        res.compare_lr_test(held)


@pytest.mark.parametrize(
    ("scaling", "options", "message"),
    [
        (None, {}, "needs weights"),
        ("row", {"fixed": {"rho": 0.2}}, "not fixed"),
        ("row", {"fixed": {"rho": 0}}, "not fixed"),
        ("row", {"measurement_error": "unemp"}, "no measurement error"),
        ("spectral", {"time_effects": True}, "row-standardised"),
    ],
)
def test_refusals(scaling, options, message):
    weights = scaling and sms.datasets.load_us_states_weights().normalize(scaling)
    model = model_of(states(), "unemp ~ 1", weights, **options)
    with pytest.raises(ValueError, match=message):
        model.fit(method="shocks")
    with pytest.raises(ValueError, match="method must be"):
        model.fit(method="bfgs")


def test_random_intercepts_need_three_waves():
    model = model_of(
        states().query("time > 1984"),
        "unemp ~ 1",
        borders(),
        random_intercepts="unemp",
        initial="stationary",
    )
    with pytest.raises(ValueError, match="three waves"):
        model.fit(method="shocks")
