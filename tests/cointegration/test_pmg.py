from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_fprime

import sm_spatial as sms
from tests.cointegration.helpers import panel, pmg, staggered
from tests.support import quiet, reference_frame


def ardl(unit, orders, lost):
    """The response and the regressors of an ARDL model in levels."""

    def lagged(name, j):
        return unit[name].to_numpy()[lost - j : len(unit) - j]

    columns = {f"y{j}": lagged("y", j) for j in range(1, orders[0] + 1)}
    for name, order in zip(("x1", "x2"), orders[1:], strict=True):
        columns |= {f"{name}_{j}": lagged(name, j) for j in range(order + 1)}
    return lagged("y", 0), pd.DataFrame(columns | {"const": 1.0})


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_orders_and_mean_group_equal_ols_in_levels(criterion):
    data = staggered(panel(error_ar=0.3, persistence=(-0.3, 0.5), correlation=0.6))
    res = pmg(data, max_lag=2, autolag=criterion).fit()
    assert res.orders.y.nunique() > 1
    for i, unit in data.groupby("unit"):
        fits = {o: sm.OLS(*ardl(unit, o, 2)).fit() for o in product(range(3), repeat=3)}
        best = min(fits, key=lambda orders: getattr(fits[orders], criterion))
        assert tuple(res.orders.loc[i]) == best
        fit = fits[best]

        def slope(b, names=fit.params.index):
            return b[names.str.match("x1")].sum() / (1 - b[names.str.match("y")].sum())

        b = fit.params.to_numpy()
        gradient = approx_fprime(b, slope, centered=True).ravel()
        error = np.sqrt(gradient @ fit.cov_params() @ gradient)
        assert_allclose(res.mean_group.unit_params.x1[i], slope(b))
        assert_allclose(res.mean_group.unit_bse.x1[i], error, rtol=1e-6)
    assert_allclose(res.predict(data).loc[res.resid.index], res.fittedvalues)


def test_partial_pooling_equals_a_dense_maximisation():
    data = panel(3)
    res = pmg(data, pooled="x1").fit()
    y, x1, x2 = (data[name].to_numpy().reshape(3, -1) for name in ("y", "x1", "x2"))

    def errors(p):
        slope, ec, d1, d2, const = p[1:].reshape(5, 3, 1)
        gap = y[:, :-1] - p[0] * x1[:, 1:] - slope * x2[:, 1:]
        return np.diff(y) - ec * gap - d1 * np.diff(x1) - d2 * np.diff(x2) - const

    point, sigma = np.r_[1, np.repeat([1, -0.5, 0, 0, 0], 3)], np.ones((3, 1))
    for _ in range(12):
        step = optimize.least_squares(
            lambda p, s=sigma: (errors(p) / s).ravel(),
            point,
            "cs",
            gtol=1e-13,
            ftol=1e-15,
        )
        point = step.x
        sigma = np.sqrt((errors(point) ** 2).mean(axis=1, keepdims=True))
    bse = np.sqrt(np.diag(np.linalg.inv(step.jac.T @ step.jac)))
    own = ["x2", "ec", "D.x1", "D.x2", "Intercept"]
    assert_allclose([res.params.x1, res.bse.x1], [point[0], bse[0]], rtol=1e-6)
    assert_allclose(res.unit_params[own].T, point[1:].reshape(5, 3), atol=1e-6)
    assert_allclose(res.unit_bse[own].T, bse[1:].reshape(5, 3), rtol=1e-5)
    assert_allclose(res.llf, stats.norm.logpdf(errors(point), 0, sigma).sum())
    assert_allclose(res.units.llf.sum(), res.llf)
    assert_allclose(res.aic, -2 * res.llf + 2 * (16 + 3))
    assert res.hausman.df == 1


def test_static_units_are_weighted_least_squares():
    data = panel()
    res = pmg(data, max_lag=0).fit()
    rows = data.loc[res.resid.index]
    weights = 1 / (res.resid**2).groupby(rows.unit).transform("mean")
    wls = sm.WLS.from_formula("y ~ x1 + x2 + C(unit)", rows, weights=weights).fit()
    slopes = ["x1", "x2"]
    assert_allclose(res.params[slopes], wls.params[slopes])
    assert_allclose(res.bse[slopes], (wls.bse / np.sqrt(wls.scale))[slopes])
    assert (res.ec == -1).all()
    assert np.isnan(res.bse.ec)
    assert np.isfinite(res.diagnostics()).all(axis=None)
    assert "n/a" in str(res.summary())


