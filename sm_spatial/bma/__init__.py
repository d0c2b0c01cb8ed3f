"""Bayesian model averaging over covariates and weights matrices, by spatial filtering."""

from sm_spatial.bma.family import weights_family
from sm_spatial.bma.filter import EigenvectorFilter, EigenvectorFilterResults
from sm_spatial.bma.model import SpatialFilterBMA
from sm_spatial.bma.results import SpatialFilterBMAResults

__all__ = [
    "EigenvectorFilter",
    "EigenvectorFilterResults",
    "SpatialFilterBMA",
    "SpatialFilterBMAResults",
    "weights_family",
]
