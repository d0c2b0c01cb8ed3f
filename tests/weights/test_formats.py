"""The formats that people hold. Every file of the grid has 12 units and 34 links."""

import gzip
import io
import lzma
import warnings
import zipfile

import libpysal
import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import sm_spatial as sms
from tests.support import REFERENCE

read, example = sms.SpatialWeights.read, libpysal.examples.get_path
FILES = REFERENCE / "weights" / "files"
PLACES = np.array(np.divmod(np.arange(12), 4)).T
GRID = 1.0 * (np.abs(PLACES[:, None] - PLACES).sum(axis=2) == 1)
IDS = [str(i) for i in range(1, 13)]
LINKS = pd.DataFrame(np.argwhere(GRID) + 1, columns=["a", "b"])


def check(weights, matrix=GRID, ids=IDS):
    assert_array_equal(
        (weights.subset(ids) if ids else weights).sparse.toarray(), matrix
    )
    assert weights.n == len(matrix)
    assert ("no ids" in repr(weights)) == (ids is None)


def written(write):
    write(file := io.BytesIO())
    return io.BytesIO(file.getvalue())


@pytest.mark.parametrize("packing", ["", "gz", "xz", "zip", "open"])
@pytest.mark.parametrize(
    "name",
    [
        *("grid.adj", "grid.mtx", "grid.gal", "grid_flag.gwt", "grid.dta", "grid.mat"),
        *("grid.xls", "grid_blank.csv", "grid_corner.csv", "grid_lists.csv"),
    ],
)
def test_the_grid(name, packing, tmp_path):
    content, path = (
        (FILES / name).read_bytes(),
        tmp_path / f"{name}.{packing}".rstrip("."),
    )
    if packing == "zip":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(f"maps/{name}", content)
            archive.writestr(f"__MACOSX/._{name}", "")
    else:
        path.write_bytes(
            {"gz": gzip.compress, "xz": lzma.compress}.get(packing, bytes)(content)
        )
    weights = read(io.BytesIO(content) if packing == "open" else path)
    check(weights, ids=None if name.endswith(("dta", "mat", "xls")) else IDS)


def test_columns_that_cannot_be_guessed():
    for name, columns in {
        "grid_table.csv": {"source": "ZONE", "target": "NID", "weight": "WEIGHT"},
        "grid_names.txt": {"source": "Zone Code", "target": "Neighbor Code"},
    }.items():
        with pytest.raises(ValueError, match="source= and target="):
            read(FILES / name)
        check(read(FILES / name, **columns))
    numbered = LINKS.set_axis(range(1, 35)).rename_axis("row").to_csv()
    for text in (numbered, LINKS.assign(b=LINKS.b + 100).to_csv(index=False)):
        with pytest.raises(ValueError, match="source="):
            read(io.StringIO(text))
    assert read(io.StringIO("1,2\n2,3\n3,4\n4,1\n")).n_links == 4
    assert read(io.StringIO("1,2,0.5\n2,3,0.1\n3,4,1\n4,1,7.5\n"), weight=False).n == 4


@pytest.mark.parametrize(
    "layout", ['"{}"'.format, "[{}]".format, lambda s: s.replace(",", " ")]
)
def test_neighbours_in_one_cell(layout):
    cells = LINKS.groupby("a").b.agg(lambda b: layout(", ".join(map(str, b))))
    check(
        read(
            io.StringIO(
                "id;neighbours\n" + "".join(f"{i};{c}\n" for i, c in cells.items())
            )
        )
    )


def test_ids_that_r_wrote_with_an_exponent():
    assert read(io.StringIO("from,to\n100000,7\n7,1e+05\n")).n == 2


def test_inla_from_zero_with_an_island():
    check(
        read(io.StringIO("3\n0 1 2\n1 0\n2 1 0\n")),
        np.eye(3)[::-1] * [1, 0, 1],
        list("012"),
    )


@pytest.mark.parametrize("symmetry", ["general", "symmetric"])
@pytest.mark.parametrize("form", ["real", "integer", "pattern", "array"])
def test_matrix_market(form, symmetry):
    matrix = GRID if form == "pattern" else GRID * np.add.outer(range(12), range(12))
    matrix = np.triu(matrix) if symmetry == "general" else matrix
    given = matrix if form == "array" else sparse.coo_array(matrix)
    field = "real" if form == "array" else form
    check(
        read(
            written(
                lambda f: scipy.io.mmwrite(f, given, "a map", field, symmetry=symmetry)
            )
        ),
        matrix,
    )


def test_a_symmetric_matrix_keeps_its_first_row():
    for values in ([0, 40, 10, 90, 25], [0, 1, 2, 3, 4, 5, 6], [0, 0.5, 0.7, 0.8]):
        matrix = np.abs(np.subtract.outer(values, values))
        text = pd.DataFrame(matrix).to_csv(index=False, header=False)
        with pytest.warns(sms.WeightsWarning, match="distances"):
            check(read(io.StringIO(text)), matrix, None)
    assert read(io.StringIO("0,1,2\n1,0,1\n2,1,0\n"), "matrix", header=True).n == 2


