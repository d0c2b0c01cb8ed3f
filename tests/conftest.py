import gc
import os
import sys

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
# The problems are small, and BLAS threads only compete with the other test workers.
os.environ.setdefault("OMP_NUM_THREADS", "1")
pytest.register_assert_rewrite("tests.contract")


def pytest_collection_finish():
    # Otherwise the collector walks all the imported libraries again and again.
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
