"""Spatial panels with unit effects, by GMM and by quasi-likelihood."""

from sm_spatial.gmm.ml_model import SpatialPanelML
from sm_spatial.gmm.ml_results import SpatialPanelMLResults
from sm_spatial.gmm.model import DynamicSpatialGMM
from sm_spatial.gmm.paths import SimulatedPaths
from sm_spatial.gmm.results import DynamicSpatialGMMResults

__all__ = [
    "DynamicSpatialGMM",
    "DynamicSpatialGMMResults",
    "SimulatedPaths",
    "SpatialPanelML",
    "SpatialPanelMLResults",
]
