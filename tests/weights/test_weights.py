import pickle

import geopandas
import libpysal
import networkx
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

import sm_spatial as sms
from sm_spatial import SpatialWeights
from tests.base.toy import Toy
from tests.support import delaunay, nearest

IDS = ["c", "a", "b", "z"]
MATRIX = np.array([[0, 1, 2, 0], [1, 0, 0, 0], [2, 0, 0, 0], [0, 0, 0, 0.0]])
NEIGHBOURS = {"c": ["a", "b"], "a": ["c"], "b": ["c"], "z": []}
VALUES = {"c": [1, 2], "a": [1], "b": [2], "z": []}
POINTS = np.random.default_rng(0).random((40, 2))


def dense(w):
    return w.sparse.toarray()


@pytest.mark.parametrize(
    "make",
    [
        lambda: pd.DataFrame(MATRIX, IDS, IDS)[sorted(IDS)].convert_dtypes(),
        lambda: libpysal.weights.W(
            NEIGHBOURS, VALUES, id_order=IDS, silence_warnings=True
        ),
        lambda: libpysal.graph.Graph.from_dicts(NEIGHBOURS, VALUES),
        lambda: networkx.from_pandas_adjacency(pd.DataFrame(MATRIX, IDS, IDS)),
        lambda: SpatialWeights(sparse.coo_matrix(MATRIX), IDS),
        lambda: pickle.loads(pickle.dumps(SpatialWeights(MATRIX, IDS))),
    ],
)
def test_objects_keep_their_ids(make):
    w = SpatialWeights(make())
    assert (list(w.ids), w.islands, w.n_links) == (IDS, ["z"], 4)
    assert_array_equal(dense(w), MATRIX)


def test_weights_are_immutable():
    source, ids = sparse.csr_array(MATRIX), np.arange(4)
    w = SpatialWeights(source, ids)
    source.data[:], ids[:], w.sparse.data[:] = 9, 9, 9
    w.normalize("row"), w.scale_links([0], 0), w.without_self_links()
    assert_array_equal(dense(w), MATRIX)
    assert list(w.ids) == [0, 1, 2, 3]
    with pytest.raises(AttributeError):
        w.ids = IDS


def test_edge_lists():
    edges = pd.DataFrame(
        {"source": ["c", "c", "c"], "target": ["a", "b", "b"], "w": [1, 2, 2]}
    )
    assert_array_equal(
        dense(SpatialWeights.from_edges(edges, weight="w", ids=IDS, symmetric=True)),
        MATRIX,
    )
    assert_array_equal(
        dense(SpatialWeights.from_edges(edges, weight="w")), np.triu(MATRIX)[:3, :3]
    )
    w = SpatialWeights(MATRIX, IDS)
    assert (
        SpatialWeights.from_edges(w.to_edges(), weight="weight", ids=IDS)
        .to_frame()
        .equals(w.to_frame())
    )


def test_transformations():
    w = SpatialWeights(MATRIX, IDS)
    assert_allclose(dense(w.normalize("row")), MATRIX / [[3], [1], [2], [1]])
    assert_allclose(dense(w.normalize("spectral")), MATRIX / np.sqrt(5))
    assert [v.scaling for v in (w, w.normalize("row"), w.higher_order(1))] == [
        "spectral radius 2.236",
        "row-standardised",
        "binary",
    ]
    assert_array_equal(dense(w.subset(["b", "c", "b"])), [[0, 2], [2, 0]])
    assert_array_equal(
        dense(w.scale_links(["c", "a"], 0.5))[:3, :3], [[0, 1, 1], [1, 0, 0], [1, 0, 0]]
    )


@pytest.mark.parametrize("w", [delaunay(40), nearest(40, 2)])
def test_higher_orders_are_shortest_paths(w):
    steps = shortest_path(dense(w), unweighted=True)
    for k in (1, 2, 4):
        assert_array_equal(dense(w.higher_order(k)), steps == k)
        assert_array_equal(
            dense(w.higher_order(k, cumulative=True)), (steps > 0) & (steps <= k)
        )


@pytest.mark.parametrize("lonlat", [False, True])
def test_builders_match_all_pairs(lonlat):
    points, distance = POINTS, cdist(POINTS, POINTS)
    if lonlat:
        points = (POINTS - 0.5) * [360, 170]
        lon, lat = np.radians(points).T
        half = (
            np.sin((lat - lat[:, None]) / 2) ** 2
            + np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon - lon[:, None]) / 2) ** 2
        )
        distance = 2 * 6371.0088 * np.arcsin(np.sqrt(half))
    reach = np.quantile(distance, 0.2) * 1.001
    np.fill_diagonal(distance, np.inf)
    assert_array_equal(
        dense(SpatialWeights.knn(points, 3, lonlat=lonlat)),
        distance.argsort().argsort() < 3,
    )
    assert_array_equal(
        dense(SpatialWeights.distance_band(points, reach, lonlat=lonlat)),
        distance <= reach,
    )
    assert_allclose(
        dense(SpatialWeights.distance_decay(points, 2, lonlat=lonlat)), distance**-2.0
    )
    cut = SpatialWeights.distance_decay(points, 1, threshold=reach, lonlat=lonlat)
    assert_allclose(dense(cut), (distance <= reach) / distance)


def test_tied_neighbours_warn_and_ignore_row_order():
    grid = pd.DataFrame(
        np.indices((5, 5)).reshape(2, -1).T, index=[f"u{i}" for i in range(25)]
    )
    grid.loc["twin"] = grid.loc["u7"]
    with pytest.warns(sms.WeightsWarning, match="tie"):
        a, b = (
            SpatialWeights.knn(g, 3)
            for g in (grid, grid.sample(frac=1, random_state=0))
        )
    assert_array_equal(dense(b.subset(a.ids)), dense(a))
    assert not a.sparse.diagonal().any()


