"""Small real data sets, and a simulator for each model."""

from sm_spatial.datasets.real import load_us_states, load_us_states_weights

__all__ = ["load_us_states", "load_us_states_weights"]
