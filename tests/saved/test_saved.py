"""Files of every format version open whole, and the calls that made them still agree."""

import json
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sm_spatial as sms
from sm_spatial.tools.saving import FORMAT_VERSION
from tests.saved.cases import CASES, build, gmm, unnamed_zone
from tests.saved.snapshot import assert_shows, show
from tests.support import quiet

FOLDER = Path(__file__).parent
FILES = sorted(FOLDER.glob("v*/*.pickle"))


def name_of(path):
    return f"{path.parent.name}-{path.stem}"


# What a new fit gives otherwise by right, as the changelog says. The file keeps its numbers.
CORRECTED = {
    # The intercept's variance in the error forms.
    "v2-bma-forms": (
        *("res.bse", "res.conditional_bse", "res.sign_probs", "res.summary"),
        *("res.normalized_cov_params", "res.cov_params", "res.conf_int"),
    )
}


def check(results, paths, rtol, corrected=None):
    """Hold the results to the records of one case."""
    records = [json.loads(path.with_suffix(".json").read_text()) for path in paths]
    if paths[0].stem in CASES:
        data = CASES[paths[0].stem][1]()
    else:
        data = records[0]["data"] and pd.DataFrame(records[0]["data"])
    if data is not None and "q" in data:
        # Another processor's logarithm can fall just outside a saved spline's knots.
        data = data.assign(q=data.q + 1e-12 * (data.q.mean() - data.q))
    now = cache(lambda code: show(code, results, data))
    for path, record in zip(paths, records, strict=True):
        assert record["shows"]
        for code, then in record["shows"].items():
            if not code.startswith((corrected or {}).get(name_of(path), ())):
                assert_shows(now(code), then, code, rtol)


@pytest.mark.parametrize("path", FILES, ids=name_of)
def test_opens_and_shows_what_it_did_when_saved(path):
    # A function is saved as bytecode, which only the Python that wrote it can run.
    foreign = path.stem == "gmm-function" and sys.version_info[:2] != (3, 11)
    namespace = {"squash": np.arcsinh} if foreign else None
    results = sms.load(path, namespace=namespace)
    check(results, [path], 1e-6)
    for _, message in getattr(results, "_warnings", ()):
        assert message in results.summary().extra_txt
    # An attribute that a migration left over would be saved as a user's addition.
    assert results.__reduce__()[2] is None


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_the_same_call_gives_the_same_results(case):
    check(build(case), [path for path in FILES if path.stem == case], 1e-4, CORRECTED)


@pytest.mark.slow
def test_the_files_open_in_a_new_process_that_has_imported_nothing():
    script = (
        "import pickle, sys\n"
        "for path in sys.argv[1:]:\n"
        "    with open(path, 'rb') as file: res = pickle.load(file)\n"
        "    print(type(res).__name__, hasattr(res, 'summary') and len(str(res.summary())))"
    )
    paths = [str(path) for path in FOLDER.glob(f"v{FORMAT_VERSION}/*.pickle")]
    done = subprocess.run(
        [sys.executable, "-c", script, *paths],
        capture_output=True,
        text=True,
        check=True,
    )
    names = [line.split()[0] for line in done.stdout.splitlines()]
    assert names == [type(sms.load(path)).__name__ for path in paths]


def test_every_saved_class_has_a_file_in_the_present_format():
    loaded = [sms.load(path) for path in FOLDER.glob(f"v{FORMAT_VERSION}/*.pickle")]
    covered = {type(getattr(res, "_results", res)).__name__ for res in loaded}
    expected = {name for name in sms.__all__ if name.endswith("Results")}
    expected |= {"HypothesisTest", "GroupMeanEstimates", "DiscreteModel"}
    expected |= {"FixedEffectsEstimates"}
    assert expected | {"SimulatedPaths", "SpatialWeights"} <= covered


def test_a_file_with_an_unnamed_zone_and_added_attributes_opens():
    results, fresh = sms.load(FOLDER / "v1" / "unnamed-zone.bin"), unnamed_zone()
    with quiet():
        expected = gmm("e ~ q + k", fresh).fit()
    pd.testing.assert_series_equal(results.params, expected.params)
    assert results.resid.index.tolist() == expected.resid.index.tolist()
    assert (results.label, results.model.source) == ("base", "Munnell")
