"""Weights meet the right regions, or say that they may not. A plain call asserts silence."""

import geopandas
import libpysal
import numpy as np
import pandas as pd
import polars
import pytest
import shapely
from numpy.testing import assert_allclose

import sm_spatial as sms
from sm_spatial import SpatialWeights
from tests.support import REFERENCE, delaunay, quiet

CAR, moran = sms.CARRandomEffects.from_formula, sms.diagnostics.moran
US = sms.datasets.load_us_states().sort_values(["state", "year"])
BORDERS = sms.datasets.load_us_states_weights()
CROSS = US.query("year == 1986").reset_index(drop=True)
MATRIX = BORDERS.subset(CROSS.state).sparse
FORMULA, KEYS = "unemp ~ np.log(gsp)", {"entity": "state", "time": "year"}
TOWNS = pd.DataFrame({"lat": [60, 60, 62], "lon": [10, 13, 10]}, index=list("abc"))


def shapes(name="us48.shp"):
    return geopandas.read_file(libpysal.examples.get_path(name))


def text(res):
    return " ".join(str(res.summary()).split())


def test_weights_from_a_frame_without_ids():
    bare, named = (
        SpatialWeights.contiguity(shapes(), ids=i) for i in (None, "STATE_ABBR")
    )
    # Unemployment persists, and that has a warning of its own.
    with (
        pytest.warns(sms.WeightsWarning, match="ids="),
        quiet(sms.SpecificationWarning),
    ):
        wrong = CAR(FORMULA, US, bare, **KEYS).fit()
    assert "WeightsWarning" in text(wrong)
    assert "matched by position" in text(wrong)
    with quiet(sms.SpecificationWarning):
        right = CAR(FORMULA, US, named, **KEYS).fit()
    assert_allclose(right.params[["np.log(gsp)", "rho"]], [0.012, 0.98], atol=0.005)
    assert "position" not in text(right)
    values = CROSS.set_index("state").unemp
    with pytest.warns(sms.WeightsWarning, match="ids="):
        moran(values, bare.higher_order(1).normalize())
    assert_allclose(moran(values, named.normalize()).moran_i, 0.48, atol=0.005)
    # Data that only count their rows may well come from the same frame.
    assert len(moran(CROSS.unemp, bare)) == len(
        moran(US.query("year == 1986").unemp, bare)
    )


@pytest.mark.parametrize("builder", ["knn", "distance_band", "distance_decay"])
def test_every_builder_marks_a_frame_and_not_an_array(builder):
    points = np.random.default_rng(0).random((48, 2))
    build, values = getattr(SpatialWeights, builder), CROSS.set_index("state").unemp
    with pytest.warns(sms.WeightsWarning, match="ids="):
        moran(values, build(pd.DataFrame(points), 1))
    assert len(moran(values, build(points, 1))) == 1


def test_a_reordered_cross_section():
    with pytest.warns(sms.WeightsWarning, match="reordered.*ids="):
        CAR(FORMULA, CROSS.sort_values("gsp"), MATRIX)
    res = CAR(FORMULA, CROSS, MATRIX).fit()
    assert_allclose(res.params["rho"], 0.90, atol=0.005)
    assert "matched by position" in text(res)


def test_an_index_from_zero_and_ids_from_one():
    weights = SpatialWeights(MATRIX, [str(i) for i in range(1, 49)])
    with pytest.warns(sms.WeightsWarning, match="entity="):
        CAR(FORMULA, CROSS[1:], weights)
    for data in (CROSS, CROSS[1:]):
        with pytest.raises(ValueError, match="entity="):
            moran(data.unemp, weights)
    data = CROSS.assign(id=range(1, 49))
    res = CAR(FORMULA, data[1:], weights, entity="id").fit()
    assert_allclose(res.params["rho"], 0.89, atol=0.005)
    assert CAR(FORMULA, data.set_axis(range(1, 49)), weights).nobs == 48


def test_unmatched_ids_are_all_carried():
    some = CROSS.state[:20].tolist()
    with pytest.raises(ValueError, match="28 id") as caught:
        moran(CROSS.set_index("state").unemp, BORDERS.subset(some))
    assert caught.value.units == CROSS.state[20:].tolist()
    with pytest.raises(ValueError, match="28 id") as caught:
        moran(CROSS.set_index("state").unemp[some], BORDERS)
    assert sorted(caught.value.units) == CROSS.state[20:].tolist()


