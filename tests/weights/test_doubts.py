"""Ordinary input that would give other weights than were meant: both sides of each warning."""

import io

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sm_spatial as sms
from tests.support import quiet

SW, KEYS = sms.SpatialWeights, {"entity": "state", "time": "year"}
US = sms.datasets.load_us_states().sort_values(["state", "year"], ignore_index=True)
US = US.query("year > 1979")
SHAPES = geopandas.read_file(libpysal.examples.get_path("us48.shp"))
NAMED = SHAPES.set_index("STATE_ABBR")
POINTS = NAMED.representative_point()
BORDERS = SW.contiguity(SHAPES, ids="STATE_ABBR")
W, DECAY = BORDERS.normalize(), SW.distance_decay(POINTS, 2, lonlat=True)
SORTED = US.state.unique()
LINKS = BORDERS.to_edges()[["source", "target"]].to_csv(index=False)


def read(text, **options):
    return SW.read(io.StringIO(text), **options)


def warns(words):
    return pytest.warns(sms.WeightsWarning, match=words)


@pytest.mark.parametrize(
    "build",
    [
        lambda: SW.contiguity(NAMED, ids=SORTED),
        lambda: SW.contiguity(SHAPES, ids=SORTED),
        lambda: SW.knn(POINTS, 4, ids=SORTED, lonlat=True),
        lambda: SW.contiguity(
            SHAPES.sort_values("STATE_NAME"), ids="r" + SHAPES.STATE_ABBR
        ),
        lambda: SW(BORDERS.to_frame(), ids=SORTED),
        lambda: SW(BORDERS, ids=SORTED),
        lambda: SW({"b": ["a"], "a": ["b", "c"], "c": ["a"]}, ids=["a", "b", "c"]),
        lambda: SW(libpysal.weights.W({"b": ["a"], "a": ["b"]}), ids=["b", "a"]),
    ],
)
def test_ids_that_rename_named_units_warn(build):
    with warns("ids="):
        build()


def test_new_names_and_row_numbers_are_quiet():
    by_name = SHAPES.sort_values("STATE_NAME")
    assert SW.contiguity(by_name, ids=by_name.STATE_ABBR).n_links == 214
    SW.contiguity(by_name, ids=range(48))
    SW.knn(POINTS, 4, ids=[f"r{i}" for i in range(48)], lonlat=True)
    SW(BORDERS.sparse, ids=SORTED)
    SW(SW(BORDERS, ids=range(48)), ids=np.arange(48)[::-1])


def gmm(w, **options):
    return sms.DynamicSpatialGMM.from_formula(
        "unemp ~ np.log(emp)", US, w, **KEYS, time_effects=True, **options
    )


def test_a_bare_matrix_beside_reordered_weights_warns():
    in_order, section = W.subset(SORTED), US.query("year == 1986")
    with quiet():
        fits = [gmm(w).fit() for w in (W, in_order)]
    fits[0].save(file := io.BytesIO())
    loaded = sms.load(io.BytesIO(file.getvalue()))

    def calls(w, res):
        bma, car = sms.SpatialFilterBMA.from_formula, sms.CARRandomEffects.from_formula
        links, options = BORDERS.subset(w.ids), {"entity": "state"}
        return [
            lambda: res.counterfactual(w.sparse, 1),
            lambda: res.counterfactual(w, 1, baseline=w.sparse),
            lambda: gmm(w, error_weights=w.sparse),
            lambda: bma(
                "unemp ~ emp",
                section,
                {"b": w.sparse, "a": w},
                dependence="lag",
                **options,
            ),
            lambda: car(
                "unemp ~ emp", section, [links, links.higher_order(2).sparse], **options
            ),
        ]

    with quiet(sms.StabilityWarning):
        for call in calls(W, loaded):
            with warns("ids="):
                call()
        for call in calls(in_order, fits[1]):
            call()
        assert_allclose(
            fits[0].counterfactual(SW(W.sparse, ids=W.ids), 1), 0, atol=1e-12
        )


