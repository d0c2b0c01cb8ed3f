"""The tables against a dense density, and fits on them against the exact search."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sm_spatial as sms
from sm_spatial.continuous import refusals
from sm_spatial.continuous.core import search, table
from sm_spatial.continuous.core.problem import deviance
from sm_spatial.continuous.core.system import InadmissibleError
from tests.continuous import oracle
from tests.continuous.cases import model_of
from tests.support import delaunay, nearest, quiet

BOTH = ("y1", "y2")


@pytest.fixture(autouse=True)
def tables_for_small_maps(monkeypatch):
    monkeypatch.setattr(search, "TABLE_UNITS", 0)


def star(size):
    links = np.zeros((size, size))
    links[0, 1:] = links[1:, 0] = 1
    return sms.SpatialWeights(links, ids=range(size)).normalize("row")


def panel(weights, **params):
    return sms.datasets.simulate_continuous_panel(
        weights, (0, 0.5, 2, 3), model="II", params=params, rng=1
    )[0]


@pytest.mark.parametrize(
    ("weights", "noisy", "effects", "rho"),
    [
        (delaunay(30).normalize("row"), BOTH, False, 0.95),
        (delaunay(30).normalize("spectral"), ("y1",), True, -0.6),
        (nearest(30, 3).normalize("row"), ("y2",), False, 0.0),
        (star(40), BOTH, False, 0.7),
        (nearest(12, 3).normalize("row"), BOTH, True, 0.4),
    ],
)
def test_a_fine_table_is_the_likelihood(weights, noisy, effects, rho):
    data = panel(weights, rho=rho)
    options = {
        "measurement_error": noisy,
        "random_intercepts": "y2",
        "time_effects": effects,
    }
    model = model_of(data, weights=weights, **options)
    params, problem = pd.Series(data.attrs["params"])[model.param_names], model._problem
    exact, system = oracle.matrices(params), model._spec.read_params(params)
    expected, means, statistic = oracle.with_period_effects(exact, data, weights)
    if not effects:
        resid, cov, _ = oracle.dense(exact, data, weights)
        expected = stats.multivariate_normal(cov=cov).logpdf(resid)
    tables = search.make_tables(problem)
    route = tables.around(rho, table.FINE, 0.7)
    value, slopes = deviance(route, problem.form, system, True)
    assert problem.to_loglike(value) == pytest.approx(expected, abs=1e-7, rel=0)
    score = -problem.standardizer.score(slopes) / 2
    assert_allclose(score, model.score(params), rtol=1e-6, atol=1e-5)
    value, periods = tables.exact(system)
    assert problem.to_loglike(value) == pytest.approx(expected, abs=1e-8, rel=0)
    if not effects:
        assert periods.statistic == pytest.approx(statistic)
        assert_allclose(
            periods.means.reshape(4, 2) * model._spec.scaling.endog_scale, means
        )
    system.values[-1] = rho - 0.2
    with pytest.raises(InadmissibleError, match="outside the table"):
        route(system)


def fit(data, weights, start=None, **options):
    options |= {"measurement_error": "y1"}
    with quiet(sms.BoundaryWarning):
        return model_of(data, "y1 ~ u1", weights, **options).fit(start)


def assert_same_fit(res, exact):
    assert res.converged
    assert res.llf == pytest.approx(exact.llf, abs=5e-7, rel=0)
    assert_allclose(((res.params - exact.params) / exact.bse).dropna(), 0, atol=1e-4)
    assert_allclose(res.bse, exact.bse, rtol=1e-4)
    assert_allclose(res.fittedvalues, exact.fittedvalues, atol=1e-5)


@pytest.mark.parametrize(
    ("rho", "gaps", "start", "options"),
    [
        (0.97, False, {"rho": -0.3}, {}),
        (-1.2, False, None, {"time_effects": True}),
        (0.4, False, None, {"fixed": {"rho": 0.3}}),
        (0.4, False, None, {"initial": "stationary"}),
        (0.6, True, None, {}),
        (0.6, True, None, {"time_effects": True}),
    ],
)
@pytest.mark.slow
def test_fits_are_those_of_the_exact_search(rho, gaps, start, options, monkeypatch):
    weights = delaunay(60).normalize("row")
    data = panel(weights, rho=rho, **{"diffusion.y1.y1": 0.6, "initial_cov.y1.y1": 0.6})
    if gaps:
        data.loc[::17, "y1"] = np.nan
    res = fit(data, weights, start, **options)
    monkeypatch.setattr(search, "TABLE_UNITS", np.inf)
    assert_same_fit(res, fit(data, weights, **options))


def test_a_poor_table_is_caught_by_the_exact_evaluation(monkeypatch):
    weights = delaunay(60).normalize("row")
    data = panel(weights, rho=0.7, **{"diffusion.y1.y1": 0.6, "initial_cov.y1.y1": 0.6})
    res = fit(data, weights)
    limits = res.profile_conf_int(params="drift.y1.y1")
    monkeypatch.setattr(search, "FINE", table.Resolution(0.3, 3, 1))
    monkeypatch.setattr(
        "sm_spatial.continuous.core.profile.FOR_PROFILES", table.Resolution(0.4, 3, 1)
    )
    assert_same_fit(fit(data, weights), res)
    assert_allclose(res.profile_conf_int(params="drift.y1.y1"), limits, atol=1e-3)


def test_dense_weights_use_their_eigenvalues():
    rng = np.random.default_rng(0)
    flows = rng.lognormal(0, 2, (25, 25)) * (1 - np.eye(25))
    weights = sms.SpatialWeights(flows, ids=range(25)).normalize("row")
    data = panel(weights)
    res = model_of(data, "y2 ~ u1", weights).fit()
    assert res.model._spec.spectrum.has_eigenvalues
    exact = oracle.matrices(res.params, ["y2"], ["u1"])
    assert res.llf == pytest.approx(oracle.stacked(exact, data, weights).loglike())


def test_too_many_missing_cells_are_refused_only_with_measurement_error(monkeypatch):
    weights = delaunay(60).normalize("row")
    data = panel(weights)
    data.loc[::9, "y1"] = np.nan
    monkeypatch.setattr(refusals, "MOST_MISSING", 26)
    with pytest.raises(sms.TooLargeError, match="have 27, and the limit .* is 26"):
        fit(data, weights)
    assert model_of(data, "y1 ~ u1", weights).fit().converged
