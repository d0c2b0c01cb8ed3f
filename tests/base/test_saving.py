import copy
import datetime
import io
import os
import pickle
import sys
import threading
from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import sparse

import sm_spatial as sms
from sm_spatial.inputs import scope
from sm_spatial.tools import saving
from sm_spatial.tools.records import decode, encode
from tests.base.toy import Toy, states
from tests.support import delaunay

KEYS = {"entity": "state", "time": "year"}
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


def saved(results, **options):
    file = io.BytesIO()
    results.save(file, **options)
    return file.getvalue()


class Holder:
    def __init__(self, frame):
        self.frame = frame

    def scale(self, x):
        return x / self.frame.q.std()


@pytest.mark.parametrize(
    ("code", "hold"),
    [
        ("I(q / held.q.std())", lambda f: f),
        ("I(q / held.std())", lambda f: f.private),
        ("I(q / held.std())", lambda f: f.private.to_numpy()[:48]),
        ("I(q / held['q'].std())", lambda f: dict(f.items())),
        ("I(q / max(held))", lambda f: f.private.tolist()),
        ("I(q / max(held))", lambda f: tuple(f.private)),
        ("I(q / max(held))", lambda f: set(f.private)),
        (
            "I(q * state.map(held))",
            lambda f: f.groupby("state").private.max().to_dict(),
        ),
        ("held(q)", lambda f: lambda x: x / f.q.std()),
        ("held(q)", lambda f: lambda x, by=f: x / by.q.std()),
        ("held(q)", lambda f: partial(lambda by, x: x / by.q.std(), f)),
        ("held(q)", lambda f: Holder(f).scale),
        ("held.scale(q)", Holder),
    ],
)
@pytest.mark.parametrize("reopened", [False, True])
def test_remove_data_drops_whatever_holds_data(code, hold, reopened):
    frame = states().assign(private=np.random.default_rng(1).random(816))
    names = {"held": hold(frame)}
    res = Toy.from_formula(
        f"y ~ {code}", frame, **KEYS, subset=frame.year > 1970, eval_env=names
    ).fit()

    def leaks(content):
        # Pickle writes a lone float with its bytes in the other order.
        values = [v.tobytes() for v in frame.private.to_numpy()]
        return sum(v in content or v[::-1] in content for v in values)

    assert leaks(saved(res)) >= 48
    content = saved(pickle.loads(saved(res)) if reopened else res, remove_data=True)
    assert leaks(content) == 0
    with pytest.raises(ValueError, match="remove_data.*namespace"):
        pickle.loads(content).predict(frame)
    predicted = sms.load(io.BytesIO(content), namespace=names).predict(frame)
    assert_allclose(predicted[frame.year > 1970], res.fittedvalues)


def test_remove_data_keeps_knots_levels_and_plain_functions():
    frame = states().query("state < 'C'")
    names = {"np": np, "knots": [10.0, 10.3, 10.6], "levels": ["AZ", "AL", "AR"]}
    names["squash"] = lambda x, by=2: np.arcsinh(x) / by
    formula = "y ~ bs(k, knots=knots) + C(state, levels=levels) + squash(np.exp(q))"
    res = Toy.from_formula(formula, frame, **KEYS, eval_env=names).fit()
    loaded = pickle.loads(saved(res, remove_data=True))
    assert_allclose(loaded.predict(frame), res.fittedvalues)


def test_a_frame_that_the_formula_reads_is_saved_as_plain_data():
    frame = states()
    res = Toy.from_formula("y ~ I(q / frame.q.std())", frame).fit()
    assert b"pandas" not in saved(res)
    assert_allclose(pickle.loads(saved(res)).predict(frame), res.fittedvalues)


@pytest.mark.parametrize(
    "zone",
    [
        tz.tzutc(),
        tz.tzoffset(None, -12600),
        tz.tzoffset("BRST", -10800),
        tz.gettz("America/New_York"),
        datetime.timezone(datetime.timedelta(hours=2), "mine"),
    ],
    ids=str,
)
def test_any_time_zone_opens_with_the_same_instants(zone):
    frame = states()
    try:
        when = pd.to_datetime(frame.year.astype(str)).dt.tz_localize(zone)
    except AttributeError:
        pytest.skip("this pandas cannot use this zone")
    res = Toy.from_formula("y ~ q", frame.set_index(["state", when])).fit()
    assert pickle.loads(saved(res)).resid.index.tolist() == res.resid.index.tolist()


