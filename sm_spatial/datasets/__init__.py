"""Small real data sets, and a simulator for each model."""

from sm_spatial.datasets.bma import simulate_spatial_bma
from sm_spatial.datasets.car import simulate_car
from sm_spatial.datasets.cointegration import simulate_cointegration
from sm_spatial.datasets.continuous import simulate_continuous_panel
from sm_spatial.datasets.gmm import simulate_dynamic_panel
from sm_spatial.datasets.real import (
    load_sids,
    load_sids_weights,
    load_us_states,
    load_us_states_divisions,
    load_us_states_weights,
)

__all__ = [
    "load_sids",
    "load_sids_weights",
    "load_us_states",
    "load_us_states_divisions",
    "load_us_states_weights",
    "simulate_car",
    "simulate_cointegration",
    "simulate_continuous_panel",
    "simulate_dynamic_panel",
    "simulate_spatial_bma",
]
