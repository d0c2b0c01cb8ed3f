import io
import pickle
import threading

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sm_spatial as sms
from sm_spatial.inputs import scope
from sm_spatial.tools import saving
from sm_spatial.tools.records import decode, encode
from tests.base.toy import Toy, states

INDEXES = [
    pd.RangeIndex(3, name="n"),
    pd.Index(["a", "b", "é"]),
    pd.Index([1, "a", (2, 3)], tupleize_cols=False),
    pd.period_range("2000Q1", periods=3, freq="Q"),
    pd.to_datetime(["2000-01-01", "2001-01-01", "2003-06-01"]).tz_localize(
        "Europe/Rome"
    ),
    pd.CategoricalIndex(["x", "y", "x"], ["y", "x", "z"]),
    pd.interval_range(0, 3),
    pd.MultiIndex.from_arrays(
        [["a", "a", "b"], pd.period_range("2000", periods=3, freq="Y")],
        names=["i", "t"],
    ),
]


@pytest.mark.parametrize("index", INDEXES)
def test_labels_survive_as_plain_data(index):
    frame = pd.DataFrame({"x": [1.5, np.nan, 2], "label": index.to_flat_index()}, index)
    content = pickle.dumps(encode(frame))
    assert b"pandas" not in content
    assert_frame_equal(decode(pickle.loads(content)), frame, check_index_type=False)


def test_binned_regressor_is_saved():
    frame = states().assign(size=lambda f: pd.qcut(f.q, 3))
    res = Toy.from_formula("y ~ size", frame).fit()
    assert_allclose(pickle.loads(pickle.dumps(res)).predict(frame), res.fittedvalues)


def test_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    res, path = Toy.from_formula("y ~ q", states()).fit(), tmp_path / "fit"
    path.write_text("old")

    def full_disk(_):
        raise OSError("no space")

    with monkeypatch.context() as patch:
        patch.setattr(saving.os, "fsync", full_disk)
        with pytest.raises(OSError, match="no space"):
            res.save(path)
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])
    res.save(path, remove_data=True)
    assert sms.load(path).resid is None
    assert len(res.resid) == 816


def test_versions(monkeypatch):
    w = sms.SpatialWeights([[0, 1], [1, 0]], ["a", "b"])
    old = pickle.dumps(w)
    with monkeypatch.context() as patch:
        patch.setattr(saving, "FORMAT_VERSION", saving.FORMAT_VERSION + 1)
        newer = pickle.dumps(w)
        patch.setitem(
            saving.MIGRATIONS,
            saving.FORMAT_VERSION - 1,
            lambda state: state["fields"]["ids"],
        )
        assert list(pickle.loads(old)) == ["a", "b"]
    with pytest.raises(ValueError, match="upgrade sm_spatial"):
        pickle.loads(newer)
    with pytest.raises(ValueError, match="cut short"):
        sms.load(io.BytesIO(old[:40]))
    assert set(saving.MIGRATIONS) <= set(range(1, saving.FORMAT_VERSION))


@pytest.mark.parametrize("cause", ["could not be saved", "saved under Python"])
def test_a_lost_function_costs_only_new_predictions(cause, monkeypatch):
    lock = threading.Lock() if "could" in cause else 1
    frame, file = states(), io.BytesIO()
    res = Toy.from_formula(
        "y ~ double(q)", frame, eval_env={"double": lambda x: lock and 2 * x}
    ).fit()
    res.save(file)
    monkeypatch.setattr(scope, "_PYTHON", "9.9")
    loaded = sms.load(io.BytesIO(file.getvalue()))
    assert str(loaded.summary()) == str(res.summary())
    with pytest.raises(ValueError, match=f"{cause}.*namespace"):
        loaded.predict(frame)
    loaded = sms.load(
        io.BytesIO(file.getvalue()), namespace={"double": lambda x: 2 * x}
    )
    assert_allclose(loaded.predict(frame), res.fittedvalues)


def test_editing_the_frame_later_changes_nothing():
    frame, knots = states(), [10.0, 11.0]
    res = Toy.from_formula("y ~ center(q) + bs(k, knots=knots)", frame).fit()
    expected = res.predict(states())
    frame.loc[:, "q"], knots[0] = 0.0, 9.0
    assert_allclose(pickle.loads(pickle.dumps(res)).predict(states()), expected)
