import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sm_spatial as sms
from sm_spatial.diagnostics import moran, pesaran_cd
from tests.gmm.cases import short_fit
from tests.support import reference_frame, reference_values

W = sms.datasets.load_us_states_weights().normalize("row")
PEER = reference_values("extra")


def unemployment():
    return reference_frame("gmm", "produc.csv").set_index(["id", "year"])["unemp"]


@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("moran_randomization", {}),
        ("moran_normal", {"randomization": False, "alternative": "greater"}),
    ],
)
def test_moran_matches_spdep(case, options):
    series, peer = unemployment().sample(frac=1, random_state=0), PEER[case]
    expected = [*peer["estimate"], peer["statistic"], peer["pvalue"], 48]
    assert_allclose(moran(series, W, **options).loc[1980], expected, rtol=1e-10)
    assert_allclose(
        moran(series.xs(1980, level="year"), W, **options).iloc[0], expected, rtol=1e-10
    )


def test_moran_moments_are_those_of_all_permutations():
    rng = np.random.default_rng(0)
    matrix, x = rng.random((6, 6)) * (1 - np.eye(6)), rng.normal(size=6)
    matrix[2] = 0
    z = np.array(list(itertools.permutations(x - x.mean())))
    every = 6 / matrix.sum() * ((z @ matrix) * z).sum(axis=1) / (z[0] @ z[0])
    assert_allclose(moran(x, matrix).iloc[0, :3], [every[0], every.mean(), every.var()])


def test_cd_matches_plm():
    series = unemployment()
    unit = pd.factorize(series.index.get_level_values(0))[0] + 1
    ragged = series[(unit + series.index.get_level_values(1)) % 5 != 0]
    assert_allclose(
        pesaran_cd(series).stat, PEER["cd_balanced"]["statistic"], rtol=1e-10
    )
    assert_allclose(
        pesaran_cd(ragged).stat, PEER["cd_unbalanced"]["statistic"], rtol=1e-10
    )


def test_cd_counts_pairs_that_it_cannot_use():
    series = unemployment()
    without = pesaran_cd(series.drop("AL", level="id"))
    series.loc["AL"] = 1.0
    assert_allclose(pesaran_cd(series).stat, without.stat)
    assert pesaran_cd(series).note.startswith("47 pair")


def test_results_are_tested_on_their_residuals():
    res, data = short_fit()
    rows = data.loc[res.resid.index]
    keys = {"entity": rows["id"], "time": rows["year"]}
    assert list(moran(res, W).index) == list(range(1982, 1987))
    assert_allclose(moran(res, W), moran(res.resid, W, **keys))
    assert_allclose(pesaran_cd(res).stat, pesaran_cd(res.resid, **keys).stat)


def test_bad_input():
    with pytest.raises(ValueError, match="vary in period 1970"):
        moran(unemployment() * 0, W)
    with pytest.raises(ValueError, match="several periods"):
        pesaran_cd(unemployment().xs(1980, level="year"))


@pytest.mark.parametrize("scattered", [True, False])
@pytest.mark.slow
def test_cd_with_gaps_and_flat_stretches_matches_a_loop_over_pairs(scattered):
    rng = np.random.default_rng(0)
    grid = (
        rng.normal(size=(300, 7)) + rng.normal(size=7) + 1e4 * rng.normal(size=(300, 1))
    )
    grid[:20, :5], grid[20:40, 6], grid[40] = 0.1, 1e9, 3.0
    if scattered:
        grid[rng.random(grid.shape) < 0.3] = np.nan
    else:
        grid[::2, 5:] = np.nan
    terms = []
    for i, row in enumerate(grid):
        for other in grid[:i]:
            a, b = (v[~np.isnan(row + other)] for v in (row, other))
            if len(a) > 1 and a.max() > a.min() and b.max() > b.min():
                a, b = a - a.mean(), b - b.mean()
                terms.append(a @ b * np.sqrt(len(a) / (a @ a) / (b @ b)))
    series = pd.Series(grid.ravel(), pd.MultiIndex.from_product([range(300), range(7)]))
    test = sms.diagnostics.pesaran_cd(series)
    assert test.statistic == pytest.approx(sum(terms) / np.sqrt(len(terms)), rel=1e-9)
