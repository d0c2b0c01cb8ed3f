import sys

import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sm_spatial.tools.parallel import map_chunks, spawn_seeds


def normals(size, rng):
    return rng.normal(size=size)


def draw(rng, n_jobs=None, progress=False):
    return np.concatenate(
        list(
            map_chunks(
                normals, 25, 4, rng=rng, n_jobs=n_jobs, progress=progress, label="draws"
            )
        )
    )


@pytest.mark.parametrize(
    "seed", [int, np.random.default_rng, np.random.SeedSequence, np.random.RandomState]
)
def test_one_seed_gives_one_answer(seed):
    serial = draw(seed(1))
    assert len(set(serial)) == 25
    assert_array_equal(draw(seed(1), n_jobs=2), serial)
    assert not np.array_equal(draw(seed(2)), serial)


@pytest.mark.parametrize("backend", ["loky", "multiprocessing", "threading"])
@pytest.mark.parametrize("n_jobs", [None, 2, -2])
def test_every_backend_gives_the_same_bits(backend, n_jobs):
    with joblib.parallel_config(backend=backend, n_jobs=2):
        parallel = draw(1, n_jobs)
    assert_array_equal(parallel, draw(1))


def test_chunks_are_listed_lazily_with_the_same_seeds():
    options = {"rng": 1, "n_jobs": None, "progress": False, "label": ""}
    chunks = map_chunks(normals, 10**15, 4, **options)
    for seed in spawn_seeds(1, 3):
        assert_array_equal(next(chunks), np.random.default_rng(seed).normal(size=4))


def test_only_a_generator_advances():
    sequence, generator = np.random.SeedSequence(0), np.random.default_rng(0)
    assert_array_equal(draw(sequence), draw(sequence))
    assert not np.array_equal(draw(generator), draw(generator))


def test_progress_and_bad_arguments(capsys):
    draw(0)
    assert capsys.readouterr().err == ""
    draw(0, progress=True)
    assert "25/25" in capsys.readouterr().err
    with pytest.raises(TypeError, match="rng"):
        draw(0.5)
    with pytest.raises(ValueError, match="n_jobs"):
        draw(0, n_jobs=0)


@pytest.mark.parametrize(
    ("terminal", "patience", "shown"),
    [(True, 0, True), (False, 0, False), (True, 1e6, False)],
)
def test_a_bar_appears_unasked_for_long_work_in_a_terminal(
    terminal, patience, shown, capsys, monkeypatch
):
    monkeypatch.setattr("sm_spatial.tools.parallel.PATIENCE", patience)
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    draw(0, progress=None)
    assert ("25/25" in capsys.readouterr().err) == shown