def squares():
    cells = [
        shapely.box(i, j, i + 1, j + 1) for i, j in [(0, 0), (1, 0), (1, 1), (5, 5)]
    ]
    return geopandas.GeoDataFrame({"name": IDS}, geometry=cells)


def test_contiguity():
    queen = SpatialWeights.contiguity(squares(), ids="name")
    rook = SpatialWeights.contiguity(squares().set_index("name"), "rook")
    assert (list(rook.ids), queen.islands) == (IDS, ["z"])
    assert_array_equal(dense(queen)[:3, :3], 1 - np.eye(3))
    assert_array_equal(dense(rook)[0], [0, 1, 0, 0])


def test_map_matches_values_by_id():
    values = pd.Series([3.0, -1.0, 2.0], pd.Index(["b", "c", "a"], name="name"))
    shapes = sms.plot_map(values, squares()).axes[0].collections[0]
    assert list(shapes.get_array()) == [-1, 2, 3]
    assert shapes.get_clim() == (-3, 3)
    with pytest.raises(ValueError, match="not in the shapes: 'q'"):
        sms.plot_map(values.rename({"a": "q"}), squares())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SpatialWeights(np.ones((2, 3))), "square"),
        (lambda: SpatialWeights(MATRIX, IDS[:3]), "3 ids for 4"),
        (lambda: SpatialWeights(MATRIX, list("aabc")), "repeated: 'a'"),
        (lambda: SpatialWeights(MATRIX, ["a", np.nan, "b", "c"]), "keep_default_na"),
        (
            lambda: SpatialWeights([[0, np.nan], [1, 0]], ["a", "b"]),
            "from 'a' to 'b' is nan",
        ),
        (
            lambda: SpatialWeights(pd.DataFrame([["0", "1,5"], ["1", "0"]])),
            "must hold numbers",
        ),
        (lambda: SpatialWeights("w.gal"), "read"),
        (lambda: SpatialWeights(squares()), "contiguity"),
        (
            lambda: SpatialWeights([[0, 1], [0, 0]]).normalize("spectral"),
            "symmetric=True",
        ),
        (
            lambda: SpatialWeights(MATRIX, IDS).subset(["a", "q"]),
            "not in the weights: 'q'",
        ),
        (
            lambda: SpatialWeights(MATRIX).scale_links([True, False, True, True], 1),
            "mask",
        ),
        (lambda: SpatialWeights(MATRIX).scale_links([0], -1), "factor"),
        (lambda: SpatialWeights.knn(POINTS, 40), "below the number"),
        (
            lambda: SpatialWeights.knn(POINTS * 200, 2, lonlat=True),
            "longitude, then latitude",
        ),
        (
            lambda: SpatialWeights.distance_decay(POINTS[[0, 1, 1]], 1),
            "1 and 2 are at the same",
        ),
        (lambda: SpatialWeights.distance_decay(np.zeros((10**6, 2)), 1), "48,000.0 GB"),
        (lambda: SpatialWeights(sparse.eye_array(10**6)).to_frame(), "8,000.0 GB"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def spatial_lag(data, weights, **keys):
    return Toy.from_formula("x ~ W(x) - 1", data, weights, **keys).exog[:, 0]


X = np.array([1.0, 10, 100, 1000])


@pytest.mark.parametrize(
    ("own", "theirs"),
    [
        ([4001, 7, 12, 3], ["04001", "00007", "12", "3"]),
        (["4", "1", "2", "3"], [4.0, 1, 2, 3]),
        (IDS, ["C ", "A", "b", "Z"]),
    ],
)
def test_ids_meet_across_spellings(own, theirs):
    w = SpatialWeights(MATRIX, theirs)
    assert_allclose(
        spatial_lag(pd.DataFrame({"x": X}, own), w.subset(theirs[::-1])), MATRIX @ X
    )


def test_weights_without_ids():
    data = pd.DataFrame({"x": X, "id": IDS, "t": 1})
    assert_allclose(spatial_lag(data, MATRIX, entity="id"), MATRIX @ X)
    assert_allclose(
        spatial_lag(data.assign(id=sorted(IDS)), MATRIX, entity="id", time="t"),
        MATRIX @ X,
    )
    with pytest.raises(ValueError, match="sorted order"):
        spatial_lag(data, MATRIX, entity="id", time="t")
    with pytest.raises(ValueError, match="4 units and no ids, and the data have 3"):
        spatial_lag(data[:3], MATRIX)


def test_libpysal_positions_are_not_taken_for_ids_in_silence():
    w = libpysal.weights.lat2W(2, 2)
    with pytest.warns(sms.WeightsWarning, match="libpysal"):
        spatial_lag(pd.DataFrame({"x": X}, [2, 0, 1, 3]), w)
    assert w.transform == "O"


@pytest.mark.parametrize(
    ("own", "weights", "message"),
    [
        (
            list("cabq"),
            SpatialWeights(MATRIX, IDS),
            "in the data are not in the weights: 'q'",
        ),
        (
            [1, 2, 3, 4],
            SpatialWeights(MATRIX, ["01", "001", "2", "3"]),
            "'01', '001' are ambiguous",
        ),
        (["1", "01", "2", "3"], SpatialWeights(MATRIX, [1, 2, 3, 4]), "ambiguous"),
        (IDS, SpatialWeights(MATRIX + np.eye(4), IDS), "without_self_links"),
    ],
)
def test_mismatched_ids(own, weights, message):
    with pytest.raises(ValueError, match=message):
        spatial_lag(pd.DataFrame({"x": X}, own), weights)
