import os

import psutil
import pytest
from scipy import sparse

import sm_spatial as sms
from sm_spatial.tools import memory


def test_the_size_of_memory_is_asked_of_the_system(monkeypatch, tmp_path):
    laptop = psutil.virtual_memory()._replace(total=8 * 10**9)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: laptop)
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "none")
    monkeypatch.delattr(os, "sysconf", raising=False)
    with pytest.raises(sms.TooLargeError, match="this machine has 8.0 GB"):
        sms.SpatialWeights(sparse.eye_array(30_000, k=1)).to_frame()


@pytest.mark.parametrize(
    ("entry", "files"),
    [
        (
            "0::/slurm/job/step",
            {"slurm/job/memory.max": 1e9, "slurm/job/step/memory.max": "max"},
        ),
        ("0::/", {"memory.max": 1e9}),
        ("3:cpu:/other\n4:memory:/job", {"memory/job/memory.limit_in_bytes": 1e9}),
    ],
)
def test_the_processs_own_cgroup_and_its_parents_count(
    entry, files, tmp_path, monkeypatch
):
    for name, text in (files | {"own": entry, "other/memory.max": 1e8}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUP_ROOT", tmp_path)
    memory.require_memory(0.7e9, "this")
    with pytest.raises(sms.TooLargeError, match="cgroup allows 1.0 GB"):
        memory.require_memory(0.9e9, "this")
