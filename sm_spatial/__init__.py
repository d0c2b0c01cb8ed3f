"""Spatial panel econometrics for statsmodels."""

from sm_spatial import datasets, diagnostics, formula
from sm_spatial.base.hypothesis import HypothesisTest
from sm_spatial.base.plotting import plot_map
from sm_spatial.bma import (
    EigenvectorFilter,
    EigenvectorFilterResults,
    SpatialFilterBMA,
    SpatialFilterBMAResults,
    weights_family,
)
from sm_spatial.car import CARBayesResults, CARRandomEffects, CARRandomEffectsResults
from sm_spatial.cointegration import (
    BootstrapPanelCointegration,
    BootstrapPanelCointegrationResults,
    GroupMeanEstimates,
    PooledMeanGroup,
    PooledMeanGroupResults,
)
from sm_spatial.continuous import CTStateSpace, CTStateSpaceResults, DiscreteModel
from sm_spatial.gmm import (
    DynamicSpatialGMM,
    DynamicSpatialGMMResults,
    SimulatedPaths,
    SpatialPanelML,
    SpatialPanelMLResults,
)
from sm_spatial.tools.exceptions import (
    ApproximationWarning,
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
from sm_spatial.tools.saving import load, restore
from sm_spatial.weights.core import SpatialWeights
from sm_spatial.weights.logdet import LogDet

__version__ = "0.3.0"

__all__ = [
    "ApproximationWarning",
    "BootstrapPanelCointegration",
    "BootstrapPanelCointegrationResults",
    "BoundaryWarning",
    "CARBayesResults",
    "CARRandomEffects",
    "CARRandomEffectsResults",
    "CTStateSpace",
    "CTStateSpaceResults",
    "ConvergenceWarning",
    "DiscreteModel",
    "DynamicSpatialGMM",
    "DynamicSpatialGMMResults",
    "EigenvectorFilter",
    "EigenvectorFilterResults",
    "GroupMeanEstimates",
    "HypothesisTest",
    "IdentificationWarning",
    "InstrumentWarning",
    "IslandWarning",
    "LogDet",
    "MissingDataWarning",
    "MixingWarning",
    "PooledMeanGroup",
    "PooledMeanGroupResults",
    "SimulatedPaths",
    "SpatialFilterBMA",
    "SpatialFilterBMAResults",
    "SpatialPanelML",
    "SpatialPanelMLResults",
    "SpatialWarning",
    "SpatialWeights",
    "SpecificationWarning",
    "StabilityWarning",
    "TooLargeError",
    "WeightsWarning",
    "datasets",
    "diagnostics",
    "formula",
    "load",
    "plot_map",
    "restore",
    "weights_family",
]