def test_an_empty_cell_beside_zeros_is_missing():
    with pytest.raises(ValueError, match="line 2, column 3"):
        read(io.StringIO(",a,b\na,0,\nb,1,0\n"))


def test_arrays_and_frames():
    for write in (
        lambda f: np.save(f, GRID),
        lambda f: np.savez(f, w=GRID, x=np.ones(3)),
        lambda f: sparse.save_npz(f, sparse.csr_array(GRID)),
        lambda f: scipy.io.savemat(f, {"W": sparse.csc_array(GRID), "n": 12}),
    ):
        check(read(written(write)), ids=None)
    table = pd.DataFrame(GRID).add_prefix("w_").assign(id=range(1, 13)).set_index("id")
    edges = LINKS.set_axis(["source", "target"], axis=1).astype(float)
    graph = libpysal.graph.Graph.from_sparse(
        sparse.csr_array(GRID), ids=list(range(1, 13))
    )
    for write in (
        table.to_stata,
        lambda f: table.to_stata(f, version=118),
        lambda f: edges.to_stata(f, write_index=False),
        graph.to_parquet,
    ):
        check(read(written(write)))
    with pytest.raises(ValueError, match="'A', 'B'"):
        read(written(lambda f: scipy.io.savemat(f, {"A": GRID, "B": GRID})))


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("ohio.swm", "swm"),
        ("us48_INVERSE_DISTANCE.swm", "swm"),
        ("arcgis_ohio.dbf", "arcgis_dbf"),
        ("juvenile.gwt", "gwt"),
        ("wmat.mtx", "mtx"),
    ],
)
def test_as_libpysal_reads(name, kind):
    with warnings.catch_warnings(action="ignore"):
        file = libpysal.io.open(example(name), "r", kind)
        theirs, ours = file.read(), read(example(name))
        file.close()
    assert_allclose(
        ours.subset(theirs.id_order).sparse.toarray(), theirs.sparse.toarray()
    )


@pytest.mark.parametrize("name", ["spat-sym-us.wk1", "us48.shp", "geobugs_scot", "rds"])
def test_other_formats_get_one_short_line(name):
    rds = io.BytesIO(gzip.compress(b"X\n\0\0\0\3\0\4\2\1\0\3\5\0\0\0\0\5UTF-8"))
    with pytest.raises(ValueError, match="not a format that is read.*GAL") as caught:
        read(rds if name == "rds" else example(name))
    assert str(caught.value).isprintable()
    assert len(str(caught.value)) < 250


def test_distances_are_not_taken_for_weights_in_silence(tmp_path):
    path = FILES / "distances.gwt"
    with pytest.warns(sms.WeightsWarning, match="weight=False"):
        distances = read(path)
    assert_allclose(read(path, weight=False).normalize().sparse.data, 0.5)
    assert read(path, weight=2).to_frame().equals(distances.to_frame())
    distances.write(tmp_path / "own.gwt")
    assert read(tmp_path / "own.gwt").n == 3

    def table(name, values):
        edges = (
            distances.to_edges().assign(weight=values).rename(columns={"weight": name})
        )
        return io.StringIO(edges.to_csv(index=False))

    values = distances.sparse.data
    with pytest.warns(sms.WeightsWarning, match="weight=False"):
        read(table("km", values))
    read(table("km", values), weight="km")
    for name, other in (
        ("weight", values),
        ("v", 1 / values),
        ("v", distances.normalize().sparse.data),
        ("v", 1),
    ):
        assert read(table(name, other)).n_links == 6


@pytest.mark.parametrize("path", sorted(FILES.iterdir()), ids=lambda path: path.name)
def test_damaged_files_raise_only_value_errors(path):
    rng, content = np.random.default_rng(0), path.read_bytes()
    pieces = [
        *(bytes([b]) for b in b'\n\n  ,,;"\0\xff-.0129e%|'),
        b"9" * 30,
        b"nan",
        b"",
        "²".encode(),
    ]
    for _ in range(15 if path.suffix in (".dta", ".mat", ".xls") else 120):
        damaged = bytearray(
            content[: rng.choice([len(content), rng.integers(len(content))])]
        )
        for place in rng.integers(
            min(len(damaged), rng.choice([40, 4000])) + 1, size=rng.integers(1, 5)
        ):
            damaged[place : place + rng.integers(4)] = pieces[rng.integers(len(pieces))]
        file = io.BytesIO(damaged)
        file.name = path.name
        try:
            with warnings.catch_warnings(action="ignore"):
                assert read(file).n > 0
        except ValueError as error:
            assert str(error).startswith(f"cannot read {path.name}: ")
            assert len(str(error)) < 1000
