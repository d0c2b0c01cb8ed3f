"""What importing the package gives, and what it does not."""

import subprocess
import sys

import pytest

import sm_spatial as sms
from tests.gmm.cases import short_fit
from tests.support import REFERENCE, ROOT

OPTIONAL = (
    "matplotlib",
    "geopandas",
    "libpysal",
    "arviz",
    "dask",
    "distributed",
    "openpyxl",
    "networkx",
)


def test_import_loads_no_optional_package():
    script = (
        f"import sys, sm_spatial; print([m for m in {OPTIONAL} if m in sys.modules])"
    )
    done = subprocess.run(
        [sys.executable, "-c", script],
        check=True,
        capture_output=True,
        text=True,
        cwd=ROOT,
    )
    assert done.stdout.strip() == "[]"


@pytest.mark.parametrize(
    ("module", "extra", "call"),
    [
        ("matplotlib.pyplot", "plot", lambda: short_fit()[0].plot_effects()),
        ("geopandas", "geo", lambda: sms.plot_map(short_fit()[0].params, None)),
        (
            "python_calamine",
            "excel",
            lambda: sms.SpatialWeights.read(REFERENCE / "weights/files/grid.xls"),
        ),
    ],
)
def test_a_missing_extra_says_how_to_install_it(module, extra, call, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf'pip install "sm_spatial\[{extra}\]"'):
        call()
