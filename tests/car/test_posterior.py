"""Slopes' priors, DIC and new periods against independent values, and names for ArviZ."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sm_spatial as sms
from tests.car.cases import FAMILIES, Dense, build
from tests.car.test_fields import General
from tests.support import quiet

DATA, LAYERS = sms.datasets.simulate_car(25, 4, eta=None, structure="latent", rng=5)


def test_quadrature_centres_a_slopes_prior_and_has_the_conditional_dic():
    # With the other parameters pinned, the posterior is normal and known.
    rest = {"rho": 0.5, "sigma2": 0.3, "sigma2_noise": 0.05}
    priors = {name: (0.9999 * v, 1.0001 * v) for name, v in rest.items()}
    priors["x1"] = stats.norm(0.8, 0.03)
    model = build(DATA, LAYERS, structure="latent")
    res = model.fit_bayes(sampler="quadrature", draws=4000, priors=priors, rng=0)
    dense, rest = Dense(DATA, LAYERS, True), list(rest.values())
    slopes, cov = dense.gls(rest)
    data_precision, prior_precision = np.linalg.inv(cov), np.diag([0, 0.03**-2, 0])
    cov = np.linalg.inv(data_precision + prior_precision)
    mean = cov @ (data_precision @ slopes + 0.8 * prior_precision.diagonal())
    assert (abs(res.params[:3] - mean) < 4 * np.sqrt(cov.diagonal() / 4000)).all()

    gain = dense.effect_cov(rest, DATA, DATA) @ np.linalg.inv(dense.cov(rest))
    loading = dense.x - gain @ dense.x
    penalty = np.trace(gain) + np.trace(loading @ cov @ loading.T) / 0.05
    fitted = gain @ dense.y + loading @ mean
    deviance = -2 * stats.norm.logpdf(dense.y, fitted, np.sqrt(0.05)).sum()
    assert_allclose(res.effective_parameters, penalty, atol=0.02)
    assert_allclose(res.dic, deviance + 2 * penalty, atol=0.05)


@pytest.fixture(scope="module")
def counts():
    data, layers = sms.datasets.simulate_car(25, 5, eta=None, sigma2=0.5, rng=0)
    data["size"] = 10.0 * data.time
    persistent = data.groupby("unit").effect.cumsum()
    data["y"] = np.random.default_rng(0).poisson(data["size"] * np.exp(persistent))
    options = {"family": FAMILIES["poisson"], "exposure": "size", "ar1": True}
    past = data.query("time < 5")
    return data, layers, build(past, layers, **options).fit("reml")


def test_the_variance_of_a_counts_effect_after_the_last_period(counts):
    data, layers, res = counts
    past, new = data.query("time < 5"), data.query("time == 5")

    class Working(General):
        """Each count as a Gaussian row of precision mu."""

        ar1 = True

        def cov(self, rest):
            return super().cov(rest) + np.diag(1 / res.fittedvalues)

    variance = Working(past, layers, False).krige(res.params, new)[1]
    risk = res.risk(new)
    sd = np.log(risk.upper / risk.estimate) / stats.norm.isf(0.025)
    assert_allclose(sd**2, variance, rtol=0.01)


def test_a_forecast_of_counts_keeps_the_last_exposure(counts):
    data, _, res = counts
    held = data.query("time == 4").assign(time=5)
    assert_allclose(res.forecast(1).loc[5], 40 * res.risk(held).estimate)


def test_arviz_keeps_parameters_named_as_its_dimensions():
    pytest.importorskip("arviz")
    data = DATA.assign(draw=DATA.y, chain=DATA.x1, chain_=DATA.x2)
    model = build(data, LAYERS, "draw ~ chain + chain_", structure="latent")
    with quiet():
        res = model.fit_bayes(5, 10, 0, rng=0)
    found = res.to_arviz()
    assert_allclose(found.posterior["chain__"].values.ravel(), res.draws["chain"])
    assert_allclose(found.posterior["chain_"].values.ravel(), res.draws["chain_"])
    assert list(found.log_likelihood.data_vars) == ["draw_"]
    with pytest.raises(AttributeError, match=r"arviz\.loo"):
        _ = res.waic
    res.priors.clear()
    model.weights.clear()
    assert "rho" in res.priors and len(model.weights) == 1
