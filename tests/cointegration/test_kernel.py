from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sm_spatial.cointegration.core import bootstrap
from sm_spatial.cointegration.core._kernel import unit_statistics
from tests.cointegration import twin
from tests.cointegration.helpers import coint, panel, staggered

SAMPLERS = [bootstrap.block_indices, bootstrap.stationary_indices]


@cache
def series_of(trend):
    frame = staggered(panel(cointegrated=0.5, error_ar=0.4))
    model = coint(frame, trend=trend, exclude={4: "x1"})
    return model._spec.series(model._sample)


def setup_draws(sampler, trend="c", max_lag=3, autolag="t-stat"):
    data = series_of(trend)
    rng = np.random.default_rng(0)
    indices = np.stack([sampler(rng, 23, 39, 4) for _ in range(2)])
    return data, bootstrap.Problem.build(data, max_lag, autolag, max_lag // 2), indices


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("trend", ["n", "c", "ct"])
@pytest.mark.parametrize(
    ("max_lag", "autolag"),
    [(3, "t-stat"), (6, "aic"), (4, "bic"), (2, None), (0, None), (0, "t-stat")],
)
def test_equals_numpy_twin(sampler, trend, max_lag, autolag):
    data, problem, indices = setup_draws(sampler, trend, max_lag, autolag)
    found = problem.statistics(indices)[0]
    chosen = twin.unit_statistics(data, indices, max_lag, autolag)
    assert_allclose(found[:, 0], chosen, rtol=0, atol=1e-9)
    fixed = twin.unit_statistics(data, indices, max_lag // 2, None)
    assert_allclose(found[:, 1], fixed, rtol=0, atol=1e-9)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_same_bits_in_any_lane_and_without_avx2(sampler):
    _, problem, indices = setup_draws(sampler, "ct")
    found = problem.statistics(indices)[0]
    arguments = (problem.series, problem.layout, indices, *problem.options)
    assert_array_equal(unit_statistics(*arguments, portable=True)[0], found)
    assert_array_equal(problem.statistics(indices[:, :, 1:].copy())[0], found[:, :, 1:])


@pytest.mark.parametrize("trend", ["n", "c", "ct"])
def test_the_variance_ratio_equals_its_twin(trend):
    data, _, indices = setup_draws(bootstrap.block_indices, trend)
    problem = bootstrap.Problem.build(data, 4, None, 4, variance_ratio=True)
    found = problem.statistics(indices)[0]
    ratios = twin.resampled(data, indices, twin.variance_ratio)
    assert_allclose(found[:, bootstrap.VARIANCE_RATIO], ratios, rtol=1e-9)
    adf = twin.unit_statistics(data, indices, 4, None)
    assert_allclose(found[:, bootstrap.FIXED_LAG], adf, rtol=0, atol=1e-9)
    arguments = (problem.series, problem.layout, indices, *problem.options)
    assert_array_equal(unit_statistics(*arguments, portable=True)[0], found)


def test_arguments_are_checked():
    _, problem, indices = setup_draws(bootstrap.block_indices)
    series, layout, options = problem.series, problem.layout, problem.options
    for arguments in [
        (series[:2], layout, indices, *options),
        (series[:, :2].copy(), layout, indices, *options),
        (series, layout, indices[..., :20].copy(), *options),
        (series, layout, indices[:, :, :0], *options),
        (series, layout, indices, 1, 30, 1, 0),
        (series, layout, indices, 1, 2, 1, 3),
    ]:
        with pytest.raises(ValueError, match=r"layout|indices|range"):
            unit_statistics(*arguments)


def test_blocks_are_consecutive_and_cover_every_start():
    indices = bootstrap.block_indices(np.random.default_rng(0), 400, 29, 3)
    assert set(indices[..., ::3].ravel()) == set(range(27))
    assert (np.diff(indices)[..., np.arange(28) % 3 != 2] == 1).all()
    assert abs(np.corrcoef(indices[0].ravel(), indices[1].ravel())[0, 1]) < 0.05


def test_stationary_blocks_have_their_mean_length():
    indices = bootstrap.stationary_indices(np.random.default_rng(0), 2000, 50, 5)
    assert_allclose((np.diff(indices) % 50 != 1).mean(), 0.2 * 49 / 50, atol=0.005)
    assert_allclose(np.bincount(indices.ravel()) / indices.size, 0.02, atol=0.002)


def test_pvalues_by_hand():
    draws = np.array([[1, 2, 3, 4, 5, np.nan], [0.5, 1.5, 1.7, 3.5, 6, 0]])
    # Two draws are below 2.5; the third smallest of the second level is 1.7.
    assert_allclose(bootstrap.pvalues(2.5, draws), [3 / 6, 1 / 5, (4 - 3) / 5])
    assert_allclose(bootstrap.pvalues(0.7, draws), [1 / 6, 0, -1 / 5])
    assert_allclose(bootstrap.pvalues(5.5, draws), [1, 1, 6 / 5])
    assert_allclose(bootstrap.pvalues(2.5, draws[:1]), [3 / 6, np.nan, np.nan])
