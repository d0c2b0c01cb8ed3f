"""Large files read in bulk give what the cell-by-cell reader gives, errors included."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

import sm_spatial as sms
from sm_spatial.weights.files import bulk, tables

IDS = [f"{i:03}" for i in range(58)] + ["NA", "Åland"]
RNG = np.random.default_rng(0)
MATRIX = RNG.lognormal(size=(60, 60)) * (RNG.random((60, 60)) < 0.2)
MATRIX[np.arange(60), np.arange(60) - 1] = 1.5
FRAME = pd.DataFrame(MATRIX, IDS, IDS)
EDGES = sms.SpatialWeights(FRAME).to_edges()
TEXTS = {
    "matrix": FRAME.to_csv(),
    "semicolons": FRAME.to_csv(sep=";", decimal=","),
    "above": FRAME.add_prefix("c").to_csv(index=False),
    "bare": FRAME.to_csv(index=False, header=False, sep=" "),
    "edges": EDGES.to_csv(index=False),
    "edges with commas": EDGES.to_csv(index=False, sep=";", decimal=","),
    "numbered edges": EDGES.to_csv(),
    "digits": EDGES.replace({"NA": "058", "Åland": "059"}).to_csv(index=False),
    "other names": EDGES.set_axis(["home", "away", "flow"], axis=1).to_csv(index=False),
    "no header": EDGES.to_csv(index=False, header=False, sep="\t"),
    "gwt": "0 60 map id\n" + EDGES.to_csv(index=False, header=False, sep=" "),
}
PIECES = [
    *"\n\n,,; \t\"'#.0-",
    "",
    "nan",
    "inf",
    "1.250",
    "\nTotal,,9\n",
    "\n---\n",
    "\n# x\n",
]


def outcome(text, least, monkeypatch):
    monkeypatch.setattr(bulk, "LEAST_CHARACTERS", least)
    try:
        with warnings.catch_warnings(action="ignore"):
            weights = sms.SpatialWeights.read(io.StringIO(text))
    except ValueError as error:
        return str(error)
    return weights.ids.tolist(), weights.sparse.toarray().tolist()


@pytest.mark.parametrize("name", TEXTS)
def test_clean_files_are_read_exactly_and_in_bulk(name, monkeypatch):
    monkeypatch.setattr("sm_spatial.weights.files.lists.read_gwt", None)
    monkeypatch.setattr("sm_spatial.weights.files.edges.read_edges", None)
    monkeypatch.setattr(tables, "read_matrix", None)
    assert outcome(TEXTS[name], 0, monkeypatch)[1] == MATRIX.tolist()


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.slow
def test_damaged_files_have_one_outcome(name, monkeypatch):
    rng, text = np.random.default_rng(1), TEXTS[name]
    for _ in range(25):
        place, piece = rng.integers(rng.choice([60, len(text)])), rng.choice(PIECES)
        damaged = text[:place] + piece + text[place + rng.integers(3) :]
        quick, careful = (outcome(damaged, n, monkeypatch) for n in (0, np.inf))
        assert quick == careful, damaged[max(place - 30, 0) : place + 30]
