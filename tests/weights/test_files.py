from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sm_spatial as sms
from tests.support import extra_data, reference_values

read = sms.SpatialWeights.read
FILES = reference_values("weights")["files"]


@pytest.mark.parametrize("name", FILES)
def test_real_files(name):
    with pytest.warns(sms.WeightsWarning) if name == "baltk4.GWT" else nullcontext():
        w, expected = read(extra_data(f"weights/do-not-copy/{name}")), FILES[name]
    assert (w.n, w.n_links, w.is_symmetric) == (
        expected["n"],
        expected["links"],
        expected["symmetric"],
    )
    assert_allclose(w.sparse.sum(), expected["sum_weights"])
    assert list(w.ids[:5]) == expected["first_ids"]
    assert w.islands == expected["islands"]
    assert np.count_nonzero(w.sparse.diagonal()) == expected["self_links"]


IDS = ["04001", "NA", "Zürich", "far"]
MATRIX = np.array([[0, 0.5, 1.25, 0], [2, 0, 0, 0], [0.125, 3, 0, 0], [0, 0, 0, 0]])
LINKS = "04001,NA,0.5\n04001,Zürich,1.25\nNA,04001,2\nZürich,04001,0.125\nZürich,NA,3\n"
ROWS = "04001,0,0.5,1.25,0\nNA,2,0,0,0\nZürich,0.125,3,0,0\nfar,0,0,0,0\n"
CLEAN = {
    "edges.csv": f"source,target,weight\n{LINKS}far,,\n",
    "other_names.csv": f"home,partner,flow\n{LINKS}far,,\n",
    "matrix.csv": f",04001,NA,Zürich,far\n{ROWS}",
    "corner.csv": f"id,04001,NA,Zürich,far\n{ROWS}",
    "r_table.csv": f"V1,V2,V3,V4\n{ROWS}",
    "w.GWT": f"0 4 map id\n{LINKS}far far 0\n".replace(",", " "),
    "stata.txt": f"4\n{ROWS}".replace(",", " "),
    "w.gal": "0 4 map id\n04001 2\nNA Zürich\nNA 1\n04001\nZürich 2\n04001 NA\nfar 0\n\n",
    "neighbours.txt": "4\n04001 NA Zürich\nNA 04001\nZürich 04001 NA\nfar\n",
}
SAVED_AS = {
    "clean": lambda text: text.encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.encode("utf-16"),
    "utf16 unmarked": lambda text: text.encode("utf-16-be"),
    "decomposed accents": lambda text: text.replace("ü", "u\u0308", 1).encode(),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "tabs": lambda text: text.replace(",", "\t").replace(" ", "\t").encode(),
    "title": lambda text: "Neighbours für 2020\n\n".encode("cp1252") + text.encode(),
    "empty rows": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "spaces": lambda text: text.replace(",", " , ").replace("\n", "  \n ").encode(),
}


def write(tmp_path, name, content):
    path = tmp_path / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def check(w, binary=False):
    assert list(w.ids) == IDS
    assert_array_equal(w.sparse.toarray(), MATRIX != 0 if binary else MATRIX)


@pytest.mark.parametrize("form", SAVED_AS)
@pytest.mark.parametrize("name", CLEAN)
def test_files_as_users_save_them(tmp_path, name, form):
    check(
        read(write(tmp_path, name, SAVED_AS[form](CLEAN[name]))),
        name in ("w.gal", "neighbours.txt"),
    )


@pytest.mark.parametrize("name", CLEAN)
def test_legacy_code_page_must_be_named(tmp_path, name):
    path = write(tmp_path, name, CLEAN[name].encode("cp1252"))
    with pytest.raises(ValueError, match="encoding='cp1252'"):
        read(path)
    assert list(read(path, encoding="cp1252").ids) == IDS