def test_numbered_columns_are_ids_only_if_the_data_use_them():
    frame = pd.read_stata(REFERENCE / "weights/files/grid.dta")
    values = pd.Series(np.arange(12.0) ** 2, list("abcdefghijkl"))
    expected = moran(values, frame.to_numpy())
    assert (
        moran(values, SpatialWeights(frame).normalize("spectral"))
        .round(9)
        .equals(expected.round(9))
    )
    assert_allclose(moran(values.set_axis(frame.columns)[::-1], frame), expected)
    with pytest.raises(ValueError, match="not in the weights"):
        moran(values, SpatialWeights(frame, ids=frame.columns))


@pytest.mark.parametrize(
    "names", [("lat", "lon"), ("Latitude", "LNG"), ("y_lat", "Long")]
)
def test_latitude_is_taken_by_name(names):
    towns = TOWNS.set_axis(names, axis=1)
    for coords in (towns, towns.iloc[:, ::-1], towns.assign(size=1)):
        assert SpatialWeights.knn(coords, 1, lonlat=True).to_frame().loc["a", "b"] == 1
    with pytest.warns(sms.WeightsWarning, match="lonlat"):
        SpatialWeights.distance_band(towns, 200)
    assert (
        SpatialWeights.distance_band(TOWNS.set_axis(["x", "flat"], axis=1), 2).n_links
        == 2
    )


def test_a_no_data_coordinate_is_named():
    with pytest.raises(ValueError, match="no-data code, for 'c'"):
        SpatialWeights.knn([[0, 1], [2, 3], [1e300, 0]], 1, ids=list("abc"))


def test_shapes_that_touch_without_a_vertex():
    boxes = [(0, 0, 3, 1), (1, 1, 2, 2), (3, 1, 4, 2), (0, -1.01, 2, -0.01)]
    frame = geopandas.GeoDataFrame(geometry=[shapely.box(*b) for b in boxes])
    with pytest.warns(sms.WeightsWarning, match="1 pair.*snap="):
        assert SpatialWeights.contiguity(frame).n_links == 2

    def neighbours(kind, snap):
        return (
            SpatialWeights.contiguity(frame, kind, snap=snap)
            .sparse[[0]]
            .indices.tolist()
        )

    assert (neighbours("queen", 0), neighbours("queen", 0.02)) == ([1, 2], [1, 2, 3])
    assert (neighbours("rook", 0), neighbours("rook", 0.02)) == ([1], [1, 3])


def test_snapping_tokyo():
    # spdep's poly2nb has 946 links by default, and 1,390 with snap = 1.
    tokyo = shapes("tokyomet262.shp")
    with pytest.warns(sms.WeightsWarning, match="snap="):
        assert SpatialWeights.contiguity(tokyo).n_links == 946
    assert SpatialWeights.contiguity(tokyo, snap=0).n_links == 1336
    snapped = SpatialWeights.contiguity(tokyo, snap=1)
    assert (snapped.n_links, snapped.islands) == (1390, [])


@pytest.mark.parametrize("name", ["transform", "ids", "n", "anything"])
def test_weights_cannot_be_set(name):
    with pytest.raises(AttributeError, match="normalize" if name != "ids" else "ids="):
        setattr(BORDERS, name, "r")


def test_dicts_and_polars():
    expected = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
    edges = polars.DataFrame({"source": list("abbc"), "target": list("bacb")})
    for weights in (
        SpatialWeights({"a": ["b"], "b": ["a", "c"], "c": ["b"]}),
        SpatialWeights({"a": {"b": 1}, "b": {"a": 1, "c": 1}, "c": {"b": 1.0}}),
        SpatialWeights.from_edges(edges),
        SpatialWeights(polars.DataFrame(expected, list("abc"))),
    ):
        assert (weights.sparse.toarray().tolist(), list(weights.ids)) == (
            expected,
            list("abc"),
        )
    assert SpatialWeights({1: [], 2: []}).islands == [1, 2]
    with pytest.raises(ValueError, match="dict"):
        SpatialWeights([[1], [0, 2], [1]])
    with pytest.raises(ValueError, match="'z'"):
        SpatialWeights({"a": ["z"]})


@pytest.mark.parametrize(
    "rounded",
    [
        lambda f: f.round(4),
        lambda f: f.round(2),
        lambda f: f.map(lambda v: float(f"{v:.3g}")),
    ],
)
def test_rows_that_sum_to_one_within_their_rounding(rounded):
    row = BORDERS.normalize().to_frame()
    assert SpatialWeights(rounded(row)).scaling == "row-standardised"
    assert SpatialWeights(rounded(0.95 * row)).scaling != "row-standardised"
    assert SpatialWeights(0.999 * row).scaling != "row-standardised"


def test_higher_orders_stop_at_the_first_empty_ring():
    assert delaunay(60).higher_order(10**9).n_links == 0
    assert delaunay(60).higher_order(10**9, cumulative=True).n_links == 60 * 59
