"""Every route against statsmodels' filter, and the kernels against plain algebra."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import sm_spatial as sms
from sm_spatial.continuous.core import precision
from sm_spatial.continuous.core._kernel import Discretization, Filter
from sm_spatial.continuous.core.coordinates import Coordinates
from sm_spatial.continuous.core.search import Objective
from sm_spatial.continuous.core.system import System, discretize
from tests.continuous import oracle
from tests.continuous.cases import build, by_name, differences, held_at, model_of
from tests.support import delaunay, nearest

SIZE = 30
MAPS = {
    "none": lambda: None,
    "row": lambda: delaunay(SIZE).normalize("row"),
    "symmetric": lambda: delaunay(SIZE).normalize("spectral"),
    "knn": lambda: nearest(SIZE, 2).normalize("row"),
}
BOTH = ("y1", "y2")
SINGULAR = {"drift.y1.y1": 0.0, "drift.y1.y2": 0.0, "rho": 0.95}
UNSTABLE = {"drift.y2.y2": 0.4, "rho": -0.6}
SETTINGS = [
    ("FilterRoute", "none", BOTH, False, "free", SINGULAR),
    ("FilterRoute", "none", (), True, "stationary", {}),
    ("FilterRoute", "row", (), False, "free", SINGULAR),
    ("FilterRoute", "knn", (), False, "stationary", {}),
    ("SparseRoute", "symmetric", BOTH, False, "free", UNSTABLE),
    ("SparseRoute", "symmetric", ("y1",), False, "free", SINGULAR),
    ("SparseRoute", "row", BOTH, False, "free", SINGULAR),
    ("SparseRoute", "knn", ("y2",), False, "stationary", {}),
    ("SparseRoute", "row", (), True, "free", UNSTABLE),
    ("SparseRoute", "knn", (), True, "stationary", {}),
    ("SparseRoute", "knn", ("y1",), True, "free", {}),
    ("SparseRoute", "symmetric", BOTH, True, "free", {}),
]


@pytest.mark.parametrize(
    ("route", "links", "noisy", "gaps", "initial", "other"), SETTINGS
)
def test_routes(route, links, noisy, gaps, initial, other, monkeypatch):
    monkeypatch.setattr(precision, "BLOCK_SIZE", 600)
    data, _ = sms.datasets.simulate_continuous_panel(
        SIZE, (0, 0.5, 2, 3), model="II", rng=1
    )
    truth, weights = data.attrs["params"] | other, MAPS[links]()
    if gaps:
        data.loc[::7, "y1"] = data.loc[::11, "y2"] = np.nan
        data = data.drop([5, 18, 23]).query("unit != 29")
    options = {
        "measurement_error": noisy,
        "random_intercepts": "y2",
        "initial": initial,
    }
    model = model_of(data, weights=weights, **options)
    params = pd.Series(truth)[model.param_names]
    exact = oracle.matrices(params, stationary=initial == "stationary")
    assert type(model._problem.route).__name__ == route
    expected = oracle.stacked(exact, data, weights).loglike()
    assert model.loglike(params) == pytest.approx(expected, abs=1e-8, rel=0)
    slopes = differences(model.loglike, params.to_numpy())
    assert_allclose(model.score(params), slopes, rtol=1e-5, atol=1e-5)

    times = [0, 1.25, 2, 4.5]
    res = held_at(truth, data, weights=weights, **options)
    means, variances = oracle.smoothed(exact, data, weights, times)
    for found, part in [
        (res.smooth(times), np.s_[:, :, :2]),
        (res.random_intercepts(), np.s_[:, 0, 3]),
    ]:
        known = found["estimate"].notna().to_numpy()
        assert known[: len(known) * 29 // 30].all()
        assert_allclose(found["estimate"][known], means[part].ravel()[known], atol=1e-7)
        assert_allclose(found["std_err"] ** 2, variances[part].ravel(), atol=1e-7)
    ahead = res.forecast(4.5)["std_err"] ** 2
    assert_allclose(ahead, (variances[:, 3, :2] + exact.errors).ravel(), rtol=1e-7)


def test_units_with_their_own_times():
    data, _ = sms.datasets.simulate_continuous_panel(12, model="II", rng=2)
    data["time"] += np.random.default_rng(0).uniform(0, 0.9, len(data))
    data = data.drop([0, 6, 13, 14, 15])
    model = model_of(data, measurement_error=BOTH, random_intercepts="y2")
    params = pd.Series(data.attrs["params"])[model.param_names]
    exact = oracle.matrices(params)
    each = [oracle.stacked(exact, rows).loglike() for _, rows in data.groupby("unit")]
    assert model.loglike(params) == pytest.approx(sum(each), abs=1e-8, rel=0)


@pytest.mark.parametrize("weights", [False, True])
def test_gradient_with_indicators_and_fixed_cells(weights):
    name = "produc_indicators"
    fixed = {"intercept.unemp": 1.0, "diffusion.activity.activity": 7.0}
    fixed |= {"initial_cov.activity.unemp": -2.0, "offset.gsp_growth": 0.5}
    spatial = build("produc_spatial_plain").weights if weights else None
    model = build(name, fixed=fixed, weights=spatial)
    coordinates = Coordinates(model._spec.standardizer, model._spec.fixed_values)
    params = dict(by_name(name, "estimates", build(name))) | {"rho": 0.3}
    x = coordinates.encode(
        model._spec.standardizer.system(
            np.array([params[n] for n in model.param_names])
        )
    )
    objective = Objective(model._problem.route, coordinates)
    slopes = differences(lambda x: objective(x)[0], x)
    assert_allclose(objective(x)[1], slopes, rtol=1e-5, atol=1e-5)
    decoded = model._spec.standardizer.params(coordinates.decode(x)[0])
    assert_allclose(decoded[~coordinates.is_free], list(model.fixed.values()))


@pytest.mark.parametrize(
    "drift",
    [
        [[-3.3228, 1.2242], [0.5333, -4.0484]],
        [[0, 0], [0, 0]],
        [[0, 1], [0, 0]],
        [[-1, 1], [0, -1]],
        [[0.02, -2], [2, 0.02]],
    ],
)
def test_discretisation(drift):
    system, intervals = System((2, 2, 1)), np.array([0, 1e-9, 1, 5, 800])
    system.drift[:], system.effects[:] = drift, np.eye(2)
    system.diffusion[:] = [[1, 0.3], [0.3, 2]]
    for h, *found in zip(intervals, *discretize(system, intervals), strict=True):
        expected = oracle.exact_step(system.drift, system.diffusion, h)
        for ours, theirs in zip(found, expected, strict=True):
            assert_allclose(ours, theirs, rtol=0, atol=1e-10 * np.abs(theirs).max())


def test_an_endless_interval_gives_the_stationary_covariance():
    system = System((2, 1, 1))
    system.drift[:], system.diffusion[:] = [[-3, 1], [0.5, -4]], np.eye(2)
    expected = linalg.solve_continuous_lyapunov(system.drift, -np.eye(2))
    assert_allclose(discretize(system, np.array([1e200]))[2][0], expected, rtol=1e-12)


def test_kernels_check_their_arguments():
    eye, one = np.eye(2), np.ones(1)
    for arguments in [(eye * np.nan, eye, eye, one), (eye, np.eye(3), eye, one)]:
        with pytest.raises(ValueError, match="drift"):
            Discretization(*arguments)
    with pytest.raises(ValueError, match="intervals"):
        Discretization(eye, eye, eye, -one)
    with pytest.raises(ValueError, match="one row"):
        Discretization(eye, eye, eye, one).fill(eye)
    with pytest.raises(ValueError, match="conform"):
        Filter([2], [1], [1], [0], [[True]])
    with pytest.raises(ValueError, match="conform"):
        Filter([1], [1], [1], [0], [[True]]).run(np.ones((1, 3)), np.ones(3), eye)