@pytest.mark.parametrize(
    "text",
    [
        f"{LINKS}far,,\n",
        f"Flows, 2020, by region\n,,\n SOURCE ,Target,WEIGHT\n{LINKS}far,,\n,,\n",
        f"Flows, 2020\nhome,partner,flow\n{LINKS}far,,\n",
        "sep=;\n" + CLEAN["edges.csv"].replace(",", ";"),
        CLEAN["matrix.csv"].replace("\n", ",,\n"),
        CLEAN["matrix.csv"]
        .replace(",NA,Zürich", ",na,ZÜRICH")
        .replace(",04001", ",4001"),
        pd.DataFrame(MATRIX, IDS, IDS).iloc[:, ::-1].to_csv(),
        pd.DataFrame(MATRIX, IDS, IDS).to_csv(index=False),
        pd.DataFrame(MATRIX, IDS, IDS).to_csv(header=False),
        pd.DataFrame(
            [r.split(",") for r in f"{LINKS}far,,".split()],
            columns=["a_id", "b_id", "w"],
        ).to_csv(),
    ],
)
def test_other_layouts(tmp_path, text):
    check(read(write(tmp_path, "w.csv", text)))


def test_workbooks(tmp_path):
    frame, path = pd.DataFrame(MATRIX, IDS, IDS), tmp_path / "w.xlsx"
    frame.to_excel(path, startrow=2, startcol=1)
    check(read(path))
    with pd.ExcelWriter(path) as book:
        frame.to_excel(book, sheet_name="2010")
        (2 * frame).to_excel(book, sheet_name="2020")
    with pytest.raises(ValueError, match="'2010', '2020'; choose"):
        read(path)
    check(read(path, sheet="2010"))
    check(
        sms.SpatialWeights(
            pd.read_excel(path, index_col=0, engine="openpyxl", keep_default_na=False)
        )
    )


def test_matrix_without_ids(tmp_path):
    text = pd.DataFrame(MATRIX).to_csv(index=False, header=False)
    for name, content in (
        ("w.csv", text),
        ("w.txt", "4\n" + text.replace(",", " ")),
        ("w.dat", text.replace(",", " ")),
    ):
        assert "no ids" in repr(read(write(tmp_path, name, content)))
        check(read(tmp_path / name, ids=IDS))


def test_one_direction_loses_no_link(tmp_path):
    path = write(tmp_path, "w.csv", "StateCode,NeighborStateCode\nA,B\nA,C\nB,C\n")
    assert read(path).n_links == 3
    assert "asymmetric (3 one-way links)" in repr(read(path))
    assert_array_equal(read(path, symmetric=True).sparse.toarray(), 1 - np.eye(3))


def test_gwt_islands(tmp_path):
    with pytest.warns(sms.WeightsWarning, match="'2'"):
        assert read(write(tmp_path, "w.gwt", "3\n1 3 1\n3 1 1\n")).islands == ["2"]
    path = write(tmp_path, "w.gwt", "3\na c 1\nc a 1\n")
    with pytest.raises(ValueError, match="ids="):
        read(path)
    assert read(path, ids=list("abc")).islands == ["b"]


