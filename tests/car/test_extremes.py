"""Weak data, vague priors and huge counts, against exact results."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import sm_spatial as sms
from tests.car.cases import FAMILIES, build
from tests.car.maps import count_model, lattice, simulate
from tests.support import quiet

DATA, GRID = simulate(7, 1), lattice(7)


def test_a_wide_posterior_of_binary_data():
    """Independent effects leave one integral for the likelihood, and one for the intercept."""
    data = pd.DataFrame({"id": range(144), "y": np.arange(144) % 4 == 0, "size": 1})
    model = count_model(data, lattice(12), "binomial", "y ~ 1", car_type="leroux")
    priors = {"rho": (0, 1e-6), "sigma2": ("pc", 3, 0.5)}
    draws = model.fit_bayes(draws=8000, priors=priors, rng=0).draws
    sigma, share = np.linspace(0, 80, 321), np.linspace(-3, 1, 81)
    noise = stats.logistic.ppf((np.arange(400) + 0.5) / 400)[:, None, None]
    spread = np.hypot(sigma, 1.8)
    p = special.ndtr((np.outer(share, spread) - noise) / (sigma + 1e-9)).mean(axis=0)
    density = (p**36 * (1 - p) ** 108).sum(axis=0) * spread * 0.5 ** (sigma / 3)
    cdf = integrate.cumulative_trapezoid(density, initial=0)
    expected = np.interp([0.25, 0.5, 0.75, 0.95], cdf / cdf[-1], sigma)
    found = np.sqrt(draws.sigma2).quantile([0.25, 0.5, 0.75, 0.95])
    assert_allclose(found, expected, rtol=0.08)


def test_waic_when_the_noise_may_vanish():
    data = simulate(10, 0, size=1e4, phi=1).assign(y=lambda d: np.log(d.risk))
    options = {"car_type": "intrinsic", "structure": "latent"}
    res = build(data, lattice(10), "y ~ x", entity="id", time=None, **options)
    res = res.fit_bayes(draws=8, rng=0)
    links = lattice(10).sparse.toarray()
    field = np.linalg.pinv(np.diag(links.sum(axis=1)) - links, 1e-10)
    field /= stats.gmean(field.diagonal())
    x, parts = np.column_stack([np.ones(100), data.x]), []
    for sigma2, noise in res._fit.points:
        inverse = np.linalg.inv(sigma2 * field + noise * np.eye(100))
        inverse -= inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
        # Each row's noise is normal given the variances; these are in its own units.
        square = noise * (inverse @ data.y) ** 2
        variance = 1 - noise * inverse.diagonal()
        density = stats.norm.pdf(square**0.5, 0, (1 + variance) ** 0.5) / noise**0.5
        mean = -(np.log(2 * np.pi * noise) + square + variance) / 2
        parts.append([density, mean, mean**2 + variance * (variance / 2 + square)])
    density, mean, second = np.tensordot(res._fit.weights, parts, 1)
    assert abs(res.waic - 2 * (second - mean**2 - np.log(density)).sum()) < 1.5


def test_waic_of_a_row_whose_probability_underflows():
    data = pd.concat([DATA.assign(y=5000)] * 40, ignore_index=True)
    data.loc[0, "y"] = 0
    model = count_model(data, GRID, car_type="intrinsic", structure="latent")
    with pytest.warns(sms.SpecificationWarning, match="overdispersion"):
        res = model.fit_bayes(draws=8, rng=0)
    plain = -2 * stats.poisson.logpmf(data.y, res.fittedvalues).sum()
    assert_allclose(res.waic, plain, rtol=0.02)


def test_the_far_end_of_a_vague_prior_does_not_matter():
    model = count_model(DATA, GRID, car_type="intrinsic")
    near, far = (
        model.fit_bayes(draws=4000, priors={"sigma2": (0, end)}, rng=0)
        for end in (100, 1e12)
    )
    assert_allclose((far.params - near.params) / near.bse, 0, atol=0.05)


def test_a_mean_that_rests_on_the_far_tail_is_reported():
    periods = [simulate(5, t, size=30 * 4**t).assign(t=t, size=30) for t in range(3)]
    model = count_model(pd.concat(periods), lattice(5), car_type="leroux", time="t")
    with quiet(sms.SpecificationWarning):
        res = model.fit_bayes(draws=8, rng=0)
    res.risk()
    with pytest.warns(sms.ApproximationWarning, match="25 row.*far tail"):
        res.forecast(1)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_the_limits_of_huge_counts_are_those_of_their_risk(family):
    res = count_model(DATA.assign(size=60), GRID, family, car_type="intrinsic").fit()
    new = DATA.head(3).assign(size=1e8)
    frame, risk = res.prediction_frame(new, 0.1), res.risk(new, 0.5, alpha=0.1)
    assert_allclose(frame[["lower", "upper"]], 1e8 * risk[["lower", "upper"]], 1e-5)


def test_a_series_of_sizes_is_not_matched_by_position():
    data = DATA.assign(size=10 + DATA.id)
    sizes = data["size"].sort_values(ascending=False)
    with pytest.raises(ValueError, match="exposure has another index"):
        count_model(data, GRID, exposure=sizes)
    res = count_model(data, GRID, car_type="intrinsic", exposure=data["size"]).fit()
    with pytest.raises(ValueError, match="exposure has another index"):
        res.predict(data, exposure=sizes)


@pytest.mark.filterwarnings("ignore::sm_spatial.SpatialWarning")
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_leroux_profiles_follow_the_ridge_to_the_second_layer_alone(family):
    data, layers = simulate(6, 0), [lattice(6), lattice(6).higher_order(2)]
    options = {"entity": "id", "time": None, "car_type": "leroux"}
    options |= {"family": FAMILIES[family], "structure": "latent"}
    both, second = (
        build(data, weights, "y ~ x", **options).fit()
        for weights in (layers, layers[1])
    )
    assert_allclose(both.profile("eta", [1e4, 1e6]), second.llf, rtol=0, atol=0.01)
    assert_allclose(both.profile("rho", [1e-5]), second.llf, rtol=0, atol=0.01)


def test_the_higher_of_two_maxima_is_found():
    data = simulate(6, 308, "binomial", 8, 0.6)
    res = count_model(data, lattice(6), "binomial").fit("reml")
    assert res.profile("rho", [-0.95, 0.86]).max() < res.llf + 1e-6
