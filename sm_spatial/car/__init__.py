"""Layered conditional autoregressive effects, by likelihood and by sampling."""

from sm_spatial.car.bayes_results import CARBayesResults
from sm_spatial.car.model import CARRandomEffects
from sm_spatial.car.results import CARRandomEffectsResults

__all__ = ["CARBayesResults", "CARRandomEffects", "CARRandomEffectsResults"]