def test_options_settle_what_is_open(tmp_path):
    path = write(tmp_path, "w.csv", "home;away;km;flow\na;b;3;1,250\nb;a;3;2,500\n")
    options = {"source": "home", "target": "AWAY", "weight": "flow"}
    assert list(read(path, decimal=",", **options).sparse.data) == [1.25, 2.5]
    assert list(read(path, decimal=".", **options).sparse.data) == [1250, 2500]
    assert list(read(path, source=0, target=1, weight=False).sparse.data) == [1, 1]
    path = write(tmp_path, "w.csv", "p,q\na,b\nb,c\n")
    assert (read(path, header=True).n, read(path, header=False).n) == (3, 5)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        (
            "w.gal",
            "1000000000\n1 1\n2\n2 1\n1\n",
            "claims 1,000,000,000 units, but it describes 2",
        ),
        ("w.gwt", "0 1000000000 a b\n1 2 1\n", "claims 1,000,000,000"),
        ("w.txt", "1000000000\n1 0 1 0\n2 1 0 0\n", "claims 1,000,000,000"),
        ("w.gal", "2\n1 999999999999\n2\n2 1\n1\n", "line 2.*does not list"),
        ("w.gal", "2\n1 1\n3\n2 1\n1\n", "not in the units.*'3'"),
        ("w.gal", "2\n1 1\n2\n1 1\n2\n", "line 4.*twice"),
        ("w.gal", "", "no header"),
        ("w.gwt", "1 2 1\n2 1 1\n", "no header"),
        ("w.gwt", "2\n1 2 1\n2 1\n", "line 3: expected two ids"),
        ("w.gwt", "2\n1 2 1\n2 3 1\n", "claims 2 units, but there are 3"),
        ("w.gwt", "2\n1 2 1\n2 1 nan\n", "line 3: the weight 'nan'"),
        ("w.gwt", "2\n1 2 1\n1 2 5\n", "given twice"),
        ("w.txt", "3\n1 0 1 0\n2 1 0\n3 0 0 0\n", "line 3: expected 4"),
        ("w.csv", "\n\n", "empty"),
        ("w.csv", "source,target\n", "no rows"),
        ("w.csv", "target,weight\na,1\nb,2\n", "needs two of ids"),
        ("w.csv", "source,target,weight\na,b,1\nTotal,,1\n", "line 3.*no target"),
        ("w.csv", "source,target\na,b\nb,a\n---\n", "line 4"),
        ("w.csv", "source;target;weight\na;b;1,250\n", "decimals or thousands"),
        ("w.csv", "source;target;weight\na;b;1.250\n", "decimals or thousands"),
        ("w.csv", "source;target;weight\na;b;1,5\nb;a;0.5\n", "line 3.*decimal mark"),
        ("w.csv", "source,target,weight\na,b,\n", "line 2: the weight ''"),
        ("w.csv", "source,target,weight\na,b,1,5\nb,a,1\n", "line 2.*more cells"),
        ("w.csv", "source,target,km,flow\na,b,1,2\n", "weight="),
        ("w.csv", "source,target\nal,FL\nAL,GA\n", "letter case"),
        ("w.csv", "source,target\na,b\nb,a\nSource: a survey\n", "line 4"),
        ("w.csv", "source,target\na,b\nsource,target\n", "repeated"),
        ("w.csv", "p,q\na,b\nb,c\n", "header=True"),
        ("w.csv", CLEAN["matrix.csv"].replace("1.25", ":"), "line 2, column 4"),
        ("w.csv", CLEAN["matrix.csv"].replace("far,0,0,0,0\n", ""), "square"),
        ("w.csv", CLEAN["corner.csv"].replace("far,0,0,0,0\n", ""), "square"),
        ("w.csv", CLEAN["matrix.csv"].replace(",far", ",near"), "'far'.*no column"),
        ("w.csv", "0,1,0,0\n1,0,1,0\n0,1,0,1\n", "repeated"),
    ],
)
def test_bad_files_name_the_cause(tmp_path, name, text, message):
    with pytest.raises(ValueError, match=f"cannot read {name}: .*{message}"):
        read(write(tmp_path, name, text))


@pytest.mark.parametrize("format", ["gal", "gwt", "stata", "matrix", "edges"])
@pytest.mark.parametrize("seed", range(30))
def test_write_then_read(tmp_path, format, seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 12))
    matrix = (rng.random((n, n)) < rng.random()) * 1.0
    if format != "gal":
        matrix *= rng.normal(size=(n, n)) * 10.0 ** rng.integers(-9, 9)
    pool = [
        *"0123456789",
        "007x",
        "NA",
        "=1+1",
        "-x",
        "a,b",
        'q"r',
        "Åland",
        "東京",
        "i",
        "to",
        "#1",
        "a;b",
    ]
    ids = rng.choice(pool, n, replace=False).tolist()
    path = tmp_path / "weights"
    sms.SpatialWeights(matrix, ids).write(path, format)
    back = read(path, format)
    assert list(back.ids) == ids
    assert_array_equal(back.sparse.toarray(), matrix)


def test_write_loses_nothing_silently(tmp_path):
    w = sms.SpatialWeights([[0, 2], [1, 0]], ["New York", "=cmd"])
    with pytest.raises(ValueError, match="'New York'"):
        w.write(tmp_path / "w.gwt")
    with pytest.raises(ValueError, match="holds no weights"):
        sms.SpatialWeights(w, ["a", "b"]).write(tmp_path / "w.gal")
    w.write(tmp_path / "w.csv")
    assert "\n'=cmd," in (tmp_path / "w.csv").read_text()
    assert list(read(tmp_path / "w.csv").ids) == ["New York", "=cmd"]
