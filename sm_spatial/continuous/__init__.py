"""Continuous-time state space models for panels, with spatially dependent errors."""

from sm_spatial.continuous.effects import DiscreteModel
from sm_spatial.continuous.model import CTStateSpace
from sm_spatial.continuous.results import CTStateSpaceResults

__all__ = ["CTStateSpace", "CTStateSpaceResults", "DiscreteModel"]
