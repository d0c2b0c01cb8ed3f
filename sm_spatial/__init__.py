"""Spatial panel econometrics for statsmodels."""

from importlib import import_module as _import_module
from importlib.util import find_spec as _find_spec

from sm_spatial import datasets, diagnostics
from sm_spatial.base.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    IdentificationWarning,
    InstrumentWarning,
    IslandWarning,
    MissingDataWarning,
    MixingWarning,
    SpatialWarning,
    SpecificationWarning,
    StabilityWarning,
    TooLargeError,
    WeightsWarning,
)
from sm_spatial.base.hypothesis import HypothesisTest
from sm_spatial.base.plotting import plot_map
from sm_spatial.base.saving import load, restore
from sm_spatial.linalg.logdet import LogDet
from sm_spatial.weights.core import SpatialWeights

__version__ = "0.1.0"

__all__ = [
    "BoundaryWarning",
    "ConvergenceWarning",
    "HypothesisTest",
    "IdentificationWarning",
    "InstrumentWarning",
    "IslandWarning",
    "LogDet",
    "MissingDataWarning",
    "MixingWarning",
    "SpatialWarning",
    "SpatialWeights",
    "SpecificationWarning",
    "StabilityWarning",
    "TooLargeError",
    "WeightsWarning",
    "datasets",
    "diagnostics",
    "load",
    "plot_map",
    "restore",
]

# Each model's package, and each module of datasets and diagnostics, lists its own names.
for _parent, _names in {
    "sm_spatial": ("gmm", "cointegration", "bma", "continuous", "car"),
    "sm_spatial.datasets": ("gmm", "cointegration", "bma", "continuous", "car"),
    "sm_spatial.diagnostics": ("unitroot", "dependence"),
}.items():
    for _name in _names:
        if _find_spec(f"{_parent}.{_name}"):
            _module = _import_module(f"{_parent}.{_name}")
            for _public in getattr(_module, "__all__", ()):
                setattr(_import_module(_parent), _public, getattr(_module, _public))
