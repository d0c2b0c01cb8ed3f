"""Tests for dependence between units, and unit-root pretests."""

from sm_spatial.diagnostics.dependence import moran, pesaran_cd
from sm_spatial.diagnostics.lagrange import lm_tests
from sm_spatial.diagnostics.panel_unitroot import cips
from sm_spatial.diagnostics.unitroot import unit_root_table

__all__ = ["cips", "lm_tests", "moran", "pesaran_cd", "unit_root_table"]
