"""Lower-case shortcuts to each model's ``from_formula``, as in statsmodels.formula.api."""

from sm_spatial import bma as _bma
from sm_spatial import car as _car
from sm_spatial import cointegration as _cointegration
from sm_spatial import continuous as _continuous
from sm_spatial import gmm as _gmm

__all__ = [
    "bootstrap_panel_cointegration",
    "car_random_effects",
    "ct_state_space",
    "dynamic_spatial_gmm",
    "eigenvector_filter",
    "pooled_mean_group",
    "spatial_filter_bma",
    "spatial_panel_ml",
]

# Aliases and not wrappers, so that a formula finds the caller's own names.
bootstrap_panel_cointegration = _cointegration.BootstrapPanelCointegration.from_formula
car_random_effects = _car.CARRandomEffects.from_formula
ct_state_space = _continuous.CTStateSpace.from_formula
dynamic_spatial_gmm = _gmm.DynamicSpatialGMM.from_formula
eigenvector_filter = _bma.EigenvectorFilter.from_formula
pooled_mean_group = _cointegration.PooledMeanGroup.from_formula
spatial_filter_bma = _bma.SpatialFilterBMA.from_formula
spatial_panel_ml = _gmm.SpatialPanelML.from_formula
