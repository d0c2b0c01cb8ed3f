"""Reference files and small inputs that several test modules use."""

import json
import os
import re
import warnings
from contextlib import contextmanager
from decimal import Decimal
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial import Delaunay

import sm_spatial as sms

ROOT = Path(__file__).parent.parent
REFERENCE = ROOT / "tests" / "reference"
NUMBER = re.compile(r"-?\d+\.\d+(?:e[-+]\d+)?")


@cache
def reference_values(model, name="values"):
    return json.loads((REFERENCE / model / f"{name}.json").read_text(encoding="utf-8"))


def reference_frame(model, name):
    return pd.read_csv(REFERENCE / model / name)


def extra_data(relative):
    """A file that may not be redistributed; the test is skipped without it."""
    folder = os.environ.get("SM_SPATIAL_EXTRA_DATA")
    if not folder or not (Path(folder) / relative).exists():
        pytest.skip("SM_SPATIAL_EXTRA_DATA does not hold this file")
    return Path(folder) / relative


def europe():
    """Eurostat's NUTS 2 panel with each region's ``country``, and row-standardised weights."""
    folder = "weights/do-not-copy"
    data = pd.read_csv(extra_data(f"{folder}/eurostat_panel.csv"))
    links = sms.SpatialWeights.read(extra_data(f"{folder}/eurostat_queen.csv"))
    return data.assign(country=data.geo.str[:2]), links.normalize("row")


@contextmanager
def quiet(category=sms.SpatialWarning):
    """Ignore the package's warnings, which are otherwise errors in tests."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", category)
        yield


def same_figure(now, then, rtol):
    """Whether printed numbers agree. Another processor may round the last digit otherwise."""
    last = 10.0 ** Decimal(then).as_tuple().exponent
    return float(now) == pytest.approx(float(then), rtol, max(1.5 * last, 1e-8))


def delaunay(n, seed=0):
    """Binary contiguity of random points, with ids 0..n-1."""
    triangles = Delaunay(np.random.default_rng(seed).random((n, 2))).simplices
    cells = (triangles.ravel(), np.roll(triangles, 1, axis=1).ravel())
    links = sparse.csr_array((np.ones(triangles.size), cells), shape=(n, n))
    return sms.SpatialWeights((links + links.T) != 0, ids=range(n))


def nearest(n, k=5, seed=0):
    """Binary nearest neighbours of random points, with ids 0..n-1."""
    points = np.random.default_rng(seed).random((n, 2))
    return sms.SpatialWeights.knn(points, k, ids=range(n))
