"""Fits, effects and predictions against the model's dense covariance matrix."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

import sm_spatial as sms
from tests.car.cases import Dense, build
from tests.support import quiet

STRUCTURES = ["errors", "latent"]


@cache
def awkward(structure):
    """Three layers, islands, two components, an unobserved region and gaps."""
    data, (near, flows) = sms.datasets.simulate_car(
        45, 4, eta=1.0, structure=structure, rng=11
    )
    matrix = near.sparse.toarray()
    matrix[:2] = matrix[:, :2] = 0
    apart = np.arange(45) < 22
    matrix[apart != apart[:, None]] = 0
    layers = [sms.SpatialWeights(matrix, near.ids), flows, near]
    data.loc[[9, 14, 15, 50, 51, 77, 90, 121], "y"] = np.nan
    fitted = data[data.unit != 7]
    if structure == "latent":
        again = fitted.iloc[::5]
        noise = np.random.default_rng(0).normal(0, 0.2, len(again))
        fitted = pd.concat([fitted, again.assign(y=again.y + noise)], ignore_index=True)
    with pytest.warns(sms.IslandWarning, match="first layer: 1, 2"):
        model = build(fitted, layers, structure=structure)
    return data, model, Dense(fitted, layers, structure == "latent")


@cache
def fitted(structure, method="ml"):
    with quiet(sms.BoundaryWarning):
        return awkward(structure)[1].fit(method)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.slow
def test_maximum(structure, method):
    res, dense = fitted(structure, method), awkward(structure)[2]
    assert list(res.params.index[3:7]) == ["rho", "eta2", "eta3", "sigma2"]
    rest = res.params.to_numpy()[3:]
    slopes, cov = dense.gls(rest)
    assert_allclose(res.params[:3], slopes, rtol=1e-8)
    assert_allclose(res.cov_params().iloc[:3, :3], cov, rtol=1e-6)
    assert_allclose(res.llf, dense.llf(res.params, method == "reml"), rtol=0, atol=1e-7)
    best = optimize.minimize(
        lambda p: -dense.llf(np.r_[dense.gls(p)[0], p], method == "reml"),
        [0.3, 1, 1, 0.3, 0.05][: len(rest)],
        bounds=[(-0.99, 0.999), (0, 1e3), (0, 1e3), (1e-3, 1e3), (1e-2, 1)][
            : len(rest)
        ],
        options={"maxiter": 25},
    )
    assert res.llf > -best.fun - 1e-6


@pytest.mark.parametrize("structure", STRUCTURES)
def test_observed_information(structure):
    data, layers = sms.datasets.simulate_car(40, 4, eta=1, structure=structure, rng=3)
    data = data.drop(index=[3, 17, 18, 60])
    res = build(data, layers, structure=structure).fit(cov_type="observed")
    dense, params = Dense(data, layers, structure == "latent"), res.params.to_numpy()
    hessian = approx_hess3(params, dense.llf, 1e-3 * res.bse.to_numpy())
    scale = np.outer(res.bse, res.bse)
    assert_allclose(
        res.cov_params() / scale, np.linalg.inv(-hessian) / scale, atol=1e-3
    )
    slope = approx_fprime(params, dense.llf, centered=True)
    assert np.abs(slope * res.bse).max() < 1e-3


@pytest.mark.parametrize("structure", STRUCTURES)
def test_effects_and_predictions(structure):
    (data, _, dense), res = awkward(structure), fitted(structure)
    latent = structure == "latent"
    cells = data[data.time == 1] if latent else data
    mean, variance = dense.krige(res.params, cells, with_design=False)
    labels = cells.unit if latent else pd.MultiIndex.from_frame(cells[["unit", "time"]])
    assert len(res.random_effects) == len(cells)
    effects = res.random_effects.loc[labels]
    assert_allclose(effects.estimate, mean, atol=1e-8)
    assert_allclose(effects.std_err**2, variance, atol=1e-8)

    unseen = data[data.y.isna() | (data.unit == 7)]
    new = pd.concat([unseen, data.iloc[20:32:4].assign(time=9)]).iloc[::-1]
    mean, variance = dense.krige(res.params, new)
    frame = res.prediction_frame(new, 0.1)
    assert frame.index.equals(new.index)
    assert_allclose(res.predict(new.drop(columns="y")), mean, atol=1e-8)
    assert_allclose(frame.estimate, mean, atol=1e-8)
    error = np.sqrt(variance + latent * res.params.iloc[-1])
    assert_allclose(frame.upper, mean + stats.norm.ppf(0.95) * error, atol=1e-7)
    own = res.prediction_frame()
    rows = own.index[:100] if latent else own.index
    given = data[data.unit != 7].reset_index(drop=True) if latent else data
    assert_allclose(own.loc[rows], res.prediction_frame(given.loc[rows]), atol=1e-10)
    marginal = res.predict(new[["x1", "x2"]], kind="marginal")
    assert_allclose(marginal, dense.design(new) @ res.params[:3])


@pytest.mark.parametrize("structure", STRUCTURES)
def test_residuals(structure):
    dense, res = awkward(structure)[2], fitted(structure)
    errors = dense.y - dense.x @ res.params[:3]
    precision = np.linalg.inv(dense.cov(res.params.to_numpy()[3:]))
    own = res.params.iloc[-1] if structure == "latent" else 1 / precision.diagonal()
    assert_allclose(res.resid_marginal, errors, atol=1e-10)
    assert_allclose(res.resid_conditional, own * (precision @ errors), atol=1e-8)
    assert_allclose(res.predict(dense.data), res.fittedvalues)
    assert_allclose(res.predict(kind="marginal"), dense.y - errors)


def test_dense_weights_with_one_gap():
    data, _ = sms.datasets.simulate_car(20, 5, rng=0)
    points = np.random.default_rng(0).random((20, 2))
    decay = sms.SpatialWeights.distance_decay(points, 2, ids=range(1, 21))
    res = build(data.drop(index=7), decay).fit()
    dense = Dense(data.drop(index=7), [decay], False)
    assert_allclose(res.llf, dense.llf(res.params))
    assert_allclose(
        res.predict(data.loc[[7]]), dense.krige(res.params, data.loc[[7]])[0]
    )


def test_rho_below_minus_one():
    _, (near,) = sms.datasets.simulate_car(40, 1, eta=None, rng=0)
    matrix = near.sparse.toarray()
    cov = np.linalg.inv(np.diag(matrix.sum(1)) + 1.6 * matrix)
    errors = np.random.default_rng(0).multivariate_normal(np.zeros(40), cov, 60)
    data = pd.DataFrame(errors, columns=near.ids).stack().rename("y")
    data = data.rename_axis(["time", "unit"]).reset_index()
    res = build(data, near, "y ~ 0").fit()
    assert abs(res.params["rho"] + 1.6) < 3 * res.bse["rho"] < 0.3
    assert res.profile("rho", -3).iloc[0] == -np.inf
    assert "rho" in str(res.summary())


def test_profile_intervals():
    data, layers = sms.datasets.simulate_car(30, 5, eta=1, rng=1)
    res, dense = build(data, layers).fit(), Dense(data, layers, False)
    limits, start = res.profile_conf_int(0.1), res.params.to_numpy()[3:]
    for index, name in enumerate(["rho", "eta"]):
        assert limits.loc[name, 0] < res.params[name] < limits.loc[name, 1]
        for limit in limits.loc[name]:

            def loss(free, index=index, limit=limit):
                rest = np.insert(free, index, limit)
                return -dense.llf(np.r_[dense.gls(rest)[0], rest])

            bounds = [(0.01, 20) if index == 0 else (-1, 0.99), (0.02, 5)]
            best = optimize.minimize(loss, np.delete(start, index), bounds=bounds)
            assert_allclose(2 * (res.llf + best.fun), stats.chi2.ppf(0.9, 1), atol=1e-4)


def test_units_do_not_matter():
    data, (near, flows) = sms.datasets.simulate_car(40, 5, eta=1, rng=2)
    res = build(data, [near, flows]).fit()
    big = sms.SpatialWeights(flows.sparse * 1e9, flows.ids)
    moved = data.assign(y=1e6 * data.y + 1e10, x1=1e-5 * data.x1 + 1)
    other = build(moved, [near, big]).fit()
    factors = [1e11, 1e6, 1, 1e-9, 1e12]
    assert_allclose(other.params[1:], res.params[1:] * factors, rtol=1e-6)
    assert_allclose(other.bse[1:], res.bse[1:] * factors, rtol=1e-4)


def test_lags_go_by_label_and_forecasts_follow_them():
    data, layers = sms.datasets.simulate_car(30, 11, lag=0.5, rng=4)
    data = data[data.time != 4]
    past, future = data[data.time <= 9].copy(), data[data.time > 9]
    past.loc[(past.unit == 3) & (past.time == 9), "y"] = np.nan
    with pytest.warns(sms.MissingDataWarning, match="the period before 5"):
        res = build(past, layers[0], "y ~ x1 + L(x2)", lags=2).fit()
    assert res.nobs == 30 * 5 - 1
    y, x1, x2 = (data.pivot(index="time", columns="unit")[c] for c in ("y", "x1", "x2"))
    row = past[(past.unit == 3) & (past.time >= 8)].drop(columns="y")
    y.loc[9, 3] = res.predict(row).iloc[-1]
    for t in (10, 11):
        terms = [y.loc[t - 1], y.loc[t - 2], np.ones(30), x1.loc[t], x2.loc[t - 1]]
        y.loc[t] = res.params[:5] @ np.array(terms)
    forecast = res.forecast(2, future.drop(columns="y"))
    assert list(forecast.index) == [10, 11]
    assert_allclose(forecast, y.loc[10:])
    held = past[past.time == 9].assign(time=10)
    assert_allclose(res.forecast(1), res.forecast(1, held))


def test_latent_forecast_keeps_the_effect():
    data, layers = sms.datasets.simulate_car(60, 5, eta=None, structure="latent", rng=4)
    past, future = data[data.time < 5], data[data.time == 5]
    res = build(past, layers, structure="latent").fit()
    expected = Dense(past, layers, True).krige(res.params, future)[0]
    assert_allclose(res.forecast(1, future).iloc[0], expected)
    res.remove_data()
    assert_allclose(res.predict(future), expected)