def test_an_edge_list_warns_of_values_that_it_leaves_out():
    edges = DECAY.to_edges()
    with warns("weight='weight'"):
        SW.from_edges(edges)
    gravity = (
        BORDERS.to_frame()
        .stack()
        .rename_axis(["o", "d"])
        .rename("contig")
        .reset_index()
    )
    with warns("weight='contig'"):
        SW.from_edges(gravity.query("o != d"), "o", "d")
    assert SW.from_edges(gravity, "o", "d", "contig").n_links == 214
    assert SW.from_edges(edges, weight=False).scaling == "binary"
    SW.from_edges(BORDERS.to_edges())


def test_a_table_of_distances_warns_and_weights_do_not(tmp_path):
    inverse = SW.distance_decay(POINTS, 1, lonlat=True).to_frame()
    km = (1 / inverse).where(inverse > 0, 0)
    np.save(tmp_path / "km.npy", km.to_numpy())
    for load in (
        lambda: SW.read(tmp_path / "km.npy"),
        lambda: read(km.round(1).to_csv()),
    ):
        with warns("distances.*invert"):
            load()
    for weights in (inverse, np.exp(-km / 2000).where(km > 0, 0), BORDERS.to_frame()):
        read(weights.to_csv())
    read(km.to_csv(), weight=False)


@pytest.mark.parametrize("mark", ["NA", ".", "-", "NaN", "#N/A", "NULL"])
def test_a_missing_value_that_became_a_unit_warns(mark):
    with warns(f"'{mark}' became a unit"):
        read(LINKS + f"HI,{mark}\nAK,{mark}\n")


def test_namibia_is_a_unit_and_a_dash_or_a_total_is_not():
    assert "NA" in read(LINKS + "ZA,NA\nNA,ZA\n").ids
    with warns("'-' became a unit"):
        read(LINKS + "-,-\n")
    d = DECAY.to_edges()
    table = pd.crosstab(d.source, d.target, d.weight, aggfunc="sum", margins=True)
    for build in (lambda: read(table.to_csv()), lambda: SW(table.fillna(0))):
        with warns("'All' became a unit"):
            build()
    SW(DECAY.to_frame() + np.eye(48))


@pytest.mark.parametrize("axis", [0, 1])
def test_numbered_labels_that_differ_by_a_unit_are_refused(axis):
    numbered = BORDERS.to_frame().set_axis(range(1, 49)).set_axis(range(1, 49), axis=1)
    assert read(numbered.to_csv(index_label="id")).n_links == 214
    with pytest.raises(ValueError, match="square"):
        read(numbered.drop(30, axis=axis).to_csv(index_label="id"))


def test_a_blank_source_repeats_the_one_above():
    text = '"A"\t01\t"B"\t02\n\t\t"C"\t03\n"B"\t02\t"A"\t01\n"C"\t03\t"A"\t01\n'
    frame = read(text, source=1, target=3).to_frame()
    assert frame.index.tolist() == ["01", "02", "03"]
    assert_allclose(frame, [[0, 1, 1], [1, 0, 0], [1, 0, 0]])


def test_a_matrix_that_was_cut_in_r_goes_by_position():
    text = '"","V2","V5","V6"\n"1",0,1,0\n"2",1,0,2\n"3",0,3,0\n'
    assert_allclose(read(text).to_frame(), [[0, 1, 0], [1, 0, 2], [0, 3, 0]])
    with pytest.raises(ValueError, match="no column of the same name"):
        read(text.replace("V5", "V7"))


def test_messages_that_say_all_at_once():
    with pytest.raises(
        ValueError, match=r"1 id\(s\) in the data.*2 id\(s\) in the weights"
    ):
        sms.diagnostics.moran(pd.Series(1.0, ["HI", *SORTED[2:]]), W)
    with warns("no link.*metres"):
        SW.distance_band(POINTS.set_crs(4326).to_crs(5070), 500)
    with pytest.raises(ValueError, match="pass ids="):
        sms.plot_map(pd.Series(1.0, SORTED), SHAPES)