def test_two_maxima():
    data = reference_frame("coint", "produc.csv")
    model = pmg(data, "lgsp ~ lpcap")
    with (
        quiet(sms.StabilityWarning),
        pytest.warns(sms.ConvergenceWarning, match="maxima"),
    ):
        res = model.fit(start_params={"lpcap": 2.55})
    assert_allclose(res.params.lpcap, 0.3806, atol=1e-4)
    assert abs(res.maxima.lpcap - 2.55).min() < 0.02

    def height(theta):
        total = 0
        for _, unit in data.groupby("unit"):
            y, x = unit.lgsp.to_numpy(), unit.lpcap.to_numpy()
            z = np.column_stack([y[:-1] - theta * x[1:], np.diff(x), np.ones(16)])
            total += sm.OLS(np.diff(y), z).fit().llf
        return total

    for theta, llf in zip(res.maxima.lpcap, res.maxima.llf, strict=True):
        assert_allclose(height(theta), llf)
        assert max(height(theta - 0.02), height(theta + 0.02)) < llf
    assert_allclose(res.params.lpcap, res.maxima.lpcap[0])
    with (
        quiet(sms.ConvergenceWarning),
        pytest.warns(sms.StabilityWarning, match="ec is"),
    ):
        model.fit()


def test_no_convergence_warns():
    with pytest.warns(sms.ConvergenceWarning, match="no start"):
        res = pmg(panel()).fit(maxiter=1)
    assert not res.converged
    assert res.maxima.empty


def test_hausman_without_a_positive_definite_matrix():
    one = panel(1)
    twins = pd.concat([one, one.assign(unit=1, y=one.y + 1e-3 * np.sin(one.time))])
    res = pmg(twins).fit()
    assert np.isnan(res.hausman.stat)
    assert "not positive definite" in " ".join(str(res.summary()).split())


def test_diagnostics_by_hand():
    data = panel()
    res = pmg(data).fit()
    unit = data[data.unit == 2]
    u, changes = res.resid[unit.index[1:]].to_numpy(), unit.diff()[1:]
    gap = (unit.y.shift() - unit[["x1", "x2"]] @ res.params[["x1", "x2"]])[1:]
    z = np.column_stack([np.ones(39), gap, changes.x1, changes.x2])
    squares = (changes.y - u) ** 2

    def lm(target, *columns):
        return 39 * sm.OLS(target, np.column_stack(columns)).fit().rsquared

    expected = [
        lm(u, z, *(np.r_[np.zeros(j), u[:-j]] for j in (1, 2, 3, 4))),
        lm(u, z, squares),
        stats.jarque_bera(u).statistic,
        lm(u**2, np.ones(39), squares),
    ]
    found = res.diagnostics().loc[2]
    assert_allclose(found.iloc[::2], expected)
    assert_allclose(found.iloc[1::2], stats.chi2.sf(expected, [4, 1, 2, 1]))
    assert res.diagnostics(36).serial_correlation.isna().all()


def test_options_together():
    data = panel(8, 60)
    data.loc[data.unit == 1, "x2"] = np.nan
    with quiet():
        res = pmg(
            data, max_lag=(2, 1), trend="ct", time_effects=True, exclude={1: "x2"}
        ).fit()
    assert list(res.params.index) == [
        *("x1", "x2", "ec", "L1.D.y", "D.x1", "D.x2", "Intercept", "trend")
    ]
    assert np.isnan(res.unit_params.x2[1])
    unknown = data.assign(y=data.y.mask(data.time == 60))
    assert_allclose(res.predict(unknown).dropna(), res.fittedvalues)
    assert len(res.plot_fit([0, 1]).axes) == 2


def test_units_of_measurement_do_not_matter():
    data = panel()
    res, scaled = (
        pmg(data).fit(),
        pmg(data.assign(y=data.y * 1e6, x1=data.x1 * 1e-7)).fit(),
    )
    assert_allclose(scaled.tvalues, res.tvalues, rtol=1e-6)
    assert_allclose(scaled.hausman.stat, res.hausman.stat, rtol=1e-6)
    assert_allclose(scaled.diagnostics(), res.diagnostics(), rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: pmg(d, pooled="z"), "'z'"),
        (lambda d: pmg(d, pooled=[]), "pooled is empty"),
        (lambda d: pmg(d, max_lag=(1, 1, 1)), "pair"),
        (lambda d: pmg(d, autolag="t-stat"), "autolag"),
        (lambda d: pmg(d[d.unit == 0]), "two units"),
        (lambda d: pmg(d, "y ~ x1 + time"), "'D.time' is constant"),
        (lambda d: pmg(d).fit([1.0]), "start_params"),
        (lambda d: pmg(d).fit({"x1": 1.0}), "start_params"),
    ],
)
def test_bad_options(call, message):
    with pytest.raises(ValueError, match=message):
        call(panel())