class Mine(Toy):
    def __init__(self, *args, **options):
        self.purpose = "teaching"
        super().__init__(*args, **options)


def fit_mine():
    return Mine.from_formula("y ~ q", states()).fit()


@pytest.mark.parametrize(
    "carry",
    [
        copy.deepcopy,
        lambda res: pickle.loads(pickle.dumps(res)),
        lambda res: sms.load(io.BytesIO(saved(res))),
        lambda res: sms.load(io.BytesIO(saved(res, remove_data=True))),
    ],
)
def test_subclasses_and_added_attributes_are_kept(carry):
    res = fit_mine()
    res.label, res.model.last = "base", res.params
    twin = carry(res)
    assert (type(twin.model), twin.model.purpose, twin.label) == (
        Mine,
        "teaching",
        "base",
    )
    assert twin.model.last.equals(res.params)


def test_a_subclass_returns_from_a_worker_and_may_refer_to_its_results():
    (res,) = joblib.Parallel(2, backend="multiprocessing")([joblib.delayed(fit_mine)()])
    res.model.results = res
    twin = pickle.loads(pickle.dumps(res))
    assert type(twin.model) is Mine
    assert twin.model.results is twin


def test_a_missing_subclass_is_named(monkeypatch):
    content = saved(fit_mine())
    monkeypatch.delattr(sys.modules[__name__], "Mine")
    with pytest.raises(ValueError, match="needs tests.base.test_saving.Mine"):
        sms.load(io.BytesIO(content))


def test_no_flipped_bit_opens_as_other_results():
    res = Toy.from_formula("y ~ q", states().head(20)).fit()
    content, refused = saved(res), 0
    places = [*range(90), *range(90, len(content), 29), *range(-110, 0)]
    for i, place in enumerate(places):
        damaged = bytearray(content)
        damaged[place] ^= 1 << i % 8
        try:
            loaded = sms.load(io.BytesIO(damaged))
        except ValueError:
            refused += 1
        else:
            assert saved(loaded) == saved(pickle.loads(content))
    assert refused > 0.9 * len(places)
    slope = res.params.iloc[-1].tobytes()
    with pytest.raises(ValueError, match="damaged"):
        pickle.loads(content.replace(slope, np.float64(1.74).tobytes()))


def test_a_matrix_that_is_used_twice_is_stored_once():
    matrix = sparse.csr_array(np.random.default_rng(0).random((60, 60)))
    one, two = (pickle.dumps(encode(m)) for m in (matrix, [matrix, matrix.copy()]))
    assert len(two) < len(one) + 100
    first, second, third = decode(encode([matrix, matrix.copy(), 2 * matrix]))
    assert_allclose([first.sum(), second.sum(), third.sum() / 2], matrix.sum())


@pytest.mark.parametrize(
    "content", [b"country,year\nDE,2001\n", b"", pickle.dumps({"a": 1}), b"\x89PNG\r\n"]
)
def test_other_files_are_not_saved_results(content):
    with pytest.raises(ValueError, match="not saved results"):
        sms.load(io.BytesIO(content))


@pytest.mark.parametrize("name", ["fit", "w.gal"])
def test_a_protected_file_is_never_replaced(tmp_path, name):
    path = tmp_path / name
    path.write_text("old")
    path.chmod(0o444)
    write = fit_mine().save if name == "fit" else delaunay(9).write
    with pytest.raises(PermissionError, match=f"{name}.*write-protected"):
        write(path)
    assert path.read_text() == "old"


def test_an_unwritable_folder_names_the_users_file(tmp_path, monkeypatch):
    def refuse(self, mode):
        raise PermissionError(13, "Permission denied", str(self))

    res = fit_mine()
    monkeypatch.setattr(type(tmp_path), "open", refuse)
    with pytest.raises(PermissionError, match="my-fit"):
        res.save(tmp_path / "my-fit")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes")
def test_a_pipe_is_written_into(tmp_path):
    res, path = fit_mine(), tmp_path / "pipe"
    os.mkfifo(path)
    writer = threading.Thread(target=res.save, args=[path], daemon=True)
    writer.start()
    assert sms.load(path).params.equals(res.params)
    assert path.is_fifo()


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
