"""Dynamic spatial panels by GMM."""

from sm_spatial.gmm.model import DynamicSpatialGMM
from sm_spatial.gmm.paths import SimulatedPaths
from sm_spatial.gmm.results import DynamicSpatialGMMResults

__all__ = ["DynamicSpatialGMM", "DynamicSpatialGMMResults", "SimulatedPaths"]
