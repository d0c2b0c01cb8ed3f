"""Files written by every format version open whole."""

import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sm_spatial as sms
from sm_spatial.base.saving import FORMAT_VERSION
from tests.saved.snapshot import snapshot
from tests.support import quiet

FOLDER = Path(__file__).parent
FILES = sorted(FOLDER.glob("v*/*.pickle"))


@pytest.mark.parametrize(
    "path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_opens_and_shows_what_it_did_when_saved(path):
    record, results = json.loads(path.with_suffix(".json").read_text()), sms.load(path)
    data = None if record["data"] is None else pd.DataFrame(record["data"])
    with quiet():
        shown = snapshot(results, data)
    for name, digest in record["shows"].items():
        assert_allclose(shown[name], digest, rtol=1e-6, atol=1e-9, err_msg=name)
    if hasattr(results, "summary"):
        assert "Dep. variable" in results.summary().as_text()


def test_every_results_class_has_a_file_in_the_present_format():
    loaded = [sms.load(path) for path in FOLDER.glob(f"v{FORMAT_VERSION}/*.pickle")]
    covered = {
        type(getattr(results, "_results", results)).__name__ for results in loaded
    }
    assert {name for name in sms.__all__ if name.endswith("Results")} <= covered
